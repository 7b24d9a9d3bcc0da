# ---
# jupyter:
#   jupytext:
#     formats: py:percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 10. The topological derivative
#
# This lesson teaches you how the cost changes when a small hole is opened, which is how the optimizer of lesson 1
# decides where to open one. It builds on the heat conduction and the adjoint state of lesson 2, and on the derivative
# check of lesson 3.
#
# A shape derivative describes the motion of an interface that already exists. The *topological derivative* $D(z)$
# describes the creation of a new one. Call the material and the void the two *phases*, and give a small ball $\omega$
# around the point $z$ the other phase. Then the cost changes by
#
# $$
# J_\omega - J = |\omega|\,D(z) + o(|\omega|).
# $$
#
# ## The derivation
#
# We take the heat equation $-\nabla\cdot(k\nabla u) = 1$ with the cost $J = \int u \,dx$. When the conductivity in the
# ball changes from $k_0$ to $k_1$, the temperature changes from $u$ to $u_\omega$. We test the equation of $u$ with
# $u_\omega$, test that of $u_\omega$ with $u$, and subtract. This gives the exact identity
#
# $$
# J_\omega - J = \int_\omega (k_0 - k_1)\,\nabla u_\omega\cdot\nabla u \,dx.
# $$
#
# It is tempting to replace $\nabla u_\omega$ by $\nabla u$, but that is wrong. However small the ball is, it deflects
# the heat flow, and so the gradient inside it changes by a finite factor. To find this factor, we magnify the ball to
# the radius 1 and put its centre at the origin. Far from the ball, the gradient is then the constant $g = \nabla u(z)$.
# In $d$ dimensions we try the harmonic functions
#
# $$
# u_\omega = a\,g\cdot x \quad\text{inside}, \qquad u_\omega = (1 + b/|x|^d)\,g\cdot x \quad\text{outside}.
# $$
#
# The temperature is continuous if $a = 1 + b$, and the normal flux is continuous if $k_1 a = k_0\,(1 - (d - 1)\,b)$. So
# the gradient in the ball is $a\,g$, and the identity gives
#
# $$
# D = a\,(k_0 - k_1)\,|\nabla u|^2, \qquad a = \frac{d\,k_0}{(d - 1)\,k_0 + k_1}.
# $$
#
# The factor $a$ is called the *polarization*. For an insulating hole in the plane, where $k_1 = 0$ and $d = 2$, it
# is 2.
#
# ## The model
#
# The conductivity is 1 in the material and 0.1 in the void. The method `topological_derivative` returns $D$ for the
# cost, and a list with one entry for each constraint. Its formula must hold in both phases, so `k0` is the conductivity
# at a point and `k1` is that of the other phase. Only the derivative check uses this method, because the optimizer
# derives $D$ itself.

# %%
import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import dx, grad, inner
from firedrake.pyplot import tripcolor

import firedrake_formopt as fo


class Plate(fo.Model):
    def __init__(self, mesh):
        self.space = fd.FunctionSpace(mesh, "CG", 2)
        self.sink = fd.DirichletBC(self.space, 0, fo.boundary(mesh, "sink"))

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        k = 0.1 + 0.9 * fo.indicator(phi)
        return [((k * inner(grad(u), grad(v)) - v) * dx, [self.sink])]

    def cost(self, phi, U):
        return U[0] * dx

    def polarization(self, k0, k1):
        return 2 * k0 / (k0 + k1)

    def topological_derivative(self, phi, U, P):
        k0 = 0.1 + 0.9 * fo.indicator(phi)
        k1 = 1 - 0.9 * fo.indicator(phi)
        return self.polarization(k0, k1) * (k0 - k1) * inner(grad(U[0]), grad(U[0])), []


# %% [markdown]
# The plate is the unit square, with a sink in the middle of its lower edge. The level set function `solid` is negative
# everywhere, so it describes a plate without holes.

# %%
corners = [(0, 0), (0.3, 0), (0.7, 0), (1, 0), (1, 1), (0, 1)]
boundaries = {"sink": [2]}
model = Plate(fo.polygon_mesh(corners, boundaries, mesh_size=0.04))


def solid(x):
    return -1 + 0 * x[0]


# %% [markdown]
# ## A comparison with the automatic derivative
#
# `fo.TopologicalDerivative` finds the flux in the model's `pde` and computes its polarization, without using our
# formula. Its `field` holds $D$ at the centre of each cell, and `exact` says whether that is the true limit or only an
# estimate. We interpolate our formula into the same space. The two fields agree up to rounding. The picture has a
# logarithmic scale, and shows that a hole costs most near the sink, where the heat flux is largest, and least in the
# corners.

# %%
automatic = fo.TopologicalDerivative(model, solid)
formula = model.topological_derivative(automatic.phi, automatic.states, automatic.adjoints)[0]
by_hand = fd.Function(automatic.field.function_space()).interpolate(formula)
print(f"exact: {automatic.exact}")
print(f"largest relative difference: {abs(by_hand.dat.data_ro / automatic.field.dat.data_ro - 1).max():.1e}")

figure, ax = plt.subplots()
figure.colorbar(tripcolor(automatic.field, axes=ax, norm="log"), label="topological derivative D")
ax.set_aspect("equal")
plt.show()

# %% [markdown]
# ## A comparison with real holes
#
# Now we cut holes of decreasing radius around one point. For each radius, we make a mesh that follows the boundary of
# the hole, and solve with and without the hole. The radius of the hole is enlarged very slightly, so that rounding
# cannot leave the vertices of its boundary in the material. We divide the measured change of the cost by the predicted
# one, which is the integral of $D$ over the hole. The printed ratios approach 1, and the last is within 1 % of it.

# %%
z = np.array([0.4, 0.4])
radii = [0.2, 0.1, 0.05, 0.025]
angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
ratios = []
for r in radii:
    rim = z + r * np.column_stack([np.cos(angles), np.sin(angles)])
    fitted_mesh = fo.polygon_mesh(corners, boundaries, mesh_size=0.08, curves=[rim])
    plate = Plate(fitted_mesh)
    without_hole = fo.TopologicalDerivative(plate, solid, cut_cells=True)
    with_hole = fo.evaluate(plate, fo.holes([z], r * (1 + 1e-9)), cut_cells=True)
    offset = fd.SpatialCoordinate(fitted_mesh) - fd.Constant(z)
    in_hole = fd.conditional(inner(offset, offset) < fd.Constant(r**2), 1, 0)
    predicted = fd.assemble(in_hole * without_hole.field * dx(degree=1))
    ratios.append((with_hole.cost - without_hole.value) / predicted)
    print(f"radius {r}: measured / predicted = {ratios[-1]:.4f}")

# %% [markdown]
# The plot shows the same ratios. The dotted line is what the formula would predict without the polarization, which is
# only $1/a = 0.55$ times as much. The measured values do not approach that line, however small the hole becomes.

# %%
plt.plot(radii, ratios, "o-", label="measured")
plt.axhline(1, color="k", label="topological derivative")
plt.axhline(1 / model.polarization(1, 0.1), color="k", linestyle=":", label="without the polarization")
plt.xlabel("radius of the hole")
plt.ylabel("change of J, relative to the prediction")
plt.legend()
plt.show()

# %% [markdown]
# ## Checking the formula
#
# If a model has a `topological_derivative`, then `fo.check_derivative` makes both of these comparisons in both phases.
# We give it a design with one hole, so that both phases are present. The report has new lines for the comparisons with
# the automatic topological derivative and with small holes, and all of them pass.

# %%
coarse_mesh = fo.polygon_mesh(corners, boundaries, mesh_size=0.1)
design = fo.holes([(0.5, 0.6)], 0.25)
report = fo.check_derivative(Plate(coarse_mesh), design, cut_cells=True)
print(report)

# %% [markdown]
# The next cell leaves the polarization out. The new lines now fail in both phases, and the hints name the mistake.


# %%
class Unpolarized(Plate):
    def polarization(self, k0, k1):
        return 1


unpolarized_report = fo.check_derivative(Unpolarized(coarse_mesh), design, cut_cells=True)
print(unpolarized_report)

# %% [markdown]
# ## Exercises
#
# 1. In a subclass of `Plate`, change the cost to $J = \int u^2 \,dx$. Express the topological derivative in terms of
#    $u$ and the adjoint state $p$, which the library passes as `P[0]`. Check your formula on `coarse_mesh` with the
#    same design.

# %% [markdown]
# ## Solutions
#
# ### Solution 1
#
# The adjoint state solves $\int k\nabla p\cdot\nabla v + 2uv \,dx = 0$ for all $v$. We test this equation with
# $u_\omega - u$, and the two state equations with $p$. Up to a term $\int (u_\omega - u)^2 \,dx$, which is of higher
# order, we obtain $J_\omega - J = -\int_\omega (k_0 - k_1)\,\nabla u_\omega\cdot\nabla p \,dx$. The polarization does
# not depend on the cost, and so
#
# $$
# D = -a\,(k_0 - k_1)\,\nabla u\cdot\nabla p.
# $$
#
# For the cost of the lesson, $p = -u$, and this is the earlier formula. The check passes.


# %% tags=["hide-cell"]
class SquaredTemperature(Plate):
    def cost(self, phi, U):
        return U[0] ** 2 * dx

    def topological_derivative(self, phi, U, P):
        k0 = 0.1 + 0.9 * fo.indicator(phi)
        k1 = 1 - 0.9 * fo.indicator(phi)
        return -self.polarization(k0, k1) * (k0 - k1) * inner(grad(U[0]), grad(P[0])), []


squared_report = fo.check_derivative(SquaredTemperature(coarse_mesh), design, cut_cells=True)
print(squared_report)
