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
# # 2. Deriving the shape derivative by hand
#
# This lesson teaches you to derive a shape derivative in three steps, to write it in a model of your own, and to test
# it. It builds on lesson 1, in which the library computed the derivative for you.
#
# Heat flows through the unit square to a sink on its lower edge, where the temperature $u$ is zero. The conductivity
# $A$ is 1 in the design $\Omega$ and 0.01 outside it, and $f$ is a heat source. The state equation and the cost are
#
# $$
# \int A\nabla u\cdot\nabla v \,dx = \int f v \,dx \quad\text{for all } v, \qquad J = \int f u \,dx.
# $$
#
# To change the shape, we move every point $x$ to $x + t\theta(x)$, where the vector field $\theta$ is called the
# *velocity*. The *shape derivative* $dJ(\theta)$ is the derivative of $J$ with respect to $t$ at $t = 0$. We want it in
# the *distributed form*
#
# $$
# dJ(\theta) = \int S_0\cdot\theta + S_1 : D\theta \,dx.
# $$
#
# Here $D\theta$ is the Jacobian matrix of $\theta$, and the colon is the sum of the products of corresponding entries.
# The vector $S_0$ and the matrix $S_1$ are called the *tensors* of the shape derivative. They do not depend on
# $\theta$.
#
# ## The derivation
#
# **Step 1: form the Lagrangian.** We add the residual of the state equation, tested with a function $p$, to the cost:
#
# $$
# L = \int (f u + A\nabla u\cdot\nabla p - f p) \,dx.
# $$
#
# When $u$ solves the state equation, $L$ equals $J$ for any $p$. We choose $p$ so that $\partial L/\partial u = 0$,
# because then we need not know how $u$ changes with the shape. This condition is the *adjoint equation*, and $p$ is the
# *adjoint state*. Here it reads $\int A\nabla p\cdot\nabla v \,dx = -\int f v \,dx$ for all $v$, and so $p = -u$.
#
# **Step 2: pull back to the unmoved domain.** The functions $u$, $p$ and $A$ move with the points, while the source $f$
# stays fixed in space. We write $L$ on the moved domain and change variables back to $x$. To first order in $t$, that
# makes the following replacements, where $I$ is the identity matrix and $\nabla p$ behaves like $\nabla u$.
#
# | quantity | becomes |
# |---|---|
# | $dx$ | $(1 + t\, I : D\theta)\,dx$ |
# | $\nabla u$ | $\nabla u - t\,D\theta^\top\nabla u$ |
# | $f$ | $f + t\,\nabla f\cdot\theta$ |
#
# **Step 3: collect the terms of first order in $t$.** The terms with $\theta$ give $S_0$, and those with $D\theta$ give
# $S_1$. With the outer product $(a\otimes b)_{ij} = a_i b_j$, they are
#
# $$
# \begin{aligned}
# S_0 &= (u - p)\nabla f, \\
# S_1 &= (fu + A\nabla u\cdot\nabla p - fp)\,I - A\,(\nabla u\otimes\nabla p + \nabla p\otimes\nabla u).
# \end{aligned}
# $$
#
# Finally we substitute $p = -u$:
#
# $$
# S_0 = 2u\nabla f, \qquad S_1 = (2fu - A|\nabla u|^2)\,I + 2A\,\nabla u\otimes\nabla u.
# $$
#
# ## The model
#
# The first cell defines the mesh, the source and a design with two circular holes. The source is an expression in UFL,
# the language in which Firedrake's forms are written.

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
shape = fo.holes([(0.3, 0.6), (0.7, 0.4)], 0.17)

# %% [markdown]
# A model is a subclass of `fo.Model` with a finite element `space`. Its methods receive the level set function `phi`,
# the list `U` of states and the list `P` of adjoint states. `fo.indicator(phi)` is 1 in $\Omega$ and 0 outside.
#
# - `pde` returns a list of state equations, each as a residual with its boundary conditions.
# - `adjoint` returns the adjoint equations in the same way. We need none, since $p = -u$.
# - `cost` returns $J$.
# - `derivative` returns `(S0, [...]), (S1, [...])`. Here `S0` and `S1` are the tensors of the cost, and the lists have
#   those of the constraints. We have no constraint, so the lists are empty.


# %%
class Conduction(fo.Model):
    space = fd.FunctionSpace(mesh, "CG", 1)

    def A(self, phi):
        return 0.01 + 0.99 * fo.indicator(phi)

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        sink = fd.DirichletBC(self.space, 0, fo.boundary(mesh, "sink"))
        residual = (self.A(phi) * inner(grad(u), grad(v)) - f * v) * dx(degree=4)
        return [(residual, [sink])]

    def adjoint(self, phi, U):
        return []

    def cost(self, phi, U):
        return f * U[0] * dx(degree=4)

    def derivative(self, phi, U, P):
        u = U[0]
        A = self.A(phi)
        S0 = 2 * u * grad(f)
        S1 = (2 * f * u - A * inner(grad(u), grad(u))) * Identity(2) + 2 * A * outer(grad(u), grad(u))
        return (S0, []), (S1, [])


model = Conduction()

# %% [markdown]
# ## A comparison with automatic differentiation
#
# `fo.ShapeDerivative` solves the state equation for one design, and calling it with a velocity gives $dJ(\theta)$. With
# `automatic=True` it ignores our tensors and lets UFL differentiate the Lagrangian. We choose a velocity that vanishes
# on the boundary of the square. The two printed numbers agree up to rounding.

# %%
theta = 16 * x * (1 - x) * y * (1 - y) * fd.as_vector([y, 1 - 2 * x])
by_hand = fo.ShapeDerivative(model, shape)
by_ufl = fo.ShapeDerivative(model, shape, automatic=True)
print(f"by hand: dJ = {by_hand(theta):.12f}")
print(f"by UFL:  dJ = {by_ufl(theta):.12f}")

# %% [markdown]
# The library can also derive the tensors themselves. Different tensors can represent the same derivative, so they need
# not equal ours, but here they do. The cell prints the squared $L^2$ norm of the difference in $S_1$, which is zero
# up to rounding, and plots one entry of each $S_1$. The two pictures are the same.

# %%
difference = by_hand.S1 - by_ufl.S1
tensor_gap = fd.assemble(inner(difference, difference) * dx(degree=4))
print(f"squared norm of the difference: {tensor_gap:.1e}")

cells = fd.FunctionSpace(mesh, "DG", 0)
figure, axes = plt.subplots(1, 2, figsize=(9, 3.5))
for ax, derivative, title in zip(axes, (by_hand, by_ufl), ("by hand", "by UFL"), strict=True):
    entry = fd.Function(cells).interpolate(derivative.S1[1, 1])
    figure.colorbar(tripcolor(entry, axes=ax))
    ax.set(title=f"$S_1$, entry (2, 2), {title}", aspect="equal")
plt.show()

# %% [markdown]
# ## The Taylor test
#
# A *Taylor test* compares the derivative with the cost itself. The next cell moves the vertices of the mesh by
# $t\theta$ for a sequence of halved steps $t$, and records the change $J(t) - J(0)$. The level set function
# `by_hand.phi` is a finite element function, so it moves with the mesh. At the end the cell puts the mesh back.

# %%
steps = 0.02 / 2 ** np.arange(9)
unmoved = mesh.coordinates.copy(deepcopy=True)
velocity = fd.Function(unmoved.function_space()).interpolate(theta)
slope = by_hand(theta)
changes = np.zeros(len(steps))
for i, t in enumerate(steps):
    mesh.coordinates.assign(unmoved + fd.Constant(t) * velocity)
    changes[i] = fo.evaluate(model, by_hand.phi).cost - by_hand.value
mesh.coordinates.assign(unmoved)
print(f"difference quotient: {changes[-1] / steps[-1]:.5f}, derivative: {slope:.5f}")

# %% [markdown]
# The difference quotient of the smallest step is close to the derivative. A sharper test is the remainder
# $|J(t) - J(0) - t\,dJ(\theta)|$, which falls like $t^2$ if the derivative is right, and only like $t$ if it is wrong.
# We plot it for our derivative and for one that is 5 % too large. The printed rates are the slopes of the two curves at
# the smallest steps, and they are close to 2 and 1.

# %%
right_remainders = abs(changes - steps * slope)
wrong_remainders = abs(changes - steps * 1.05 * slope)
right_rate = np.log2(right_remainders[-2] / right_remainders[-1])
wrong_rate = np.log2(wrong_remainders[-2] / wrong_remainders[-1])
print(f"rate with our derivative: {right_rate:.2f}")
print(f"rate with an error of 5 %: {wrong_rate:.2f}")

plt.loglog(steps, right_remainders, "o-", label="our derivative")
plt.loglog(steps, wrong_remainders, "s-", label="5 % too large")
plt.xlabel("step t")
plt.ylabel("remainder")
plt.legend()
plt.show()

# %% [markdown]
# ## All checks in one call
#
# `fo.check_derivative` makes these comparisons for you. It compares the tensors with UFL and with pyadjoint,
# Firedrake's tool for automatic adjoints, for all velocities at once. It also runs a Taylor test and computes finite
# differences. Every line of the report ends in "ok", and the verdict is PASSED.

# %%
report = fo.check_derivative(model, shape)
print(report)

# %% [markdown]
# ## Exercises
#
# 1. Suppose that you had forgotten that the source stays fixed in space, and had found $S_0 = 0$. Compute $dJ(\theta)$
#    with this mistake, and the rate of its Taylor remainder.
# 2. Change the cost to $J = \int u^2 \,dx$. Derive the adjoint equation and the tensors, write them in a subclass of
#    `Conduction`, and check them with `fo.check_derivative`.

# %% [markdown]
# ## Solutions
#
# ### Solution 1
#
# The subclass keeps $S_1$ and returns `0` for $S_0$. The cost has not changed, so we can reuse the array `changes`. The
# derivative now differs from the right one, and the rate drops to about 1.


# %% tags=["hide-cell"]
class WithoutS0(Conduction):
    def derivative(self, phi, U, P):
        S1_pair = super().derivative(phi, U, P)[1]
        return (0, []), S1_pair


slope_without_S0 = fo.ShapeDerivative(WithoutS0(), shape)(theta)
remainders_without_S0 = abs(changes - steps * slope_without_S0)
rate_without_S0 = np.log2(remainders_without_S0[-2] / remainders_without_S0[-1])
print(f"dJ = {slope_without_S0:.5f} instead of {by_ufl(theta):.5f}, rate {rate_without_S0:.2f}")

# %% [markdown]
# ### Solution 2
#
# The Lagrangian is now $L = \int (u^2 + A\nabla u\cdot\nabla p - fp) \,dx$, so the adjoint equation is
# $\int (A\nabla p\cdot\nabla v + 2uv) \,dx = 0$ for all $v$, with $p = 0$ on the sink. Its solution is no longer a
# multiple of $u$, so the model must solve it. Steps 2 and 3 give
#
# $$
# S_0 = -p\nabla f, \qquad
# S_1 = (u^2 + A\nabla u\cdot\nabla p - fp)\,I - A\,(\nabla u\otimes\nabla p + \nabla p\otimes\nabla u).
# $$
#
# The report confirms these tensors.


# %% tags=["hide-cell"]
class SquaredTemperature(Conduction):
    def cost(self, phi, U):
        return U[0] ** 2 * dx(degree=4)

    def adjoint(self, phi, U):
        p = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        sink = fd.DirichletBC(self.space, 0, fo.boundary(mesh, "sink"))
        residual = (self.A(phi) * inner(grad(p), grad(v)) + 2 * U[0] * v) * dx(degree=4)
        return [(residual, [sink])]

    def derivative(self, phi, U, P):
        u = U[0]
        p = P[0]
        A = self.A(phi)
        integrand = u**2 + A * inner(grad(u), grad(p)) - f * p
        S1 = integrand * Identity(2) - A * (outer(grad(u), grad(p)) + outer(grad(p), grad(u)))
        return (-p * grad(f), []), (S1, [])


squared_report = fo.check_derivative(SquaredTemperature(), shape)
print(squared_report)
