"""The outline of a flat part as lines, arcs and cubic splines, for CAD programs, and its DXF writer.

The boundary edges of the part's mesh are chained into loops, and the loops are split at corners. Each run of edges
between two corners becomes a line, an arc or a spline. `step` writes the same curves as STEP. Free edges are those that
the optimization made, and the others belong to the design space.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.interpolate import make_interp_spline

from ..geometry.arrays import MeshArrays
from ..geometry.simplices import components, find, normals, unit
from ..meshes.fitting.features import creases
from .bores import cylinders_under, on_cylinders

# The distances by which a curve may miss a vertex, as fractions of an edge's length.
_TOLERANCE = 0.01  # for a spline
_FINISHED_TOLERANCE = 0.002  # for a spline of a finished design
_ROUND = 0.03  # for an arc
_STRAIGHT = 1e-3  # for a line
_CORNER = 40  # the outline has a corner where it turns by more than this many degrees


@dataclass(frozen=True)
class Curve:
    """A line has two `points`, an arc its `centre` and points along it, and a spline control points and `knots`."""

    points: np.ndarray
    centre: np.ndarray | None = None
    knots: np.ndarray | None = None


Face = list[list[Curve]]  # the outer loop, anticlockwise, and then the holes


def faces_of(part: MeshArrays, space: MeshArrays, interface: np.ndarray, finished: bool = False) -> list[Face]:
    """Return the outline of each connected piece of a flat part.

    `part` is the mesh of the material, and `interface` has its free edges, as rows of two vertices. Edges that lie on a
    circle of the design `space`, such as a bore, become arcs of that circle.

    A design is `finished` if its vertices have been optimized on a moving mesh. Its stress then depends on each of
    them, so its splines keep closer to them. They also run on through its straight stretches, since every joint between
    two curves is a small kink.
    """
    tolerance = _FINISHED_TOLERANCE if finished else _TOLERANCE
    boundary = part.boundary_facets()
    circles = space.source.cylinders
    circle_of = cylinders_under(part, boundary, space)
    x = on_cylinders(part.points, boundary, circle_of, circles)
    free = (find(boundary, interface) >= 0) & (circle_of < 0)
    # The corners are the ends and kinks of the fixed and of the free edges, and below also the ends of the arcs.
    corners = np.zeros(len(x), dtype=bool)
    corners[creases(x, boundary[~free & (circle_of < 0)], np.zeros(len(boundary)), _CORNER)] = True
    corners[creases(x, boundary[free], np.zeros(len(boundary)), _CORNER, flat=0 if finished else 1e-8)] = True
    leaving = np.full(len(x), -1)  # the edge that starts at each vertex, until a loop has taken it
    piece = components(part.sides(), len(x))
    leaving[boundary[:, 0]] = np.arange(len(boundary))
    corners[boundary[circle_of != circle_of[leaving[boundary[:, 1]]], 1]] = True
    loops_by_piece: dict[int, list[tuple[float, list[Curve]]]] = {}  # each loop with twice its signed area
    # Corners come first, so a loop starts at a corner if it has one.
    for start in boundary[np.argsort(~corners[boundary[:, 0]], kind="stable"), 0]:
        edges = []
        vertex = start
        while leaving[vertex] >= 0:
            edge = leaving[vertex]
            edges.append(edge)
            leaving[vertex] = -1
            vertex = boundary[edge, 1]
        if edges:
            area = ((x[boundary[edges, 0]] - x[start]) * normals(x, boundary[edges])).sum()
            runs = np.split(edges, np.flatnonzero(corners[boundary[edges, 0]])[1:])
            loop = []
            for run in runs:
                points = x[np.append(boundary[run, 0], boundary[run[-1], 1])]
                if circle_of[run[0]] >= 0:
                    loop.append(Curve(points, circles[circle_of[run[0]]].centre))
                else:
                    loop.append(_curve(points, free[run[0]], not corners[start], tolerance))
            loops_by_piece.setdefault(piece[start], []).append((area, loop))
    return [
        [loop for _, loop in sorted(loops, key=lambda area_and_loop: -area_and_loop[0])]
        for loops in loops_by_piece.values()
    ]


def _curve(x: np.ndarray, free: bool, closed: bool, tolerance: float) -> Curve:
    """Fit the points x with a line if possible, else with an arc unless they are `free`, else with a spline."""
    lengths = np.linalg.norm(np.diff(x, axis=0), axis=1)
    dx, dy = x[-1] - x[0]
    if dx or dy:
        off_chord = np.abs((x - x[0]) @ unit(np.array([dy, -dx])))
        if off_chord.max() < _STRAIGHT * lengths.mean():
            return Curve(x[[0, -1]])
    if not free:
        centre = _centre(x, _ROUND * lengths.mean())
        if centre is not None:
            return Curve(x, centre)
    return _spline(x, lengths, free, closed, tolerance)


def _centre(x: np.ndarray, tolerance: float) -> np.ndarray | None:
    """Return the centre of the circle through both ends on which the points lie, or None if there is none."""
    arms = x[1:] - x[0]
    # With x[0] as the origin, the centre c satisfies 2 x·c = |x|². Its least-squares solution is then projected on the
    # perpendicular bisector of the two ends.
    centre = np.linalg.lstsq(2 * arms, (arms**2).sum(axis=1), rcond=None)[0]
    centre -= unit(arms[-1]) * (unit(arms[-1]) @ (centre - arms[-1] / 2))
    return x[0] + centre if np.ptp(np.linalg.norm(x - x[0] - centre, axis=1)) < tolerance else None


def _spline(x: np.ndarray, lengths: np.ndarray, free: bool, closed: bool, tolerance: float) -> Curve:
    """Return a cubic spline in the chord length, through as few of the vertices x as keep it near all.

    It starts with five of them, and halves each span in which it misses a vertex.
    """
    s = np.append(0, np.cumsum(lengths)) / lengths.sum()
    x = x.copy()
    if free:
        # A curve of curvature κ through the vertices would bulge beyond an edge of length a by the area κ a³/12. To
        # keep the area, a vertex between edges of lengths a and b moves by κ (a³ + b³) / (12 (a + b)) towards the
        # centre of curvature. The difference of the two unit tangents has that direction, and the norm κ (a + b)/2.
        turns = unit(np.diff(x, axis=0))
        a = lengths[:, None]
        b = np.roll(lengths, 1)[:, None]
        turns = turns - np.roll(turns, 1, axis=0)
        first = 0 if closed else 1  # the ends of an open curve stay
        x[first:-1] += (turns * (a**3 + b**3) / (6 * (a + b) ** 2))[first:]
        if closed:
            x[-1] = x[0]
    allowed = tolerance * np.interp(s, (s[1:] + s[:-1]) / 2, lengths)
    chosen = np.unique(np.linspace(0, len(x) - 1, 5).round().astype(int))
    while True:
        end_conditions: object = None
        if closed:  # clamped, with the periodic spline's tangent at both ends
            tangent = make_interp_spline(s[chosen], x[chosen], bc_type="periodic")(0, 1)
            end_conditions = ([(1, tangent)],) * 2
        elif len(chosen) < 4:
            end_conditions = "natural"
        spline = make_interp_spline(s[chosen], x[chosen], bc_type=end_conditions)
        missed = np.flatnonzero(np.linalg.norm(spline(s) - x, axis=1) > allowed)
        if not len(missed):
            return Curve(np.concatenate([x[:1], spline.c[1:-1], x[-1:]]), knots=spline.t)
        spans = np.searchsorted(chosen, missed)
        chosen = np.union1d(chosen, (chosen[spans - 1] + chosen[spans]) // 2)


def write_dxf(faces: list[Face], path: Path) -> None:
    """Write the curves as the splines, lines, arcs and circles of a DXF drawing without a unit."""
    import ezdxf

    drawing = ezdxf.new("R2000", units=0)
    space = drawing.modelspace()
    for curve in (curve for face in faces for loop in face for curve in loop):
        x = curve.points
        if curve.knots is not None:
            space.add_open_spline(x.tolist(), 3, curve.knots.tolist())
        elif curve.centre is None:
            space.add_line(*x.tolist())
        else:
            angles = np.degrees(np.unwrap(np.arctan2(*(x - curve.centre).T[::-1])))[[0, -1]]
            circle = curve.centre.tolist(), float(np.linalg.norm(x[0] - curve.centre))
            if (x[0] == x[-1]).all():
                space.add_circle(*circle)
            else:
                space.add_arc(*circle, *(np.sort(angles) % 360).tolist())
    drawing.saveas(path)
