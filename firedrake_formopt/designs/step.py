"""A flat part's outline as a STEP face or solid, built by gmsh's OpenCASCADE kernel.

The outline is given as a list of `Face`s. Each is a list of loops of lines, arcs and cubic B-splines, with the outer
loop first.
"""

from pathlib import Path
from types import ModuleType

import numpy as np
from scipy.interpolate import BSpline

from ..errors import InputError
from ..geometry.source import Plane
from ..meshes.gmsh_process import in_gmsh
from ..meshes.temporary import temporary_folder
from .curves import Curve, Face

# The most knot spans of a spline. OpenCASCADE integrates a longer one with too few points, and gets the area wrong.
_SPANS = 6
_LARGEST_ARC = 2.5  # radians; gmsh draws only arcs of less than π
_SHORTEST = 1e-5  # millimetres: a hundred times the distance at which CAD programs take two points for one


def write_step(faces: list[Face], path: Path, thickness: float | None, plane: Plane | None) -> None:
    """Write the faces. With a `thickness`, extrude them from z = 0, or symmetrically about `plane` if there is one."""
    faces = [[[piece for curve in loop for piece in _split_spline(curve)] for loop in face] for face in faces]
    lengths = [np.ptp(curve.points, axis=0).max() for face in faces for loop in face for curve in loop]
    typical_length = min(float(np.median(lengths)), thickness or np.inf)
    if typical_length < _SHORTEST:
        raise InputError(
            f"the part is too small for STEP, which takes its lengths for millimetres and needs {_SHORTEST:g} or more: "
            f"some are {typical_length:.2g}. Use a smaller unit of length, or export .dxf or .stl."
        )
    path.write_bytes(in_gmsh("the design's outline", _step, faces, thickness, plane))


def _split_spline(curve: Curve) -> list[Curve]:
    """Split a spline into pieces of a few spans, none of which is closed. Other curves stay as they are."""
    if curve.knots is None:
        return [curve]
    inner = curve.knots[4:-4]
    closed = (curve.points[0] == curve.points[-1]).all()
    if len(inner) < _SPANS and not closed:
        return [curve]
    spline = BSpline(curve.knots, curve.points, 3)
    middle = inner[len(inner) // 2]
    spline = spline.insert_knot(middle, 2)  # at a triple knot, the curve passes through a control point
    t = spline.t
    c = spline.c
    k = np.searchsorted(spline.t, middle)
    halves = (
        Curve(c[:k], knots=np.append(t[: k + 3], middle)),
        Curve(c[k - 1 : len(t) - 4], knots=np.append(middle, t[k:])),
    )
    return [piece for half in halves for piece in _split_spline(half)]


def _step(gmsh: ModuleType, faces: list[Face], thickness: float | None, plane: Plane | None) -> bytes:
    """Build the shape in gmsh, and return the contents of its STEP file."""
    occ = gmsh.model.occ
    surfaces = []

    def edges(curve: Curve, first: int, last: int) -> list[int]:
        x = curve.points
        if curve.knots is not None:
            knots, counts = np.unique(curve.knots, return_counts=True)
            poles = [first, *(occ.addPoint(*point, 0) for point in x[1:-1]), last]
            return [occ.addBSpline(poles, degree=3, knots=knots, multiplicities=counts)]
        if curve.centre is None:
            return [occ.addLine(first, last)]
        dx, dy = (x - curve.centre).T
        angles = np.unwrap(np.arctan2(dy, dx))
        between = np.linspace(angles[0], angles[-1], 2 + int(np.ptp(angles) / _LARGEST_ARC))[1:-1]
        offsets = np.linalg.norm(x[0] - curve.centre) * np.column_stack([np.cos(between), np.sin(between)])
        stops = [first, *(occ.addPoint(*point, 0) for point in curve.centre + offsets), last]
        centre = occ.addPoint(*curve.centre, 0)
        return [occ.addCircleArc(a, centre, b) for a, b in zip(stops, stops[1:], strict=False)]

    def wire(loop: list[Curve]) -> int:
        starts = [occ.addPoint(*curve.points[0], 0) for curve in loop]
        ends = zip(loop, starts, np.roll(starts, -1).tolist(), strict=True)
        return occ.addCurveLoop([edge for curve_and_ends in ends for edge in edges(*curve_and_ends)])

    for face in faces:
        surfaces.append((2, occ.addPlaneSurface([wire(loop) for loop in face])))
    shapes = surfaces  # as gmsh's pairs of a dimension and a tag
    if thickness:
        shapes = [shape for shape in occ.extrude(surfaces, 0, 0, thickness) if shape[0] == 3]
    if plane:
        corner = plane.placed(np.array([[0, 0, -(thickness or 0) / 2]]))[0]
        occ.affineTransform(shapes, np.column_stack([plane.frame.T, corner]).ravel().tolist())
    occ.synchronize()
    unused_points = [point for point in gmsh.model.getEntities(0) if not len(gmsh.model.getAdjacencies(*point)[0])]
    occ.remove(unused_points)
    occ.synchronize()
    with temporary_folder() as folder:
        file = Path(folder, "part.step")
        gmsh.write(str(file))
        return file.read_bytes()
