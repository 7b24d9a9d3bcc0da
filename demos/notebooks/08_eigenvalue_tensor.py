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
# # 8. The shape derivative of an eigenvalue
#
# This lesson teaches you to derive the tensors of a simple eigenvalue, and shows why a repeated eigenvalue has no
# derivative. It builds on the derivation of lesson 2 and on the derivative check of lesson 3.
#
# A square membrane is made of two materials. Its tension $k$ and its density $\rho$ are both 1 in $\Omega$, and they
# are $1/2$ and $7/10$ outside. A *mode* $u$ vanishes on the boundary of the square, and together with its *eigenvalue*
# $\lambda$ satisfies
#
# $$
# a(u, v) = \lambda\, m(u, v) \quad\text{for all } v, \qquad
# a(u, v) = \int k\nabla u\cdot\nabla v \,dx, \qquad m(u, v) = \int\rho u v \,dx.
# $$
#
# We normalize the modes so that $m(u, u) = 1$. An eigenvalue is called *simple* if its mode is unique up to the sign.
#
# ## The derivation
#
# **Step 1: use the Rayleigh quotient as the Lagrangian.** The eigenvalue equals the *Rayleigh quotient*
# $a(u, u)/m(u, u)$, which is stationary at a mode. So for a simple eigenvalue the change of $u$ does not contribute,
# and no adjoint state is needed. The quotient rule and the normalization give
# $d\lambda = da(u, u) - \lambda\,dm(u, u)$.
#
# **Step 2: pull back to the unmoved domain.** The functions $u$, $k$ and $\rho$ move with the points. As before, $dx$
# becomes $(1 + t\,I : D\theta)\,dx$, and $\nabla u$ becomes $\nabla u - t\,D\theta^\top\nabla u$.
#
# **Step 3: collect the terms of first order in $t$.** No term contains $\theta$ itself, and so
#
# $$
# S_0 = 0, \qquad S_1 = (k|\nabla u|^2 - \lambda\rho u^2)\,I - 2k\,\nabla u\otimes\nabla u.
# $$
#
# ## The model
#
# The first cell defines a mesh that has all the symmetries of the square, which we will need at the end. The design is
# the union of two discs, placed so that it has none of these symmetries.

# %%
import firedrake as fd
import matplotlib.pyplot as plt
from firedrake import Identity, dx, grad, inner, outer
from firedrake.pyplot import tripcolor

import firedrake_formopt as fo

mesh = fd.UnitSquareMesh(16, 16, diagonal="crossed")
x, y = fd.SpatialCoordinate(mesh)
shape = fo.balls([(0.4, 0.45), (0.65, 0.6)], [0.25, 0.2])

# %% [markdown]
# The method `pde` returns a `fo.Eigenproblem`, which takes the forms $a$ and $m$, the boundary conditions and the
# number of modes. Its entry `U[0]` is the list of the lowest modes, and `fo.eigenvalue` gives the eigenvalue of a mode.
# The argument `mode` of our model selects the eigenvalue that serves as the cost, counted from 0.


# %%
class Membrane(fo.Model):
    space = fd.FunctionSpace(mesh, "CG", 1)

    def __init__(self, mode=0):
        self.mode = mode

    def tension(self, phi):
        return 0.5 + 0.5 * fo.indicator(phi)

    def density(self, phi):
        return 0.7 + 0.3 * fo.indicator(phi)

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        a = self.tension(phi) * inner(grad(u), grad(v)) * dx
        m = self.density(phi) * u * v * dx
        rim = fd.DirichletBC(self.space, 0, "on_boundary")
        return [fo.Eigenproblem(a, m, [rim], count=2)]

    def cost(self, phi, U):
        return fo.eigenvalue(U[0][self.mode])

    def derivative(self, phi, U, P):
        u = U[0][self.mode]
        k = self.tension(phi)
        rho = self.density(phi)
        energy = k * inner(grad(u), grad(u)) - fo.eigenvalue(u) * rho * u**2
        S1 = energy * Identity(2) - 2 * k * outer(grad(u), grad(u))
        return (0, []), (S1, [])


# %% [markdown]
# ## A comparison with automatic differentiation
#
# As in lesson 2, we evaluate our derivative and the automatic one for one velocity. The two printed numbers agree up to
# rounding.

# %%
by_hand = fo.ShapeDerivative(Membrane(), shape)
by_ufl = fo.ShapeDerivative(Membrane(), shape, automatic=True)
theta = 16 * x * (1 - x) * y * (1 - y) * fd.as_vector([y, 1 - 2 * x])
print(f"by hand: dλ = {by_hand(theta):.10f}")
print(f"by UFL:  dλ = {by_ufl(theta):.10f}")

# %% [markdown]
# The tensors also agree point by point. The next cell evaluates both at the centres of the cells, prints their largest
# difference, and plots one entry of each. The difference is negligible, and the two pictures are the same.

# %%
tensor_space = fd.TensorFunctionSpace(mesh, "DG", 0)
hand_tensor = fd.Function(tensor_space).interpolate(by_hand.S1)
ufl_tensor = fd.Function(tensor_space).interpolate(by_ufl.S1)
print(f"largest difference: {abs(hand_tensor.dat.data_ro - ufl_tensor.dat.data_ro).max():.1e}")

cells = fd.FunctionSpace(mesh, "DG", 0)
figure, axes = plt.subplots(1, 2, figsize=(9, 3.5))
for ax, tensor, title in zip(axes, (hand_tensor, ufl_tensor), ("by hand", "by UFL"), strict=True):
    entry = fd.Function(cells).interpolate(tensor[0, 0])
    figure.colorbar(tripcolor(entry, axes=ax))
    ax.set(title=f"$S_1$, entry (1, 1), {title}", aspect="equal")
plt.show()

# %% [markdown]
# For one velocity we know the derivative beforehand. The velocity $\theta(x) = x$ scales the whole membrane by the
# factor $1 + t$, so $\lambda$ changes like $(1 + t)^{-2}$, and $d\lambda = -2\lambda$. The printed ratio is indeed
# $-2$.

# %%
scaling_ratio = by_hand(fd.as_vector([x, y])) / by_hand.value
print(f"dλ / λ = {scaling_ratio:.6f}")

# %% [markdown]
# ## Checking the tensors
#
# The full check passes as well. pyadjoint cannot differentiate an eigensolver, so it is given the Rayleigh quotient of
# step 1. The finite differences do not rely on that step, because they solve the eigenproblem again on a mesh that has
# moved.

# %%
report = fo.check_derivative(Membrane(), shape)
print(report)

# %% [markdown]
# A common mistake is to forget that the form $m$ changes with the shape too, which drops the term with $\lambda$ from
# $S_1$. The next cell makes this mistake. The check fails, and its hint names the missing term.


# %%
class WithoutMassTerm(Membrane):
    def derivative(self, phi, U, P):
        u = U[0][self.mode]
        k = self.tension(phi)
        S1 = k * inner(grad(u), grad(u)) * Identity(2) - 2 * k * outer(grad(u), grad(u))
        return (0, []), (S1, [])


wrong_report = fo.check_derivative(WithoutMassTerm(), shape)
print(wrong_report)

# %% [markdown]
# ## A repeated eigenvalue
#
# If the design is a disc at the centre, the membrane has the symmetries of the square, and its second eigenvalue is
# double. Every normalized combination of the two modes is again a mode, and each gives a different $S_1$. A change of
# shape generally splits the eigenvalue in two, and the lower one does not depend linearly on $\theta$. So there is no
# shape derivative. The report does not pass, and it explains that the eigenvalue is repeated.

# %%
repeated_report = fo.check_derivative(Membrane(mode=1), fo.balls([(0.5, 0.5)], 0.3))
print(repeated_report)

# %% [markdown]
# ## Exercises
#
# 1. In a subclass of `Membrane`, multiply the density by the factor $1 + x_0$, where $x_0$ is the first coordinate (`x`
#    in the code). This factor stays fixed in space. Derive $S_0$, and check the tensors for the lowest eigenvalue and
#    the design `shape`.

# %% [markdown]
# ## Solutions
#
# ### Solution 1
#
# The density is now $(1 + x_0)\,\rho$. In step 2, the factor $1 + x_0$ becomes $1 + x_0 + t\,e\cdot\theta$ with
# $e = (1, 0)$. It occurs only in the form $m$, which enters $d\lambda$ with the factor $-\lambda$, and so
#
# $$
# S_0 = -\lambda\rho u^2\,e.
# $$
#
# The tensor $S_1$ keeps its form, with the new density in place of $\rho$. The check passes.


# %% tags=["hide-cell"]
class GradedMembrane(Membrane):
    def material_density(self, phi):
        return 0.7 + 0.3 * fo.indicator(phi)

    def density(self, phi):
        return (1 + x) * self.material_density(phi)

    def derivative(self, phi, U, P):
        u = U[0][self.mode]
        S0 = -fo.eigenvalue(u) * self.material_density(phi) * u**2 * fd.as_vector([1, 0])
        S1_pair = super().derivative(phi, U, P)[1]
        return (S0, []), S1_pair


graded_report = fo.check_derivative(GradedMembrane(), shape)
print(graded_report)
