"""The augmented Lagrangian of a limit that holds at every sample of a field.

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
    """g for each ln(σ/b), and its derivative by that."""
    curved = logarithms.clip(0, np.log(STEEPEST) / POWER)
    slopes = np.exp(POWER * curved)
    return (slopes - 1) / POWER + slopes * (logarithms - curved), slopes


@dataclass
class MultiplierField:
    """λ, with a row for each load case, at points of some kinds."""

    points: np.ndarray
    kinds: np.ndarray
    values: np.ndarray

    def at(self, where: SamplePoints) -> np.ndarray:
        """On the same mesh after it has moved, or on another, from the nearest sample of the same kind."""
        values = np.zeros(where.counted.shape)
        for kind in np.intersect1d(self.kinds, where.kinds):
            old = self.kinds == kind
            new = where.kinds == kind
            values[:, new] = self.values[:, old][:, search_tree(self.points[old]).query(where.points[new])[1]]
        return values * where.counted


class PointwiseLimit:
    """Called with the samples, it gives bound · (1 + P), or the smooth peak, and the derivative by the samples.

    Each sample aims at its share in `aims` of the bound, so that what the multipliers have not yet settled stays
    within the limit.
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

    def _level(self, logarithms: np.ndarray) -> float:
        if self._bound is not None:
            return float(np.log(self._bound))
        highest = (logarithms + self._multipliers / self._weight)[self._shares > 0].max()

        def descent(level: float) -> float:
            estimates, slopes = self._estimates(logarithms, level)
            return float((self._shares * estimates * slopes).sum() - 1)

        return brentq(descent, highest - 1e3, highest)

    def _estimates(self, logarithms: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """t, and the derivative of g by ln σ."""
        excesses, slopes = _excesses(logarithms - level - self._offsets)
        return (self._multipliers + self._weight * excesses).clip(0), slopes

    def __call__(self, samples: np.ndarray) -> tuple[float, np.ndarray]:
        samples = samples.clip(1e-30 * samples.max() + 1e-300)
        logarithms = np.log(samples)
        level = self._level(logarithms)
        estimates, slopes = self._estimates(logarithms, level)
        penalty = float((self._shares * (estimates**2 - self._multipliers**2) / (2 * self._weight)).sum())
        derivative = self._shares * estimates * slopes / samples
        if self._bound is not None:
            return self._bound * (1 + penalty), self._bound * derivative
        peak = float(np.exp(level + penalty))
        return peak, peak * derivative

    def updated(self, samples: np.ndarray, points: np.ndarray) -> MultiplierField:
        """The next multipliers, for the samples that now lie at `points`."""
        logarithms = np.log(samples.clip(1e-300))
        estimates = self._estimates(logarithms, self._level(logarithms))[0]
        return MultiplierField(points, self._where.kinds, estimates * self._where.counted)
