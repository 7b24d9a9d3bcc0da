"""The body of area 1 that holds the most heat when its rim is cooled: a disc, with J = −0.110312. Its mesh moves."""

import firedrake as fd
from firedrake import ds, dx, grad, inner, outer

import firedrake_formopt as fo

TRANSFER = 4.0  # the coefficient of heat transfer


class CooledRim(fo.Model):
    """Minimize J = −∫ u, where −Δu = 1 in Ω and ∂u/∂n + 4u = 0 on its rim.

    The adjoint is u itself, so the Lagrangian is ∫ |∇u|² − 2u over the cells, plus ∫ 4u² over the rim.
    """

    def __init__(self, mesh):
        self.space = fd.FunctionSpace(mesh, "CG", 2)

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        return [((inner(grad(u), grad(v)) - v) * dx + TRANSFER * u * v * ds("rim"), [])]

    def cost(self, phi, U):
        return -U[0] * dx

    def constraint(self, phi, U):
        return [fo.integral(fo.indicator(phi) * dx) == 1.0]

    def adjoint(self, phi, U):
        return []

    def derivative(self, phi, U, P):
        u = U[0]
        S1 = (inner(grad(u), grad(u)) - 2 * u) * fd.Identity(2) - 2 * outer(grad(u), grad(u))
        return (0, [0]), (S1, [fd.Identity(2)])

    def boundary_derivative(self, phi, U, P):
        n = fd.FacetNormal(self.space.mesh())
        S1 = TRANSFER * U[0] ** 2 * (fd.Identity(2) - outer(n, n))
        return {"rim": ((0, [0]), (S1, [0]))}

    def on_fitted_mesh(self, mesh):
        return type(self)(mesh)


def problem(comm, mesh_size=0.04):
    mesh = fo.polygon_mesh([(0, 0), (2, 0), (2, 0.5), (0, 0.5)], {"rim": [1, 2, 3, 4]}, mesh_size, comm=comm)
    return fo.Problem(CooledRim(mesh), moving="rim")
