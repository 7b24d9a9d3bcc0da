"""The composition of all of a problem's manufacturing rules.

`placed` fixes the rules' planes and axes in the design space, for the level-set stage and the moving-mesh stage of a
run. `LevelSetRules` presents them to the level-set optimizer as one `LevelSetRule`.

Arrays are over this rank's own vertices, and `values` are those of the level set φ, which is negative in the material.
`feasible_start` makes an initial design feasible. `project` projects a change of φ on those that a rule allows,
`correction` removes accumulated violations, and `clipped` enforces inequalities. `spread` extends a field to the points
whose phase a rule ties together, such as mirror images. `folded`, `image_gaps` and `volume_multiplicity` describe those
ties for the nucleation of holes. `interface` has the full definitions.
"""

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
    """The rules, positioned in the design space with these `points`, in the order in which they are applied.

    All symmetries become one rule, which comes first. Casting, printing and extrusion follow.
    """
    if not rules:
        return []
    hull = _hull_vertices(points)
    placed_rules: list[PlacedRule] = []
    maps = [np.eye(hull.shape[1])]
    symmetries = [rule for rule in rules if isinstance(rule, Mirror | Cyclic)]
    if symmetries:
        symmetry = Symmetry(symmetries, hull)
        placed_rules.append(symmetry)
        maps = [mapping.linear for mapping in symmetry.group]
    placed_rules += [Casting(rule, hull) for rule in rules if isinstance(rule, Cast)]
    for rule in rules:
        if isinstance(rule, Overhang):
            # Each symmetry keeps the build direction or reverses it. If one reverses it, the design is its own image
            # upside down, and so must be printable both ways.
            direction = axis_of(rule)
            signs = sorted({round(direction @ linear @ direction) for linear in maps})
            placed_rules += [Printing(rule, sign * direction, hull) for sign in signs]
    return placed_rules + [Extrusion(rule, hull) for rule in rules if isinstance(rule, Extrude)]


def _hull_vertices(points: np.ndarray) -> np.ndarray:
    return points[ConvexHull(points).vertices] if len(points) else points


class LevelSetRules(LevelSetRule):
    """Several rules on the level set `phi`, applied in sequence. All methods are collective.

    Projections are composed, penalties are added, and the violation is the largest of any rule. `from_lattice` says
    that the initial design is the default lattice of holes. Without rules the object is false.
    """

    def __init__(self, phi: LevelSet, rules: Sequence[Rule] = (), lattice: bool = False) -> None:
        self.from_lattice = lattice
        self._rules: list[LevelSetRule] = []
        if rules:
            locate = Locator(phi.function_space())
            local_hull = _hull_vertices(np.unique(phi.corners().reshape(-1, phi.scales.dim), axis=0))
            points = np.vstack(phi.comm.allgather(local_hull))
            self._rules = [rule.on_level_set(phi, locate) for rule in placed(rules, points)]
        self.opens_holes = all(rule.opens_holes for rule in self._rules)
        self.is_measured = any(rule.is_measured for rule in self._rules)

    def __bool__(self) -> bool:
        return bool(self._rules)

    def set_prescribed_phases(self, solid: np.ndarray, void: np.ndarray) -> None:
        for rule in self._rules:
            rule.set_prescribed_phases(solid, void)

    def feasible_start(self, values: np.ndarray, lattice: bool) -> np.ndarray:
        for rule in self._rules:
            values = rule.feasible_start(values, lattice)
        return values

    def choose_active_set(self, wanted: np.ndarray) -> None:
        for rule in self._rules:
            rule.choose_active_set(wanted)

    def project(self, change: np.ndarray) -> np.ndarray:
        for rule in self._rules:
            change = rule.project(change)
        return change

    def project_transposed(self, derivative: np.ndarray) -> np.ndarray:
        for rule in reversed(self._rules):
            derivative = rule.project_transposed(derivative)
        return derivative

    def correction(self, values: np.ndarray) -> np.ndarray:
        change = 0 * values
        for rule in self._rules:
            change += rule.correction(values + change)
        return change

    def penalty(self, values: np.ndarray) -> float:
        return sum(rule.penalty(values) for rule in self._rules)

    def penalty_derivative(self, values: np.ndarray) -> np.ndarray:
        return sum((rule.penalty_derivative(values) for rule in self._rules), 0 * values)

    def violation(self, values: np.ndarray) -> Violation:
        return Violation(max((rule.violation(values).volume for rule in self._rules), default=0))

    def clipped(self, values: np.ndarray) -> np.ndarray:
        for rule in self._rules:
            values = rule.clipped(values)
        return values

    def spread(self, field: np.ndarray, solid: bool) -> np.ndarray:
        for rule in self._rules:
            field = rule.spread(field, solid)
        return field

    def folded(self, points: np.ndarray) -> np.ndarray:
        for rule in self._rules:
            points = rule.folded(points)
        return points

    def image_gaps(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate([super().image_gaps(points), *(rule.image_gaps(points) for rule in self._rules)])

    def volume_multiplicity(self, radius: np.ndarray) -> np.ndarray | float:
        return np.prod(
            [np.broadcast_to(rule.volume_multiplicity(radius), radius.shape) for rule in self._rules], axis=0
        )

    def after_change(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The level set after a change of topology, with that change repeated wherever the rules call for it."""
        if not self._rules:
            return after
        change = after - before
        more_void = self.spread(change.clip(0), solid=False)
        more_solid = self.spread(-change.clip(max=0), solid=True)
        after = before + more_void - more_solid
        for rule in self._rules:
            after = rule.after_change(before, after)
        return after
