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
# # 7. Terms on the moving boundary
#
# This lesson teaches you to differentiate an integral over a boundary that moves, such as the term of a Robin
# condition. It builds on the moving mesh of lesson 6, and at its end returns to the level set function of lesson 1.
#
# A body $\Omega$ of area 1 is heated evenly and cooled through its boundary $\Gamma$. Its temperature solves
# $-\Delta u = 1$ in $\Omega$, with the Robin condition $\partial_n u + 4u = 0$ on $\Gamma$. We look for the shape that
# holds the most heat, so we minimize $J = -\int_\Omega u \,dx$.
#
# ## The derivation
#
# **Step 1: form the Lagrangian.** As in lesson 6, the adjoint state is $u$ itself. The Robin condition adds an integral
# over the boundary:
#
# $$
# L = \int_\Omega |\nabla u|^2 - 2u \,dx + \int_\Gamma 4u^2 \,ds.
# $$
#
# **Step 2: pull back to the unmoved domain.** The integral over $\Omega$ is that of lesson 6. A piece of the boundary
# becomes longer only when it is stretched in its tangential direction. With the unit normal $n$, the matrix
# $I - n\otimes n$ projects onto that direction, and $ds$ becomes $(1 + t\,(I - n\otimes n) : D\theta)\,ds$.
#
# **Step 3: collect the terms of first order in $t$.** The boundary gets a tensor of its own:
#
# $$
# \begin{aligned}
# dJ(\theta) &= \int_\Omega S_1 : D\theta \,dx + \int_\Gamma S_1^\Gamma : D\theta \,ds, \\
# S_1 &= (|\nabla u|^2 - 2u)\,I - 2\,\nabla u\otimes\nabla u, \\
# S_1^\Gamma &= 4u^2\,(I - n\otimes n).
# \end{aligned}
# $$
#
# The Hadamard form of this derivative would contain the curvature of $\Gamma$. The formula above does not, and so it
# also holds for a polygon.
#
# ## The model
#
# The method `derivative` gives the tensors of the integrals over the cells, as before. The new method
# `boundary_derivative` returns a dictionary that maps the name of a part of the boundary to its tensors, which are
# arranged as in `derivative`. The area has no boundary term, so its entries there are zero. The initial shape is again
# a rectangle.

# %%
import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import Identity, ds, dx, grad, inner, outer

import firedrake_formopt as fo


class Cooled(fo.Model):
    def __init__(self, mesh):
        self.space = fd.FunctionSpace(mesh, "CG", 2)

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        residual = (inner(grad(u), grad(v)) - v) * dx + 4 * u * v * ds("rim")
        return [(residual, [])]

    def cost(self, phi, U):
        return -U[0] * dx

    def constraint(self, phi, U):
        return [fo.integral(fo.indicator(phi) * dx) == 1.0]

    def derivative(self, phi, U, P):
        u = U[0]
        S1 = (inner(grad(u), grad(u)) - 2 * u) * Identity(2) - 2 * outer(grad(u), grad(u))
        return (0, [0]), (S1, [Identity(2)])

    def boundary_derivative(self, phi, U, P):
        n = fd.FacetNormal(self.space.mesh())
        S1 = 4 * U[0] ** 2 * (Identity(2) - outer(n, n))
        return {"rim": ((0, [0]), (S1, [0]))}

    def on_fitted_mesh(self, mesh):
        return type(self)(mesh)


corners = [(0, 0), (1.6, 0), (1.6, 0.625), (0, 0.625)]
mesh = fo.polygon_mesh(corners, {"rim": [1, 2, 3, 4]}, mesh_size=0.1)
problem = fo.Problem(Cooled(mesh), moving="rim")

# %% [markdown]
# ## Checking the tensors
#
# The check compares the sum of the cell terms and the boundary terms with its references. All lines of the report pass.

# %%
report = fo.check_moving_mesh(problem)
print(report)

# %% [markdown]
# A common mistake is to treat $ds$ like $dx$, and so to write $I$ in place of $I - n\otimes n$. The next cell makes
# this mistake. The check fails, and its hint says that the mistake is in `boundary_derivative`, on the part `"rim"`.


# %%
class WithoutProjection(Cooled):
    def boundary_derivative(self, phi, U, P):
        S1 = 4 * U[0] ** 2 * Identity(2)
        return {"rim": ((0, [0]), (S1, [0]))}


wrong_report = fo.check_moving_mesh(fo.Problem(WithoutProjection(mesh), moving="rim"))
print(wrong_report)

# %% [markdown]
# ## The optimization
#
# The best shape is the disc of radius $r = 1/\sqrt\pi$, whose cost is $J = -(r^2 + r)/8$. We optimize once with our
# tensors and once with the automatic derivative. Both runs end at a disc, and the costs in the titles are close to the
# printed exact value.

# %%
radius = 1 / np.sqrt(np.pi)
disc_cost = -(radius**2 + radius) / 8
hand_result = fo.optimize(problem, progress=False)
automatic_result = fo.optimize(problem, automatic=True, progress=False)
print(f"exact, for the disc with the coefficient 4: J = {disc_cost:.5f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 4))
hand_result.design.plot(left)
automatic_result.design.plot(right)
left.set_title(f"by hand: J = {hand_result.cost:.5f}")
right.set_title(f"automatic: J = {automatic_result.cost:.5f}")
plt.show()

# %% [markdown]
# ## The same term with a level set function
#
# With a level set function, $\Gamma$ cuts through the cells of a fixed mesh, and so `ds` cannot integrate over it. Its
# place is taken by `fo.interface(phi) * dx`, which integrates over the curve $\varphi = 0$. In this model the indicator
# `chi` restricts the other terms to $\Omega$, and a tiny conductivity in the void keeps the matrix invertible.


# %%
class Immersed(fo.Model):
    def __init__(self, mesh):
        self.space = fd.FunctionSpace(mesh, "CG", 1)

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        chi = fo.indicator(phi)
        conduction = (1e-6 + chi) * inner(grad(u), grad(v)) - chi * v
        cooling = 4 * u * v * fo.interface(phi)
        return [((conduction + cooling) * dx, [])]

    def cost(self, phi, U):
        return -fo.indicator(phi) * U[0] * dx


# %% [markdown]
# We evaluate the optimal disc on three square meshes that do not follow its boundary. The error of the cost falls by a
# factor of about 4 each time that the mesh size is halved, which is convergence of second order.

# %%
disc = fo.balls([(0.75, 0.75)], radius)
immersed_errors = []
for count in (16, 32, 64):
    cost = fo.evaluate(Immersed(fd.SquareMesh(count, count, 1.5)), disc, cut_cells=True).cost
    immersed_errors.append(abs(cost - disc_cost))
    print(f"{count} cells along a side: J = {cost:.5f}, error {immersed_errors[-1]:.1e}")

# %% [markdown]
# ## Exercises
#
# 1. In a subclass of `Cooled`, replace the coefficient 4 of the Robin condition by $\alpha = 4 + x_0^2$, where $x_0$ is
#    the first coordinate. The coefficient stays fixed in space, so the boundary now needs a tensor $S_0^\Gamma$ as
#    well. Derive both boundary tensors, and check them with `fo.check_moving_mesh`.

# %% [markdown]
# ## Solutions
#
# ### Solution 1
#
# The boundary term of the Lagrangian is $\int_\Gamma \alpha u^2 \,ds$. Like the source in lesson 2, the coefficient
# becomes $\alpha + t\,\nabla\alpha\cdot\theta$ in step 2. So the tensors are
#
# $$
# S_0^\Gamma = u^2\,\nabla\alpha, \qquad S_1^\Gamma = \alpha u^2\,(I - n\otimes n).
# $$
#
# The tensor in the cells does not change, and the check passes.


# %% tags=["hide-cell"]
class UnevenlyCooled(Cooled):
    def alpha(self):
        x = fd.SpatialCoordinate(self.space.mesh())
        return 4 + x[0] ** 2

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        residual = (inner(grad(u), grad(v)) - v) * dx + self.alpha() * u * v * ds("rim")
        return [(residual, [])]

    def boundary_derivative(self, phi, U, P):
        n = fd.FacetNormal(self.space.mesh())
        S0 = U[0] ** 2 * grad(self.alpha())
        S1 = self.alpha() * U[0] ** 2 * (Identity(2) - outer(n, n))
        return {"rim": ((S0, [0]), (S1, [0]))}


uneven_report = fo.check_moving_mesh(fo.Problem(UnevenlyCooled(mesh), moving="rim"))
print(uneven_report)
