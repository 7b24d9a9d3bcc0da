"""The channel with the least dissipation between an inlet on the left and an outlet below.

Stokes flow in the unit square, with Brinkman penalization: the drag α is 0 in the channel Ω and 25 000 outside.

    equations    −Δu + α u + ∇p = 0 and div u = 0, with parabolic in- and outflow and u = 0 on the walls
    cost         J = ½ ∫ (|∇u|² + α |u|²)
    constraint   |Ω| ≤ 0.25
"""

import firedrake as fd
from firedrake import div, dx, grad, inner

import firedrake_formopt as fo


def parabola(s, low, high):
    """A parabolic profile in `s`, which is 1 midway between `low` and `high`, and 0 outside them."""
    return fd.max_value(4 * (s - low) * (high - s) / (high - low) ** 2, 0)


class Channel(fo.Model):
    """Stokes flow in Ω, with the velocity given on the whole boundary. Outside Ω a drag stops the flow."""

    def __init__(self, mesh, velocity, volume):
        self.space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
        self.bcs = [fd.DirichletBC(self.space.sub(0), velocity, "on_boundary")]
        self.volume = volume

    def power(self, phi, u, v):
        """The bilinear density of the dissipated power: viscous friction, and the drag outside Ω."""
        return inner(grad(u), grad(v)) + 2.5e4 * (1 - fo.indicator(phi)) * inner(u, v)

    def pde(self, phi):
        u, p = fd.TrialFunctions(self.space)
        v, q = fd.TestFunctions(self.space)
        regularization = 1e-8 * p * q  # the pressure is otherwise free up to a constant
        return [((self.power(phi, u, v) - p * div(v) - q * div(u) - regularization) * dx, self.bcs)]

    def cost(self, phi, U):
        u = fd.split(U[0])[0]
        return self.power(phi, u, u) / 2 * dx

    def constraint(self, phi, U):
        return [fo.AtMost(fo.indicator(phi) / self.volume * dx)]  # AtMost bounds its argument by 1


def problem(comm, mesh_size=0.025):
    # The extra corners put vertices at the ends of the inlet and the outlet.
    corners = [(0, 0), (0.7, 0), (0.9, 0), (1, 0), (1, 1), (0, 1), (0, 0.9), (0, 0.7)]
    mesh = fo.polygon_mesh(corners, {}, mesh_size, comm=comm)
    x, y = fd.SpatialCoordinate(mesh)
    # The factors 1 − x and 1 − y switch each profile off on the opposite wall.
    inflow = (1 - x) * parabola(y, 0.7, 0.9)
    outflow = (1 - y) * parabola(x, 0.7, 0.9)
    return fo.Problem(Channel(mesh, fd.as_vector([inflow, -outflow]), volume=0.25))
