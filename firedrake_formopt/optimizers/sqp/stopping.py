"""Step-length control and stopping tests of the default level-set method.

At each design the stepper calls `Progress.assess`, which measures first-order optimality, and `Progress.verdict`, which
says whether the run has converged or is stuck. After each step it calls `Progress.step_factor`, which compares the
actual with the predicted decrease, as a trust-region method does.

f and c_k are the cost and the constraints, each multiplied by its entry of `scales` so that the mean of its |gradient|
is the same number t, the `typical_gradient`. A `Linearization` has their values and gradients at one design. With
least-squares multipliers λ, the stationarity is

    mean |∇f + Σ λ_k ∇c_k| / (t (1 + Σ |λ_k|)),

which lies between 0 and 1 by the triangle inequality. The merit is the augmented Lagrangian of `descent`. A `violation`
is the largest of the constraints', relative to their bounds. Below FEASIBLE it counts as none. NEAR is the size of a
small but notable relative change, in a constraint or in the merit. The measurements in the comments are from the
example problems.
"""

from dataclasses import dataclass, field

import numpy as np

from ...geometry.arrays import quotient
from ..method import FEASIBLE, NEAR
from .descent import Outcome
from .dual import SeparableProblem
from .separable import Linearization

STATIONARY = 0.08  # the tolerance on the stationarity. It is about the noise that cut cells leave in the mean gradient.
WINDOW = 6  # designs over which the cost must have settled
PATIENCE = 40  # infeasible designs that may pass without progress
NEWEST_SHARE = 0.1  # the least share of the newest gradient in the mean of gradients
# A step is very good if it gains more than 1 − RATIO of the linear prediction, and poor if it gains less than RATIO.
# If poor steps are not shortened, the level set of a tee under a stress limit ends 44 % heavier.
RATIO = 0.2
# The cost's scale is at least this fraction of the change that a uniform thickening causes in it. For a high power of
# the state, that change is many times the cost.
COST_SCALE = 1 / 3
# The share of the last gains that a step may give back, since cut cells put small ridges in the way. It is also the
# factor by which those gains fade with each step.
ALLOWANCE = 0.7
SHORTEST = 1e-3  # the mean factor on the move limits, below which steps are lost in the errors of the solvers


@dataclass(frozen=True)
class Optimality:
    """How near one design is to a KKT point. Costs and multipliers are those of the unscaled functionals."""

    multipliers: np.ndarray  # by least squares
    stationarity: float  # the size of the Lagrangian's gradient over that of its terms
    mean_gradient: np.ndarray  # the Lagrangian's, over the last designs
    cost_scale: float  # against which a change of the cost counts as small or large
    complementarity: float  # Σ |λ_k c_k|: how much the cost would change if the constraints met their bounds
    is_near: bool  # whether every scaled constraint is violated by less than NEAR


@dataclass(frozen=True)
class Verdict:
    """The reason why a run has converged, or why it is stuck. With neither, it goes on."""

    converged: str | None = None
    stuck: str | None = None


def _least_squares_multipliers(at: Linearization) -> np.ndarray:
    """Return the multipliers that minimize a weighted norm of the Lagrangian's gradient. Collective.

    Only the equations get one, and the inequalities that are violated or near their bounds. They are the multipliers
    of the step's separable quadratic program with c = 0 and without momentum or move limits, whose dual is that
    least-squares problem. The norm's weights, the `mobility`, are smaller where the cost's gradient is large, so that
    a few peaks of it do not decide the multipliers.
    """
    is_active = ~at.is_inequality | (at.constraints > -NEAR)
    mobility = 1 / (np.abs(at.gradients[0]) + at.typical_gradient / 2)
    gradients = np.append(True, is_active)[:, None] * at.gradients
    problem = SeparableProblem(
        gradients=gradients,
        weights=at.weights,
        momentum=np.zeros_like(mobility),
        mobility=mobility,
        bounds=np.full_like(mobility, np.inf),
        is_inequality=at.is_inequality,
        comm=at.comm,
    )
    # `effective` leaves out the variables of weight zero.
    return problem.effective().multipliers(np.zeros_like(at.constraints))


@dataclass
class Progress:
    """The recent course of a run, from which its step length and its end are decided.

    `tolerance` is the share of its scale by which a settled cost changes.
    """

    tolerance: float
    costs: list[float] = field(default_factory=list)  # of the latest designs, as if they met their constraints
    largest_gradient: float = 0.0  # the largest integral of |∇J| so far, for the unscaled cost J
    safe_steps: int = WINDOW  # the number of steps in a row that were taken whole and were not poor
    least_violation: float = float(np.finfo(float).max)
    least_cost: float = float(np.finfo(float).max)
    idle: int = 0  # infeasible designs since either of those fell
    gains: float = 0.0  # the sum of the merit's decreases, in which older steps have geometrically smaller weights

    @property
    def allowance(self) -> float:
        """The amount by which the nonmonotone line search lets a step raise the merit."""
        return ALLOWANCE * self.gains

    def assess(self, at: Linearization, cost: float, violation: float, mean_gradient: np.ndarray) -> Optimality:
        """Record a new design, and measure its optimality. Collective.

        Where no constraint has a multiplier, the stationarity is relative to the largest gradient so far. At a kink
        the gradient swings from design to design. As in a bundle method, the shortest vector between the new gradient
        and the last mean then counts.

        Changes of the cost J are compared with the scale

            max(COST_SCALE · g ℓ, clip(|J|, tolerance · G ℓ, G ℓ)).

        Here g is the integral of |∇J|, G is the largest g so far, and ℓ is half of the mean thickness, so g ℓ is about
        what a uniform thickening does to J. The upper bound keeps a large constant in J from hiding all changes. The
        lower one keeps the scale of a misfit from tending to zero.
        """
        multipliers = _least_squares_multipliers(at)
        size = float(at.integral(np.abs(at.gradients[0]))) / at.scales[0]
        self.largest_gradient = max(self.largest_gradient, size)
        gradient = np.append(1, multipliers) @ at.gradients / at.typical_gradient
        if multipliers.any():
            gradient *= 1 / (1 + np.abs(multipliers).sum())
        else:
            gradient *= quotient(size, self.largest_gradient)
        # The point nearest to zero on the segment from the last mean to the new gradient becomes the new mean.
        difference = gradient - mean_gradient
        share = quotient(at.integral(-mean_gradient * difference), at.integral(difference**2))
        mean_gradient = mean_gradient + share.clip(NEWEST_SHARE, 1) * difference
        largest = self.largest_gradient * at.length
        cost_scale = max(COST_SCALE * size * at.length, np.clip(abs(cost), self.tolerance * largest, largest))
        lagrangian = cost + float(multipliers @ at.constraints / at.scales[0])
        self._add(lagrangian, violation, notable_change=NEAR / 2 * cost_scale)
        excesses = np.where(at.is_inequality, at.constraints, np.abs(at.constraints))
        return Optimality(
            multipliers=at.unscaled(multipliers),
            stationarity=float(at.mean(np.abs([gradient, mean_gradient])).min()),
            mean_gradient=mean_gradient,
            cost_scale=float(cost_scale or abs(cost)),
            complementarity=float(np.abs(multipliers) @ np.abs(at.constraints) / at.scales[0]),
            is_near=bool((excesses < NEAR).all()),
        )

    def _add(self, cost: float, violation: float, notable_change: float) -> None:
        """Append the cost to the window, and count the design as idle unless it has made progress."""
        self.costs = [*self.costs[1 - WINDOW :], cost]
        self.idle += 1
        is_more_feasible = violation <= max(FEASIBLE, (1 - NEAR / 2) * self.least_violation)
        if is_more_feasible or cost < self.least_cost - notable_change:
            self.idle = 0
            self.least_violation = min(violation, self.least_violation)
            self.least_cost = min(cost, self.least_cost)

    @property
    def _has_overshot(self) -> bool:
        """Whether the window of costs is full, and one of its steps was too long.

        Before that, a cost that hardly changes may only mean that the steps are still short, as on a plateau.
        """
        return len(self.costs) == WINDOW and self.safe_steps < WINDOW

    def is_flat(self, change: float) -> bool:
        """Whether the cost has settled, so that it varies by less than `change` over the window."""
        return self._has_overshot and bool(np.ptp(self.costs) < change)

    def _only_oscillates(self) -> bool:
        """Whether the cost fell by less over the window than it oscillates, so that the fall may be noise."""
        earlier, later = np.reshape(self.costs, (2, -1)).mean(axis=1)
        return bool(earlier - later < np.diff(self.costs).clip(0).sum() / 2)

    def step_factor(self, outcome: Outcome, design: Optimality, violation: float) -> float:
        """Record the outcome of the step from this `design`, and return the factor on the next step's length.

        The line search has taken the share α of the step. `outcome.predicted` is the quadratic model's decrease for
        the whole step, which at the model's minimum is half of the linear decrease. So the ratio of the actual to the
        linear decrease is ρ = decrease / (2 α · predicted). The factor is

            √min(α, ½)   if ρ < RATIO,
            √min(α, ½)   near feasibility, if the cost only oscillates, or has settled with a constraint unmet,
            2            if α = 1 and ρ > 1 − RATIO,
            √α           otherwise.

        The square root makes the next step's length the geometric mean of the one tried and the one taken.
        """
        ratio = outcome.decrease / (2 * outcome.share * outcome.predicted)
        if outcome.share == 1 and ratio > RATIO:
            self.safe_steps += 1
        else:
            self.safe_steps = 0
        self.gains = max(ALLOWANCE * self.gains + min(outcome.decrease, NEAR), 0)
        if self.is_flat(self.tolerance * design.cost_scale):
            must_shorten = violation > FEASIBLE
        else:
            must_shorten = self._has_overshot and self._only_oscillates()
        if ratio < RATIO or (must_shorten and design.is_near):
            return np.sqrt(min(outcome.share, 1 / 2))
        if self.safe_steps and ratio > 1 - RATIO:
            return 2
        return np.sqrt(outcome.share)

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
