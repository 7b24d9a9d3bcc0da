"""The mesh in Nastran bulk data, for `files.load_mesh`. Loads, supports and connectors are not read.

The elements are split into triangles or tetrahedra between their corners. Those of each property are a group, under the
property's number. An entry's data fields are counted from 0, after its name.

meshio's reader does not serve here, since it knows neither coordinate systems nor INCLUDE.
"""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..contents import Contents, groups_by_value, note
from .bulk import Entry, read_entries
from .elements import Block
from .groups import contents_of
from .shapes import HEXAHEDRON, LINE, PYRAMID, QUADRILATERAL, TETRAHEDRON, TRIANGLE, WEDGE, Shape
from .simplices import Simplices, report_curves
from .sources import Line

SUFFIXES = (".bdf", ".nas", ".fem", ".blk", ".bulk")
_SHAPES = {
    **{"CTETRA": TETRAHEDRON, "CPYRAM": PYRAMID, "CPYRA": PYRAMID, "CPENTA": WEDGE, "CHEXA": HEXAHEDRON},
    **dict.fromkeys(("CTRIA3", "CTRIA6", "CTRIAR", "CPLSTN3", "CPLSTN6", "CPLSTS3", "CPLSTS6"), TRIANGLE),
    **dict.fromkeys(("CQUAD4", "CQUAD8", "CQUADR", "CQUAD", "CSHEAR"), QUADRILATERAL),
    **dict.fromkeys(("CPLSTN4", "CPLSTN8", "CPLSTS4", "CPLSTS8"), QUADRILATERAL),
    **dict.fromkeys(("CBAR", "CBEAM", "CROD"), LINE),
}
_QUADRATIC = {"CTRIA6", "CQUAD8", "CQUAD", "CPLSTN6", "CPLSTS6", "CPLSTN8", "CPLSTS8"}  # solids may be so too
# Nastran numbers the upright edges of these before the upper ones, and Abaqus after them.
_EDGE_ORDER = {WEDGE: (0, 1, 2, 6, 7, 8, 3, 4, 5), HEXAHEDRON: (0, 1, 2, 3, 8, 9, 10, 11, 4, 5, 6, 7)}


def read_nastran(path: Path) -> Contents:
    """Read the GRID entries and the elements, whose fields are a number, a property and the grid points."""
    entries = read_entries(path)
    for entry in entries:
        _require_complete(entry)
    grids = _Grids(entries)
    rows: dict[Shape, list[list[int]]] = {}
    properties: list[int] = []
    edges: list[list[int]] = []
    for entry in entries:
        if shape := _SHAPES.get(entry.name):
            corners = [grids.index(entry.integer(2 + k), entry.line) for k in range(shape.corners)]
            rows.setdefault(shape, []).append([len(properties), *corners])
            properties.append(entry.integer(1, 0))
            if shape.dim == 3 or entry.name in _QUADRATIC:
                edges += _quadratic_edges(entry, shape, corners, grids)
    blocks = [
        Block(shape, np.array(shape_rows)[:, 0], np.array(shape_rows)[:, 1:]) for shape, shape_rows in rows.items()
    ]
    points = grids.points()
    simplices = Simplices(points, blocks)
    report_curves(*points[np.array(edges, dtype=int).reshape(-1, 3).T])
    if connectors := Counter(
        e.name for e in entries if re.fullmatch("RBE[123]|RBAR|MPC|CBUSH|CELAS[1-4]|CONM2", e.name)
    ):
        note(f"only the mesh is read, without {', '.join(f'{count} {name}' for name, count in connectors.items())}")
    groups = groups_by_value(np.array(properties), np.arange(len(properties)))
    return contents_of(simplices, [group for group in groups if group.tag])


def _require_complete(entry: Entry) -> None:
    """Refuse an entry in a syntax that is not supported, or one whose needed fields are on a missing line."""
    name = entry.name
    if name.startswith(("=", "BEGIN")) or (" " in name and name.split()[0].rstrip("*") in (*_SHAPES, "GRID")):
        raise entry.line.error(f"{name!r} is not supported: replicated entries, superelements, or fields out of column")
    if name in _SHAPES:
        needed = 2 + _SHAPES[name].corners
    elif name == "GRID":
        needed = 5
    elif name.startswith("CORD2"):
        needed = 11
    else:
        needed = 0
    if entry.awaited and len(entry.values) < needed:
        raise entry.line.error(f"{name} names the continuation {entry.awaited!r}, which the file does not have")


def _quadratic_edges(entry: Entry, shape: Shape, corners: list[int], grids: "_Grids") -> Iterator[list[int]]:
    """Yield the two ends and the mid-side point of each of an element's edges that has such a point."""
    middles = entry.values[2 + shape.corners :]
    for k, number in zip(_EDGE_ORDER.get(shape, range(len(shape.edges))), middles, strict=False):
        if entry.line.integer(number, 0):
            yield [*(corners[end] for end in shape.edges[k]), grids.index(int(number), entry.line)]


class _Grids:
    """The grid points, each given in a rectangular, cylindrical or spherical system that may be defined in others."""

    def __init__(self, entries: list[Entry]) -> None:
        self._default = next((entry.integer(1, 0) for entry in entries if entry.name == "GRDSET"), 0)
        self._grids: dict[int, Entry] = {}
        self._systems: dict[int, tuple[Entry, int]] = {}  # each one's entry, and its first field there
        self._frames: dict[int, tuple[np.ndarray, np.ndarray] | None] = {}  # None while it is being computed
        for entry in entries:
            if (
                entry.name == "GRID"
                and self._grids.setdefault(entry.integer(0), entry).values[1:5] != entry.values[1:5]
            ):
                raise entry.line.error(f"GRID {entry.integer(0)} is defined again, in another place")
            if re.fullmatch("CORD[12][RCS]", entry.name):
                has_two_systems = entry.name[4] == "1" and any(entry.values[4:5])
                starts = (0, 4) if has_two_systems else (0,)
                self._systems |= {entry.integer(start): (entry, start) for start in starts}
        self._indices = {number: k for k, number in enumerate(self._grids)}

    def index(self, number: int, line: Line) -> int:
        """The index among `points` of the grid point with this number."""
        if number not in self._indices:
            raise line.error(f"there is no GRID {number}; the file may be truncated")
        return self._indices[number]

    def points(self) -> np.ndarray:
        """All grid points in the basic (global) system, with shape (points, 3)."""
        grids = list(self._grids.values())
        points = np.reshape([grid.point(2) for grid in grids], (-1, 3))
        for group in groups_by_value(
            np.array([grid.integer(1, self._default) for grid in grids]), np.arange(len(grids))
        ):
            points[group.members] = self._to_basic(group.tag or 0, points[group.members], grids[group.members[0]].line)
        return points

    def _to_basic(self, system: int, points: np.ndarray, line: Line) -> np.ndarray:
        """Convert points from the system with this number to the basic one, whose number is 0."""
        if not system:
            return points
        if system not in self._systems:
            raise line.error(f"there is no coordinate system {system} among the CORD1 and CORD2 entries")
        r, b, c = points.T
        kind = self._systems[system][0].name[-1]
        theta, phi = np.radians([b, c])
        if kind == "C":
            points = np.column_stack([r * np.cos(theta), r * np.sin(theta), c])
        elif kind == "S":
            points = (r * np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])).T
        origin, axes = self._frame(system)
        return origin + points @ axes

    def _frame(self, system: int) -> tuple[np.ndarray, np.ndarray]:
        """A system's origin and axes, from three points: the origin, one on the z axis and one in the x-z plane.

        CORD2 gives their coordinates, and CORD1 their grid points.
        """
        entry, start = self._systems[system]
        if frame := self._frames.get(system):
            return frame
        if system in self._frames or list(self._frames.values()).count(None) > 100:
            raise entry.line.error(f"coordinate system {system} rests on itself, or on over 100 others")
        self._frames[system] = None
        if entry.name[4] == "2":
            a, b, c = self._to_basic(entry.integer(1, 0), np.array([entry.point(k) for k in (2, 5, 8)]), entry.line)
        else:
            a, b, c = (self._position(entry.integer(start + k), entry.line) for k in (1, 2, 3))
        z = b - a
        y = np.cross(z, c - a)
        if np.linalg.norm(y) <= 1e-12 * np.linalg.norm(z) * np.linalg.norm(c - a):
            raise entry.line.error(f"the three points of coordinate system {system} lie on one line")
        axes = np.array([np.cross(y, z), y, z])
        frame = a, axes / np.linalg.norm(axes, axis=1, keepdims=True)
        self._frames[system] = frame
        return frame

    def _position(self, number: int, line: Line) -> np.ndarray:
        """One grid point's position in the basic system."""
        self.index(number, line)
        grid = self._grids[number]
        return self._to_basic(grid.integer(1, self._default), np.array([grid.point(2)]), grid.line)[0]
