"""A model's own adjoints beside the derived ones."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from scipy.optimize import linear_sum_assignment

from ..derivatives.analysis import Analysis
from ..states.fields import add, norm

SAME = 1e-7
MOST_PAIRINGS = 24


@dataclass(frozen=True)
class AdjointPair:
    """`gap` is the relative difference, and `factor` the one between them, if they differ by no more than that."""

    index: int  # in the model's P
    own: fd.Function
    derived: fd.Function
    gap: float
    factor: float | None

    @classmethod
    def of(cls, index: int, own: fd.Function, derived: fd.Function) -> "AdjointPair":
        factor = _dot(own, derived) / (_dot(derived, derived) or np.inf)
        scale = norm(derived) or norm(own) or 1

        def gap(multiple: float) -> float:
            difference = own.copy(deepcopy=True)
            add(difference, -multiple, derived)
            return norm(difference) / scale

        return cls(index, own, derived, gap(1.0), factor if gap(factor) < SAME else None)


def _dot(a: fd.Function, b: fd.Function) -> float:
    with a.dat.vec_ro as first, b.dat.vec_ro as second:
        return first.dot(second)


def _derived(analysis: Analysis) -> list[fd.Function]:
    """First the cost's, then those of the constraints."""
    cost, *constraints = analysis.lagrangians
    return [*cost.P, *(each.P[k] for each in constraints for k in sorted(each.adjoints))]


def adjoint_pairs(analysis: Analysis) -> list[AdjointPair]:
    """Each of the model's adjoints with the derived one that it is most like, since it may list them in any order."""
    if not analysis.formulation.adjoints:
        return []
    derived = _derived(analysis)
    distances = np.array([[_distance(own, other) for other in derived] for own in analysis.P])
    rows, columns = np.indices(distances.shape)
    in_order = 1e-9 * (rows != columns)  # decides ties
    pairs = zip(*analysis.groups.world.bcast(linear_sum_assignment(distances + in_order)), strict=True)
    return [
        AdjointPair.of(int(k), analysis.P[k], derived[j])
        for k, j in pairs
        if analysis.P[k].function_space() == derived[j].function_space()
    ]


def _distance(own: fd.Function, derived: fd.Function) -> float:
    """0 for equal ones, under 1 for proportional ones, and beyond that by their angle."""
    if own.function_space() != derived.function_space():
        return 100.0
    pair = AdjointPair.of(0, own, derived)
    if pair.gap < SAME:
        return 0.0
    if pair.factor:
        return 0.5
    return 3 - abs(_dot(own, derived)) / (norm(own) * norm(derived) or 1)


def pairings(analysis: Analysis) -> Iterator[list[AdjointPair]]:
    """The likeliest, and then others for the adjoints that are like no derived one."""
    pairs = adjoint_pairs(analysis)
    sure = [pair for pair in pairs if pair.gap < SAME or pair.factor]
    unsure = [pair for pair in pairs if not (pair.gap < SAME or pair.factor)]
    for order in itertools.islice(itertools.permutations(unsure), MOST_PAIRINGS):
        swapped = list(zip(unsure, order, strict=True))
        if all(pair.own.function_space() == other.derived.function_space() for pair, other in swapped):
            found = [*sure, *(AdjointPair.of(pair.index, pair.own, other.derived) for pair, other in swapped)]
            yield sorted(found, key=lambda pair: pair.index)
