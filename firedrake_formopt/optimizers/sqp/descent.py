"""Quasi-Newton steps on the augmented Lagrangian, for fixed multipliers.

    L(x) = f(x) + P(x) + ρ/2 Σ_k (c_k(x) + λ_k/ρ)₊²

The positive part is left out for an equation. P is a penalty on linear conditions. Each step minimizes a model in which
f is quadratic and the c_k are linear, and a backtracking line search on L decides on it.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from ...errors import SolveError
from .penalties import Penalty
from .quasi_newton import Hessian
from .subproblem import Subproblem

SUFFICIENT_DECREASE = 1e-4  # Armijo's share of the predicted decrease
NEGLIGIBLE = 1e-8  # a predicted decrease that rounding in the solves would hide; f has the scale 1
BACKTRACKS = 4
CORRECTIONS = 4  # of a step that is not admitted, by cutting planes


class Objective(Protocol):
    def values(self, x: np.ndarray) -> np.ndarray:
        """f and the c_k, for c_k ≤ 0 or c_k = 0. Raises SolveError if x cannot be evaluated."""

    def gradients(self) -> np.ndarray:
        """Their rows, at the x of the last call of `values`."""

    def admits(self, x: np.ndarray) -> bool:
        """Whether x is worth evaluating."""

    def cutting_planes(self, x: np.ndarray, start: np.ndarray) -> Penalty:
        """Linear conditions that part an x which is not admitted from a `start` which is."""


@dataclass
class Multipliers:
    values: np.ndarray
    is_inequality: np.ndarray
    weight: float  # ρ

    def updated(self, constraints: np.ndarray) -> np.ndarray:
        """The first-order estimate λ + ρ c."""
        estimates = self.values + self.weight * constraints
        return np.where(self.is_inequality, estimates.clip(0), estimates)

    def term(self, constraints: np.ndarray) -> float:
        """What the constraints add to L, less what they add at c = 0."""
        return float((self.updated(constraints) ** 2 - self.values**2).sum() / (2 * self.weight))

    def linearized(self, constraints: np.ndarray, gradients: np.ndarray) -> Penalty:
        offsets = constraints + self.values / self.weight
        return Penalty(csr_array(gradients), offsets, np.full(len(offsets), self.weight), self.is_inequality)


@dataclass
class MoveLimits:
    """Bounds on |x|, which the subproblem sees as a penalty with this `stiffness`."""

    bounds: np.ndarray
    stiffness: np.ndarray

    def penalty(self) -> Penalty:
        identity = eye_array(len(self.bounds))
        matrix = csr_array(vstack([identity, -identity]))
        return Penalty.of(matrix, -np.tile(self.bounds, 2), np.tile(self.stiffness, 2), one_sided=True)


class Descent:
    """It starts at x = 0. After `run`, the objective's last values and gradients are those of `x`."""

    def __init__(
        self, objective: Objective, multipliers: Multipliers, penalty: Penalty, limits: MoveLimits, hessian: Hessian
    ) -> None:
        self._objective = objective
        self._multipliers = multipliers
        self._penalty = penalty.within(limits.bounds)
        self._limits = limits
        self._hessian = hessian
        self._planes: list[Penalty] = []
        self.x = np.zeros(len(limits.bounds))
        self.values = objective.values(self.x)
        self.gradients = objective.gradients()
        self._expected = 0.3  # an overestimate of the next decrease
        self._evaluations = 0
        self._holds_x = True

    @property
    def merit(self) -> float:
        return self._merit(self.x, self.values)

    def _merit(self, x: np.ndarray, values: np.ndarray) -> float:
        return values[0] + self._multipliers.term(values[1:]) + self._penalty.value(x)

    def lagrangian_gradient(self, gradients: np.ndarray) -> np.ndarray:
        return gradients[0] + self._multipliers.updated(self.values[1:]) @ gradients[1:]

    def run(self, evaluations: int, suffices: Callable[[], bool]) -> None:
        """Once half of the evaluations are spent, it also ends at the first design that `suffices`."""
        while self._evaluations < evaluations:
            step, predicted = self._step()
            if predicted < NEGLIGIBLE or not self._search(step, predicted):
                break
            self._expected = min(10 * predicted, self._expected * 3)
            if 2 * self._evaluations >= evaluations and suffices():
                break
        if not self._holds_x:
            self._objective.values(self.x)

    def _step(self) -> tuple[np.ndarray, float]:
        """The step, and the decrease of L that the model predicts for it. Its cutting planes serve later steps too."""
        bounds = self._limits.bounds
        constraints = self._multipliers.linearized(self.values[1:], self.gradients[1:])
        for corrections in range(CORRECTIONS + 1):
            penalty = Penalty.stacked([self._penalty, self._limits.penalty(), *self._planes]).about(self.x)
            model = Subproblem(self.gradients[0], self._hessian, penalty, constraints)
            x = (self.x + model.solve(bounds, self._expected)).clip(-bounds, bounds)
            if corrections == CORRECTIONS or self._objective.admits(x):
                break
            self._planes.append(self._objective.cutting_planes(x, self.x))
        step = x - self.x
        relieved = sum(planes.value(self.x) - planes.value(x) for planes in self._planes)  # which is no part of L
        return step, model.value(0 * step) - model.value(step) - relieved

    def _search(self, step: np.ndarray, predicted: float) -> bool:
        """Whether some share of the step was taken."""
        share = 1.0
        for _ in range(BACKTRACKS + 1):
            x = self.x + share * step
            values = self._evaluated(x)
            rise = np.inf if values is None else self._merit(x, values) - self.merit
            if values is not None and rise <= -SUFFICIENT_DECREASE * share * predicted:
                with suppress(SolveError):
                    self._accept(x, values)
                    return True
            # The minimum of the parabola with the model's slope at 0 and the value that was found.
            slope = 2 * share * predicted
            share *= np.clip(slope / (2 * (rise + slope)), 0.1, 0.5) if np.isfinite(rise) else 0.25
        return False

    def _evaluated(self, x: np.ndarray) -> np.ndarray | None:
        if not self._objective.admits(x):
            return None
        self._evaluations += 1
        self._holds_x = False
        try:
            return self._objective.values(x)
        except SolveError:
            return None

    def _accept(self, x: np.ndarray, values: np.ndarray) -> None:
        gradients = self._objective.gradients()
        self.values = values
        self._hessian.update(x - self.x, self.lagrangian_gradient(gradients - self.gradients))
        self.x = x
        self.gradients = gradients
        self._holds_x = True
