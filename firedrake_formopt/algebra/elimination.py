"""Elimination of sparse linear constraints: they are solved for as many unknowns as they determine.

Unknowns are identified by integers. A dependent unknown is expressed as an affine combination of independent ones.
`ties.py` turns the result into a constraint on a finite element space.

This is Gauss-Jordan elimination with Markowitz's choice of pivots. SciPy has no sparse factorization that reveals the
rank, and conditions from supports, ties and rigid bodies often repeat each other.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

# A condition is redundant if substituting the earlier ones leaves at most this fraction of its largest weight.
# So small a remainder comes from the rounding of coordinates.
REDUNDANT = 1e-4
ROUNDING = 1e-12  # a weight below this fraction of the condition's largest is dropped
LEAST_PIVOT = 0.1  # a pivot must be at least this fraction of the largest candidate (threshold pivoting)


@dataclass(frozen=True)
class Combination:
    """The affine expression constant + Σ weights[k] · x_k. As a condition, it is required to be zero."""

    weights: dict[int, float]
    constant: float = 0.0

    @classmethod
    def sum_of(cls, parts: Iterable[tuple[float, "Combination"]]) -> "Combination":
        """The linear combination Σ factor · part of the pairs (factor, part)."""
        weights: dict[int, float] = defaultdict(float)
        constant = 0.0
        for factor, part in parts:
            constant += factor * part.constant
            for unknown, weight in part.weights.items():
                weights[unknown] += factor * weight
        return cls(dict(weights), constant)

    @property
    def largest(self) -> float:
        """The largest magnitude of a weight."""
        return max(map(abs, self.weights.values()), default=0.0)

    def substituted(self, dependents: Mapping[int, "Combination"]) -> "Combination":
        """This expression with each of the `dependents` replaced by its own expression."""
        weights = {unknown: weight for unknown, weight in self.weights.items() if unknown not in dependents}
        parts = [(weight, dependents[unknown]) for unknown, weight in self.weights.items() if unknown in dependents]
        return Combination.sum_of([(1.0, Combination(weights, self.constant)), *parts])

    def above(self, least: float) -> "Combination":
        """This expression without the weights whose magnitude is at most `least`."""
        return Combination({k: weight for k, weight in self.weights.items() if abs(weight) > least}, self.constant)

    def solved_for(self, unknown: int) -> "Combination":
        """The expression that `unknown` equals if this combination is zero."""
        pivot = self.weights[unknown]
        weights = {other: -weight / pivot for other, weight in self.weights.items() if other != unknown}
        return Combination(weights, -self.constant / pivot)


@dataclass
class Elimination:
    """The result of `eliminate`. `dependents` expresses each dependent unknown by independent ones.

    `left` has the conditions that determined no unknown, by their indices. Each is reduced to its constant and to the
    unknowns that are not allowed to become dependents.
    """

    dependents: dict[int, Combination]
    left: dict[int, Combination] = field(default_factory=dict)


def eliminate(
    conditions: list[Combination], known: Mapping[int, float], may_be_dependent: Callable[[int], bool] = lambda _: True
) -> Elimination:
    """Solve each of the `conditions` in turn for one unknown. `may_be_dependent` says which may become dependents.

    `known` gives unknowns with prescribed values, which are dependents from the start. Among the sufficiently large
    weights, the pivot is the unknown that occurs in the fewest conditions, which limits fill-in.
    """
    occurrences = Counter(unknown for condition in conditions for unknown in condition.weights)
    result = Elimination({unknown: Combination({}, value) for unknown, value in known.items()})
    dependents = result.dependents
    dependents_of: dict[int, set[int]] = defaultdict(set)
    for index, given in enumerate(conditions):
        condition = given.substituted(dependents).above(ROUNDING * given.largest)
        sizes = {unknown: abs(weight) for unknown, weight in condition.weights.items() if may_be_dependent(unknown)}
        largest = max(sizes.values(), default=0.0)
        if largest <= REDUNDANT * given.largest:
            weights = {unknown: weight for unknown, weight in condition.weights.items() if unknown not in sizes}
            result.left[index] = Combination(weights, condition.constant)
            continue
        pivots = [unknown for unknown, size in sizes.items() if size >= LEAST_PIVOT * largest]
        pivot = min(pivots, key=lambda unknown: (occurrences[unknown], -sizes[unknown], unknown))
        solved = condition.solved_for(pivot)
        dependents[pivot] = solved
        # Back-substitution: the dependents that depended on the pivot now depend on what it does.
        changed = dependents_of.pop(pivot, set())
        for dependent in changed:
            dependents[dependent] = dependents[dependent].substituted({pivot: solved})
        for independent in solved.weights:
            dependents_of[independent] |= {pivot, *changed}
    return result
