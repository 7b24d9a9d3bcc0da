"""The augmented Lagrangian of a limit σ ≤ b that holds at every sample of a field, such as a stress at every node.

It turns the many pointwise constraints into one smooth functional for the moving-mesh stage. Arrays have a row for each
load case and a column for each sample. A `counted` sample has a multiplier λ. A `guarded` one lies where the field is
singular, and is left out of the peak: it has no multiplier, and is penalized only beyond an allowance. ρ is the penalty
weight. `SamplePoints` has these two masks, and the samples' positions, weights and kinds. Samples on two meshes are
comparable only if they are of one kind.

With an excess g that is ln(σ/b) up to the bound b, a sample's weight a, and t = (λ + ρ g)₊, the cost gains

    P = Σ a (t² − λ²) / 2ρ,

and between two minimizations λ becomes t. If the peak has no bound, b is taken so that ln b + P is least. Then
b exp(P) is a smooth function that tends to the peak as the multipliers converge.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from ...formulation.peaks import SamplePoints
from ...geometry.arrays import search_tree

# ln(σ/b) that a guarded sample may have. The corner of a plain bar in a clamp has about this much in its first cell, so
# a member that necks there exceeds it.
ALLOWANCE = 0.15
# Above the bound, g grows as this power of σ, until it is so many times as steep. With the logarithm alone, an
# overloaded edge breaks up into notches, since each relieves more samples than it burdens.
POWER = 4.0
STEEPEST = 4.0


def _excesses(logarithms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the excess g for each ℓ = ln(σ/b), and its derivative by that logarithm.

    g is ℓ for ℓ ≤ 0, then (exp(POWER ℓ) − 1)/POWER until its slope reaches STEEPEST, and linear beyond.
    """
    curved = logarithms.clip(0, np.log(STEEPEST) / POWER)
    derivatives = np.exp(POWER * curved)
    return (derivatives - 1) / POWER + derivatives * (logarithms - curved), derivatives


@dataclass
class MultiplierField:
    """The multipliers λ at sample `points` of some `kinds`. `values` has a row for each load case."""

    points: np.ndarray
    kinds: np.ndarray
    values: np.ndarray

    def at(self, where: SamplePoints) -> np.ndarray:
        """Transfer λ to the samples of a moved or a new mesh, each from the nearest sample of the same kind."""
        values = np.zeros(where.counted.shape)
        for kind in np.intersect1d(self.kinds, where.kinds):
            old = self.kinds == kind
            new = where.kinds == kind
            nearest = search_tree(self.points[old]).query(where.points[new])[1]
            values[:, new] = self.values[:, old][:, nearest]
        return values * where.counted


class PointwiseLimit:
    """A smooth stand-in for the peak of a field.

    Called with the samples, it gives bound · (1 + P), or without a bound the smooth peak, and the derivative by the
    samples. `weight` is ρ.

    Each sample is held to its own bound `aims` · b, which is a little below b. The limit then holds even though the
    multipliers have not fully converged. `aims` is ignored if there is no bound.
    """

    def __init__(
        self, where: SamplePoints, multipliers: np.ndarray, weight: float, bound: float | None, aims: np.ndarray
    ) -> None:
        self._where = where
        self._multipliers = multipliers
        self._weight = weight
        self._shares = where.weights * (where.counted | where.guarded)
        self._bound = bound
        self._offsets = ALLOWANCE * where.guarded + (0 if bound is None else np.log(aims))

    def _log_bound(self, logarithms: np.ndarray) -> float:
        """Return ln b: of the given bound, or else of the b that minimizes ln b + P."""
        if self._bound is not None:
            return float(np.log(self._bound))
        highest = (logarithms + self._multipliers / self._weight)[self._shares > 0].max()

        def negative_derivative(log_bound: float) -> float:
            estimates, derivatives = self._estimates(logarithms, log_bound)
            return float((self._shares * estimates * derivatives).sum() - 1)

        return brentq(negative_derivative, highest - 1e3, highest)

    def _estimates(self, logarithms: np.ndarray, log_bound: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the multiplier estimates t, and the derivative of g by ln σ."""
        excesses, derivatives = _excesses(logarithms - log_bound - self._offsets)
        return (self._multipliers + self._weight * excesses).clip(0), derivatives

    def __call__(self, samples: np.ndarray) -> tuple[float, np.ndarray]:
        samples = samples.clip(1e-30 * samples.max() + 1e-300)
        logarithms = np.log(samples)
        log_bound = self._log_bound(logarithms)
        estimates, derivatives = self._estimates(logarithms, log_bound)
        penalty = float((self._shares * (estimates**2 - self._multipliers**2) / (2 * self._weight)).sum())
        derivative = self._shares * estimates * derivatives / samples
        if self._bound is not None:
            return self._bound * (1 + penalty), self._bound * derivative
        peak = float(np.exp(log_bound + penalty))
        return peak, peak * derivative

    def updated(self, samples: np.ndarray, points: np.ndarray) -> MultiplierField:
        """Return the next multipliers, for the samples that now lie at `points`."""
        logarithms = np.log(samples.clip(1e-300))
        estimates = self._estimates(logarithms, self._log_bound(logarithms))[0]
        return MultiplierField(points, self._where.kinds, estimates * self._where.counted)
