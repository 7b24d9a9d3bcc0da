"""The body of area 1 that holds the most heat when its rim is cooled: a disc, with J = −0.110312. Its mesh moves.

The mesh covers the body Ω alone, and starts as a rectangle.

    equation     −Δu = 1 in Ω, with ∂u/∂n + 4u = 0 on the rim
    cost         J = −∫ u
    constraint   |Ω| = 1

The shape derivative is given by hand, as dJ(θ) = ∫_Ω S1:Dθ plus a term of the same form on the rim.
"""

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
        """No adjoint equation is needed, since the adjoint is u."""
        return []

    def derivative(self, phi, U, P):
        """The tensors S0 and S1 in the cells, each as (that of the cost, [that of the constraint])."""
        u = U[0]
        S1 = (inner(grad(u), grad(u)) - 2 * u) * fd.Identity(2) - 2 * outer(grad(u), grad(u))
        return (0, [0]), (S1, [fd.Identity(2)])

    def boundary_derivative(self, phi, U, P):
        """The tensors S0 and S1 of the integral over the rim, in the same layout."""
        n = fd.FacetNormal(self.space.mesh())
        S1 = TRANSFER * U[0] ** 2 * (fd.Identity(2) - outer(n, n))
        return {"rim": ((0, [0]), (S1, [0]))}

    def on_fitted_mesh(self, mesh):
        """The same model on a new mesh of the body, which lets the optimizer remesh."""
        return type(self)(mesh)


def problem(comm, mesh_size=0.04):
    mesh = fo.polygon_mesh([(0, 0), (2, 0), (2, 0.5), (0, 0.5)], {"rim": [1, 2, 3, 4]}, mesh_size, comm=comm)
    return fo.Problem(CooledRim(mesh), moving="rim")
