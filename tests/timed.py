"""Time-dependent models, and the plain time loop that they are compared with."""

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner
from support import square

import firedrake_formopt as fo

UNEVEN = [0, 0.05, 0.1, 0.25, 0.3, 0.6]


class Glowing(fo.Model):
    """Nonlinear, by Crank and Nicolson, with Dirichlet data in t and an initial state in x.

    The cost has a sum over time, and a term in the last state.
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
        return [fd.DirichletBC(self.space, 1 + t**2, "left")]

    def pde(self, phi):
        def step(u, previous, t, dt):
            return self.residual(fo.indicator(phi), u, previous, t, dt)

        self.run = fo.Transient(step, self.held, fd.Function(self.space), self.initial, self.times, **self.options)
        return [self.run]

    def cost(self, phi, U):
        return fo.over_time((U[0] - self.run.t) ** 2 * dx) + fo.indicator(phi) * U[0] ** 2 * dx(degree=4)

    def by_a_plain_loop(self, phi):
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
        return [fd.DirichletBC(self.space, 1 + t**2, fo.boundary(self.space.mesh(), "left"))]


class Chained(fo.Model):
    """A steady state enters a transient one in every way that it can, and the last state drives another steady one.

    A second transient one stands alone, so that another group can take it.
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
