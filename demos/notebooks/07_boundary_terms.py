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
# # A term on the boundary
#
# A body of area 1 is heated evenly and cooled at its rim $\Gamma$:
# $-\Delta u = 1$ in $\Omega$, and $\partial_n u + 4u = 0$ on $\Gamma$.
# Which shape holds the most heat? We minimize $J = -\int_\Omega u$.
#
# **1. The Lagrangian.** The adjoint is $u$ itself, so
#
# $$L = \int_\Omega |\nabla u|^2 - 2u \,dx + \int_\Gamma 4u^2 \,ds$$
#
# equals $J$ at the solution, and is stationary there.
#
# **2. The cells.** As $x$ moves to $x + t\theta(x)$, $dx$ becomes $(1 + t\,I : D\theta)\,dx$ and $\nabla u$ becomes
# $\nabla u - t\,D\theta^\top\nabla u$. That gives
#
# $$S_1 = (|\nabla u|^2 - 2u)\,I - 2\,\nabla u\otimes\nabla u.$$
#
# **3. The rim.** A piece of it grows only by the stretching along it, so $ds$ becomes
# $(1 + t\,(I - n\otimes n) : D\theta)\,ds$. The rim therefore has a tensor of its own,
#
# $$S_1^\Gamma = 4u^2\,(I - n\otimes n), \qquad dJ(\theta) = \int_\Omega S_1 : D\theta\,dx
#   + \int_\Gamma S_1^\Gamma : D\theta\,ds.$$
#
# The curvature of the usual boundary formula is hidden in $D\theta$, so this holds for a polygon too.

# %%
import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import ds, dx, grad, inner, outer

import firedrake_formopt as fo

ID = fd.Identity(2)


class Cooled(fo.Model):
    def __init__(self, mesh):
        self.space = fd.FunctionSpace(mesh, "CG", 2)

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        return [((inner(grad(u), grad(v)) - v) * dx + 4 * u * v * ds("rim"), [])]

    def cost(self, phi, U):
        return -U[0] * dx

    def constraint(self, phi, U):
        return [fo.integral(fo.indicator(phi) * dx) == 1.0]

    def derivative(self, phi, U, P):
        u = U[0]
        return (0, [0]), ((inner(grad(u), grad(u)) - 2 * u) * ID - 2 * outer(grad(u), grad(u)), [ID])

    def boundary_derivative(self, phi, U, P):
        n = fd.FacetNormal(self.space.mesh())
        return {"rim": ((0, [0]), (4 * U[0] ** 2 * (ID - outer(n, n)), [0]))}

    def on_fitted_mesh(self, mesh):
        return type(self)(mesh)


mesh = fo.polygon_mesh([(0, 0), (1.6, 0), (1.6, 0.625), (0, 0.625)], {"rim": [1, 2, 3, 4]}, 0.1)
problem = fo.Problem(Cooled(mesh), moving="rim")

# %% [markdown]
# ## Is it right?

# %%
fo.check_moving_mesh(problem)

# %% [markdown]
# A common slip is to forget that only the tangential stretching counts. The report says where to look.


# %%
class Careless(Cooled):
    def boundary_derivative(self, phi, U, P):
        return {"rim": ((0, [0]), (4 * U[0] ** 2 * ID, [0]))}


print(*fo.check_moving_mesh(fo.Problem(Careless(mesh), moving="rim")).hints)

# %% [markdown]
# ## By hand and automatically
#
# Both runs find the disc, for which $J = -(r^2 + r)/8$ with $r = 1/\sqrt\pi$.

# %%
radius = np.pi**-0.5
figure, axes = plt.subplots(1, 2, figsize=(8, 4))
for ax, automatic in zip(axes, (False, True), strict=True):
    result = fo.optimize(problem, automatic=automatic, progress=False)
    result.design.plot(ax)
    ax.set_title(f"{'automatic' if automatic else 'by hand'}: J = {result.cost:.5f}")
print(f"exact: J = {-(radius**2 + radius) / 8:.5f}")

# %% [markdown]
# ## The same term on a level set
#
# On a level set the rim is no part of the mesh. There `fo.interface(phi) * dx` takes the place of `ds`, and integrates
# over the line on which $\varphi$ vanishes.


# %%
class Immersed(fo.Model):
    def __init__(self, mesh):
        self.space = fd.FunctionSpace(mesh, "CG", 1)

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        chi = fo.indicator(phi)
        return [(((1e-6 + chi) * inner(grad(u), grad(v)) - chi * v + 4 * u * v * fo.interface(phi)) * dx, [])]

    def cost(self, phi, U):
        return -fo.indicator(phi) * U[0] * dx


for count in (16, 32, 64):
    immersed = Immersed(fd.SquareMesh(count, count, 1.5))
    cost = fo.evaluate(immersed, fo.balls([(0.75, 0.75)], radius), cut_cells=True).cost
    print(f"{count} cells along a side: J = {cost:.5f}")

# %% [markdown]
# **Try:** let the coefficient depend on the place, as $4 + x_0$. The rim then needs an $S_0$ as well.
