"""Models for a moving mesh whose optima or derivatives are known."""

import firedrake as fd
from firedrake import ds, dx, grad, inner

import firedrake_formopt as fo


def rectangle(size, width=2.0, comm=fd.COMM_WORLD):
    """A mesh of a rectangle of area 1, whose whole boundary is named "rim"."""
    corners = [(0, 0), (width, 0), (width, 1 / width), (0, 1 / width)]
    return fo.polygon_mesh(corners, {"rim": [1, 2, 3, 4]}, size, comm=comm)


class OnOwnMesh(fo.Model):
    """Maximize ∫ u over bodies of volume 1, where −Δu = 1 and ∂u/∂n + 4u = 0 on the rim. The optimum is a ball.

    It has no `on_fitted_mesh`, so it cannot be put on another mesh.
    """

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
    """The same problem, torsion with a Robin condition, in a model that can be remeshed."""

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
