"""The local model of the level set: a nearly separable quadratic, whose variables may be spread over many ranks.

    minimize    ⟨g, s⟩ + ½ ⟨s − m, (s − m)/μ⟩ + ½ Σ_j ⟨z_j, s⟩²
    subject to  c_k + ⟨a_k, s⟩ ≤ 0 or = 0,   |s| ≤ b

This is the quadratic member of the family in Svanberg, "A class of globally convergent optimization methods based on
conservative convex separable approximations", SIAM J. Optim. 12 (2002). As in the method of moving asymptotes, a
variable's mobility μ and bound b grow while it keeps its direction, and shrink when it turns. m is a momentum, and the
z_j are the positive terms of the last BFGS updates.

s is the step, g and a_k are the gradients of the scaled cost f and constraints c_k, and ⟨u, v⟩ = Σ weights · u v. The
level-set stepper makes one `SeparableModel` at each design, `dual` solves it, and `descent` searches along its step.
Whatever integrates over the variables is collective.

The variables are displacements of the interface, and the weights are the interface's areas at their vertices. The
mobility is the inverse of the model's diagonal curvature. The measurements in the comments are from the example
problems, such as the bracket of least weight or of least stress.
"""

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI
from scipy.optimize import brentq

from ...geometry.arrays import quotient
from .descent import NEGLIGIBLE, Multipliers, Step
from .dual import LARGEST_MULTIPLIER, SeparableProblem

# The weight ρ in the line search's augmented Lagrangian. With one that grows as the steps shrink, the lightest bracket
# can end twice as heavy.
PENALTY_WEIGHT = 30.0
FIRST_FACTOR = 0.25  # the fraction of its move limit that a variable may use in the first step
GROWTH = 1.3  # multiplies that fraction after a step in the same direction, and divides it after a reversal
# verification/ablations.py repeats the runs without the momentum, the secants, the second-order correction and PACE.
MOMENTUM = 0.6  # m over the last step. Without it, a run that minimizes a stress takes more solves.
# The number of the z_j, which find the few stiff motions. Without them an inverse problem takes more solves, and ends
# at a higher misfit.
SECANTS = 5
# The fraction by which a step may change the volume or a constraint. Members need some steps to find their places.
PACE = 0.04
# A constraint far from its bound is asked to change by only this fraction of the most that the bounds b allow. With
# all of it, the cost would be ignored.
FAR_SHARE = 0.3


@dataclass(frozen=True)
class Linearization:
    """The values and gradients of f and the c_k at one design.

    They are the functionals times `scales`, which are chosen so that `length` · Σ weights · |gradient| = 1 for each.
    """

    constraints: np.ndarray
    is_inequality: np.ndarray
    gradients: np.ndarray  # a row for f and for each c_k
    scales: np.ndarray
    weights: np.ndarray  # of the inner product; zero for a variable that has no effect yet
    limits: np.ndarray  # the move limits, which no variable's step exceeds
    length: float  # half of the members' mean thickness, so that a step of this size changes the design wholly
    adds_volume: np.ndarray  # true for the variables that thicken or thin the members, and false for those that shift
    comm: MPI.Comm

    def integral(self, densities: np.ndarray) -> np.ndarray:
        """Return the weighted sum of each row over the variables of all ranks."""
        return self.comm.allreduce(densities @ self.weights)

    def mean(self, densities: np.ndarray) -> np.ndarray:
        return quotient(self.integral(densities), self.comm.allreduce(self.weights.sum()))

    def unscaled(self, multipliers: np.ndarray) -> np.ndarray:
        """Convert the multipliers of the c_k to those of the unscaled functionals."""
        return multipliers * self.scales[1:] / self.scales[0]

    @property
    def typical_gradient(self) -> float:
        """The mean of |gradient| that the scaling gives every functional."""
        return 1 / (self.length * self.comm.allreduce(self.weights.sum()) or 1)


@dataclass(frozen=True)
class History:
    """What one step hands on to the next. It refers to the unscaled functionals, since the scales change."""

    factors: np.ndarray  # on each variable's mobility and bound
    step: np.ndarray
    gradient: np.ndarray  # the Lagrangian's before that step, and zero where it is not known
    secants: tuple[np.ndarray, ...]  # the z_j
    multipliers: np.ndarray
    errors: np.ndarray  # by how much the last steps' c_k came out above their linearization

    @classmethod
    def first(cls, size: int, constraints: int) -> "History":
        """Return the history before any step, for so many variables on this rank and so many constraints."""
        zeros = np.zeros(size)
        per_constraint = np.zeros(constraints)
        return cls(
            factors=zeros + FIRST_FACTOR,
            step=zeros,
            gradient=zeros,
            secants=(zeros,) * SECANTS,
            multipliers=per_constraint,
            errors=per_constraint,
        )


class SeparableModel:
    """The quadratic model at one design, as a `LocalModel` for the line search.

    The point x has the variables s, and after them one number τ in [0, 1]. That is the fraction which is applied of
    the drift: a prescribed change of the design, such as a reinitialization of the level set. It changes f and the c_k
    by τ `drift`. `values` has f and the c_k at x. At x = 0 these are 0 and the clipped c_k.
    """

    def __init__(self, at: Linearization, history: History, drift: np.ndarray) -> None:
        self._at = at
        self._history = history
        self._drift = drift
        self._errors = history.errors
        multipliers = history.multipliers * at.scales[0] / at.scales[1:]
        self._secants = self._updated_secants(multipliers)
        move_limits = history.factors * at.limits
        # As in a reciprocal approximation, each variable's curvature is proportional to its own gradient:
        #     1/μ = (|g| + Σ min(|λ_k|, 2) |a_k| + typical gradient / 2) / (2 · move limit).
        # So a large gradient at a stress concentration does not slow the other variables down.
        gradient_sizes = np.append(1, np.abs(multipliers).clip(max=2)) @ np.abs(at.gradients) + at.typical_gradient / 2
        self._problem = SeparableProblem(
            gradients=at.gradients,
            secants=self._secants,
            secant_scale=np.sqrt(at.scales[0]),
            weights=at.weights,
            momentum=MOMENTUM * history.step,
            mobility=2 * move_limits / gradient_sizes,
            bounds=np.minimum(move_limits, at.limits),
            is_inequality=at.is_inequality,
            comm=at.comm,
        )
        # Each c_k is clipped, from either side, to what one step may do. The last errors are a second-order
        # correction, so that a curved constraint is not violated anew by every step.
        largest_change = np.minimum(FAR_SHARE * at.integral(np.abs(at.gradients[1:]) * self._problem.bounds), PACE)
        self._constraints = at.constraints.clip(-largest_change, largest_change) + history.errors.clip(
            -largest_change, largest_change
        )
        self.mean_factor = float(np.exp(at.mean(np.log(history.factors))))
        self.x = np.zeros(len(at.weights) + 1)
        self.values = np.append(0, self._constraints)
        self.multipliers = Multipliers(multipliers, at.is_inequality, PENALTY_WEIGHT)

    def _updated_secants(self, multipliers: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the z_j, with y/√⟨s, y⟩ for the last step s and its gradient change y in place of the oldest."""
        at = self._at
        history = self._history
        change = np.append(1, multipliers) @ at.gradients / at.scales[0] - history.gradient
        change *= (history.gradient != 0) & (at.weights > 0)
        curvature = at.integral(history.step * change)
        if curvature > 0:
            return (change / np.sqrt(curvature), *history.secants)[:SECANTS]
        return history.secants

    def penalty(self, x: np.ndarray) -> float:
        return 0.0

    def changes(self, x: np.ndarray) -> np.ndarray:
        """Return the first-order changes of f and of each c_k under the step x."""
        return self._at.comm.allreduce(self._at.gradients @ (self._at.weights * x[:-1])) + x[-1] * self._drift

    def cheapest_directions(self) -> np.ndarray:
        """Return, as a row for each constraint, the step that raises it at the least cost to the model."""
        return self._problem.mobility * self._at.gradients[1:]

    def step(self) -> Step:
        """Return the model's step, with as much of the drift as it can afford.

        τ is chosen so that the drift raises the Lagrangian by at most the decrease that is predicted without it, which
        is half of the linear decrease.
        """
        without_drift = self._step(0.0)
        if without_drift.predicted <= 0:  # the momentum leads uphill
            self._problem = replace(self._problem, momentum=0 * self._problem.momentum)
            without_drift = self._step(0.0)
        drift_cost = self._drift[0] + self.multipliers.values @ self._drift[1:]
        step = self._step(np.clip(without_drift.predicted / max(drift_cost, NEGLIGIBLE), 0, 1))
        return step if step.predicted > NEGLIGIBLE else self._step(0.0)

    def _step(self, drift_share: float) -> Step:
        """Solve the subproblem for a fixed τ, and set `multipliers` and `values` to go with that step."""
        count = len(self._constraints)
        problem = self._problem.effective()
        dual = problem.multipliers(self._constraints + drift_share * self._drift[1:])
        factor = self._volume_move_limit(problem, dual)
        dual[:count] *= factor
        x = np.append(self._problem.step(dual), drift_share)
        changes = self.changes(x)
        self.multipliers.values = dual[:count]
        # Raised multipliers belong to tighter bounds, which the step just meets.
        self.values[1:] = np.where((factor > 1) & (dual[:count] != 0), -changes[1:], self._constraints)
        before = self.multipliers.term(self.values[1:])
        after = self.multipliers.term(self.values[1:] + changes[1:]) + changes[0]
        return Step(x, (before - after) / 2)  # at its minimum, a quadratic gains half of the linear decrease

    def _volume_move_limit(self, problem: SeparableProblem, dual: np.ndarray) -> float:
        """Return the factor on the multipliers at which a step removes no more than the share PACE of the volume.

        The factor is at least 1, and larger multipliers act like tighter constraints. Without it, a design under a
        stress limit takes more solves.
        """
        at = self._at
        # `shares` @ s is the relative change of the volume, which is the interface's area times `length`.
        shares = quotient(problem.weights * at.adds_volume[at.weights > 0], at.integral(at.adds_volume) * at.length)
        pace = min(PACE, at.comm.allreduce(shares @ problem.bounds) / 2)
        is_constraint = np.arange(len(dual)) < len(self._constraints)

        def excess(factor: float) -> float:
            return -at.comm.allreduce(shares @ problem.step(np.where(is_constraint, factor, 1) * dual)) - pace

        if excess(1) > 0 > excess(LARGEST_MULTIPLIER):
            return brentq(excess, 1, LARGEST_MULTIPLIER)
        return 1.0

    def move_to(self, x: np.ndarray, values: np.ndarray) -> None:
        """Accept the point x, and note by how much its c_k differ from their linearization."""
        self._errors = (values - self.values - self.changes(x))[1:]
        self.x = x
        self.values = values

    def history(self, factor: float, stationarity: float) -> History:
        """Return what the next design's model needs, after `move_to`.

        The next step is to be longer by `factor`. No variable's factor exceeds 1 / `stationarity`, so steps are long
        only where the gradients balance. The stationarity is the size of the Lagrangian's gradient over that of its
        terms.
        """
        at = self._at
        step = self.x[:-1]
        last = self._history.step
        # From 1 for a variable that repeats its last step to −1 for one that reverses it.
        agreement = 2 * step * last / (step**2 + last**2 + (NEGLIGIBLE * at.limits) ** 2)
        factors = self._history.factors * GROWTH**agreement * factor
        return History(
            factors=factors.clip(NEGLIGIBLE, 1 / max(stationarity, NEGLIGIBLE)),
            step=step,
            gradient=np.append(1, self.multipliers.values) @ at.gradients * (at.weights > 0) / at.scales[0],
            secants=self._secants,
            multipliers=at.unscaled(self.multipliers.values),
            errors=(self._history.errors + self._errors * min(factor, 1) ** 2) / 2,
        )
