"""The step logic without a mesh, on problems from the collection of Hock and Schittkowski (1981)."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.optimize import minimize

from firedrake_formopt.errors import SolveError
from firedrake_formopt.optimizers.method import excesses
from firedrake_formopt.optimizers.sqp.descent import Descent
from firedrake_formopt.optimizers.sqp.dual import SeparableProblem
from firedrake_formopt.optimizers.sqp.separable import History, Linearization, SeparableModel
from firedrake_formopt.optimizers.sqp.stopping import MIN_STEP_FACTOR, Progress, Verdict

# The cost, the functions that must vanish, those that must not be negative, the start, and the least cost.
PROBLEMS = {
    7: (lambda a, b: np.log(1 + a**2) - b, lambda a, b: [(1 + a**2) ** 2 + b**2 - 4], None, (2, 2), -(3**0.5)),
    10: (lambda a, b: a - b, None, lambda a, b: [1 - 3 * a**2 + 2 * a * b - b**2], (-10, 10), -1),
    11: (lambda a, b: (a - 5) ** 2 + b**2 - 25, None, lambda a, b: [b - a**2], (4.9, 0.1), -8.498464223),
    12: (lambda a, b: a**2 / 2 + b**2 - a * b - 7 * (a + b), None, lambda a, b: [25 - 4 * a**2 - b**2], (0, 0), -30),
    14: (
        lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
        lambda a, b: [a - 2 * b + 1],
        lambda a, b: [1 - a**2 / 4 - b**2],
        (2, 2),
        9 - 2.875 * 7**0.5,
    ),
    22: (lambda a, b: (a - 2) ** 2 + (b - 1) ** 2, None, lambda a, b: [2 - a - b, b - a**2], (2, 2), 1),
    29: (lambda a, b, c: -a * b * c, None, lambda a, b, c: [48 - a**2 - 2 * b**2 - 4 * c**2], (1, 1, 1), -16 * 2**0.5),
    39: (lambda a, b, c, d: -a, lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2], None, (2, 2, 2, 2), -1),
    43: (
        lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        None,
        lambda a, b, c, d: [
            8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
            10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
            5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d,
        ],
        (0, 0, 0, 0),
        -44,
    ),
}


class Near:
    """The scaled functions around one point. Each rank holds some of the variables."""

    def __init__(self, function, senses, x, mine, history, solvable, comm):
        self.function = function
        self.x = x
        self.solvable = solvable
        self.comm = comm
        gradients = np.transpose([function(x + 1e-30j * unit).imag / 1e-30 for unit in np.eye(len(x))])
        sizes = 10 * np.abs(gradients).sum(axis=1)
        self.scales = 1 / np.where(sizes > 0, sizes, 1)
        ones = np.ones(len(mine))
        constraints = self.scales[1:] * (function(x)[1:] - 1)
        gradients = self.scales[:, None] * gradients[:, mine]
        self.at = Linearization(constraints, senses != 0, gradients, self.scales, ones, ones, 10.0, ones < 0, comm)
        self.model = SeparableModel(self.at, history, 0 * self.scales)

    def point(self, step):
        return self.x + np.concatenate(self.comm.allgather(step[:-1]))

    def admits(self, step):
        return True

    def values(self, step):
        if not self.solvable(self.point(step)):
            raise SolveError("no solution")
        return self.model.values + self.scales * (self.function(self.point(step)) - self.function(self.x))


def solve(cost, equal, least, start, *, solvable=lambda x: True, comm=MPI.COMM_SELF):
    """The last point, its values, and the verdicts."""
    x = np.array(start, dtype=float)
    equal, least = (each or (lambda *_: []) for each in (equal, least))
    senses = np.array([0] * len(equal(*x)) + [1] * len(least(*x)), dtype=int)
    mine = np.array_split(np.arange(len(x)), comm.size)[comm.rank]

    def values(x):
        return np.array([cost(*x), *(1 + h for h in equal(*x)), *(1 - g for g in least(*x))])

    history = History.first(len(mine), len(senses))
    progress = Progress(1e-6)
    mean = np.ones(len(mine))
    for _ in range(1000):
        near = Near(values, senses, x, mine, history, solvable, comm)
        violation = excesses(values(x)[1:], senses).max(initial=0)
        design = progress.assess(near.at, values(x)[0], violation, mean)
        outcome = Descent(near, near.model, progress.allowance).search(near.model.step())
        verdict = progress.verdict(design, violation, None, not outcome or near.model.mean_factor < MIN_STEP_FACTOR**2)
        if verdict != Verdict():
            break
        history = near.model.history(progress.step_factor(outcome, design, violation), design.stationarity)
        x = near.point(near.model.x)
        mean = design.mean_gradient
    return x, values(x), verdict.converged, verdict.stuck


@pytest.mark.parametrize("number", PROBLEMS)
def test_the_published_optimum_is_found(number):
    cost, equal, least, start, best = PROBLEMS[number]
    x, values, converged, _ = solve(cost, equal, least, start)
    assert converged
    assert values[0] == pytest.approx(best, abs=2e-3 * max(abs(best), 1))
    assert not equal or np.abs(equal(*x)).max() <= 1e-3
    assert not least or min(least(*x)) >= -1e-3


@pytest.mark.parametrize("factor", [2.0**-20, 2.0**20])
def test_the_path_does_not_depend_on_the_costs_unit(factor):
    cost, *rest, _ = PROBLEMS[43]
    assert solve(lambda *x: factor * cost(*x), *rest)[0] == pytest.approx(solve(cost, *rest)[0], abs=1e-9)


@pytest.mark.slow
@pytest.mark.parallel(3)
def test_variables_may_be_spread_over_ranks_and_a_rank_may_have_none():
    for number in (14, 43):
        x, _, converged, _ = solve(*PROBLEMS[number][:4], comm=MPI.COMM_WORLD)
        assert converged and x == pytest.approx(solve(*PROBLEMS[number][:4])[0], abs=2e-3)


def test_constraints_that_contradict_each_other_are_named():
    *_, converged, stuck = solve(lambda a, b: a + b**2, None, lambda a, b: [a - 2, 1 - a], (0, 1))
    assert not converged and "cannot be met" in stuck


def test_a_wall_of_failed_solves_is_no_optimum():
    x, _, converged, stuck = solve(lambda a, b: (a - 5) ** 2 + b**2, None, None, (0, 1), solvable=lambda x: x[0] < 2)
    assert not converged and "stationarity" in stuck and x[0] == pytest.approx(2, abs=0.01)


def test_a_plateau_is_no_optimum():
    """Near the top of the circle, the slopes balance to a thousandth, and the first steps change next to nothing."""
    _, values, converged, _ = solve(lambda a, b: b, lambda a, b: [a**2 + b**2 - 1], None, (1e-3, 1))
    assert converged and values[0] == pytest.approx(-1, abs=2e-3)


@given(st.integers(0, 10**6), st.lists(st.sampled_from([0, 1]), min_size=1, max_size=2))
def test_the_subproblem_agrees_with_a_general_solver(seed, senses):
    random = np.random.default_rng(seed)
    slopes = random.normal(size=(len(senses) + 1, 8))
    centre = random.normal(size=8) / 5
    weights, mobility, limit = random.uniform(0.5, 2, (3, 8))
    rows = slopes * weights
    wanted = rows[1:] @ (limit * random.uniform(-0.5, 0.5, 8))
    problem = SeparableProblem(slopes, weights, centre, mobility, limit, np.array(senses) != 0, MPI.COMM_SELF)
    constraints = [
        {"type": "ineq" if sense else "eq", "fun": lambda d, k=k: wanted[k] - rows[k + 1] @ d}
        for k, sense in enumerate(senses)
    ]
    best = minimize(
        lambda d: rows[0] @ d + weights @ ((d - centre) ** 2 / (2 * mobility)),
        0 * centre,
        bounds=np.transpose([-limit, limit]),
        constraints=constraints,
        method="SLSQP",
        tol=1e-13,
    )
    assert problem.step(problem.multipliers(-wanted)) == pytest.approx(best.x, abs=1e-4)
