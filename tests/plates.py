"""A loaded plate of two stiffnesses, whose shape derivative has all three tensors: ∫ S0·θ + S1:Dθ + S2⋮D²θ."""

import firedrake as fd
from firedrake import avg, dot, dS, ds, dx, grad, inner, jump, outer

import firedrake_formopt as fo


class Plate(fo.Model):
    """div div (A D²u) + u = f, with J = ∫ u². A spring holds the rim, which suits every element.

    A is 1 + `contrast` times as large in the material as outside. Lagrange elements use the C⁰ interior-penalty method.
    `spoil` maps the correct S2 to the one that the model returns, so that a test can make it wrong, or None to omit it.
    """

    derivative_degree = 6

    def __init__(self, mesh, family="CG", degree=2, contrast=0.5, spoil=lambda S2: S2):
        self.space = fd.FunctionSpace(mesh, family, degree)
        x, y = fd.SpatialCoordinate(mesh)
        self.f = 1 + 8 * x * y**2
        self.contrast = fd.Constant(contrast)
        self.spoil = spoil

    def stiffness(self, phi):
        return 0.01 * (1 + self.contrast * fo.indicator(phi))

    def density(self, phi, u, v):
        return self.stiffness(phi) * inner(grad(grad(u)), grad(grad(v))) + (u - self.f) * v

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        form = self.density(phi, u, v) * dx(degree=6) + u * v * ds
        if self.space.ufl_element().family() == "Lagrange":
            mesh = self.space.mesh()
            n = fd.FacetNormal(mesh)
            A = self.stiffness(phi)
            moments = [avg(A * dot(n, dot(grad(grad(w)), n))) for w in (u, v)]
            kinks = [jump(grad(w), n) for w in (u, v)]
            penalty = 0.2 / avg(fd.CellDiameter(mesh)) * kinks[0] * kinks[1]
            form += (penalty - moments[0] * kinks[1] - moments[1] * kinks[0]) * dS
        return [(form, [])]

    def cost(self, phi, U):
        return U[0] ** 2 * dx

    def derivative(self, phi, U, P):
        """S0, S1 and S2, each as (that of the cost, [those of the constraints]). P[0] is the adjoint."""
        (u,) = U
        (p,) = P
        A = self.stiffness(phi)
        Hu = grad(grad(u))
        Hp = grad(grad(p))
        S1 = (u**2 + self.density(phi, u, p)) * fd.Identity(2) - 2 * A * (Hu * Hp + Hp * Hu)
        S2 = self.spoil(-A * (outer(grad(u), Hp) + outer(grad(p), Hu)))
        return ((-p * grad(self.f), []), (S1, []), (S2, []))[: 2 if S2 is None else 3]


def smooth_velocity(mesh):
    """A velocity θ that vanishes with its gradient on the boundary of the unit square."""
    x, y = fd.SpatialCoordinate(mesh)
    return (16 * x * (1 - x) * y * (1 - y)) ** 2 * fd.as_vector([1, x])
