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
# # What a small hole costs
#
# A shape derivative moves the interface that is there. The topological derivative $D(z)$ tells what a new one would do:
# give a ball $\omega$ around $z$ the other phase, and $J$ changes by $|\omega|\,D(z) + o(|\omega|)$.
#
# Take conduction, $-\nabla\cdot k\nabla u = 1$, with $J = \int u$. In the ball, $k_0$ becomes $k_1$ and $u$ becomes
# $u_\omega$. Test the equation of $u$ with $u_\omega$, and that of $u_\omega$ with $u$. Their difference is exactly
#
# $$J_\omega - J = \int_\omega (k_0 - k_1)\,\nabla u_\omega\cdot\nabla u.$$
#
# It is tempting to put $\nabla u_\omega \approx \nabla u$, which gives the jump of the energy density. But however
# small the ball, the heat flows around it. Seen from the ball, the gradient far away is the constant $g = \nabla u(z)$.
# In $d$ dimensions, and with the radius as unit, try the harmonic functions
#
# $$u_\omega = a\,g\cdot x \ \text{ inside}, \qquad u_\omega = (1 + b/|x|^d)\,g\cdot x \ \text{ outside}.$$
#
# The temperature is continuous if $a = 1 + b$, and the flux if $k_1 a = k_0\,(1 - (d - 1)\,b)$. So the gradient in the
# ball is $a\,g$, with the *polarization* $a = d k_0/((d - 1) k_0 + k_1)$, and
#
# $$D = \frac{d\,k_0\,(k_0 - k_1)}{(d - 1)\,k_0 + k_1}\,|\nabla u|^2.$$
#
# For a hole in the plane that is twice the energy density.

# %%
import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import dx, grad, inner

import firedrake_formopt as fo


class Plate(fo.Model):
    polarized = fd.Constant(1.0)

    def __init__(self, mesh):
        self.space = fd.FunctionSpace(mesh, "CG", 2)
        self.sink = fd.DirichletBC(self.space, 0, fo.boundary(mesh, "sink"))

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        return [(((0.1 + 0.9 * fo.indicator(phi)) * inner(grad(u), grad(v)) - v) * dx, self.sink)]

    def cost(self, phi, U):
        return U[0] * dx

    def topological_derivative(self, phi, U, P):
        k0, k1 = 0.1 + 0.9 * fo.indicator(phi), 1 - 0.9 * fo.indicator(phi)  # right in either phase
        return (2 * k0 / (k0 + k1)) ** self.polarized * (k0 - k1) * inner(grad(U[0]), grad(U[0])), []


CORNERS = [(0, 0), (0.3, 0), (0.7, 0), (1, 0), (1, 1), (0, 1)]
SINK = {"sink": [2]}


def solid(x):
    return -1 + 0 * x[0]


# %% [markdown]
# ## By hand and automatically
#
# `fo.TopologicalDerivative` knows nothing of conduction. It reads the flux from `pde`, and works out its polarization.

# %%
model = Plate(fo.polygon_mesh(CORNERS, SINK, 0.04))
D = fo.TopologicalDerivative(model, solid)
by_hand = fd.Function(D.field.function_space()).interpolate(model.topological_derivative(D.phi, D.states, [])[0])
assert D.exact and np.allclose(D.field.dat.data_ro, by_hand.dat.data_ro, rtol=1e-9, atol=0)

figure, ax = plt.subplots()
figure.colorbar(fd.tripcolor(D.field, axes=ax, norm="log"), label="cost of a hole, per area")
ax.set_aspect("equal")

# %% [markdown]
# ## Measured
#
# Now cut real holes, each on a mesh that follows its rim, and solve with the hole and without.

# %%
z = np.array([0.4, 0.4])
radii = [0.2, 0.1, 0.05, 0.025]
ratios = []
angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
for r in radii:
    rim = z + r * np.column_stack([np.cos(angles), np.sin(angles)])
    plate = Plate(fo.polygon_mesh(CORNERS, SINK, 0.08, curves=[rim]))
    whole = fo.TopologicalDerivative(plate, solid, cut_cells=True)
    holed = fo.evaluate(plate, fo.holes([z], r * (1 + 1e-9)), cut_cells=True)
    x = fd.SpatialCoordinate(plate.space.mesh())
    inside = fd.conditional(inner(x - fd.Constant(z), x - fd.Constant(z)) < fd.Constant(r**2), 1, 0)
    ratios.append((holed.cost - whole.value) / fd.assemble(inside * whole.field * dx(degree=1)))

plt.figure()
plt.plot(radii, ratios, "o-", label="measured")
plt.axhline(1, color="k", label="topological derivative")
plt.axhline(1.1 / 2, color="k", linestyle=":", label="without the polarization")
plt.xlabel("radius")
plt.ylabel("change of J, over the derivative's")
plt.legend()
assert abs(ratios[-1] - 1) < 0.01 < abs(ratios[0] - 1)

# %% [markdown]
# ## The cross-check
#
# `fo.check_derivative` makes both comparisons in both phases, for a model that has a `topological_derivative`.
# Leave the polarization out, and it says so.

# %%
model = Plate(fo.polygon_mesh(CORNERS, SINK, 0.1))
design = fo.holes([(0.5, 0.6)], 0.25)
assert fo.check_derivative(model, design, cut_cells=True).passed
Plate.polarized.assign(0)
report = fo.check_derivative(model, design, cut_cells=True)
assert not report.passed
report

# %% [markdown]
# **Try:** make the cost $\int u^2$. Then $|\nabla u|^2$ becomes $-\nabla u\cdot\nabla p$, with the adjoint `P[0]`.
