"""The outline of a flat part as lines, arcs and cubic splines, and the files of CAD programs that hold those."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.interpolate import make_interp_spline

from ..geometry.arrays import MeshArrays
from ..geometry.simplices import components, find, normals, unit
from ..meshes.fitting.features import creases
from .bores import cylinders_under, on_cylinders

_TOLERANCE = 0.01  # of an edge's length, by which a spline may miss a vertex
_FINISHED_TOLERANCE = 0.002
_ROUND = 0.03  # and by which an arc may
_CORNER = 40  # degrees


@dataclass(frozen=True)
class Curve:
    """A line has two `points`, an arc its `centre` and points along it, and a spline control points and `knots`."""

    points: np.ndarray
    centre: np.ndarray | None = None
    knots: np.ndarray | None = None


Face = list[list[Curve]]  # the outer loop, anticlockwise, and then the holes


def faces_of(part: MeshArrays, space: MeshArrays, interface: np.ndarray, finished: bool = False) -> list[Face]:
    """One for each piece. `interface` has the free edges. Those on the circles of the design `space` become its arcs.

    A `finished` design's stress depends on each of its vertices, so its splines keep closer to them. They also run on
    through its straight stretches, since every joint between two curves is a small kink.
    """
    tolerance = _FINISHED_TOLERANCE if finished else _TOLERANCE
    skin = part.skin()
    circles = space.source.cylinders
    circle_of = cylinders_under(part, skin, space)
    x = on_cylinders(part.points, skin, circle_of, circles)
    free = (find(skin, interface) >= 0) & (circle_of < 0)
    corners = np.zeros(len(x), dtype=bool)
    corners[creases(x, skin[~free & (circle_of < 0)], np.zeros(len(skin)), _CORNER)] = True
    corners[creases(x, skin[free], np.zeros(len(skin)), _CORNER, flat=0 if finished else 1e-8)] = True
    leaving = np.full(len(x), -1)
    piece = components(part.sides(), len(x))
    leaving[skin[:, 0]] = np.arange(len(skin))
    corners[skin[circle_of != circle_of[leaving[skin[:, 1]]], 1]] = True
    found: dict[int, list[tuple[float, list[Curve]]]] = {}
    for start in skin[np.argsort(~corners[skin[:, 0]], kind="stable"), 0]:
        edges = []
        vertex = start
        while leaving[vertex] >= 0:
            edges.append(edge := leaving[vertex])
            leaving[vertex] = -1
            vertex = skin[edge, 1]
        if edges:
            area = ((x[skin[edges, 0]] - x[start]) * normals(x, skin[edges])).sum()
            runs = np.split(edges, np.flatnonzero(corners[skin[edges, 0]])[1:])
            loop = []
            for run in runs:
                points = x[np.append(skin[run, 0], skin[run[-1], 1])]
                if circle_of[run[0]] >= 0:
                    loop.append(Curve(points, circles[circle_of[run[0]]].centre))
                else:
                    loop.append(_curve(points, free[run[0]], not corners[start], tolerance))
            found.setdefault(piece[start], []).append((area, loop))
    return [[loop for _, loop in sorted(loops, key=lambda each: -each[0])] for loops in found.values()]


def _curve(x: np.ndarray, free: bool, closed: bool, tolerance: float) -> Curve:
    lengths = np.linalg.norm(np.diff(x, axis=0), axis=1)
    dx, dy = x[-1] - x[0]
    if (dx or dy) and np.abs((x - x[0]) @ unit(np.array([dy, -dx]))).max() < 1e-3 * lengths.mean():
        return Curve(x[[0, -1]])
    if not free and (centre := _centre(x, _ROUND * lengths.mean())) is not None:
        return Curve(x, centre)
    return _spline(x, lengths, free, closed, tolerance)


def _centre(x: np.ndarray, tolerance: float) -> np.ndarray | None:
    """Of the circle through the ends that the points lie on, if they do."""
    arms = x[1:] - x[0]
    centre = np.linalg.lstsq(2 * arms, (arms**2).sum(axis=1), rcond=None)[0]
    centre -= unit(arms[-1]) * (unit(arms[-1]) @ (centre - arms[-1] / 2))
    return x[0] + centre if np.ptp(np.linalg.norm(x - x[0] - centre, axis=1)) < tolerance else None


def _spline(x: np.ndarray, lengths: np.ndarray, free: bool, closed: bool, tolerance: float) -> Curve:
    """Through as few of the vertices as keep it near all."""
    s = np.append(0, np.cumsum(lengths)) / lengths.sum()
    x = x.copy()
    if free:  # a curve through the vertices would bulge beyond the edges, and change the area
        turns = unit(np.diff(x, axis=0))
        a = lengths[:, None]
        b = np.roll(lengths, 1)[:, None]
        turns = turns - np.roll(turns, 1, axis=0)
        x[1 - closed : -1] += (turns * (a**3 + b**3) / (6 * (a + b) ** 2))[1 - closed :]
        x[-1] = x[0] if closed else x[-1]
    allowed = tolerance * np.interp(s, (s[1:] + s[:-1]) / 2, lengths)
    chosen = np.unique(np.linspace(0, len(x) - 1, 5).round().astype(int))
    while True:
        ends = None
        if closed:
            ends = ([(1, make_interp_spline(s[chosen], x[chosen], bc_type="periodic")(0, 1))],) * 2
        spline = make_interp_spline(s[chosen], x[chosen], bc_type=ends or ("natural" if len(chosen) < 4 else None))
        missed = np.flatnonzero(np.linalg.norm(spline(s) - x, axis=1) > allowed)
        if not len(missed):
            return Curve(np.concatenate([x[:1], spline.c[1:-1], x[-1:]]), knots=spline.t)
        spans = np.searchsorted(chosen, missed)
        chosen = np.union1d(chosen, (chosen[spans - 1] + chosen[spans]) // 2)


def write_dxf(faces: list[Face], path: Path) -> None:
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
            turned = np.degrees(np.unwrap(np.arctan2(*(x - curve.centre).T[::-1])))[[0, -1]]
            circle = curve.centre.tolist(), float(np.linalg.norm(x[0] - curve.centre))
            if (x[0] == x[-1]).all():
                space.add_circle(*circle)
            else:
                space.add_arc(*circle, *(np.sort(turned) % 360).tolist())
    drawing.saveas(path)
