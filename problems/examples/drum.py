"""The membrane of area 1 with the lowest tone: a disc, by Faber and Krahn, with λ = 18.168415.

    equation     −Δu + 10⁴ (1 − χ) u = λu in a rectangle, with u = 0 on its boundary
    cost         the lowest eigenvalue λ₁
    constraint   |Ω| ≤ 1

χ is the indicator of the membrane Ω. The penalty term imposes u ≈ 0 outside it.
"""

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner

import firedrake_formopt as fo


class Drum(fo.Model):
    """Minimize the eigenvalue number `tone` of −Δu = λu in Ω. Outside Ω a penalty, a stiff spring, keeps u near 0.

    A mode decays there within 0.01, or half a cell. A much larger penalty makes the rim stick to the mesh's edges.
    """

    def __init__(self, mesh, tone=1):
        self.space = fd.FunctionSpace(mesh, "CG", 1)
        self.tone = tone

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        stiffness = (inner(grad(u), grad(v)) + 1e4 * (1 - fo.indicator(phi)) * u * v) * dx
        return [fo.Eigenproblem(stiffness, u * v * dx, [fd.DirichletBC(self.space, 0, "on_boundary")], self.tone)]

    def cost(self, phi, U):
        return fo.eigenvalue(U[0][-1])

    def constraint(self, phi, U):
        return [fo.integral(fo.indicator(phi) * dx) <= 1.0]


def problem(comm, mesh_size=0.025):
    mesh = fo.polygon_mesh([(0, 0), (2, 0), (2, 1.5), (0, 1.5)], {}, mesh_size, comm=comm)
    # The initial level set is negative in a rectangle of 1.6 x 0.8.
    return fo.Problem(Drum(mesh), lambda x: np.maximum(abs(x[0] - 1) - 0.8, abs(x[1] - 0.75) - 0.4))
