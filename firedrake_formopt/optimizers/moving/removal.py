"""Changes of topology on a moving mesh: proposals to cut out material that the boundary's motion cannot remove.

- Members that have thinned to the mesh's resolution are found by a morphological opening.
- Idle cores, which are deep and carry little stress, get a ball-shaped hole.
- Tips that have curled into themselves are found as overlapping cells.

A removal is a level set on the mesh's vertices, positive in what would go. `MovingMeshStage` cuts it out and decides
whether to keep the result. `utilization` is a sampled field, such as the stress, over its limit at each vertex.

`part` is the labelled mesh. `part.of(WALL, -2)` gives its facets on the walls, which are the boundary of the design
space and the borders of its regions. `part.rows[:-2]` are its labelled vertices and, in 3D, edges. The `Envelope` has
the regions that must stay solid, the manufacturing rules, and the cell size in which lengths are given.
"""

from dataclasses import dataclass

import numpy as np

from ...geometry.arrays import search_tree
from ...geometry.simplices import components, faces, overlapping, unit
from ...meshes.fitting.labelled import WALL, Labelled
from ...meshes.fitting.remeshing import RESOLUTIONS
from ..controls.boundary import Boundary
from ..controls.envelope import Envelope

OPENING_DIAMETER = 1.3  # the diameter of the opening's balls, over the least thickness that the mesh resolves
# A ball fits if its centre is this fraction of its radius below the surface, since a facet cuts a little into a ball
# that touches its vertex.
FITS = 0.9
CORNER = 1.8  # radii from a ball's centre, within which material stays; the corner of a cube is at √3
MEMBER = 2.7  # radii from every ball's centre, that a piece must reach to be a member and not the tip of a wedge
UNLOADED = 0.1  # the utilization below which material carries no load
IDLE = 0.27  # the utilization below which material may go; a round hole raises a stress three or four times
CORE_DEPTH = 4.0  # cells below the boundary, from which a hole of half that radius is tried

AROUND_OVERLAP = 1.5  # the radius of the ball that is removed around an overlapping cell, over the cell's own


@dataclass(frozen=True)
class Removal:
    """A proposal to remove material. `values` at the mesh's vertices are positive in what would go.

    `usage` is the typical utilization of that material. If the removal is rejected, its `points` are protected from
    later proposals.
    """

    values: np.ndarray
    points: np.ndarray
    usage: float


def candidates(
    boundary: Boundary, envelope: Envelope, utilization: np.ndarray | None, refused_removals: np.ndarray
) -> list[Removal]:
    """Return the possible removals, with the least used first, and only the idle ones if there are any.

    None is at one of the points `refused_removals`, where an earlier trial failed.
    """
    part = boundary.part
    sizes = envelope.cell_size(part.points)
    kept = envelope.is_solid(part.points)
    for rows in (part.of(WALL, -2), *part.rows[:-2]):
        kept[rows] = True
    protected = np.concatenate([part.points[kept], refused_removals])
    radii = OPENING_DIAMETER * RESOLUTIONS[part.dim].thinnest / 2 * sizes
    usage = np.zeros(len(sizes)) if utilization is None else utilization
    proposals = _thin_members(boundary, radii, protected, usage)
    # A single hole would break a rule, and a shape without a design space is to get no new holes.
    if utilization is not None and envelope.bounded and not envelope.rules:
        proposals += _cores(boundary, np.maximum(CORE_DEPTH * sizes, 2 * envelope.thinnest), protected, utilization)
    idle = [removal for removal in proposals if removal.usage < IDLE]
    return sorted(idle or proposals, key=lambda removal: removal.usage)


def repeated(removals: list[Removal], boundary: Boundary, envelope: Envelope) -> np.ndarray:
    """Return a level set that is positive in all these removals, and in their images under the symmetry rules."""
    points = boundary.part.points
    union = np.max([removal.values for removal in removals], axis=0)
    values = union
    tree = search_tree(points)
    for rule in envelope.rules:
        for images in rule.images(points):
            gaps, nearest = tree.query(images)
            values = np.where(gaps < envelope.cell_size(points), np.maximum(values, union[nearest]), values)
    walls = boundary.part.of(WALL, -2)
    values[walls] = union[walls]
    return values


def overlaps(part: Labelled, envelope: Envelope) -> np.ndarray | None:
    """Return a level set that is positive around the cells which overlap others, but on no wall and in no `solid`.

    None if there are no such cells.
    """
    cells = part.cells[overlapping(part.points, part.cells)]
    if not len(cells):
        return None
    centres = part.points[cells].mean(axis=1)
    radii = AROUND_OVERLAP * np.linalg.norm(part.points[cells] - centres[:, None], axis=2).max(axis=1)
    distances, nearest = search_tree(centres).query(part.points)
    values = radii[nearest] - distances
    kept = envelope.is_solid(part.points)
    kept[part.of(WALL, -2)] = True
    return np.where(kept, -np.abs(values), values)


def _clusters(boundary: Boundary, chosen: np.ndarray) -> list[np.ndarray]:
    """Return the vertices of each connected component of the `chosen` ones."""
    cells = boundary.part.cells
    edges = faces(cells[chosen[cells].sum(axis=1) > 1], 2)
    labels = components(edges[chosen[edges].all(axis=1)], len(chosen))
    return [np.flatnonzero(labels == label) for label in np.unique(labels[chosen])]


def _ball_centres(boundary: Boundary, radii: np.ndarray) -> np.ndarray:
    """Return the centres of balls that fit into the material; one is tried near each vertex.

    A vertex that is less than a radius deep is moved along the inward normal to that depth. The surface's distances
    are signed, and negative inside.
    """
    surface = boundary.surface
    points = boundary.part.points
    projections = surface.nearest(points)
    outwards = unit(
        np.einsum("nk,nki->ni", projections.weights, surface.vertex_normals[surface.facets[projections.facets]])
    )
    centres = points - (radii + projections.distances).clip(0)[:, None] * outwards
    return centres[-surface.nearest(centres).distances > FITS * radii]


def _thin_members(boundary: Boundary, radii: np.ndarray, protected: np.ndarray, usage: np.ndarray) -> list[Removal]:
    """Propose each piece that a morphological opening with balls of these radii takes away.

    Such a piece is a connected set of vertices that are more than CORNER radii from every ball that fits and from every
    `protected` point. Its level set is the distance in radii less CORNER, made negative outside the piece.
    """
    points = boundary.part.points
    staying = np.concatenate([_ball_centres(boundary, radii), protected])
    in_material = np.isin(np.arange(len(points)), boundary.part.first_phase().cells)
    is_loaded = usage > UNLOADED
    proposals = []
    # An unloaded wire may hang on a thin member that is needed, so it is also tried on its own.
    for sources in (staying, np.concatenate([staying, points[is_loaded]])):
        distance_in_radii = (search_tree(sources).query(points)[0] / radii).clip(max=2 * MEMBER)
        for cluster in _clusters(boundary, in_material & (distance_in_radii > CORNER)):
            loaded = cluster[is_loaded[cluster]]
            if distance_in_radii[cluster].max() > MEMBER and (len(loaded) or sources is not staying):
                values = -np.abs(distance_in_radii - CORNER)
                values[cluster] *= -1
                needed = loaded if len(loaded) else cluster
                proposals.append(Removal(values, points[needed], float(np.median(usage[needed]))))
    return proposals


def _cores(
    boundary: Boundary, least_depths: np.ndarray, protected: np.ndarray, utilization: np.ndarray
) -> list[Removal]:
    """Propose a ball in each deep, idle region. The motion of its boundary later finds the hole's shape."""
    points = boundary.part.points
    on_surface = points[np.unique(boundary.surface.facets)]
    depths = search_tree(np.concatenate([on_surface, protected])).query(points)[0]
    proposals = []
    for cluster in _clusters(boundary, (depths > least_depths) & (utilization < IDLE)):
        centre = cluster[(depths * (IDLE - utilization))[cluster].argmax()]
        values = 1 - np.linalg.norm(points - points[centre], axis=1) / (depths[centre] / 2)
        proposals.append(Removal(values, points[values > 0], float(utilization[centre])))
    return proposals
