"""A conductor that carries a pulse of heat to a sink before the plate gets hot. The equation depends on time.

The plate is the unit square. Its conductivity k is 1 in the material Ω and 0.01 outside.

    equation     ∂u/∂t − div(k ∇u) = exp(−4t) for 0 < t < 2, with u = 0 at t = 0 and on the sink
    cost         J = ∫∫ u² dx dt
    constraint   |Ω| = 0.3

The shape derivative is given by hand, as dJ(θ) = ∫ S1:Dθ, where S1 is an integral over time.
"""

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner, outer

import firedrake_formopt as fo


class HeatPulse(fo.Model):
    """Minimize ∫∫ u² dx dt, where ∂u/∂t − div(k ∇u) = exp(−4t), by the implicit Euler method.

    The conductivity k is 1 in Ω and 0.01 outside. The steps are short while the source is strong.
    """

    def __init__(self, mesh, steps=12):
        self.space = fd.FunctionSpace(mesh, "CG", 1)
        # Half of the steps divide 0 < t < 0.5 evenly, and the other half 0.5 < t < 2.
        self.times = 2 * np.repeat([0, 0.25, 0.75], [1, steps // 2, steps // 2]).cumsum() / (steps // 2)

    def conductivity(self, phi):
        return 0.01 + 0.99 * fo.indicator(phi)

    def density(self, phi, u, v, previous, t, dt):
        """The integrand of one implicit Euler step's weak form, from the state `previous` to `u` at time `t`."""
        return ((u - previous) / dt - fd.exp(-4 * t)) * v + self.conductivity(phi) * inner(grad(u), grad(v))

    def pde(self, phi):
        v = fd.TestFunction(self.space)

        def step(u, previous, t, dt):
            return self.density(phi, u, v, previous, t, dt) * dx

        sink = fd.DirichletBC(self.space, 0, "sink")
        self.heating = fo.Transient(step, [sink], fd.Function(self.space), 0, self.times)
        return [self.heating]

    def cost(self, phi, U):
        return fo.over_time(U[0] ** 2 * dx)

    def constraint(self, phi, U):
        return [fo.integral(fo.indicator(phi) * dx) == 0.3]

    def derivative(self, phi, U, P):
        """The tensors S0 and S1, each as (that of the cost, [that of the constraint]). P[0] is the adjoint."""
        u = U[0]
        p = P[0]
        heating = self.heating
        density = u**2 + self.density(phi, u, p, heating.previous, heating.t, heating.dt)
        flux = self.conductivity(phi) * (outer(grad(u), grad(p)) + outer(grad(p), grad(u)))
        S1 = fo.over_time(density * fd.Identity(2) - flux)
        return (0, [0]), (S1, [fo.indicator(phi) * fd.Identity(2)])


def problem(comm, mesh_size=0.015):
    corners = [(0, 0), (0.4, 0), (0.6, 0), (1, 0), (1, 1), (0, 1)]
    mesh = fo.polygon_mesh(corners, {"sink": [2]}, mesh_size, comm=comm)
    centres = [(x, y) for x in np.linspace(0, 1, 6) for y in np.linspace(0.2, 1, 5)]
    return fo.Problem(HeatPulse(mesh), fo.holes(centres, 0.08))
