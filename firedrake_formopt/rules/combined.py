"""All of a problem's rules at once."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import ConvexHull

from ..geometry.probes import Locator
from ..levelset.field import LevelSet
from .casting import Casting
from .extrusion import Extrusion
from .given import Cast, Cyclic, Extrude, Mirror, Overhang, Rule, axis_of
from .interface import LevelSetRule, PlacedRule, Violation
from .printing import Printing
from .symmetry import Symmetry


def placed(rules: Sequence[Rule], points: np.ndarray) -> list[PlacedRule]:
    """In the design space that has these points, and in the order in which they are to be applied."""
    if not rules:
        return []
    hull = _extreme(points)
    found: list[PlacedRule] = []
    maps = [np.eye(hull.shape[1])]
    symmetries = [rule for rule in rules if isinstance(rule, Mirror | Cyclic)]
    if symmetries:
        symmetry = Symmetry(symmetries, hull)
        found.append(symmetry)
        maps = [mapping.linear for mapping in symmetry.group]
    found += [Casting(rule, hull) for rule in rules if isinstance(rule, Cast)]
    for rule in rules:
        if isinstance(rule, Overhang):
            # A design that is its own image upside down can be printed both ways.
            direction = axis_of(rule)
            signs = sorted({round(direction @ linear @ direction) for linear in maps})
            found += [Printing(rule, sign * direction, hull) for sign in signs]
    return found + [Extrusion(rule, hull) for rule in rules if isinstance(rule, Extrude)]


def _extreme(points: np.ndarray) -> np.ndarray:
    return points[ConvexHull(points).vertices] if len(points) else points


class LevelSetRules(LevelSetRule):
    """One rule after the other. `from_lattice` says that the start is the default one."""

    def __init__(self, phi: LevelSet, rules: Sequence[Rule] = (), lattice: bool = False) -> None:
        self.from_lattice = lattice
        self._parts: list[LevelSetRule] = []
        if rules:
            locate = Locator(phi.function_space())
            own = _extreme(np.unique(phi.corners().reshape(-1, phi.scales.dim), axis=0))
            self._parts = [rule.on_level_set(phi, locate) for rule in placed(rules, np.vstack(phi.comm.allgather(own)))]
        self.opens_holes = all(part.opens_holes for part in self._parts)
        self.has_penalty = any(part.has_penalty for part in self._parts)

    def __bool__(self) -> bool:
        return bool(self._parts)

    def hold(self, solid: np.ndarray, void: np.ndarray) -> None:
        for part in self._parts:
            part.hold(solid, void)

    def begin(self, values: np.ndarray, lattice: bool) -> np.ndarray:
        for part in self._parts:
            values = part.begin(values, lattice)
        return values

    def aim(self, wanted: np.ndarray) -> None:
        for part in self._parts:
            part.aim(wanted)

    def motion(self, change: np.ndarray) -> np.ndarray:
        for part in self._parts:
            change = part.motion(change)
        return change

    def pulled(self, derivative: np.ndarray) -> np.ndarray:
        for part in reversed(self._parts):
            derivative = part.pulled(derivative)
        return derivative

    def correction(self, values: np.ndarray) -> np.ndarray:
        change = 0 * values
        for part in self._parts:
            change += part.correction(values + change)
        return change

    def penalty(self, values: np.ndarray) -> float:
        return sum(part.penalty(values) for part in self._parts)

    def penalty_derivative(self, values: np.ndarray) -> np.ndarray:
        return sum((part.penalty_derivative(values) for part in self._parts), 0 * values)

    def violation(self, values: np.ndarray) -> Violation:
        return Violation(max((part.violation(values).volume for part in self._parts), default=0))

    def clipped(self, values: np.ndarray) -> np.ndarray:
        for part in self._parts:
            values = part.clipped(values)
        return values

    def spread(self, field: np.ndarray, solid: bool) -> np.ndarray:
        for part in self._parts:
            field = part.spread(field, solid)
        return field

    def folded(self, points: np.ndarray) -> np.ndarray:
        for part in self._parts:
            points = part.folded(points)
        return points

    def image_gaps(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate([super().image_gaps(points), *(part.image_gaps(points) for part in self._parts)])

    def copies(self, radius: np.ndarray) -> np.ndarray | float:
        return np.prod([np.broadcast_to(part.copies(radius), radius.shape) for part in self._parts], axis=0)

    def after_change(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The change is also repeated wherever the rules call for it."""
        if not self._parts:
            return after
        change = after - before
        after = before + self.spread(change.clip(0), solid=False) - self.spread(-change.clip(max=0), solid=True)
        for part in self._parts:
            after = part.after_change(before, after)
        return after
