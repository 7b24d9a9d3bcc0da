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
# # The tensor of an eigenvalue
#
# A membrane has the tension $k$ and the density $\rho$, which are 1 in $\Omega$, and $1/2$ and $7/10$ outside.
# Its modes vanish on the rim and satisfy
#
# $$a(u, v) = \int k\nabla u\cdot\nabla v = \lambda\int\rho u v = \lambda\, m(u, v) \quad\text{for all } v,
# \qquad m(u, u) = 1.$$
#
# **1. No adjoint.** $\lambda = a(u, u)/m(u, u)$, and that quotient is stationary at a mode. So if $\lambda$ is simple,
# the change of $u$ drops out, and the quotient rule leaves $d\lambda = da(u, u) - \lambda\,dm(u, u)$.
#
# **2. Move everything** from $x$ to $x + t\theta(x)$. As $u$, $k$ and $\rho$ move along, $dx$ becomes
# $(1 + t\,I : D\theta)\,dx$, and $\nabla u$ becomes $\nabla u - t\,D\theta^\top\nabla u$.
#
# **3. Collect** the terms in $t$. None has $\theta$ itself, so $S_0 = 0$ and
#
# $$S_1 = (k|\nabla u|^2 - \lambda\rho u^2)\,I - 2k\,\nabla u\otimes\nabla u.$$

# %%
import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import Identity, dx, grad, inner, outer
from firedrake.pyplot import tripcolor

import firedrake_formopt as fo

mesh = fd.UnitSquareMesh(16, 16, diagonal="crossed")
x, y = fd.SpatialCoordinate(mesh)


class Membrane(fo.Model):
    space = fd.FunctionSpace(mesh, "CG", 1)

    def __init__(self, mode=0, inertia=1.0):
        self.mode = mode
        self.inertia = fd.Constant(inertia)

    def materials(self, phi):
        return 0.5 + 0.5 * fo.indicator(phi), 0.7 + 0.3 * fo.indicator(phi)

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        k, rho = self.materials(phi)
        rim = fd.DirichletBC(self.space, 0, "on_boundary")
        return [fo.Eigenproblem(k * inner(grad(u), grad(v)) * dx, rho * u * v * dx, [rim], count=2)]

    def cost(self, phi, U):
        return fo.eigenvalue(U[0][self.mode])

    def derivative(self, phi, U, P):
        u = U[0][self.mode]
        k, rho = self.materials(phi)
        density = k * inner(grad(u), grad(u)) - self.inertia * fo.eigenvalue(u) * rho * u**2
        return (0, []), (density * Identity(2) - 2 * k * outer(grad(u), grad(u)), [])


shape = fo.balls([(0.4, 0.45), (0.65, 0.6)], [0.25, 0.2])

# %% [markdown]
# ## Beside the automatic derivative
#
# The two agree for any velocity, and here even point by point.

# %%
by_hand, by_ufl = (fo.ShapeDerivative(Membrane(), shape, automatic=automatic) for automatic in (False, True))
theta = 16 * x * (1 - x) * y * (1 - y) * fd.as_vector([y, 1 - 2 * x])
print(by_hand(theta), by_ufl(theta))
assert abs(by_hand(theta) / by_ufl(theta) - 1) < 1e-9

tensors = [fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0)).interpolate(d.S1) for d in (by_hand, by_ufl)]
assert np.allclose(tensors[0].dat.data_ro, tensors[1].dat.data_ro, atol=1e-7)
_, axes = plt.subplots(1, 2, figsize=(9, 3.5))
for ax, tensor, title in zip(axes, tensors, ("by hand", "by UFL"), strict=True):
    entry = fd.Function(fd.FunctionSpace(mesh, "DG", 0), val=tensor.dat.data_ro[:, 0, 0].copy())
    plt.colorbar(tripcolor(entry, axes=ax))
    ax.set(title=f"$S_1$, entry (1, 1), {title}", aspect="equal")

# %% [markdown]
# One value is known beforehand. Under $\theta = x$ the whole membrane grows by the factor $1 + t$, so $\lambda$ falls
# like $(1 + t)^{-2}$, and $d\lambda = -2\lambda$.

# %%
assert abs(by_hand(fd.as_vector([x, y])) / by_hand.value + 2) < 1e-9

# %% [markdown]
# ## The cross-check
#
# pyadjoint cannot tape an eigensolver, so it gets the quotient of step 1. The finite differences rely on none of this:
# they solve the eigenproblem again on a mesh that has really moved.

# %%
report = fo.check_derivative(Membrane(), shape)
assert report.passed
report

# %% [markdown]
# The usual mistake is to forget that the normalization moves too, which drops the term with $\lambda$.

# %%
report = fo.check_derivative(Membrane(inertia=0.0), shape)
assert not report.passed
print(report.hints[0])

# %% [markdown]
# ## Where there is no derivative
#
# With a centred disc the membrane has the square's symmetry, and its second eigenvalue is double. Every mixture of the
# two modes is a mode, and gives another $S_1$. The report says so.

# %%
report = fo.check_derivative(Membrane(mode=1), fo.balls([(0.5, 0.5)], 0.3))
assert not report.passed and "repeated" in report.hints[0]
print(report.hints[0])

# %% [markdown]
# **Try:** a density that stays put in space, such as `rho * (1 + x)`. What is $S_0$ then?
