"""The clamped plate of area π with the lowest tone: a disc, with λ = 104.363. Its derivative has a tensor S2.

The mesh covers the plate Ω alone, and its rim moves. It starts as a rectangle.

    equation     Δ²u = λu in Ω, with u = ∂u/∂n = 0 on the rim, by the C⁰ interior-penalty method
    cost         the lowest eigenvalue λ
    constraint   |Ω| = π

The shape derivative is given by hand, as dJ(θ) = ∫ S1:Dθ + S2⋮D²θ.
"""

import math

import firedrake as fd
from firedrake import avg, dot, dS, ds, dx, grad, inner, jump, outer

import firedrake_formopt as fo


def hessian(u):
    return grad(grad(u))


def bending(u, v):
    """The form ∫ D²u : D²v for Lagrange elements, by the C⁰ interior-penalty method.

    The facet terms weakly impose that ∂u/∂n is continuous across the edges and zero on the rim.
    """
    mesh = v.function_space().mesh()
    n = fd.FacetNormal(mesh)
    degree = v.ufl_element().degree()
    penalty = 3 * degree * (degree - 1) * fd.FacetArea(mesh) / fd.CellVolume(mesh)

    def moment(w):
        return dot(n, dot(hessian(w), n))

    def normal_derivative(w):
        return dot(grad(w), n)

    jump_u = jump(grad(u), n)
    jump_v = jump(grad(v), n)
    on_edges = avg(penalty) / 2 * jump_u * jump_v - avg(moment(u)) * jump_v - avg(moment(v)) * jump_u
    on_rim = (
        penalty * normal_derivative(u) * normal_derivative(v)
        - moment(u) * normal_derivative(v)
        - moment(v) * normal_derivative(u)
    )
    return inner(hessian(u), hessian(v)) * dx + on_edges * dS + on_rim * ds


class ClampedPlate(fo.Model):
    """Minimize the lowest eigenvalue of Δ²u = λu, with u = ∂u/∂n = 0 on the rim.

    With ∫ u² = 1, the Lagrangian is ∫ |D²u|² − λu².
    """

    def __init__(self, mesh, degree=3):
        self.space = fd.FunctionSpace(mesh, "CG", degree)

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        return [fo.Eigenproblem(bending(u, v), u * v * dx, [fd.DirichletBC(self.space, 0, "on_boundary")])]

    def cost(self, phi, U):
        return fo.eigenvalue(U[0][0])

    def constraint(self, phi, U):
        return [fo.integral(fo.indicator(phi) * dx) == math.pi]

    def derivative(self, phi, U, P):
        """The tensors S0, S1 and S2, each as (that of the cost, [that of the constraint])."""
        u = U[0][0]
        H = hessian(u)
        S1 = (inner(H, H) - fo.eigenvalue(u) * u**2) * fd.Identity(2) - 4 * dot(H, H)
        S2 = -2 * outer(grad(u), H)
        return (0, [0]), (S1, [fd.Identity(2)]), (S2, [0])

    def on_fitted_mesh(self, mesh):
        """The same model on a new mesh of the plate, which lets the optimizer remesh."""
        return type(self)(mesh, self.space.ufl_element().degree())


def problem(comm, mesh_size=0.12):
    width = 2.2
    corners = [(0, 0), (width, 0), (width, math.pi / width), (0, math.pi / width)]
    mesh = fo.polygon_mesh(corners, {"rim": [1, 2, 3, 4]}, mesh_size, comm=comm)
    return fo.Problem(ClampedPlate(mesh), moving="rim")
