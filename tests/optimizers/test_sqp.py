"""The subproblem and the augmented Lagrangian, against a general solver and a known optimum."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.sparse import csr_array, eye_array

from firedrake_formopt.optimizers.sqp.descent import Descent, Multipliers, Step
from firedrake_formopt.optimizers.sqp.penalties import Penalty
from firedrake_formopt.optimizers.sqp.quasi_newton import Hessian, Secants
from firedrake_formopt.optimizers.sqp.sparse import MoveLimits, SparseModel
from firedrake_formopt.optimizers.sqp.subproblem import ACCURACY, Subproblem


def identity(size):
    return Hessian(csr_array(eye_array(size)), Secants(1.0))


@given(st.integers(0, 10**6))
def test_a_step_gains_most_of_what_a_general_solver_does(seed):
    random = np.random.default_rng(seed)
    size = 6

    def penalty(rows, one_sided):
        matrix = csr_array(random.normal(size=(rows, size)))
        return Penalty.of(matrix, random.normal(size=rows) - 1, 10 ** random.uniform(0, 3, rows), one_sided=one_sided)

    sparse = Penalty.stacked([penalty(12, True), penalty(1, False)])
    model = Subproblem(random.normal(size=size), identity(size), sparse, penalty(2, True))
    start = model.value(np.zeros(size))
    best = minimize(model.value, np.zeros(size), method="BFGS").fun
    assert start - model.value(model.solve(np.ones(size), 0.3)) >= (1 - ACCURACY) * (start - best)


class NearestInDisc:
    """|x − (3, 4)|² / 10 for |x|² ≤ 1, whose optimum (0.6, 0.8) has the multiplier 0.4."""

    def __init__(self, origin):
        self.origin = self.x = origin

    def values(self, x):
        self.x = self.origin + x
        return np.array([((self.x - (3, 4)) ** 2).sum() / 10, self.x @ self.x - 1])

    def gradients(self):
        return np.array([(self.x - (3, 4)) / 5, 2 * self.x])

    def admits(self, x):
        return True


class BehindALine(NearestInDisc):
    """It cannot be evaluated beyond x = 0.3, where the way to the optimum leads."""

    def values(self, x):
        assert self.admits(x)
        return super().values(x)

    def admits(self, x):
        return x[0] <= 0.3

    def cutting_planes(self, x, start):
        return Penalty.of(csr_array([[1.0, 0.0]]), np.array([-0.28]), np.array([1e5]), one_sided=True)


NOTHING = Penalty.of(csr_array((1, 2)), np.zeros(1), np.ones(1), one_sided=True)


def descended(objective, multipliers, limits, evaluations):
    model = SparseModel(objective, multipliers, NOTHING, limits, identity(2))
    Descent(objective, model).run(evaluations, lambda: False)
    return model


def test_a_step_that_is_not_admitted_slides_along_a_cutting_plane():
    multipliers = Multipliers(np.zeros(1), np.ones(1, dtype=bool), 1e3)
    limits = MoveLimits(np.ones(2), np.full(2, 1e4))
    descent = descended(BehindALine(np.zeros(2)), multipliers, limits, 30)
    assert descent.x == pytest.approx((0.28, 0.96), abs=0.01)


def test_no_allowance_takes_a_step_that_is_not_admitted():
    objective = BehindALine(np.zeros(2))
    multipliers = Multipliers(np.zeros(1), np.ones(1, dtype=bool), 1e3)
    limits = MoveLimits(np.ones(2), np.full(2, 1e4))
    model = SparseModel(objective, multipliers, NOTHING, limits, identity(2))
    assert Descent(objective, model, allowance=np.inf).search(Step(np.array([1.0, 0.0]), 0.1)).share < 1
    assert 0 < model.x[0] <= 0.3


def test_the_multiplier_and_the_optimum_of_a_small_problem_are_found():
    x = np.zeros(2)
    multipliers = Multipliers(np.zeros(1), np.ones(1, dtype=bool), 10.0)
    for _ in range(8):
        limits = MoveLimits(np.full(2, 0.4), np.full(2, 1e4))
        descent = descended(NearestInDisc(x), multipliers, limits, 20)
        assert np.abs(descent.x).max() <= 0.4
        x = x + descent.x
        multipliers.values = multipliers.updated(descent.values[1:])
    assert x == pytest.approx((0.6, 0.8), abs=1e-3)
    assert multipliers.values == pytest.approx([0.4], abs=1e-2)
