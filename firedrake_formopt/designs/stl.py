"""A design's surface as binary STL, from its body-fitted mesh, with bores and other round walls restored."""

import warnings
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..geometry.arrays import MeshArrays
from ..geometry.extrusion import extruded_surface
from ..geometry.simplices import unpinched
from .atomic import SIGNATURE
from .bores import Triangulation, is_folded, rounded

VOLUME_ERROR = 0.01  # the share by which rounding to single precision may change the volume


def write_stl(part: MeshArrays, space: MeshArrays, path: Path, thickness: np.ndarray) -> None:
    """Write the surface of the mesh `part`, whose round walls are those of the design `space`.

    A flat part is extruded by the `thickness` of each cell: from z = 0, or to both sides of a plane of its own.
    """
    part = part if part.dim == 2 else unpinched(part.points, part.cells)
    mesh = rounded(part, space)
    if is_folded(mesh, part):
        warnings.warn("a wall is too thin beside a round face, so the STL has the mesh's polygons", stacklevel=4)
        triangles = part.cells if part.dim == 2 else part.boundary_facets()
        mesh = Triangulation(part.points, triangles, np.arange(len(triangles)))
    if part.dim == 3:
        _write(mesh.points, mesh.triangles, path)
        return
    points, triangles = extruded_surface(mesh.points, mesh.triangles, thickness[mesh.origins])
    plane = space.source.plane
    if plane:
        points = plane.placed(points)
    elif not np.ptp(thickness):
        points[:, 2] += thickness[0] / 2
    _write(points, triangles, path)


def _write(exact: np.ndarray, triangles: np.ndarray, path: Path) -> None:
    """Write a closed triangle surface with the points `exact`, unless rounding would change its volume.

    STL has single precision, which merges the corners of slivers, and far from the origin more than those.
    """
    points, same = np.unique(exact.astype(np.float32), axis=0, return_inverse=True)
    merged = same.ravel()[triangles]
    kept = (merged != np.roll(merged, 1, axis=1)).all(axis=1)  # dropping what collapses keeps the surface closed
    corners = points[merged[kept]].astype(float)
    # Six times the enclosed volume, before and after rounding.
    volume = np.linalg.det(exact[triangles] - exact[0]).sum()
    stored = np.linalg.det(corners - exact[0]).sum()
    if not abs(stored - volume) <= VOLUME_ERROR * volume:
        raise InputError(
            f"the part lies too far from the origin for the single precision of STL, which would change its volume by "
            f"{abs(stored / volume - 1):.0%}. Export .msh, or move the mesh nearer to the origin."
        )
    normals = _normals(corners)
    flat = ~normals.any(axis=1)  # rounded onto a line, and still needed to close the surface
    normals[flat] = _normals(exact[triangles[kept][flat]])
    normals[~normals.any(axis=1)] = (0, 0, 1)
    facets = np.zeros(len(corners), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attributes", "<u2")])
    facets["normal"] = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    facets["corners"] = corners
    path.write_bytes(SIGNATURE.encode().ljust(80) + len(facets).to_bytes(4, "little") + facets.tobytes())


def _normals(corners: np.ndarray) -> np.ndarray:
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
