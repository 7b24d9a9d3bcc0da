"""The FormOpt paper's iteration in plain Firedrake calls with default solvers, as the baseline for speed.py.

An iteration solves the states U and evaluates the cost J and at most one constraint C = 1. It updates the multipliers λ
and μ of the proximal-perturbed Lagrangian, solves the adjoints, and finds the velocity θ from

    B(θ, ξ) = −∫ (S0 + λ S0_C)·ξ + (S1 + λ S1_C):Dξ    for all ξ.

B is an H¹ inner product, and S0, S1 and S0_C, S1_C are the tensors of the distributed shape derivatives of J and C. The
level set φ is then transported by ∂φ/∂t + θ·∇φ = 0, with Crank-Nicolson steps and SUPG stabilization.

It covers the iterations before the first reinitialization, and writes no output. In 3D, where the default LU would be
an unfair opponent, it takes untuned Krylov methods.
"""

import time

import firedrake as fd
import numpy as np
from firedrake import dot, dx, grad, inner

import firedrake_formopt as fo

ELLIPTIC = {2: None, 3: {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-6}}
TRANSPORT = {2: None, 3: {"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 1e-7}}


def solve_all(equations: list, dim: int) -> list[fd.Function]:
    """Solve each (residual, conditions), or if nonlinear (residual, conditions, Jacobian, unknown, guess)."""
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
        violations = [fd.assemble(c) - 1 for c in model.constraint(phi, U)]
        if i and violations:
            # The paper's update, with its constants. The penalty parameter is α/(1 + αβ), with α = 2000 and β = 1/2.
            mu += 0.5 * 0.999 ** (i - 1) * (float(lam) - mu) / ((float(lam) - mu) ** 2 + 1)
            lam.assign(mu + 2000 / 1001 * violations[0])
        (S0, S0_C), (S1, S1_C) = model.derivative(phi, U, solve_all(model.adjoint(phi, U), dim))
        density = dot(sum((lam * S for S in S0_C), S0), xi) + inner(sum((lam * S for S in S1_C), S1), grad(xi))
        metric, is_zero_on_boundary = settings.velocity(fd.TrialFunction(space), xi)
        bcs = [fd.DirichletBC(space, 0, "on_boundary")] * is_zero_on_boundary
        fd.solve(metric == -density * dx(degree=model.derivative_degree), theta, bcs, solver_parameters=ELLIPTIC[dim])
        # The transport lasts t = dfactor/√B(θ, θ), and its number of steps grows with t. Both have 5 % of noise, and
        # are clipped to the bounds in the settings.
        low, high = settings.lv_time
        fewest, most = settings.lv_iter
        t = np.clip(settings.dfactor / fd.assemble(metric(theta, theta)) ** 0.5 * random.uniform(0.95, 1.05), low, high)
        mean = fewest + (most - fewest) * ((t - low) / (high - low)) ** (1 / 6)
        dt.assign(t / (steps := int(np.clip(round(random.normal(mean, 0.05 * mean)), fewest, most))))
        supg_test = psi + dot(theta, grad(psi)) / (2 * fd.sqrt(1 / dt**2 + dot(theta, theta) / h2))
        for _ in range(steps):
            old = fd.Function(phi.function_space()).assign(phi)
            middle = grad(u + old) / 2
            step = (u - old + dt * dot(theta, middle)) * supg_test + int(settings.smooth) * dt * h2 * dot(
                middle, grad(psi)
            )
            fd.solve(fd.lhs(step * dx(degree=2)) == fd.rhs(step * dx(degree=2)), phi, solver_parameters=TRANSPORT[dim])
    return time.perf_counter() - start, cost
