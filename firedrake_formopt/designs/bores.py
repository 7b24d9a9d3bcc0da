"""The restoring of bores and other round walls for export.

A mesh has them as polygons, while `space.source.cylinders` has the geometry's exact cylinders (in 2D, circles). The
writers of STL, SVG, DXF and STEP find the boundary facets that lie on those, and move their vertices onto them. For a
triangulation, edges are also bisected until their sagitta, the gap between chord and arc, is small.

`part` is the mesh of the material, and `space` that of the design space. A wall is a boundary facet of `space`, and
`Cylinder.arms` gives the radial vectors from the axis to some points.
"""

from dataclasses import dataclass

import numpy as np

from ..geometry.arrays import MeshArrays
from ..geometry.simplices import faces, normals, unit
from ..geometry.source import Cylinder
from ..geometry.surfaces import Surface

ON_CYLINDER_TOLERANCE = (
    1e-5  # the fraction of the radius within which a vertex of the design space counts as lying on a cylinder
)
SAGITTA = 1e-3  # the largest sagitta of an exported edge, as a fraction of the radius
# The least cosine between a facet's normal and the radial direction. Gmsh divides a circle into at least seven edges.
LEAST_RADIAL_COSINE = np.cos(np.radians(35))
SLACK = 0.25  # remeshing may move a vertex off the cylinder by this fraction more than the walls' own largest sagitta


@dataclass(frozen=True)
class Triangulation:
    """A flat mesh or a surface. `origins` has, for each triangle, the index of the one that it was split from."""

    points: np.ndarray
    triangles: np.ndarray
    origins: np.ndarray


def cylinders_under(part: MeshArrays, facets: np.ndarray, space: MeshArrays) -> np.ndarray:
    """Return for each of a part's boundary facets the index of the design space's cylinder that it lies on, or -1.

    A facet lies on a cylinder if the nearest wall does, if its vertices are hardly farther from the cylinder than the
    edges of such walls are, and if its normal is about radial.
    """
    indices = np.full(len(facets), -1)
    cylinders = space.source.cylinders
    if not cylinders:
        return indices
    walls = Surface(space.points, space.boundary_facets())
    surface = Surface(part.points, facets)
    nearest = walls.nearest(surface.centres).facets
    for k, cylinder in enumerate(cylinders):
        is_round = cylinder.contains(space.points, ON_CYLINDER_TOLERANCE)[walls.facets].all(axis=1) & _faces_along(
            cylinder, walls
        )
        if not is_round.any():
            continue
        middles = space.points[faces(walls.facets[is_round], 2)].mean(axis=1)
        sagitta = 1 - np.linalg.norm(cylinder.arms(middles), axis=1).min() / cylinder.radius
        is_near = cylinder.contains(part.points, (1 + SLACK) * sagitta + SAGITTA)[facets].all(axis=1)
        indices[is_round[nearest] & is_near & _faces_along(cylinder, surface)] = k
    return indices


def _faces_along(cylinder: Cylinder, surface: Surface) -> np.ndarray:
    """Mark the facets whose normals are about radial to the cylinder."""
    return np.abs((unit(cylinder.arms(surface.centres)) * surface.normals).sum(axis=1)) > LEAST_RADIAL_COSINE


def on_cylinders(
    points: np.ndarray, facets: np.ndarray, cylinder_of: np.ndarray, cylinders: list[Cylinder]
) -> np.ndarray:
    """Return the points, with each facet's vertices projected onto its cylinder, if `cylinder_of` is not -1."""
    points = points.copy()
    for k in np.unique(cylinder_of[cylinder_of >= 0]):
        vertices = np.unique(facets[cylinder_of == k])
        points[vertices] = cylinders[k].nearest(points[vertices])
    return points


def rounded(part: MeshArrays, space: MeshArrays) -> Triangulation:
    """Return a flat part's cells or a solid's surface, with the edges on cylinders bisected until they follow those."""
    facets = part.boundary_facets()
    cylinders = space.source.cylinders
    cylinder_of = cylinders_under(part, facets, space)
    triangles = (part.cells if part.dim == 2 else facets).astype(np.int64)
    mesh = Triangulation(
        on_cylinders(part.points, facets, cylinder_of, cylinders), triangles, np.arange(len(triangles))
    )
    for k in np.unique(cylinder_of[cylinder_of >= 0]):
        mesh = _bisected(mesh, faces(facets[cylinder_of == k], 2), cylinders[k])
    return mesh


def _bisected(mesh: Triangulation, edges: np.ndarray, cylinder: Cylinder) -> Triangulation:
    """Bisect the `edges` on a cylinder, with each new vertex on it, until no sagitta exceeds SAGITTA.

    Each triangle splits its worst edge first, so that the edges which that makes are shorter across the axis.
    """
    points = list(mesh.points)
    is_near = np.isin(mesh.triangles, edges).sum(axis=1) >= 2
    on_wall = {frozenset(edge) for edge in edges.tolist()}
    middles: dict[frozenset[int], int] = {}

    def sagitta(first: int, last: int) -> float:
        if frozenset((first, last)) not in on_wall:
            return 0.0
        return 1 - float(np.linalg.norm(cylinder.arms((points[first] + points[last]) / 2))) / cylinder.radius

    waiting = list(zip(mesh.triangles[is_near].tolist(), mesh.origins[is_near].tolist(), strict=True))
    done = []
    while waiting:
        corners, origin = waiting.pop()
        rotations = [[*corners[k:], *corners[:k]] for k in range(3)]
        a, b, c = max(rotations, key=lambda row: sagitta(row[0], row[1]))
        if sagitta(a, b) <= SAGITTA:
            done.append([*corners, origin])
            continue
        middle = middles.setdefault(frozenset((a, b)), len(points))
        if middle == len(points):
            points.append(cylinder.nearest((points[a] + points[b]) / 2))
        lies_on_wall = len(cylinder.axis) == 3 and {frozenset((a, c)), frozenset((b, c))} <= on_wall
        ends_on_wall = (a, b, c) if lies_on_wall else (a, b)
        on_wall.update(frozenset((middle, end)) for end in ends_on_wall)
        waiting += [([a, middle, c], origin), ([middle, b, c], origin)]
    new = np.array(done, dtype=np.int64).reshape(-1, 4)
    triangles = np.concatenate([mesh.triangles[~is_near], new[:, :3]])
    return Triangulation(np.array(points), triangles, np.concatenate([mesh.origins[~is_near], new[:, 3]]))


def is_folded(mesh: Triangulation, part: MeshArrays) -> bool:
    """Whether rounding has turned a triangle over, as where the wall around a bore is thinner than its sagitta."""
    before = part.cells if part.dim == 2 else part.boundary_facets()
    padding = ((0, 0), (0, 3 - part.dim))
    old = normals(np.pad(part.points, padding), before)[mesh.origins]
    new = normals(np.pad(mesh.points, padding), mesh.triangles)
    return bool(((old * new).sum(axis=1) < 0).any())
