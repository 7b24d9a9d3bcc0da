"""Remeshing for the moving-mesh stage: the size field for a shape whose boundary has moved, and a new mesh of it.

`cell_sizes` makes the cells small in thin members, and in concave places of high stress. `remesh` calls mmg and checks
its result. The utilization is the stress over its limit. Everything here runs on one rank; see also
docs/method/moving-mesh.md.

The design space is the original mesh, from which the shape was cut. The shape's FREE facets move in the optimization,
and its WALL facets do not. A `Labelled` mesh lists its simplices of dimension k in `rows[k]`, as rows of vertices: all
cells, and of lower dimension those that carry a key, such as FREE or WALL. `labels[k]` numbers each one's set of keys.
Dimension -2 means the facets, and -3 their sides, which are edges in 3D and vertices in 2D.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError, SolveError
from ...geometry.arrays import regular_volume
from ...geometry.cut import facing_outwards
from ...geometry.refine import EdgeSplitter
from ...geometry.simplices import faces, measures, radius_ratios, summed
from ...geometry.surfaces import Surface
from ..memory import require_memory_for_cells
from ..processes import Stopped, in_process
from .features import CREASE, creases
from .fitted import require_conforming, require_same_shape
from .labelled import FREE, SHARP, WALL, Labelled
from .mending import repaired
from .mmg import remeshed
from .shapes import with_keys

RIDGE = math.radians(50)  # an edge of the free boundary may be kept sharp if it is convex and turns by more
FLAT = 1e-4  # a cell of a lower radius ratio would block every step of the optimizer, so its mesh is refused
# The largest relative change of volume. mmg rounds the facets, which adds a few per cent to a rod of six sides.
VOLUME_ERROR = 0.03


@dataclass(frozen=True)
class Resolution:
    """How fine a mesh is. Lengths are in cells of the design space."""

    thinnest: float  # the least thickness of a member and the least gap, which the mesh can still follow
    largest: float  # the upper bound of the cell size
    smallest: float  # the lower bound of the cell size
    per_thickness: float  # a cell's size over the thickness of its member
    turn: float  # radians between neighbouring facets, where the boundary is concave and the stress at its limit
    rings: int  # the distance, in edges along the boundary, within which a high stress counts
    deviation: float  # how far remeshing may move the surface (mmg's Hausdorff distance)


RESOLUTIONS = {  # by dimension
    2: Resolution(thinnest=0.35, largest=1.0, smallest=0.15, per_thickness=0.6, turn=0.11, rings=4, deviation=0.02),
    3: Resolution(thinnest=0.5, largest=0.75, smallest=0.33, per_thickness=1.5, turn=0.25, rings=1, deviation=0.08),
}


def utilization_nearby(boundary: Surface, utilization: np.ndarray) -> np.ndarray:
    """The largest utilization within a few rings of each boundary vertex, capped at 1.

    The root of a notch may have no stress at all, between two flanks that are at the limit.
    """
    return boundary.dilated(utilization.clip(max=1), RESOLUTIONS[boundary.dim].rings)


def cell_sizes(boundary: Surface, given: np.ndarray, thickness: np.ndarray, utilization: np.ndarray) -> np.ndarray:
    """The cell size wanted at each vertex, from the design space's size there (`given`), thickness and utilization.

    A concave kink is a singularity of the stress, and its strength grows with the angle. So the angle between facets
    is kept small where the stress counts. With the concave curvature κ and the nearby utilization u,

        size = min(per_thickness · thickness, turn / (κ u²)),

    where κ u² is smoothed, and the thickness and the size are kept within the bounds of the `Resolution`.
    """
    resolution = RESOLUTIONS[boundary.dim]
    first, second = boundary.edges.T
    along = boundary.points[second] - boundary.points[first]
    # The normal curvature along an edge from a to b is (n_a − n_b)·(x_b − x_a) / |x_b − x_a|², positive if concave.
    edge_curvatures = ((boundary.vertex_normals[first] - boundary.vertex_normals[second]) * along).sum(axis=1) / (
        along**2
    ).sum(axis=1)
    concavity = np.zeros(len(given))
    for end in (first, second):
        np.maximum.at(concavity, end, edge_curvatures)
    inverse_sizes = (
        boundary.smoothed(concavity * utilization_nearby(boundary, utilization) ** 2, passes=2) / resolution.turn
    )
    by_thickness = resolution.per_thickness * np.maximum(thickness, resolution.thinnest * given)
    by_curvature = 1 / np.maximum(inverse_sizes, 1e-300)
    sizes = np.minimum(by_thickness, by_curvature)
    return sizes.clip(resolution.smallest * given, resolution.largest * given)


def remesh(part: Labelled, sizes: np.ndarray, deviation: float, sharp: np.ndarray) -> Labelled:
    """A new mesh of the same shape, with the `sizes` at the old vertices, and a surface within `deviation` of the old.

    mmg works in a child process. Raises SolveError if it fails, or if its mesh is of another shape.

    The free boundary keeps its ridges only between the vertices in the mask `sharp`. Any other kink would stay through
    all later meshes, with ever smaller cells around it.
    """
    cell_sizes = sizes[part.cells].mean(axis=1)
    cells = (measures(part.points, part.cells) / cell_sizes**part.dim).sum() / regular_volume(part.dim)
    _require_memory(cells, part.dim)
    # The time limit: a minute, and a second for every 30 squares or cubes of the median size that fill the shape.
    seconds = math.ceil(60 + part.volume / np.median(sizes) ** part.dim / 30)
    try:
        return in_process(_remesh, part, sizes, deviation, sharp, seconds=seconds)
    except Stopped as error:
        raise SolveError(f"remeshing failed: {error}") from None


def _remesh(part: Labelled, sizes: np.ndarray, deviation: float, sharp: np.ndarray) -> Labelled:
    """Remesh, repair poor cells and check the result. This runs in the child process."""
    new = remeshed(with_creases(part, sharp), sizes, deviation)
    require_same_shape(new, part, part.volume, VOLUME_ERROR)
    new = repaired(new)
    require_conforming(new)
    if radius_ratios(new.points, new.cells).min() < FLAT:
        raise RuntimeError("a cell is flat or inverted")
    return with_keys(new, lambda key: key != SHARP)


def with_creases(part: Labelled, sharp: np.ndarray) -> Labelled:
    """Label SHARP what mmg must not round: borders between labels, the walls' creases and the free ridges."""
    walls = part.keeping(-2, part.has(WALL, -2))
    free = part.keeping(-2, part.has(FREE, -2))
    # A hinge is where two free facets meet. Its angle is the turn of the normal, positive where convex.
    hinges = Surface(part.points, facing_outwards(free.rows[-2], part.first_phase().boundary_facets())).hinges
    kept = [
        creases(part.points, walls.rows[-2], walls.labels[-2], CREASE),
        # No turn exceeds 180°, so this finds only where the free boundary ends, branches or changes its label.
        creases(part.points, free.rows[-2], free.labels[-2], crease=180, flat=0),
        hinges.rows[(hinges.angles > RIDGE) & sharp[hinges.rows].all(axis=1)],
        part.rows[-3],
    ]
    part = part.marked(-3, {SHARP: np.concatenate(kept)})
    if part.dim == 2:
        return part
    corners = creases(part.points, part.rows[1], part.labels[1], math.degrees(RIDGE), flat=0)
    return part.marked(0, {SHARP: np.concatenate([corners, part.rows[0]])})


def finer(part: Labelled, share: float, sharp: np.ndarray) -> Labelled:
    """A mesh of the same shape, with every cell `share` times as large. `sharp` is passed on to `remesh`.

    mmg rounds the facets of a curved surface, and so adds no kinks that raise the stress. If it fails, as it does if
    the rounding changes the volume of a coarse mesh too much, every edge is halved instead.
    """
    edges = faces(part.cells, 2)
    lengths = summed(edges, measures(part.points, edges)[:, None], len(part.points))
    sizes = share * lengths / np.bincount(edges.ravel())
    try:
        return remesh(part, sizes, RESOLUTIONS[part.dim].deviation * float(np.median(sizes)), sharp)
    except SolveError:
        return subdivided(part)


def subdivided(part: Labelled) -> Labelled:
    """The mesh with every edge halved. Each new simplex has the keys of the one that it lies in."""
    _require_memory(2**part.dim * len(part.cells), part.dim)
    splitter = EdgeSplitter.at_midpoints(part.points, part.cells)
    for k in range(1, part.dim + 1):
        rows, parents = splitter.pieces(part.rows[k])
        part = part.with_rows(k, rows, part.labels[k][parents])
    return replace(part, points=splitter.points)


def _require_memory(cells: float, dim: int) -> None:
    """Raise SolveError if a mesh with so many cells would not fit into the memory."""
    try:
        require_memory_for_cells(cells, dim)
    except InputError as error:
        raise SolveError(f"remeshing was left out: {error}") from None
