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
# # 6. Shape optimization on a moving mesh
#
# This lesson teaches you to optimize a shape by moving the vertices of its mesh, and to give a constraint its tensors.
# It builds on the derivation of lesson 2 and on the derivative check of lesson 3.
#
# So far, a level set function has described the design on a fixed mesh. Now the mesh covers the design $\Omega$ alone,
# and its boundary moves. No ersatz material is needed, and boundary conditions hold on the boundary of the design
# itself. In return, the motion of a mesh cannot change the number of holes.
#
# We look for the cross-section of area 1 that makes a bar stiffest in torsion. Prandtl's stress function solves
# $-\Delta u = 1$ in $\Omega$ with $u = 0$ on the boundary, and the torsional stiffness is proportional to
# $\int_\Omega u \,dx$. So we minimize $J = -\int_\Omega u \,dx$.
#
# ## The derivation
#
# **Step 1: form the Lagrangian.** The adjoint state is $u$ itself, so the Lagrangian is
#
# $$
# L = \int_\Omega |\nabla u|^2 - 2u \,dx.
# $$
#
# At the solution it equals $J$, and it is stationary with respect to $u$.
#
# **Step 2: pull back to the unmoved domain.** As $x$ moves to $x + t\theta(x)$, the measure $dx$ becomes
# $(1 + t\,I : D\theta)\,dx$, and $\nabla u$ becomes $\nabla u - t\,D\theta^\top\nabla u$.
#
# **Step 3: collect the terms of first order in $t$.** The result is
#
# $$
# S_0 = 0, \qquad S_1 = (|\nabla u|^2 - 2u)\,I - 2\,\nabla u\otimes\nabla u.
# $$
#
# The area $\int_\Omega dx$ changes only through the measure, so its tensors are $S_0 = 0$ and $S_1 = I$.
#
# ## The model
#
# The model has two methods that are new to you. `constraint` returns a list of constraints, and their tensors go into
# the lists that `derivative` returns. On a moving mesh, `fo.indicator(phi)` is 1 everywhere, so its integral is the
# area. `on_fitted_mesh` builds the same model on another mesh, which lets the library remesh the shape when its cells
# become distorted.

# %%
import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import Identity, dx, grad, inner, outer

import firedrake_formopt as fo


class Section(fo.Model):
    def __init__(self, mesh):
        self.space = fd.FunctionSpace(mesh, "CG", 2)

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        rim = fd.DirichletBC(self.space, 0, "on_boundary")
        return [((inner(grad(u), grad(v)) - v) * dx, [rim])]

    def cost(self, phi, U):
        return -U[0] * dx

    def constraint(self, phi, U):
        return [fo.integral(fo.indicator(phi) * dx) == 1.0]

    def adjoint(self, phi, U):
        return []

    def derivative(self, phi, U, P):
        u = U[0]
        S1 = (inner(grad(u), grad(u)) - 2 * u) * Identity(2) - 2 * outer(grad(u), grad(u))
        return (0, [0]), (S1, [Identity(2)])

    def on_fitted_mesh(self, mesh):
        return type(self)(mesh)


# %% [markdown]
# The initial shape is a rectangle of area 1. The argument `moving` selects the moving-mesh method, and names the part
# of the boundary that may move. Here that is all four edges.

# %%
corners = [(0, 0), (1.6, 0), (1.6, 0.625), (0, 0.625)]
mesh = fo.polygon_mesh(corners, {"rim": [1, 2, 3, 4]}, mesh_size=0.06)
problem = fo.Problem(Section(mesh), moving="rim")

# %% [markdown]
# ## Checking the tensors
#
# `fo.check_moving_mesh` is the derivative check for such a problem. It reports on the cost and on the constraint, and
# treats the vertices on the moving boundary separately from those in the interior. The tensors give the exact
# derivative of the discrete cost with respect to every vertex, so they agree with UFL and pyadjoint up to rounding.

# %%
report = fo.check_moving_mesh(problem)
print(report)

# %% [markdown]
# ## The optimization
#
# Saint-Venant conjectured, and Pólya proved, that the best section is a disc. For the area 1 its cost is
# $J = -1/(8\pi)$. We optimize once with our tensors and once with the automatic derivative. Both runs turn the
# rectangle into a disc, and the costs in the titles are within 0.3 % of the printed exact value.

# %%
hand_result = fo.optimize(problem, progress=False)
automatic_result = fo.optimize(problem, automatic=True, progress=False)
print(f"exact: J = {-1 / (8 * np.pi):.5f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 4))
hand_result.design.plot(left)
automatic_result.design.plot(right)
left.set_title(f"by hand: J = {hand_result.cost:.5f}")
right.set_title(f"automatic: J = {automatic_result.cost:.5f}")
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. In a subclass of `Section`, leave the term $-2\,\nabla u\otimes\nabla u$ out of $S_1$. Run `fo.check_moving_mesh`.
#    Which lines of the report fail, and what does the hint say?
# 2. The velocity $\theta(x) = x$ scales the section by the factor $1 + t$. Show from $S_1$ that $dJ(\theta) = 4J$, and
#    confirm this on the rectangle with `fo.ShapeDerivative`. As the level set function, pass one that is negative
#    everywhere.

# %% [markdown]
# ## Solutions
#
# ### Solution 1
#
# The lines of the cost fail, both on the moving boundary and in the interior. The lines of the constraint still pass,
# because its tensor has not changed. The hint says that $S_1$ lacks a contribution, and names the term of the state
# equation from which it comes.


# %% tags=["hide-cell"]
class Incomplete(Section):
    def derivative(self, phi, U, P):
        u = U[0]
        S1 = (inner(grad(u), grad(u)) - 2 * u) * Identity(2)
        return (0, [0]), (S1, [Identity(2)])


incomplete_report = fo.check_moving_mesh(fo.Problem(Incomplete(mesh), moving="rim"))
print(incomplete_report)

# %% [markdown]
# ### Solution 2
#
# For this velocity $D\theta = I$, so $S_1 : D\theta$ is the trace of $S_1$, which is
# $2(|\nabla u|^2 - 2u) - 2|\nabla u|^2 = -4u$. Its integral is $4J$. This agrees with dimensional analysis: both $u$
# and the area grow like $(1 + t)^2$, so $J$ grows like $(1 + t)^4$. The printed ratio is 4.

# %% tags=["hide-cell"]
rectangle = fo.ShapeDerivative(Section(mesh), lambda x: -1 + 0 * x[0])
scaling_ratio = rectangle(fd.SpatialCoordinate(mesh)) / rectangle.value
print(f"dJ / J = {scaling_ratio:.6f}")
