"""Matching a model's hand-written adjoints with those that the library derives from the Lagrangian.

A model may list its adjoints P in any order, and scale them differently. So they are paired with the derived ones by
solving a linear assignment problem on their distances. `check` reports each pair's difference, and `diagnosis` tries
whether the tensors become right with the derived adjoints.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from scipy.optimize import linear_sum_assignment

from ..derivatives.analysis import Analysis
from ..states.fields import add, norm

ADJOINT_TOLERANCE = 1e-7  # the relative difference below which two adjoints count as equal
MAX_PAIRINGS = 24  # the most permutations that are tried for adjoints without a clear match


@dataclass(frozen=True)
class AdjointPair:
    """An adjoint that the model has `given`, with the `derived` one that it is matched to.

    `error` is their relative difference. `factor` is the c with given = c · derived, or None if they are not
    proportional.
    """

    index: int  # in the model's P
    given: fd.Function
    derived: fd.Function
    error: float
    factor: float | None

    @classmethod
    def of(cls, index: int, given: fd.Function, derived: fd.Function) -> "AdjointPair":
        """Compare two adjoints of one space by their vectors of DOFs. Collective."""
        factor = _dot(given, derived) / (_dot(derived, derived) or np.inf)
        scale = norm(derived) or norm(given) or 1

        def error(multiple: float) -> float:
            difference = given.copy(deepcopy=True)
            add(difference, -multiple, derived)
            return norm(difference) / scale

        return cls(index, given, derived, error(1.0), factor if error(factor) < ADJOINT_TOLERANCE else None)


def _dot(a: fd.Function, b: fd.Function) -> float:
    with a.dat.vec_ro as first, b.dat.vec_ro as second:
        return first.dot(second)


def _derived(analysis: Analysis) -> list[fd.Function]:
    """The derived adjoints: first those of the cost, then those of the constraints."""
    cost, *constraints = analysis.lagrangians
    return [*cost.P, *(constraint.P[k] for constraint in constraints for k in sorted(constraint.adjoints))]


def adjoint_pairs(analysis: Analysis) -> list[AdjointPair]:
    """Pair each of the model's adjoints with a derived one, so that the sum of their distances is least."""
    if not analysis.formulation.adjoints:
        return []
    derived = _derived(analysis)
    distances = np.array([[_distance(given, other) for other in derived] for given in analysis.P])
    rows, columns = np.indices(distances.shape)
    in_order = 1e-9 * (rows != columns)  # breaks ties in favour of the listed order
    given_indices, derived_indices = analysis.groups.world.bcast(linear_sum_assignment(distances + in_order))
    return [
        AdjointPair.of(int(k), analysis.P[k], derived[j])
        for k, j in zip(given_indices, derived_indices, strict=True)
        if analysis.P[k].function_space() == derived[j].function_space()
    ]


def _distance(given: fd.Function, derived: fd.Function) -> float:
    """The cost of pairing two adjoints.

    It is 0 if they are equal, 0.5 if proportional, 3 − |cos(angle)| otherwise, and 100 if their spaces differ.
    """
    if given.function_space() != derived.function_space():
        return 100.0
    pair = AdjointPair.of(0, given, derived)
    if pair.error < ADJOINT_TOLERANCE:
        return 0.0
    if pair.factor:
        return 0.5
    return 3 - abs(_dot(given, derived)) / (norm(given) * norm(derived) or 1)


def pairings(analysis: Analysis) -> Iterator[list[AdjointPair]]:
    """Yield the most likely pairing, and then others that permute the adjoints without a clear match."""
    pairs = adjoint_pairs(analysis)
    sure = [pair for pair in pairs if pair.error < ADJOINT_TOLERANCE or pair.factor]
    unsure = [pair for pair in pairs if not (pair.error < ADJOINT_TOLERANCE or pair.factor)]
    for order in itertools.islice(itertools.permutations(unsure), MAX_PAIRINGS):
        swapped = list(zip(unsure, order, strict=True))
        if all(pair.given.function_space() == other.derived.function_space() for pair, other in swapped):
            candidate = [*sure, *(AdjointPair.of(pair.index, pair.given, other.derived) for pair, other in swapped)]
            yield sorted(candidate, key=lambda pair: pair.index)
