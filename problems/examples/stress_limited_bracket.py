"""The lightest L-bracket whose von Mises stress has an 8-norm of at most 40.

Linear elasticity in plane stress. A is 1 in the material Ω and 0.0001 outside.

    equation     −div(A σ(u)) = 0, with u = 0 on the ceiling and the traction (0, −10) on the hook
    cost         the volume fraction J = |Ω| / 0.64
    constraint   ∫_Ω (σ_vM / 40)⁸ ≤ 1

A pad at the hook stays solid.
"""

import firedrake as fd
from firedrake import Identity, div, dx, grad, inner, sym, tr

import firedrake_formopt as fo


def stress(u):
    """Plane stress, with E = 1 and ν = 0.3."""
    return (0.7 * sym(grad(u)) + 0.3 * div(u) * Identity(2)) / (1 - 0.3**2)


def overstress(phi, u, limit):
    """The constrained quantity ∫_Ω (σ_vM / limit)⁸, where σ_vM is the von Mises stress."""
    s = stress(u) / limit
    return fo.indicator(phi) * (1.5 * inner(s, s) - 0.5 * tr(s) ** 2) ** 4 * dx


class Bracket(fo.Model):
    """Minimize the volume fraction, while the 8-norm of the von Mises stress is at most `limit`."""

    def __init__(self, mesh, limit):
        self.space = fd.VectorFunctionSpace(mesh, "CG", 1)
        self.limit = limit
        self.bcs = [fd.DirichletBC(self.space, 0, fo.boundary(mesh, "ceiling"))]
        self.hook = fd.ds(fo.boundary(mesh, "hook"))

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        body = (1e-4 + 0.9999 * fo.indicator(phi)) * inner(stress(u), grad(v)) * dx
        return [(body + 10 * v[1] * self.hook, self.bcs)]

    def cost(self, phi, U):
        return fo.indicator(phi) / 0.64 * dx  # 0.64 is the area of the L

    def constraint(self, phi, U):
        return [fo.AtMost(overstress(phi, U[0], self.limit))]


def problem(comm, mesh_size=0.0125):
    corners = [(0, 1), (0, 0), (1, 0), (1, 0.3), (1, 0.4), (0.4, 0.4), (0.4, 1)]
    mesh = fo.polygon_mesh(corners, {"hook": [4], "ceiling": [7]}, mesh_size, comm=comm)
    return fo.Problem(Bracket(mesh, limit=40), solid=lambda x: (x[0] > 0.96) & (x[1] > 0.28))
