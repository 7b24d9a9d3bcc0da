"""Step-length control and stopping tests of the default level-set method.

The method minimizes a cost f subject to constraints c_k ≤ 0 or = 0. In each iteration it calls three methods of
`Progress`:

1. `assess` measures how nearly the design satisfies the KKT conditions.
2. `verdict` decides whether the run ends. It has converged if the design is feasible, the stationarity is below
   STATIONARY, and the Lagrangian has settled over the last WINDOW designs. It is stuck if it makes no more progress.
3. After the line search, `step_factor` lengthens or shortens the next step. Like a trust-region method, it compares
   the actual decrease of the merit function, an augmented Lagrangian, with the predicted one.

With least-squares multipliers λ, the stationarity is

    mean |∇f + Σ λ_k ∇c_k| / (t (1 + Σ |λ_k|)).

f and each c_k are scaled so that the mean of its |gradient| is t. So the stationarity lies between 0 and 1.

The following come from other modules:

- A `Linearization` has the scaled values and gradients at one design, the `scales`, and t as `typical_gradient`.
- An `Outcome` of the line search has the fraction α of the step that was taken, as `share`, and the actual and the
  predicted decrease of the merit function.
- `violation` is the largest violation of a constraint, relative to its bound. FEASIBLE is its tolerance.
- NEAR is the size of a small but notable relative change, in a constraint or in the merit function.
"""

from dataclasses import dataclass, field

import numpy as np

from ...geometry.arrays import quotient
from ..method import FEASIBLE, NEAR
from .descent import Outcome
from .dual import SeparableProblem
from .separable import Linearization

STATIONARY = 0.08  # the tolerance on the stationarity. It is about the noise that cut cells leave in the mean gradient.
WINDOW = 6  # the number of designs over which the Lagrangian must have settled; even, since it is split into halves
PATIENCE = 40  # the number of infeasible designs that may pass without progress
NEWEST_WEIGHT = 0.1  # the minimum weight of the newest gradient in the mean of gradients
# A step is very good if it gains more than 1 − RATIO of the linear prediction, and poor if it gains less than RATIO.
# If poor steps are not shortened, a T-shaped bracket under a stress limit ends 44 % heavier.
RATIO = 0.2
# The cost's scale is at least this fraction of the change that a uniform thickening causes in it. For a high power of
# the state, that change is many times the cost.
COST_SCALE = 1 / 3
# The line search is nonmonotone, since cut cells make the cost slightly rough: a step may raise the merit function by
# this fraction of the recent decreases. It is also the factor by which those decreases fade with each step.
ALLOWANCE = 0.7
# The mean factor on the move limits below which no step is left, since it would be lost in the solvers' errors.
MIN_STEP_FACTOR = 1e-3


@dataclass(frozen=True)
class Optimality:
    """How near one design is to a KKT point. Costs and multipliers are those of the unscaled functionals."""

    multipliers: np.ndarray  # the least-squares estimate of λ
    stationarity: float  # the norm of the Lagrangian's gradient, relative to the norms of its terms
    mean_gradient: np.ndarray  # the Lagrangian's gradient, averaged over the last designs
    cost_scale: float  # the scale with which changes of the cost are compared
    complementarity: float  # Σ |λ_k c_k|: how much the cost would change if the constraints met their bounds
    is_near: bool  # whether every scaled constraint is violated by less than NEAR


@dataclass(frozen=True)
class Verdict:
    """The reason why a run has converged, or why it is stuck. With neither, it goes on."""

    converged: str | None = None
    stuck: str | None = None


def _least_squares_multipliers(linearized: Linearization) -> np.ndarray:
    """Return the multipliers that minimize a weighted norm of the Lagrangian's gradient. Collective.

    Only equality constraints, and inequalities that are violated or nearly active, get a multiplier. The norm's
    weights, the `mobility`, are smaller where the cost's gradient is large, so that a few peaks do not dominate.

    This least-squares problem is the dual of the step's quadratic program for c = 0, without momentum or move limits.
    So that program's solver is used.
    """
    is_active = ~linearized.is_inequality | (linearized.constraints > -NEAR)
    mobility = 1 / (np.abs(linearized.gradients[0]) + linearized.typical_gradient / 2)
    gradients = np.append(True, is_active)[:, None] * linearized.gradients
    problem = SeparableProblem(
        gradients=gradients,
        weights=linearized.weights,
        momentum=np.zeros_like(mobility),
        mobility=mobility,
        bounds=np.full_like(mobility, np.inf),
        is_inequality=linearized.is_inequality,
        comm=linearized.comm,
    )
    # `effective` leaves out the variables of weight zero.
    return problem.effective().multipliers(np.zeros_like(linearized.constraints))


@dataclass
class Progress:
    """The recent course of a run, from which its step length and its end are decided.

    The Lagrangian has settled if it varies by less than `tolerance` times the cost's scale.
    """

    tolerance: float
    lagrangians: list[float] = field(default_factory=list)  # the unscaled Lagrangian at the last WINDOW designs
    largest_gradient: float = 0.0  # the largest integral of |∇J| so far, for the unscaled cost J
    # The number of steps in a row that were taken whole and were not poor. It starts as if none had been too long.
    full_steps: int = WINDOW
    least_violation: float = float(np.finfo(float).max)
    least_cost: float = float(np.finfo(float).max)
    idle: int = 0  # infeasible designs since either of those fell
    gains: float = 0.0  # the sum of the merit's decreases, each capped at NEAR, with geometrically fading weights

    @property
    def allowance(self) -> float:
        """The amount by which the nonmonotone line search lets a step raise the merit."""
        return ALLOWANCE * self.gains

    def assess(self, linearized: Linearization, cost: float, violation: float, mean_gradient: np.ndarray) -> Optimality:
        """Record a new design, and measure its optimality. Collective.

        Where no constraint has a multiplier, the stationarity is relative to the largest gradient so far. At a kink
        the gradient swings from design to design. As in a bundle method, the minimum-norm convex combination of the
        new gradient and the last mean then counts.

        Changes of the cost J are compared with the scale

            max(COST_SCALE · g ℓ, clip(|J|, tolerance · G ℓ, G ℓ)).

        Here g is the integral of |∇J|, G is the largest g so far, and ℓ is half of the mean thickness, so g ℓ is about
        what a uniform thickening does to J. The upper bound keeps a large constant in J from hiding all changes. The
        lower one keeps the scale of a misfit from tending to zero.
        """
        multipliers = _least_squares_multipliers(linearized)
        gradient_norm = float(linearized.integral(np.abs(linearized.gradients[0]))) / linearized.scales[0]
        self.largest_gradient = max(self.largest_gradient, gradient_norm)
        gradient = np.append(1, multipliers) @ linearized.gradients / linearized.typical_gradient
        if multipliers.any():
            gradient *= 1 / (1 + np.abs(multipliers).sum())
        else:
            gradient *= quotient(gradient_norm, self.largest_gradient)
        # The point nearest to zero on the segment from the last mean to the new gradient becomes the new mean.
        difference = gradient - mean_gradient
        weight = quotient(linearized.integral(-mean_gradient * difference), linearized.integral(difference**2))
        mean_gradient = mean_gradient + weight.clip(NEWEST_WEIGHT, 1) * difference
        largest = self.largest_gradient * linearized.length
        clipped_cost = np.clip(abs(cost), self.tolerance * largest, largest)
        cost_scale = max(COST_SCALE * gradient_norm * linearized.length, clipped_cost)
        lagrangian = cost + float(multipliers @ linearized.constraints / linearized.scales[0])
        self._add(lagrangian, violation, notable_change=NEAR / 2 * cost_scale)
        excesses = np.where(linearized.is_inequality, linearized.constraints, np.abs(linearized.constraints))
        return Optimality(
            multipliers=linearized.unscaled(multipliers),
            stationarity=float(linearized.mean(np.abs([gradient, mean_gradient])).min()),
            mean_gradient=mean_gradient,
            cost_scale=float(cost_scale or abs(cost)),
            complementarity=float(np.abs(multipliers) @ np.abs(linearized.constraints) / linearized.scales[0]),
            is_near=bool((excesses < NEAR).all()),
        )

    def _add(self, lagrangian: float, violation: float, notable_change: float) -> None:
        """Append the Lagrangian to the window, and count the design as idle unless it has made progress."""
        self.lagrangians = [*self.lagrangians[1 - WINDOW :], lagrangian]
        self.idle += 1
        is_more_feasible = violation <= max(FEASIBLE, (1 - NEAR / 2) * self.least_violation)
        if is_more_feasible or lagrangian < self.least_cost - notable_change:
            self.idle = 0
            self.least_violation = min(violation, self.least_violation)
            self.least_cost = min(lagrangian, self.least_cost)

    @property
    def _has_overshot(self) -> bool:
        """Whether the window is full, and one of its steps was too long.

        Before that, a Lagrangian that hardly changes may only mean that the steps are still short, as on a plateau.
        """
        return len(self.lagrangians) == WINDOW and self.full_steps < WINDOW

    def is_flat(self, change: float) -> bool:
        """Whether the Lagrangian varies by less than `change` over the window, although a step there was too long."""
        return self._has_overshot and bool(np.ptp(self.lagrangians) < change)

    def _only_oscillates(self) -> bool:
        """Whether the Lagrangian fell by less over the window than it oscillates, so that the fall may be noise."""
        earlier, later = np.reshape(self.lagrangians, (2, -1)).mean(axis=1)
        return bool(earlier - later < np.diff(self.lagrangians).clip(0).sum() / 2)

    def step_factor(self, outcome: Outcome, design: Optimality, violation: float) -> float:
        """Record the outcome of the step from this `design`, and return the factor on the next step's length.

        The line search has taken the fraction α of the step. `outcome.predicted` is the quadratic model's decrease for
        the whole step, which at the model's minimum is half of the linear decrease. So the ratio of the actual to the
        linear decrease is ρ = decrease / (2 α · predicted). The factor is

            √min(α, ½)   if ρ < RATIO,
            √min(α, ½)   near feasibility, once a step of the window was too long, if the Lagrangian only oscillates
                         or has settled with a constraint unmet,
            2            if α = 1 and ρ > 1 − RATIO,
            √α           otherwise.

        The square root makes the next step's length the geometric mean of the one tried and the one taken.
        """
        alpha = outcome.share
        ratio = outcome.decrease / (2 * alpha * outcome.predicted)
        if alpha == 1 and ratio > RATIO:
            self.full_steps += 1
        else:
            self.full_steps = 0
        self.gains = max(ALLOWANCE * self.gains + min(outcome.decrease, NEAR), 0)
        if self.is_flat(self.tolerance * design.cost_scale):
            must_shorten = violation > FEASIBLE
        else:
            must_shorten = self._has_overshot and self._only_oscillates()
        if ratio < RATIO or (must_shorten and design.is_near):
            return np.sqrt(min(alpha, 1 / 2))
        if alpha == 1 and ratio > 1 - RATIO:
            return 2
        return np.sqrt(alpha)

    def verdict(self, design: Optimality, violation: float, fault: str | None, is_exhausted: bool) -> Verdict:
        """Decide whether the run ends at this design.

        `fault` says what is wrong with the design beside its `violation`. `is_exhausted` says that no step is left.
        """
        stationarity = f"the stationarity is {design.stationarity:.2g}"
        change = self.tolerance * design.cost_scale
        if violation > FEASIBLE:
            fault = f"the constraints cannot be met from here; one is still off by {violation:.2g}"
        if fault:
            return Verdict(stuck=fault if is_exhausted or self.idle > PATIENCE else None)
        if is_exhausted:  # the design sits on a kink, and one side's gradient overstates the measure
            if design.stationarity < 2 * STATIONARY:
                return Verdict(converged=f"{stationarity}, and no step lowers the merit")
            return Verdict(stuck=f"no step lowers the merit, though {stationarity}")
        if design.stationarity < STATIONARY and self.is_flat(change) and design.complementarity <= change:
            return Verdict(converged=f"{stationarity}, and the cost has settled")
        return Verdict()
