"""Cells that fill the holes of a body-fitted mesh which are too narrow for it: pinholes, tunnels and cavities.

A pinhole doubles or trebles the stress however small it is, and the cells around it do not show that. The moving-mesh
stage therefore closes such holes:

1. The void is triangulated between the boundary's vertices (`void_cells`).
2. Its cells with a small circumradius are where no ball of a given radius fits, as in an alpha shape (Edelsbrunner and
   Mücke, 1994). A connected set of them is a throat.
3. A plug is a throat with the void cells near it. It is accepted if it closes a hole, which Euler characteristics
   tell, and if the boundary stays a manifold.

`boundary` always means the mesh's boundary facets, as rows of vertices that are oriented outwards. A wall is a facet
that may not move, such as one with a support or a load. `find(a, b)` gives the index of each simplex of a in b, or -1,
and `pieces` numbers the components of simplices that are connected through their sides.
"""

from collections.abc import Callable, Iterator
from types import ModuleType

import numpy as np

from ...errors import SolveError
from ...geometry.arrays import MeshArrays, search_tree, signed_volumes
from ...geometry.simplices import components, distinct, euler_characteristic, faces, find, neighbours, normals, pieces
from ..gmsh_process import in_gmsh_here
from ..processes import Stopped, in_process
from .carving import nonmanifold_vertices
from .labelled import WALL, Labelled

# In radii of the ball, how far a plug reaches beyond the narrow cells. The first that leaves a manifold is taken.
PLUG_SIZES = (2.0, 2.4, 1.6, 2.8, 1.3)
SECONDS = 120  # the time limit for triangulating the void


def plugs(part: Labelled, radii: np.ndarray, is_forbidden: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The cells, as rows of vertices, that close each hole through which no ball passes.

    `radii` has the ball's radius at each vertex. No cell has a facet on a wall. `is_forbidden` gives a mask of the
    points at which there may be no material, and no cell has its centre there. Raises SolveError if gmsh fails.
    """
    points = part.points
    boundary = part.boundary_facets()
    void = void_cells(points, boundary)
    on_wall = (find(faces(void, part.dim), part.of(WALL, -2)) >= 0).reshape(void.shape).any(axis=1)
    void = void[~on_wall]
    void = void[~is_forbidden(points[void].mean(axis=1))]
    accepted = void[:0]
    for throat, is_closed in _throats(points, boundary, void, radii):
        if (find(throat, accepted) >= 0).any():
            continue
        radius = radii[throat].mean()
        tree = search_tree(points[throat].mean(axis=1))
        # Each vertex's distance from the throat, in radii. It is infinite beyond the reach of the largest plug.
        distances = tree.query(points, distance_upper_bound=max(PLUG_SIZES) * radius)[0] / radius
        distances[throat] = 0
        near = void[np.isfinite(distances)[void].all(axis=1)]
        facets = boundary[np.isfinite(distances)[boundary].all(axis=1)]
        for size in PLUG_SIZES:
            plug = _pieces_around(throat, near[(distances[near] < size).all(axis=1)])
            if is_closed or _closes_hole(plug, facets):
                with_plug = distinct(np.concatenate([accepted, plug]))
                if _is_manifold(part, with_plug, np.unique(plug)):
                    accepted = with_plug
                    break
    return accepted


def _throats(
    points: np.ndarray, boundary: np.ndarray, void: np.ndarray, radii: np.ndarray
) -> Iterator[tuple[np.ndarray, bool]]:
    """Yield the cells of each narrow place of the void, and whether that has already closed to a crack.

    At a crack the boundary touches itself, as a remesher leaves it when it coarsens a pinhole away.
    """
    for vertex in nonmanifold_vertices(boundary):
        around = void[(void == vertex).any(axis=1)]
        extents = np.linalg.norm(points[around] - points[vertex], axis=2).max(axis=1)
        near = around[extents < max(PLUG_SIZES) * radii[vertex]]
        if len(near):
            yield near, True
    narrow = void[_circumradii(points, void) < radii[void].mean(axis=1)]
    clusters = pieces(narrow) if len(narrow) else np.zeros(0, dtype=int)
    for cluster in np.unique(clusters):
        yield narrow[clusters == cluster], False


def plugged(part: Labelled, cells: np.ndarray) -> Labelled:
    """The mesh with `cells` added, each in the regions of the nearest old cell. The facets' labels are unchanged."""
    nearest = search_tree(part.points[part.cells].mean(axis=1)).query(part.points[cells].mean(axis=1))[1]
    return part.with_rows(-1, np.concatenate([part.cells, cells]), np.append(part.labels[-1], part.labels[-1][nearest]))


def _pieces_around(throat: np.ndarray, near: np.ndarray) -> np.ndarray:
    """The throat's cells, and those of `near` that are connected to them through facets."""
    cells = np.concatenate([throat, near[find(near, throat) < 0]])
    labels = pieces(cells)
    return cells[np.isin(labels, labels[: len(throat)])]


def _closes_hole(plug: np.ndarray, boundary: np.ndarray) -> bool:
    """Whether a plug closes a hole, and does not merely fill a dent.

    The plug must be a topological ball, and the boundary that it covers must be connected and not a disc. Balls and
    discs have the Euler characteristic 1. A dent's boundary is a disc, a tunnel's is a tube, and a cavity's a sphere.
    """
    sides = faces(plug, boundary.shape[1])
    covered = sides[find(sides, boundary) >= 0]
    if not len(covered) or pieces(covered).max() > 0:
        return False
    return euler_characteristic(plug) == 1 and euler_characteristic(covered) != 1


def _is_manifold(part: Labelled, added: np.ndarray, vertices: np.ndarray) -> bool:
    """Whether the boundary is a single sheet around these vertices, once the cells are added."""
    cells = np.concatenate([part.cells, added])
    around = cells[np.isin(cells, vertices).any(axis=1)]
    return not np.isin(nonmanifold_vertices(MeshArrays(part.points, around).boundary_facets()), vertices).any()


def _circumradii(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Each cell's circumradius. The centre c, relative to a vertex, solves e·c = |e|²/2 for the edges e there."""
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    centres = np.linalg.pinv(edges, rcond=0) @ ((edges**2).sum(axis=2, keepdims=True) / 2)
    return np.linalg.norm(centres[:, :, 0], axis=1)


def void_cells(points: np.ndarray, boundary: np.ndarray) -> np.ndarray:
    """The cells outside a closed boundary that have all their vertices on it, in a constrained Delaunay triangulation.

    They have positive volumes.
    """
    dim = points.shape[1]
    try:
        nodes, cells = in_process(in_gmsh_here, "a design's boundary", _triangulate, points, boundary, seconds=SECONDS)
    except Stopped as error:
        raise SolveError(f"the void could not be meshed: {error}") from None
    # gmsh's nodes are matched with the mesh's vertices by position. Those that it has added are numbered after them.
    gaps, numbers = search_tree(points).query(nodes)
    is_new = gaps > 1e-9 * np.ptp(points, axis=0).max()
    numbers[is_new] = len(points) + np.arange(is_new.sum())
    all_points = np.concatenate([points, nodes[is_new]])
    cells = numbers[cells]

    # The boundary divides the box into regions. A region is void if its cells lie on the outer side of the boundary.
    sides = faces(cells, dim)
    facets = find(sides, boundary)
    pairs = neighbours(sides)[0]
    regions = components(pairs[facets[pairs[:, 0]] < 0] // (dim + 1), len(cells))
    on_boundary = np.flatnonzero(facets >= 0)
    if len(on_boundary) != 2 * len(boundary):
        raise SolveError("the void could not be meshed without changing its boundary")
    owners = on_boundary // (dim + 1)
    offsets = all_points[cells[owners]].mean(axis=1) - all_points[sides[on_boundary, 0]]
    # The height of each cell's centre above its boundary facet, along the outward normal, is summed over each region.
    heights = (offsets * normals(points, boundary)[facets[on_boundary]]).sum(axis=1)
    is_void = np.bincount(regions[owners], heights, regions.max() + 1) > 0

    cells = cells[is_void[regions] & (cells < len(points)).all(axis=1)]
    volumes = signed_volumes(points, cells)
    cells[volumes < 0, :2] = cells[volumes < 0, 1::-1]  # swapping two vertices reverses the orientation
    return cells[volumes != 0]


def _triangulate(gmsh: ModuleType, points: np.ndarray, boundary: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gmsh job: the nodes and cells of a box in which the boundary is embedded. No other nodes are asked for."""
    dim = points.shape[1]
    width = float(np.ptp(points, axis=0).max())
    padded = np.pad(points, ((0, 0), (0, 3 - dim)))
    corner = points.min(axis=0) - width
    if dim == 2:
        box = gmsh.model.occ.addRectangle(*corner, 0, 3 * width, 3 * width)
    else:
        box = gmsh.model.occ.addBox(*corner, 3 * width, 3 * width, 3 * width)
    gmsh.model.occ.synchronize()
    entity = gmsh.model.addDiscreteEntity(dim - 1)
    vertices = np.unique(boundary)
    gmsh.model.mesh.addNodes(dim - 1, entity, vertices + 1, padded[vertices].ravel())
    gmsh.model.mesh.addElementsByType(entity, dim - 1, [], boundary.ravel() + 1)  # gmsh's types 1 and 2
    gmsh.model.mesh.embed(dim - 1, [entity], dim, box)
    gmsh.option.setNumber("Mesh.MeshSizeMin", 3 * width)
    for option in ("MeshSizeExtendFromBoundary", "Optimize", "Smoothing"):
        gmsh.option.setNumber(f"Mesh.{option}", 0)
    for option in ("Algorithm", "Algorithm3D"):
        gmsh.option.setNumber(f"Mesh.{option}", 3)  # the first triangulation, without refinement
    gmsh.model.mesh.generate(dim)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    rows = np.zeros(int(tags.max()) + 1, dtype=np.int64)
    rows[tags] = np.arange(len(tags))
    cells = gmsh.model.mesh.getElements(dim)[2][0]
    return coordinates.reshape(-1, 3)[:, :dim], rows[cells].reshape(-1, dim + 1)
