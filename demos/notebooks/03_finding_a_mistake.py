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
# # Finding a mistake with the checker
#
# This model of a stiff structure has one planted mistake. Can you see it?

# %%
import firedrake as fd
from firedrake import Identity, div, dx, grad, inner, sym

import firedrake_formopt as fo

corners = [(0, 0), (2, 0), (2, 0.4), (2, 0.6), (2, 1), (0, 1)]
mesh = fo.polygon_mesh(corners, {"wall": [6], "tip": [3]}, mesh_size=0.05)


def stress(u):
    return 0.6 * div(u) * Identity(2) + 0.8 * sym(grad(u))


def stiffness(phi):
    return 1e-3 + fo.indicator(phi)


class Beam(fo.Model):
    space = fd.VectorFunctionSpace(mesh, "CG", 1)

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        form = stiffness(phi) * inner(stress(u), grad(v)) * dx + v[1] * fd.ds(fo.boundary(mesh, "tip"))
        return [(form, [fd.DirichletBC(self.space, 0, fo.boundary(mesh, "wall"))])]

    def adjoint(self, phi, U):
        return []

    def cost(self, phi, U):
        return stiffness(phi) * inner(stress(U[0]), grad(U[0])) * dx

    def S1(self, u):
        return 2 * stress(u) * grad(u) - inner(stress(u), grad(u)) * Identity(2)

    def derivative(self, phi, U, P):
        return (0, []), (stiffness(phi) * self.S1(U[0]), [])


shape = fo.holes([(0.6, 0.5), (1.4, 0.5)], 0.25)
report = fo.check_derivative(Beam(), shape)
report

# %% [markdown]
# Three independent references disagree with the tensors by the same amount, and the Taylor rate is 1, not 2.
# The last lines say which repair would make them agree. The plot shows where the difference sits: a wrong bulk term
# shows all over the material, and a wrong coefficient on the interface alone.

# %%
assert not report.passed and "S1 is transposed" in report.hints[0]
report.plot()

# %% [markdown]
# Under the motion, $Du$ becomes $Du - t\,Du\,D\theta$. So the energy changes by
# $-2\,\sigma : (Du\,D\theta) = -2\,(Du^\top\sigma) : D\theta$, and the product must be $Du^\top\sigma$,
# not $\sigma\,Du$. In heat conduction the two are equal, which makes the slip easy to carry over.


# %%
class Mended(Beam):
    def S1(self, u):
        return 2 * grad(u).T * stress(u) - inner(stress(u), grad(u)) * Identity(2)


report = fo.check_derivative(Mended(), shape)
assert report.passed and max(check.value for check in report.checks if check.method == "UFL") < 1e-9
report

# %% [markdown]
# **Try:** drop the factor 2, flip the sign of the whole tensor, or multiply it by 1.001, and read the hints.
