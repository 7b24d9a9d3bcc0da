"""The paper's iteration in plain `solve` and `assemble` calls with Firedrake's defaults: the benchmark's baseline.

It covers the iterations before the first reinitialization, and writes no output. In 3D, where the default LU would
be an unfair opponent, it takes untuned Krylov methods.
"""

import time

import firedrake as fd
import numpy as np
from firedrake import dot, dx, grad, inner

import firedrake_formopt as fo

ELLIPTIC = {2: None, 3: {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-6}}
TRANSPORT = {2: None, 3: {"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 1e-7}}


def solve_all(equations: list, dim: int) -> list[fd.Function]:
    solutions = []
    for form, bcs, *nonlinear in equations:
        if nonlinear:
            jacobian, u, guess = nonlinear
            u.dat.data[:] = guess(u.function_space().mesh().coordinates.dat.data_ro.T)
            fd.solve(form == 0, u, bcs, J=jacobian)
        else:
            u = fd.Function(form.arguments()[0].function_space())
            fd.solve(fd.lhs(form) == fd.rhs(form), u, bcs, solver_parameters=ELLIPTIC[dim])
        solutions.append(u)
    return solutions


def seconds_per_iteration(problem: fo.Problem, iterations: int) -> tuple[float, float]:
    """The time of the last iteration, when all kernels are compiled, and its cost."""
    model = problem.model
    settings = problem.ppl
    phi = problem.level_set()
    space = fd.VectorFunctionSpace(model.space.mesh(), "CG", 1)
    theta = fd.Function(space)
    xi = fd.TestFunction(space)
    u = fd.TrialFunction(phi.function_space())
    psi = fd.TestFunction(phi.function_space())
    h2 = fd.Constant(phi.scales.h**2)
    dt = fd.Constant(1)
    lam = fd.Constant(0)
    mu = 0.0
    dim = space.mesh().geometric_dimension
    random = np.random.RandomState(settings.random_pars[0])
    for i in range(iterations + 1):
        start = time.perf_counter()
        U = solve_all(model.pde(phi), dim)
        cost = fd.assemble(model.cost(phi, U))
        offsets = [fd.assemble(c) - 1 for c in model.constraint(phi, U)]
        if i and offsets:
            mu += 0.5 * 0.999 ** (i - 1) * (float(lam) - mu) / ((float(lam) - mu) ** 2 + 1)
            lam.assign(mu + 2000 / 1001 * offsets[0])
        (S0, S0_C), (S1, S1_C) = model.derivative(phi, U, solve_all(model.adjoint(phi, U), dim))
        density = dot(sum((lam * S for S in S0_C), S0), xi) + inner(sum((lam * S for S in S1_C), S1), grad(xi))
        metric, held = settings.velocity(fd.TrialFunction(space), xi)
        bcs = [fd.DirichletBC(space, 0, "on_boundary")] * held
        fd.solve(metric == -density * dx(degree=model.derivative_degree), theta, bcs, solver_parameters=ELLIPTIC[dim])
        low, high = settings.lv_time
        fewest, most = settings.lv_iter
        t = np.clip(settings.dfactor / fd.assemble(metric(theta, theta)) ** 0.5 * random.uniform(0.95, 1.05), low, high)
        mean = fewest + (most - fewest) * ((t - low) / (high - low)) ** (1 / 6)
        dt.assign(t / (steps := int(np.clip(round(random.normal(mean, 0.05 * mean)), fewest, most))))
        tilted = psi + dot(theta, grad(psi)) / (2 * fd.sqrt(1 / dt**2 + dot(theta, theta) / h2))
        for _ in range(steps):
            old = fd.Function(phi.function_space()).assign(phi)
            middle = grad(u + old) / 2
            step = (u - old + dt * dot(theta, middle)) * tilted + int(settings.smooth) * dt * h2 * dot(
                middle, grad(psi)
            )
            fd.solve(fd.lhs(step * dx(degree=2)) == fd.rhs(step * dx(degree=2)), phi, solver_parameters=TRANSPORT[dim])
    return time.perf_counter() - start, cost
