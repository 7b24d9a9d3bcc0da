"""Models for a moving mesh whose optima or derivatives are known."""

import firedrake as fd
from firedrake import ds, dx, grad, inner

import firedrake_formopt as fo


def rectangle(size, width=2.0, comm=fd.COMM_WORLD):
    """Of area 1."""
    corners = [(0, 0), (width, 0), (width, 1 / width), (0, 1 / width)]
    return fo.polygon_mesh(corners, {"rim": [1, 2, 3, 4]}, size, comm=comm)


class OnOwnMesh(fo.Model):
    """The most heat from a body of volume 1 that is cooled at its rim: a ball. It cannot be put on another mesh."""

    def __init__(self, mesh):
        self.space = fd.FunctionSpace(mesh, "CG", 2)

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        return [((inner(grad(u), grad(v)) - v) * dx + 4 * u * v * ds, [])]

    def cost(self, phi, U):
        return -U[0] * dx

    def constraint(self, phi, U):
        return [fo.integral(fo.indicator(phi) * dx) == 1.0]


class Torsion(OnOwnMesh):
    def on_fitted_mesh(self, mesh):
        return type(self)(mesh)


class Drum(Torsion):
    """The lowest Dirichlet eigenvalue, which is least for a ball."""

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        rim = fd.DirichletBC(self.space, 0, "on_boundary")
        return [fo.Eigenproblem(inner(grad(u), grad(v)) * dx, u * v * dx, [rim])]

    def cost(self, phi, U):
        return fo.eigenvalue(U[0][0])
