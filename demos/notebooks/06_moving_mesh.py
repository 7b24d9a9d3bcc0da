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
# # A tensor on a moving mesh
#
# Which section of area 1 is the stiffest in torsion? Prandtl's stress function solves $-\Delta u = 1$
# with $u = 0$ on the rim, and the stiffness is proportional to $\int u$. We minimize $J = -\int u$.
# There is no level set: the mesh is the shape.
#
# **1. No adjoint.** $J = \int |\nabla u|^2 - 2u$, and that integral is stationary at the solution.
#
# **2. Move everything** from $x$ to $x + t\theta(x)$. Then $dx$ becomes $(1 + t\,I : D\theta)\,dx$,
# and $\nabla u$ becomes $\nabla u - t\,D\theta^\top\nabla u$.
#
# **3. Collect** the terms in $t$:
#
# $$S_0 = 0, \qquad S_1 = (|\nabla u|^2 - 2u)\,I - 2\,\nabla u\otimes\nabla u.$$

# %%
import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import dx, grad, inner, outer

import firedrake_formopt as fo


class Section(fo.Model):
    def __init__(self, mesh):
        self.space = fd.FunctionSpace(mesh, "CG", 2)

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        return [((inner(grad(u), grad(v)) - v) * dx, [fd.DirichletBC(self.space, 0, "on_boundary")])]

    def cost(self, phi, U):
        return -U[0] * dx

    def constraint(self, phi, U):
        return [fo.integral(fo.indicator(phi) * dx) == 1.0]

    def adjoint(self, phi, U):
        return []

    def derivative(self, phi, U, P):
        u = U[0]
        identity = fd.Identity(2)
        zero = fd.as_vector([0, 0])
        tensor = (inner(grad(u), grad(u)) - 2 * u) * identity - 2 * outer(grad(u), grad(u))
        return (zero, [zero]), (tensor, [identity])

    def on_fitted_mesh(self, mesh):
        return Section(mesh)


corners = [(0, 0), (1.6, 0), (1.6, 0.625), (0, 0.625)]
problem = fo.Problem(Section(fo.polygon_mesh(corners, {"rim": [1, 2, 3, 4]}, 0.06)), moving="rim")

# %% [markdown]
# ## Is it right?
#
# On a moving mesh the tensor gives the exact derivative of the discrete cost by every vertex,
# so it agrees with UFL's to rounding.

# %%
report = fo.check_moving_mesh(problem)
assert report.passed
print(report)

# %% [markdown]
# ## By hand and automatically
#
# The run steps by our tensor, and with `automatic=True` by UFL's derivative.
# Both find Saint-Venant's disc, with $J = -1/8\pi$.

# %%
figure, axes = plt.subplots(1, 2, figsize=(8, 4))
for ax, automatic in zip(axes, (False, True), strict=True):
    result = fo.optimize(problem, automatic=automatic, progress=False)
    assert result.converged and abs(8 * np.pi * result.cost + 1) < 3e-3
    result.design.plot(ax)
    ax.set_title(f"{'automatic' if automatic else 'by hand'}: J = {result.cost:.5f}")

# %% [markdown]
# **Try:** leave out the term with $\nabla u\otimes\nabla u$, and read the report.
