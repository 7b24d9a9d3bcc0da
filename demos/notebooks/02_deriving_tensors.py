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
# # Deriving $S_0$ and $S_1$ by hand
#
# Heat flows through a plate of conductivity $A$, which is 1 in $\Omega$ and 0.01 outside, to a sink where $u = 0$:
#
# $$\int A\nabla u\cdot\nabla v = \int f v \quad\text{for all } v, \qquad J = \int f u.$$
#
# We want $dJ(\theta) = \int S_0\cdot\theta + S_1 : D\theta$, the rate of change of $J$ as every point $x$ moves to
# $x + t\theta(x)$.
#
# **1. The Lagrangian.** $L = \int f u + A\nabla u\cdot\nabla p - f p$ equals $J$ for any $p$. Choose $p$ so that
# $\partial L/\partial u = 0$: then $\int A\nabla p\cdot\nabla v = -\int f v$, and so $p = -u$. The change of $u$ now
# drops out.
#
# **2. Move everything.** $u$, $p$ and $A$ move along, while the source $f$ stays put. Pulled back to the unmoved plate,
# to first order in $t$:
#
# | quantity | becomes |
# |---|---|
# | $dx$ | $(1 + t\, I : D\theta)\,dx$ |
# | $\nabla u$ | $\nabla u - t\,D\theta^\top\nabla u$ |
# | $f$ | $f + t\,\nabla f\cdot\theta$ |
#
# **3. Collect** the terms with $\theta$ and those with $D\theta$, and put $p = -u$:
#
# $$S_0 = 2u\nabla f, \qquad S_1 = (2fu - A|\nabla u|^2)\,I + 2A\,\nabla u\otimes\nabla u.$$

# %%
import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import Identity, dx, grad, inner, outer
from firedrake.pyplot import tripcolor

import firedrake_formopt as fo

mesh = fo.polygon_mesh([(0, 0), (1, 0), (1, 1), (0, 1)], {"sink": [1]}, mesh_size=0.04)
x, y = fd.SpatialCoordinate(mesh)
f = 1 + fd.sin(3 * x) * y


class Conduction(fo.Model):
    space = fd.FunctionSpace(mesh, "CG", 1)

    def A(self, phi):
        return 0.01 + 0.99 * fo.indicator(phi)

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        sink = fd.DirichletBC(self.space, 0, fo.boundary(mesh, "sink"))
        return [((self.A(phi) * inner(grad(u), grad(v)) - f * v) * dx(degree=4), [sink])]

    def adjoint(self, phi, U):
        return []  # p = -u

    def cost(self, phi, U):
        return f * U[0] * dx(degree=4)

    def derivative(self, phi, U, P):
        (u,) = U
        A = self.A(phi)
        S1 = (2 * f * u - A * inner(grad(u), grad(u))) * Identity(2) + 2 * A * outer(grad(u), grad(u))
        return (2 * u * grad(f), []), (S1, [])


model = Conduction()
shape = fo.holes([(0.3, 0.6), (0.7, 0.4)], 0.17)

# %% [markdown]
# ## Beside UFL's derivative
#
# UFL can carry out steps 1 to 3 itself. For any one velocity, both give the same number.

# %%
theta = 16 * x * (1 - x) * y * (1 - y) * fd.as_vector([y, 1 - 2 * x])
by_hand = fo.ShapeDerivative(model, shape)
by_ufl = fo.ShapeDerivative(model, shape, automatic=True)
print(by_hand(theta), by_ufl(theta))
assert abs(by_hand(theta) / by_ufl(theta) - 1) < 1e-9

# %% [markdown]
# It derives the tensors too. They need not be ours, since different tensors can give one derivative, but here they are.

# %%
gap = by_hand.S1 - by_ufl.S1
assert fd.assemble(inner(gap, gap) * dx(degree=4)) < 1e-18
cells = fd.FunctionSpace(mesh, "DG", 0)
_, axes = plt.subplots(1, 2, figsize=(9, 3.5))
for ax, derivative, title in zip(axes, (by_hand, by_ufl), ("by hand", "by UFL"), strict=True):
    plt.colorbar(tripcolor(fd.Function(cells).interpolate(derivative.S1[1, 1]), axes=ax))
    ax.set(title=f"$S_1$, entry (2, 2), {title}", aspect="equal")

# %% [markdown]
# ## A Taylor plot
#
# Now really move the mesh. With the right slope, $|J(t) - J(0) - t\,dJ(\theta)|$ falls like $t^2$; with a slope that is
# 5 % off, only like $t$.

# %%
steps = 0.02 / 2 ** np.arange(9)
rest = mesh.coordinates.copy(deepcopy=True)
velocity = fd.Function(rest.function_space()).interpolate(theta)
slope = by_hand(theta)
changes = []
for t in steps:
    mesh.coordinates.assign(rest + fd.Constant(t) * velocity)
    changes.append(fo.evaluate(model, by_hand.phi).cost - by_hand.value)  # φ, a Function, moves with the mesh
mesh.coordinates.assign(rest)

right, wrong = (abs(changes - steps * s) for s in (slope, 1.05 * slope))
plt.loglog(steps, right, "o-", steps, wrong, "s-")
plt.legend(["our derivative", "5 % off"])
plt.xlabel("t")
plt.ylabel("remainder")
assert abs(np.log2(right[-2] / right[-1]) - 2) < 0.05 and abs(np.log2(wrong[-2] / wrong[-1]) - 1) < 0.15

# %% [markdown]
# `fo.check_derivative` does all of this, for every direction at once.

# %%
report = fo.check_derivative(model, shape)
assert report.passed
report
