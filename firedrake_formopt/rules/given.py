"""The manufacturing rules as a user states them, and the check that they are compatible.

`Mirror`, `Cyclic`, `Extrude`, `Cast` and `Overhang` are plain validated data, for a problem's `rules`. They know no
mesh: `combined.placed` positions them in a design space. Vectors have the mesh's dimension and any length but zero.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import permutations

import numpy as np

from ..errors import InputError, count, number

PARALLEL = 1e-6  # the sine or cosine below which two directions are parallel, or at right angles


def _coordinates(what: str, given: object) -> tuple[float, ...]:
    """A user's point or vector as two or three floats. `what` names it in the error."""
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape not in ((2,), (3,)) or not np.isfinite(values).all():
        raise InputError(f"{what} must be two or three finite numbers, not {given!r}")
    return tuple(values.tolist())


def _direction(what: str, given: object) -> tuple[float, ...]:
    """A user's nonzero vector as two or three floats. `what` names it in the error."""
    values = _coordinates(what, given)
    if not any(values):
        raise InputError(f"{what} must not be zero")
    return values


@dataclass(frozen=True)
class Mirror:
    """Mirror symmetry: the design is its own image in a plane.

    The plane has this `normal`. It goes `through` a point, or by default through the middle of the domain.
    """

    normal: Sequence[float]
    through: Sequence[float] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "normal", _direction("a Mirror's normal", self.normal))
        if self.through is not None:
            object.__setattr__(self, "through", _coordinates("the point that a Mirror goes through", self.through))


@dataclass(frozen=True)
class Cyclic:
    """Cyclic symmetry: the design repeats `count` times about an axis.

    In 3D the axis is along z unless `axis` gives another direction. It goes `through` a point, or by default through
    the centre of the smallest circle around the domain.
    """

    count: int
    axis: Sequence[float] | None = None
    through: Sequence[float] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", count("the count of Cyclic", self.count, least=2))
        if self.axis is not None:
            object.__setattr__(self, "axis", _direction("the axis of Cyclic", self.axis))
        if self.through is not None:
            object.__setattr__(self, "through", _coordinates("the point that Cyclic turns about", self.through))


@dataclass(frozen=True)
class Extrude:
    """Extrusion: the design's cross-section does not change along `direction`."""

    direction: Sequence[float]

    def __post_init__(self) -> None:
        object.__setattr__(self, "direction", _direction("the direction of Extrude", self.direction))


@dataclass(frozen=True)
class Cast:
    """Casting: the design has no undercuts, so that a mould can be drawn off it.

    The mould is drawn off along `direction`, so the base is the side that it points away from. With `halves=2` a second
    half is drawn off the other way, and the optimizer chooses where the two part. Walls taper by at least `draft`
    degrees.
    """

    direction: Sequence[float]
    _: KW_ONLY
    draft: float = 0
    halves: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "direction", _direction("the direction of Cast", self.direction))
        object.__setattr__(self, "draft", number("the draft of Cast, in degrees,", self.draft, least=0, below=45))
        object.__setattr__(self, "halves", count("the number of a mould's halves", self.halves, least=1))
        if self.halves > 2:
            raise InputError(f"a mould has 1 or 2 halves, not {self.halves}")


@dataclass(frozen=True)
class Overhang:
    """The design can be printed without supports, layer by layer along `direction`.

    The build plate touches the domain from below. Every underside rises from it by at least `angle` degrees, so a
    larger angle is stricter.
    """

    direction: Sequence[float]
    angle: float = 45

    def __post_init__(self) -> None:
        object.__setattr__(self, "direction", _direction("the direction of Overhang", self.direction))
        angle = number("the angle of Overhang, in degrees from the plate,", self.angle, least=10, below=85)
        object.__setattr__(self, "angle", angle)


Rule = Mirror | Cyclic | Extrude | Cast | Overhang


def axis_of(rule: Rule) -> np.ndarray:
    """The unit vector along a rule's direction, normal or axis. A Cyclic's has three coordinates in 2D too."""
    if isinstance(rule, Cyclic):
        vector = np.array(rule.axis or (0.0, 0.0, 1.0))
    else:
        vector = np.array(rule.normal if isinstance(rule, Mirror) else rule.direction)
    vector /= np.abs(vector).max()
    return vector / np.linalg.norm(vector)


def linear_part(rule: Mirror | Cyclic, dim: int) -> np.ndarray:
    """The matrix of a Mirror's reflection, or of a Cyclic's rotation by one sector (Rodrigues' formula)."""
    axis = axis_of(rule)
    if isinstance(rule, Mirror):
        return np.eye(dim) - 2 * np.outer(axis, axis)
    angle = 2 * np.pi / rule.count
    cross = np.cross(np.eye(3), axis)
    return (np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross)[:dim, :dim]


def checked(rules: object, dim: int) -> tuple[Rule, ...]:
    """A user's `rules` as a tuple without repeats.

    Raises InputError unless a design of dimension `dim` can satisfy them all.
    """
    if rules is None:
        return ()
    if isinstance(rules, Rule):
        rules = [rules]
    if not isinstance(rules, list | tuple) or not all(isinstance(rule, Rule) for rule in rules):
        raise InputError(
            f"rules must be a list of fo.Mirror, fo.Cyclic, fo.Extrude, fo.Cast and fo.Overhang, not {rules!r}"
        )
    distinct = tuple(dict.fromkeys(rules))
    for rule in distinct:
        _require_dimension(rule, dim)
    for first, second in permutations(distinct, 2):
        reason = _conflict(first, second, dim)
        if reason:
            raise InputError(f"{first} and {second} do not go together: {reason}")
    return distinct


def _require_dimension(rule: Rule, dim: int) -> None:
    """Raise InputError unless the rule's vectors suit a mesh of dimension `dim`."""
    vectors = {name: value for name, value in vars(rule).items() if isinstance(value, tuple)}
    if dim == 2 and "axis" in vectors:
        axis = vectors.pop("axis")
        if len(axis) == 2 or any(axis[:2]):
            raise InputError(f"a plane design turns within its plane, so {rule} needs no axis")
    if any(len(vector) != dim for vector in vectors.values()):
        raise InputError(f"the mesh is {dim}D, so {rule} needs {dim} coordinates")


def _conflict(first: Rule, second: Rule, dim: int) -> str | None:
    """The reason why two rules are incompatible, or None. It is asymmetric, so both orders must be tried."""
    if isinstance(first, Mirror | Cyclic):
        return None
    direction = axis_of(first)
    if isinstance(second, Mirror | Cyclic):
        # A symmetry must map the direction to itself, or to its opposite if the rule allows both.
        cosine = direction @ linear_part(second, dim) @ direction
        is_one_sided = isinstance(first, Cast) and first.halves == 1
        is_reversed = cosine < PARALLEL - 1
        if cosine > 1 - PARALLEL or (is_reversed and not is_one_sided):
            return None
        if isinstance(second, Mirror):
            reason = "the mirror would turn the direction into another. Put the two at right angles"
        else:
            reason = "each sector would have another direction. Let it run along the axis, in 3D"
        if is_reversed:
            reason += ", or give the mould two halves"
        return reason
    if isinstance(first, Cast) and isinstance(second, Cast):
        return "a design is cast in one direction"
    if isinstance(first, Overhang) and isinstance(second, Overhang):
        return "a design is printed in one direction"
    if isinstance(second, Extrude):
        cosine = abs(direction @ axis_of(second))
        is_along = cosine > 1 - PARALLEL and not isinstance(first, Extrude)
        if is_along and isinstance(first, Cast) and first.draft:
            return "an extruded wall has no draft"
        if cosine > PARALLEL and not is_along:
            return "their directions must be at right angles"
    return None
