"""Converting the options --mirror, --cyclic, --extrude, --cast and --overhang to manufacturing rules.

The user gives directions and points in the coordinates of the input files. A flat part may lie in any plane of those,
while its mesh is 2D, so they are converted to the mesh's coordinates. `commands.run` adds the rules to the problem's.
"""

from argparse import Namespace

import numpy as np

from ..errors import InputError
from ..geometry.source import Plane
from ..rules.given import Cast, Cyclic, Extrude, Mirror, Overhang, Rule
from .arguments import Vector

PLANE_TOLERANCE = 1e-6  # the relative size up to which a component of a direction counts as zero


class _Frame:
    """Converts from the coordinates of the user's files to those of the mesh, which differ for a flat part."""

    def __init__(self, dim: int, plane: Plane | None) -> None:
        self._dim = dim
        self._plane = plane or Plane(np.zeros(3), np.eye(3)[:2])

    def direction(self, option: str, vector: Vector) -> Vector:
        """Convert a direction, which for a flat part must lie in its plane. `option` is named in the error."""
        if self._dim == 3 or len(vector) == 2:
            return vector
        *within, across = self._plane.frame @ vector
        if abs(across) > PLANE_TOLERANCE * np.linalg.norm(vector):
            raise InputError(f"{option}: the direction {vector} is not in the plane of the part")
        return tuple(within)

    def axis(self, vector: Vector | None) -> Vector | None:
        """Convert an axis of rotation. For a flat part it must be the plane's normal, and becomes None."""
        if vector is None or self._dim == 3:
            return vector
        if len(vector) == 2 or np.linalg.norm(self._plane.axes @ vector) > PLANE_TOLERANCE * np.linalg.norm(vector):
            raise InputError("--cyclic: a plane part turns within its plane, so it needs no axis")
        return None

    def point(self, vector: Vector | None) -> Vector | None:
        """Convert a point, by projecting it onto the plane of a flat part."""
        if vector is None or self._dim == 3 or len(vector) == 2:
            return vector
        return tuple(self._plane.axes @ (vector - self._plane.origin))


def rules_of(options: Namespace, dim: int, plane: Plane | None) -> list[Rule]:
    """The rules that the options ask for, on a mesh of dimension `dim` that was read from `plane` if it is flat."""
    frame = _Frame(dim, plane)
    rules: list[Rule] = []
    for normal, through in options.mirror or ():
        rules.append(Mirror(frame.direction("--mirror", normal), frame.point(through)))
    for count, axis, through in options.cyclic or ():
        rules.append(Cyclic(count, frame.axis(axis), frame.point(through)))
    for direction in options.extrude or ():
        rules.append(Extrude(frame.direction("--extrude", direction)))
    for direction in options.cast or ():
        rules.append(Cast(frame.direction("--cast", direction), draft=options.draft or 0, halves=options.halves or 1))
    for direction in options.overhang or ():
        angle = Overhang.angle if options.overhang_angle is None else options.overhang_angle
        rules.append(Overhang(frame.direction("--overhang", direction), angle))
    return rules
