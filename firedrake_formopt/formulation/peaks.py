"""The largest value of a field over many sample points, as a quantity."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

from .quantities import Quantity

Aggregate = Callable[[np.ndarray], tuple[float, np.ndarray]]  # of the samples: a value, and its derivative by them


@dataclass(frozen=True)
class SamplePoints:
    """Where a field is sampled on the present mesh. Every rank has all samples.

    `counted` and `guarded` have a row for each load case. Samples that are only guarded lie where the field is
    singular. They are no part of the peak, but a design may not profit from that.
    """

    points: np.ndarray
    weights: np.ndarray  # in a sum over the samples; those on the boundary add up to 1
    kinds: np.ndarray  # numbers; a sample is comparable only with those of its kind on another mesh
    counted: np.ndarray
    guarded: np.ndarray


class SampledField(ABC):
    """The derivatives of `form` by the states and the mesh are those of Σ weights · samples, for the last `weigh`.

    So one adjoint for each state serves any function of all samples. `bound` is that of a limit `peak <= bound`, if
    the field is used in nothing else. An optimizer may set `aggregate` to a smooth function in place of the peak.
    """

    def __init__(self, form: ufl.Form, weights: Sequence[fd.Function], bound: float | None) -> None:
        self.form = form
        self.weights = weights  # the fields of the form that `weigh` sets
        self.bound = bound
        self.aggregate: Aggregate | None = None
        self._value = 0.0
        self._valued: tuple[np.ndarray | None, Aggregate | None] = None, None

    @abstractmethod
    def where(self) -> SamplePoints: ...

    @abstractmethod
    def samples(self) -> np.ndarray:
        """For the present states, with a row for each load case. It is the same array until those change."""

    @abstractmethod
    def weigh(self, weights: np.ndarray) -> None: ...

    def value(self) -> float:
        samples = self.samples()
        if self._valued[0] is not samples or self._valued[1] is not self.aggregate:
            self._value, weights = (self.aggregate or self._exact)(samples)
            self.weigh(weights)
            self._valued = samples, self.aggregate
        return self._value

    def peak(self) -> tuple[float, np.ndarray]:
        """The largest sample that counts, and its place."""
        where = self.where()
        counted = (self.samples() * where.counted).max(axis=0)
        return float(counted.max()), where.points[counted.argmax()]

    def _exact(self, samples: np.ndarray) -> tuple[float, np.ndarray]:
        counted = samples * self.where().counted
        weights = np.zeros(samples.shape)
        weights.flat[counted.argmax()] = 1
        return float(counted.max()), weights


class Peak(Quantity):
    def __init__(self, field: SampledField) -> None:
        super().__init__()
        self.field = field
