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
# # 3. Finding a mistake in a derivative
#
# This lesson teaches you to read the report of a failed derivative check, and to use it to correct a tensor. It builds
# on the cantilever of lesson 1 and on the derivation of lesson 2.
#
# ## A model with a mistake
#
# The first cell defines the mesh of the cantilever and a design with two holes. It also defines the stress $\sigma(u)$
# of linear elasticity and the stiffness factor $A$, which is about 1 in the material and 0.001 in the void.

# %%
import firedrake as fd
from firedrake import Identity, div, ds, dx, grad, inner, sym

import firedrake_formopt as fo

corners = [(0, 0), (2, 0), (2, 0.4), (2, 0.6), (2, 1), (0, 1)]
mesh = fo.polygon_mesh(corners, {"wall": [6], "tip": [3]}, mesh_size=0.05)
shape = fo.holes([(0.6, 0.5), (1.4, 0.5)], 0.25)


def stress(u):
    return 0.6 * div(u) * Identity(2) + 0.8 * sym(grad(u))


def stiffness(phi):
    return 1e-3 + fo.indicator(phi)


# %% [markdown]
# The cost is the compliance, written as $J = \int A\,\sigma(u) : Du \,dx$, where $Du$ is the Jacobian matrix `grad(u)`
# of the displacement. As in lesson 2, the adjoint state is a multiple of $u$, so there is no adjoint equation to solve.
# The loaded edge does not move, and no data depend on $x$, so $S_0 = 0$. The method `S1` gives the tensor $S_1$ without
# its factor $A$, and it contains one deliberate mistake. Try to find it before you read on.


# %%
class Beam(fo.Model):
    space = fd.VectorFunctionSpace(mesh, "CG", 1)

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        residual = stiffness(phi) * inner(stress(u), grad(v)) * dx + v[1] * ds(fo.boundary(mesh, "tip"))
        wall = fd.DirichletBC(self.space, 0, fo.boundary(mesh, "wall"))
        return [(residual, [wall])]

    def adjoint(self, phi, U):
        return []

    def cost(self, phi, U):
        return stiffness(phi) * inner(stress(U[0]), grad(U[0])) * dx

    def S1(self, u):
        return 2 * stress(u) * grad(u) - inner(stress(u), grad(u)) * Identity(2)

    def derivative(self, phi, U, P):
        return (0, []), (stiffness(phi) * self.S1(U[0]), [])


# %% [markdown]
# ## Reading the report
#
# We run the check. Each line of its table compares our derivative with one reference, for one set of velocities. UFL,
# pyadjoint and the finite differences all disagree with our tensors, and the rate of the Taylor test is about 1 instead
# of 2. Below the table is a *hint*, which names the change that would make the tensors agree with the references. It
# says that $S_1$ is transposed.

# %%
wrong_report = fo.check_derivative(Beam(), shape)
print(wrong_report)

# %% [markdown]
# The report can also plot where on the mesh our derivative differs from the automatic one. A wrong term in the tensor
# shows throughout the material, as it does here. A wrong coefficient for one of the two materials would show mainly on
# the interface, which is drawn in black.

# %%
wrong_report.plot()

# %% [markdown]
# ## Correcting the tensor
#
# When the points move, $Du$ becomes $Du - t\,Du\,D\theta$. So the term $\sigma : Du$, which is quadratic in $Du$,
# changes at the rate
#
# $$
# -2\,\sigma : (Du\,D\theta) = -2\,(Du^\top\sigma) : D\theta.
# $$
#
# The product in $S_1$ must therefore be $Du^\top\sigma$, and not its transpose $\sigma\,Du$. The Lagrangian contains
# the term with a minus sign, so the right tensor is
#
# $$
# S_1 = A\,\big(2\,Du^\top\sigma - (\sigma : Du)\,I\big).
# $$
#
# In the heat conduction of lesson 2 the corresponding product is symmetric, so this mistake is easy to make when you
# pass from a scalar to a vector problem. The next cell corrects it in a subclass. The errors against UFL and pyadjoint
# fall to the level of rounding, the Taylor rate becomes 2, and the check passes.


# %%
class Corrected(Beam):
    def S1(self, u):
        return 2 * grad(u).T * stress(u) - inner(stress(u), grad(u)) * Identity(2)


corrected_report = fo.check_derivative(Corrected(), shape)
print(corrected_report)

# %% [markdown]
# ## Exercises
#
# In each exercise, start from the corrected tensor, make one mistake, and read the hint in the report.
#
# 1. Drop the factor 2 from the first term.
# 2. Reverse the sign of the whole tensor.
# 3. Multiply the whole tensor by 1.001. Does the check notice an error of 0.1 %?

# %% [markdown]
# ## Solutions
#
# ### Solution 1
#
# Only one of the two terms is wrong, so no factor on the whole tensor can correct it. The hint names the part of $S_1$
# that is too small, and the term of the model from which that part comes.


# %% tags=["hide-cell"]
class WithoutFactor(Beam):
    def S1(self, u):
        return grad(u).T * stress(u) - inner(stress(u), grad(u)) * Identity(2)


factor_report = fo.check_derivative(WithoutFactor(), shape)
print(factor_report)

# %% [markdown]
# ### Solution 2
#
# The derivative is now the negative of the right one, so its relative error is 2. The hint says that the sign is wrong.


# %% tags=["hide-cell"]
class WrongSign(Beam):
    def S1(self, u):
        return -(2 * grad(u).T * stress(u) - inner(stress(u), grad(u)) * Identity(2))


sign_report = fo.check_derivative(WrongSign(), shape)
print(sign_report)

# %% [markdown]
# ### Solution 3
#
# The check fails, because the relative error of $10^{-3}$ is far above the tolerance of $10^{-7}$ for the comparisons
# with UFL and pyadjoint. The hint gives the factor 1.001. You would hardly notice so small an error by watching an
# optimization.


# %% tags=["hide-cell"]
class SlightlyOff(Beam):
    def S1(self, u):
        return 1.001 * (2 * grad(u).T * stress(u) - inner(stress(u), grad(u)) * Identity(2))


scaled_report = fo.check_derivative(SlightlyOff(), shape)
print(scaled_report)
