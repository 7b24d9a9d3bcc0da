"""The maximum of a field over many sample points, such as the peak stress, as a quantity.

A model supplies a `SampledField` and uses `Peak(field)` in its cost or constraints. The maximum has no derivative where
two samples tie, so an optimizer may replace it by a smooth aggregate of the samples.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

from .quantities import Quantity

Aggregate = Callable[[np.ndarray], tuple[float, np.ndarray]]  # samples → a value, and its derivative by each sample


@dataclass(frozen=True)
class SamplePoints:
    """The points at which a field is sampled on the present mesh. Every rank has all samples.

    `counted` and `guarded` are masks with a row for each load case and a column for each point. The peak is taken over
    the counted samples. Samples that are only guarded lie where the field is singular. They are no part of the peak,
    but the optimizer holds them to a looser limit, so that it cannot hide a high stress there.
    """

    points: np.ndarray
    weights: np.ndarray  # of each point in a sum over the samples; those on the boundary add up to 1
    kinds: np.ndarray  # numbers; a sample is comparable only with those of its kind on another mesh
    counted: np.ndarray
    guarded: np.ndarray


class SampledField(ABC):
    """A field's values at sample points, with a 0-form through which they are differentiated.

    For a function A of the samples s_i, the chain rule gives

        dA = Σ w_i ds_i,    with w_i = ∂A/∂s_i.

    `weigh` writes the w_i into the Functions `weights`, which are coefficients of `form`. The derivatives of `form` by
    the states and the mesh are then those of Σ w_i s_i, so one adjoint for each state serves any A.

    A is the maximum, unless an optimizer sets `aggregate` to a smooth function. `bound` is that of a constraint
    `peak <= bound`, if the field is used in nothing else.
    """

    def __init__(self, form: ufl.Form, weights: Sequence[fd.Function], bound: float | None) -> None:
        self.form = form
        self.weights = weights  # the fields of the form that `weigh` sets
        self.bound = bound
        self.aggregate: Aggregate | None = None
        self._value = 0.0
        # The arguments from which `_value` was computed.
        self._last_samples: np.ndarray | None = None
        self._last_aggregate: Aggregate | None = None

    @abstractmethod
    def where(self) -> SamplePoints:
        """Return the sample points on the present mesh."""

    @abstractmethod
    def samples(self) -> np.ndarray:
        """Return the samples for the present states, with a row for each load case and a column for each point.

        No sample is negative. The result is the same array object until the states change.
        """

    @abstractmethod
    def weigh(self, weights: np.ndarray) -> None:
        """Make `form` differentiate Σ weights · samples. `weights` has the shape of the samples."""

    def value(self) -> float:
        """Return the peak or its `aggregate`, and weight `form` with that value's derivative by the samples."""
        samples = self.samples()
        if self._last_samples is not samples or self._last_aggregate is not self.aggregate:
            aggregate = self.aggregate or self._exact
            self._value, weights = aggregate(samples)
            self.weigh(weights)
            self._last_samples = samples
            self._last_aggregate = self.aggregate
        return self._value

    def peak(self) -> tuple[float, np.ndarray]:
        """Return the largest counted sample, and its coordinates."""
        where = self.where()
        counted = (self.samples() * where.counted).max(axis=0)
        return float(counted.max()), where.points[counted.argmax()]

    def _exact(self, samples: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the largest counted sample, and its derivative by the samples: 1 for that one, and 0 elsewhere."""
        counted = samples * self.where().counted
        weights = np.zeros(samples.shape)
        weights.flat[counted.argmax()] = 1
        return float(counted.max()), weights


class Peak(Quantity):
    """The quantity whose value is the maximum of a sampled field."""

    def __init__(self, field: SampledField) -> None:
        super().__init__()
        self.field = field
