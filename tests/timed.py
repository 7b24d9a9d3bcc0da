"""Time-dependent models, and the plain time loop that they are compared with."""

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner
from support import square

import firedrake_formopt as fo

UNEVEN = [0, 0.05, 0.1, 0.25, 0.3, 0.6]  # times, with steps of different lengths


class Glowing(fo.Model):
    """A nonlinear heat equation, with Dirichlet data that depend on t and an initial state that depends on x:

        (1 + χ) ∂u/∂t − div((0.1 + χ) ∇u) + u³ = 5χ x cos 4t,    J = ∫∫ (u − t)² dx dt + ∫ χ u(T)².

    χ is the indicator of the material, and T the last of `times`. The diffusion is stepped by Crank-Nicolson, and the
    other terms implicitly. Without `nonlinear`, u takes the place of u³. `options` go to `fo.Transient`.
    """

    def __init__(self, comm=fd.COMM_WORLD, size=0.2, times=UNEVEN, nonlinear=True, **options):
        self.space = fd.FunctionSpace(square(size, comm), "CG", 1)
        self.x = fd.SpatialCoordinate(self.space.mesh())
        self.initial = 1 + self.x[0] * fd.sin(3 * self.x[1])
        self.times = times
        self.nonlinear = nonlinear
        self.options = options

    def residual(self, chi, u, previous, t, dt):
        v = fd.TestFunction(self.space)
        mean = (u + previous) / 2
        loss = u**3 if self.nonlinear else u
        rate = (1 + chi) * (u - previous) / dt + loss - 5 * chi * fd.cos(4 * t) * self.x[0]
        return (rate * v + (0.1 + chi) * inner(grad(mean), grad(v))) * dx(degree=4)

    def held(self, t):
        """The Dirichlet conditions at the time `t`, with the boundary given by a name that the library resolves."""
        return [fd.DirichletBC(self.space, 1 + t**2, "left")]

    def pde(self, phi):
        def step(u, previous, t, dt):
            return self.residual(fo.indicator(phi), u, previous, t, dt)

        self.run = fo.Transient(step, self.held, fd.Function(self.space), self.initial, self.times, **self.options)
        return [self.run]

    def cost(self, phi, U):
        return fo.over_time((U[0] - self.run.t) ** 2 * dx) + fo.indicator(phi) * U[0] ** 2 * dx(degree=4)

    def by_a_plain_loop(self, phi):
        """The cost for the level set `phi`, a UFL expression, from a time loop with Firedrake's own solver."""
        chi = fd.conditional(fd.Function(self.space).interpolate(phi) < 0, 1.0, 0.0)
        u = fd.Function(self.space).interpolate(self.initial)
        previous = fd.Function(self.space)
        t = fd.Constant(0)
        dt = fd.Constant(1)
        cost = 0
        problem = fd.NonlinearVariationalProblem(self.residual(chi, u, previous, t, dt), u, self.conditions(t))
        solver = fd.NonlinearVariationalSolver(problem, solver_parameters={"snes_rtol": 1e-12, "snes_atol": 1e-14})
        for time, length in zip(self.times[1:], np.diff(self.times), strict=True):
            previous.assign(u)
            t.assign(time)
            dt.assign(length)
            solver.solve()
            cost += length * fd.assemble((u - t) ** 2 * dx)
        return cost + fd.assemble(chi * u**2 * dx(degree=4))

    def conditions(self, t):
        """The conditions of `held`, with the boundary's tag in place of its name, as plain Firedrake needs them."""
        return [fd.DirichletBC(self.space, 1 + t**2, fo.boundary(self.space.mesh(), "left"))]


class Chained(fo.Model):
    """Four states, w, u, z and `other`, that test the adjoints of coupled steady and transient equations.

    The steady w enters the transient u in every way that it can: in a coefficient, the source, the Dirichlet data and
    the initial state. The last value of u drives the steady z. The transient `other` is independent, so that another
    group of ranks can solve it.
    """

    def __init__(self, comm=fd.COMM_WORLD):
        self.space = fd.FunctionSpace(square(0.25, comm), "CG", 1)

    def pde(self, phi):
        w, u, z, other = (fd.Function(self.space) for _ in range(4))
        v = fd.TestFunction(self.space)
        k = 0.3 + fo.indicator(phi)
        mean = fo.integral(w * dx)

        def step(u, previous, t, dt):
            return (((u - previous) / dt + w * u - mean) * v + k * inner(grad(u), grad(v))) * dx

        def alone(u, previous, t, dt):
            return ((u - previous) * v + dt * k * inner(grad(u), grad(v))) * dx

        return [
            ((k * inner(grad(w), grad(v)) + (w - k) * v) * dx, [], w),
            fo.Transient(step, lambda t: fd.DirichletBC(self.space, t * w * mean, "top"), u, w**2 + mean, UNEVEN[:4]),
            ((inner(grad(z), grad(v)) + (z - u) * v) * dx, [], z),
            fo.Transient(alone, fd.DirichletBC(self.space, 0, "left"), other, 1, UNEVEN[:3]),
        ]

    def cost(self, phi, U):
        return fo.over_time(U[0] * U[1] ** 2 * dx) / fo.over_time(U[3] * dx) + U[2] ** 2 * dx

    def constraint(self, phi, U):
        return [fo.over_time(fo.indicator(phi) * U[1] * fd.ds) <= 1]
