"""A backtracking line search on the augmented Lagrangian, for fixed multipliers λ. Both stages step by it.

    L(x) = f(x) + P(x) + ρ/2 Σ_k (c_k(x) + λ_k/ρ)₊²

f is the scaled cost, c_k ≤ 0 or c_k = 0 are the constraints, and P is a penalty on linear conditions. The positive part
is left out for an equation. Each step d minimizes a local model in which f is quadratic and the c_k are linear. The
level-set stage and the moving-mesh stage differ only in that model: see `separable` and `sparse`.

The step length t, called the `share` of the step, is accepted if it meets the nonmonotone Armijo condition

    L(x + t d) − L(x) ≤ allowance − SUFFICIENT_DECREASE · t · (predicted decrease).

Otherwise t is reduced by quadratic interpolation. Arrays named `values` hold f and then each c_k.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...errors import SolveError

SUFFICIENT_DECREASE = 1e-4  # Armijo's share of the predicted decrease
NEGLIGIBLE = 1e-8  # a predicted decrease that rounding in the solves would hide; f has the scale 1
TRIALS = 5  # in one line search
SHORTEST_SHARE = 0.25  # backtracking multiplies t by a factor between this and ½


@dataclass
class Multipliers:
    """The Lagrange multipliers λ of the constraints, and the penalty weight ρ."""

    values: np.ndarray
    is_inequality: np.ndarray
    weight: float  # ρ

    def updated(self, constraints: np.ndarray) -> np.ndarray:
        """Return the first-order estimate λ + ρ c, which is at least 0 for an inequality."""
        estimates = self.values + self.weight * constraints
        return np.where(self.is_inequality, estimates.clip(0), estimates)

    def term(self, constraints: np.ndarray) -> float:
        """Return what the constraints add to L, less what they add at c = 0."""
        return float((self.updated(constraints) ** 2 - self.values**2).sum() / (2 * self.weight))


@dataclass(frozen=True)
class Step:
    """A step d that a local model proposes."""

    direction: np.ndarray
    predicted: float  # the decrease of L, which is about half of the linear prediction


@dataclass(frozen=True)
class Outcome:
    """The result of a successful line search."""

    share: float  # of the step that was taken
    decrease: float  # of L
    predicted: float  # for the whole step


class Objective(Protocol):
    """The true cost and constraints, whose evaluation takes a solve."""

    def admits(self, x: np.ndarray) -> bool:
        """Whether x is worth evaluating."""

    def values(self, x: np.ndarray) -> np.ndarray:
        """Return f and the c_k at x. Raises SolveError if x cannot be evaluated."""


class LocalModel(Protocol):
    """A model of the objective near the current point `x`, at which the objective has these `values`."""

    x: np.ndarray
    values: np.ndarray
    multipliers: Multipliers

    def penalty(self, x: np.ndarray) -> float:
        """Return the penalty P(x) on the linear conditions."""

    def step(self) -> Step:
        """Return the step to the model's minimum within the move limits."""

    def move_to(self, x: np.ndarray, values: np.ndarray) -> None:
        """Move to x, where the objective was evaluated last. Raises SolveError if it has no derivative there."""


class Descent:
    """Moves a local model downhill on L by line searches.

    A step may raise L by the nonmonotone `allowance`. `failure` is the error of the last trial, if it had one.
    """

    def __init__(self, objective: Objective, model: LocalModel, allowance: float = 0.0) -> None:
        self._objective = objective
        self._model = model
        self._allowance = allowance
        self._evaluations = 0
        self.failure: SolveError | None = None

    @property
    def merit(self) -> float:
        """L at the model's current point."""
        return self._merit(self._model.x, self._model.values)

    def _merit(self, x: np.ndarray, values: np.ndarray) -> float:
        return values[0] + self._model.multipliers.term(values[1:]) + self._model.penalty(x)

    def run(self, evaluations: int, suffices: Callable[[], bool]) -> None:
        """Take steps until so many `evaluations` are spent, or a line search fails.

        Once half of them are spent, it also ends at the first design that `suffices`. Afterwards the objective's last
        evaluation is that at the model's x.
        """
        while self._evaluations < evaluations:
            if self.search(self._model.step()) is None:
                self._objective.values(self._model.x)
                return
            if 2 * self._evaluations >= evaluations and suffices():
                return

    def search(self, step: Step, trials: int = TRIALS) -> Outcome | None:
        """Move the model by the first share of the step that lowers L enough. None if there is none."""
        if step.predicted < NEGLIGIBLE:
            return None
        share = 1.0
        for _ in range(trials):
            x = self._model.x + share * step.direction
            rise = np.inf
            self.failure = None
            try:
                if self._objective.admits(x):
                    self._evaluations += 1
                    values = self._objective.values(x)
                    rise = self._merit(x, values) - self.merit
                    if rise <= self._allowance - SUFFICIENT_DECREASE * share * step.predicted:
                        self._model.move_to(x, values)
                        return Outcome(share, -rise, step.predicted)
            except SolveError as error:
                self.failure = error
                rise = np.inf
            # The minimum of the parabola with the model's derivative at 0 and the value that was found, if any was.
            linear_decrease = 2 * share * step.predicted
            share *= np.clip(linear_decrease / (2 * (rise + linear_decrease)), SHORTEST_SHARE, 1 / 2)
        return None
