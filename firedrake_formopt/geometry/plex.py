"""Building a rank's part of a mesh as a PETSc DMPlex, with its edges, faces, ghosts and numbering.

In a DMPlex every cell, face, edge and vertex is a "point", and the "cone" of a point lists its sides. A ghost is a
point that another rank owns. `distribute.py` calls `mesh_of_part` with the parts from `partition.py`.

PETSc and Firedrake can derive all of this from the cells, but they use hash tables and move the mesh twice, which takes
several times as long. Here the vertices of every simplex are in rising order, on every rank. Two simplices are then
equal if their rows are, and the orientation of each side is a constant.
"""

import itertools
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake import PETSc
from mpi4py import MPI

from ..algebra.internals import mesh_from_complete_plex
from ..algebra.native import library_beside
from .arrays import row_ids, signed_volumes
from .boundaries import LABEL
from .partition import Part
from .simplices import find

Int = PETSc.IntType
CORE, OWNED, GHOST = range(3)  # PyOP2's classes. An owned point is core if none of its cells has a ghost point.


@dataclass(frozen=True)
class _Cone:
    """PETSc's order of a simplex's sides, as indices into their lexicographic order, and its orientation of each.

    An orientation is PETSc's code for the permutation between a side's own order of vertices and the order in which the
    simplex traverses it. 0 is the identity, a positive code is a rotation, and a negative one is a reflection.
    """

    sides: tuple[int, ...]
    orientations: tuple[int, ...]


# For each dimension: the cone of a simplex with its vertices in rising order, and that with the first two swapped. A
# cell takes the second if the first would make it inverted.
_CONES = {
    1: (_Cone((0, 1), (0, 0)),),
    2: (_Cone((0, 2, 1), (0, 0, -1)), _Cone((0, 1, 2), (-1, 0, -1))),
    3: (_Cone((0, 1, 2, 3), (0, -2, 0, -3)), _Cone((0, 1, 3, 2), (-3, 1, 0, -3))),
}
_CELL_TYPES = [PETSc.DM.PolytopeType.POINT, PETSc.DM.PolytopeType.SEGMENT]
_CELL_TYPES += [PETSc.DM.PolytopeType.TRIANGLE, PETSc.DM.PolytopeType.TETRAHEDRON]


def _numbered_pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A number for each pair, which is the same for equal pairs and rises with the first member."""
    first = np.ascontiguousarray(first)
    second = np.ascontiguousarray(second)
    numbers = np.empty_like(first)
    bounds = int(first.max()) + 1, int(second.max()) + 1
    library_beside(__file__).call("number_pairs", first.size, first, second, *bounds, numbers)
    return numbers


def _local_faces(dim: int, face_dim: int) -> list[tuple[int, ...]]:
    """The `face_dim`-dimensional faces of a simplex, as tuples of its local vertices in lexicographic order."""
    return list(itertools.combinations(range(dim + 1), face_dim + 1))


class Complex:
    """The simplices of every dimension k in a mesh. Those of one dimension are ordered by their lowest vertices.

    `of_cells[k]` has the numbers of each cell's k-simplices, and `vertices[k]` the vertices of each k-simplex.
    DMPlex numbers the cells first, then the vertices, the faces and the edges: `points(k)` is that range.
    """

    def __init__(self, cells: np.ndarray) -> None:
        dim = cells.shape[1] - 1
        self.dim = dim
        self.of_cells = [cells]
        self.vertices = [np.arange(cells.max() + 1, dtype=Int)[:, None]]
        for k in range(1, dim):
            faces = _local_faces(dim, k)
            # A face is one of the dimension below, and one more vertex.
            bases = [_local_faces(dim, k - 1).index(face[:-1]) for face in faces]
            tips = cells.take([face[-1] for face in faces], axis=1)
            numbers = _numbered_pairs(self.of_cells[-1].take(bases, axis=1), tips)
            self.of_cells.append(numbers)
            self.vertices.append(self._by_face(k, cells, faces))
        self.of_cells.append(np.arange(len(cells), dtype=Int)[:, None])
        self.vertices.append(cells)
        self.counts = [len(rows) for rows in self.vertices]
        self.size = sum(self.counts)
        self.plex_order = [dim, 0, *range(dim - 1, 0, -1)]

    def _by_face(self, k: int, table: np.ndarray, columns: list[tuple[int, ...]]) -> np.ndarray:
        """Turn a table with a row for each cell into one with a row for each k-simplex.

        The j-th k-simplex of a cell takes the entries `columns[j]` of that cell's row.
        """
        numbers = self.of_cells[k]
        rows = np.empty((numbers.max() + 1, len(columns[0])), dtype=Int)
        for local, chosen in enumerate(columns):
            for place, column in enumerate(chosen):
                rows[:, place][numbers[:, local]] = table[:, column]
        return rows

    def points(self, k: int) -> slice:
        """The range of the DMPlex point numbers of the k-simplices."""
        first = sum(self.counts[j] for j in self.plex_order[: self.plex_order.index(k)])
        return slice(first, first + self.counts[k])

    def sides(self, k: int) -> np.ndarray:
        """The numbers of each k-simplex's sides, in lexicographic order."""
        if k == 1:
            return self.vertices[1]
        if k == self.dim:
            return self.of_cells[k - 1]
        lower = _local_faces(self.dim, k - 1)
        columns = [tuple(map(lower.index, itertools.combinations(face, k))) for face in _local_faces(self.dim, k)]
        return self._by_face(k, self.of_cells[k - 1], columns)

    def closure(self, cells: np.ndarray) -> np.ndarray:
        """A mask of the DMPlex points that belong to one of the cells that the mask `cells` marks."""
        marks = np.zeros(self.size, dtype=bool)
        for k, numbers in enumerate(self.of_cells):
            marks[self.points(k)][numbers[cells]] = True
        return marks


def mesh_of_part(part: Part, comm: MPI.Comm) -> fd.MeshGeometry:
    """Build the distributed Firedrake mesh, of which every rank passes its own part. Collective."""
    simplices = Complex(part.cells)
    plex = _plex_of(simplices, part.points, comm)
    classes = np.full(simplices.size, CORE, dtype=np.int8)
    if comm.size > 1:
        ghosts, owners = _ghost_points(simplices, part, comm)
        plex.getPointSF().setGraph(simplices.size, ghosts, owners)
        classes = _point_classes(simplices, ghosts)
    for name, kind in (("pyop2_core", CORE), ("pyop2_owned", OWNED), ("pyop2_ghost", GHOST)):
        _set_label(plex, name, {1: np.flatnonzero(classes == kind)})
    _label_tags(plex, simplices, part)
    _label_facets(plex, simplices)
    order = _renumbering(simplices, classes)
    closures = _cell_closures(simplices, order[order < len(part.cells)])
    del simplices  # before Firedrake needs the room
    return mesh_from_complete_plex(plex, order, closures, f"bisection_{comm.size}", comm)


def _plex_of(simplices: Complex, points: np.ndarray, comm: MPI.Comm) -> PETSc.DMPlex:
    """A DMPlex with the cones, orientations, cell types and coordinates of the simplices, but no ghosts yet."""
    dim = simplices.dim
    is_swapped = signed_volumes(points, simplices.vertices[dim]) < 0
    if dim == 3:  # DMPlex takes tetrahedra inside out
        is_swapped = ~is_swapped
    sizes = np.zeros(simplices.size, dtype=Int)
    cones = []
    orientations = []
    for k in range(dim, 0, -1):
        sides = simplices.sides(k) + Int(simplices.points(k - 1).start)
        plain, *swapped = _CONES[k]
        cones.append(sides.take(plain.sides, axis=1))
        orientations.append(np.tile(np.array(plain.orientations, dtype=Int), (len(sides), 1)))
        if k == dim:
            cones[-1][is_swapped] = sides[is_swapped].take(swapped[0].sides, axis=1)
            orientations[-1][is_swapped] = swapped[0].orientations
        sizes[simplices.points(k)] = k + 1
    plex = PETSc.DMPlex().create(comm)
    plex.setDimension(dim)
    plex.setCoordinateDim(dim)
    arrays = np.concatenate(cones, axis=None), np.concatenate(orientations, axis=None)
    counts = np.array(simplices.counts, dtype=Int)
    library_beside(__file__).call("create_from_cones", plex, dim, counts, sizes, *arrays, points)
    plex.createLabel("celltype")
    for k, count in enumerate(simplices.counts):
        members = PETSc.IS().createStride(count, simplices.points(k).start, 1, comm=MPI.COMM_SELF)
        plex.getLabel("celltype").setStratumIS(_CELL_TYPES[k], members)
    return plex


def _set_label(plex: PETSc.DMPlex, name: str, strata: dict[int, np.ndarray]) -> None:
    """Create a DMPlex label. `strata` has, for each value of the label, its points in ascending order."""
    plex.createLabel(name)
    for value, points in strata.items():
        if len(points):
            plex.getLabel(name).setStratumIS(value, PETSc.IS().createGeneral(points.astype(Int), comm=MPI.COMM_SELF))


@dataclass(frozen=True)
class _Claims:
    """A rank's simplices that other ranks may have too, sent to decide who owns them.

    Each row of `vertices` has the whole mesh's vertex numbers plus 1, padded with zeros. `points` has the local
    numbers.
    """

    vertices: np.ndarray
    points: np.ndarray
    may_own: np.ndarray  # whether it belongs to one of the rank's own cells

    def __getitem__(self, chosen: np.ndarray) -> "_Claims":
        return _Claims(self.vertices[chosen], self.points[chosen], self.may_own[chosen])


def _ghost_points(simplices: Complex, part: Part, comm: MPI.Comm) -> tuple[np.ndarray, np.ndarray]:
    """The DMPlex points that other ranks own, and for each a row with its owner and its number there.

    All claims on a simplex are sent to one rank, which its lowest vertex determines. The lowest rank that has the
    simplex in one of its own cells becomes the owner. Collective.
    """
    vertices = []
    points = []
    for k in simplices.plex_order:
        rows = simplices.vertices[k]
        chosen = np.flatnonzero(part.is_shared[rows[:, 0]])
        chosen = chosen[part.is_shared[rows[chosen]].all(axis=1)]
        vertices.append(np.pad(1 + part.numbers[rows[chosen]], ((0, 0), (0, simplices.dim - k))))
        points.append(simplices.points(k).start + chosen)
    shared = np.concatenate(points)
    claims = _Claims(np.concatenate(vertices), shared, simplices.closure(part.is_own)[shared])
    routes = [np.flatnonzero(claims.vertices[:, 0] % comm.size == rank) for rank in range(comm.size)]
    received: list[_Claims] = comm.alltoall([claims[route] for route in routes])

    # Decide the claims that this rank has received, and tell each claimant the owner's rank and point.
    counts = [len(batch.points) for batch in received]
    claimants = np.repeat(np.arange(comm.size), counts)
    candidates = np.column_stack([claimants, np.concatenate([batch.points for batch in received])])
    ids = row_ids(np.concatenate([batch.vertices for batch in received]))
    eligible = np.flatnonzero(np.concatenate([batch.may_own for batch in received]))
    winners = eligible[np.unique(ids[eligible], return_index=True)[1]]  # the first claim is that of the lowest rank
    answers = comm.alltoall(np.split(candidates[winners[ids]], np.cumsum(counts)[:-1]))

    owners = np.empty((len(shared), 2), dtype=Int)
    owners[np.concatenate(routes)] = np.concatenate(answers)
    is_ghost = owners[:, 0] != comm.rank
    return shared[is_ghost].astype(Int), owners[is_ghost]


def _point_classes(simplices: Complex, ghosts: np.ndarray) -> np.ndarray:
    """PyOP2's class of each DMPlex point: `CORE`, `OWNED` or `GHOST`."""
    is_ghost = np.zeros(simplices.size, dtype=bool)
    is_ghost[ghosts] = True
    has_ghost = np.zeros(simplices.counts[-1], dtype=bool)
    for k, numbers in enumerate(simplices.of_cells):
        for column in numbers.T:
            has_ghost |= is_ghost[simplices.points(k)][column]
    classes = np.full(simplices.size, CORE, dtype=np.int8)
    classes[simplices.closure(has_ghost)] = OWNED
    classes[ghosts] = GHOST
    return classes


def _renumbering(simplices: Complex, classes: np.ndarray) -> np.ndarray:
    """The DMPlex points in the order of their DOFs: by PyOP2's class, and within that by their highest vertex.

    A loop over the cells then meets the vertices for the first time in the order of their memory, which the processor
    can prefetch. In the order of the lowest vertices, assembly on an unstructured mesh takes a sixth longer.
    """
    highest = np.concatenate([simplices.vertices[k][:, -1] for k in simplices.plex_order])
    order = np.argsort(highest, kind="stable").astype(Int)
    ordered = classes[order]
    return np.concatenate([order[ordered == kind] for kind in (CORE, OWNED, GHOST)])


def _cell_closures(simplices: Complex, cells: np.ndarray) -> np.ndarray:
    """The points of each of the `cells`, in FIAT's order: that of edges and faces is the lexicographic one reversed."""
    columns = []
    for k, numbers in enumerate(simplices.of_cells):
        points = numbers.take(cells, axis=0) + Int(simplices.points(k).start)
        columns.append(points[:, ::-1] if k else points)
    return np.hstack(columns)


def _label_tags(plex: PETSc.DMPlex, simplices: Complex, part: Part) -> None:
    """Label the part's tagged facets, with their edges and vertices, and its cell regions."""
    facets = simplices.vertices[-2]
    first = simplices.points(simplices.dim - 1).start
    tagged = np.concatenate([facets[:0], *part.facets.values()])
    ends = np.cumsum([len(rows) for rows in part.facets.values()])
    indices_by_tag = np.split(find(tagged, facets), ends[:-1])
    strata = {}
    for tag, indices in zip(part.facets, indices_by_tag, strict=False):
        strata[tag] = first + np.unique(indices[indices >= 0])
    _set_label(plex, LABEL, strata)
    plex.labelComplete(plex.getLabel(LABEL))
    _set_label(plex, "Cell Sets", part.regions)


def _label_facets(plex: PETSc.DMPlex, simplices: Complex) -> None:
    """Create Firedrake's labels of the exterior and the interior facets, each with their edges and vertices."""
    plex.createLabel("exterior_facets")
    plex.markBoundaryFaces("exterior_facets")
    facets = simplices.points(simplices.dim - 1)
    is_inner = np.zeros(simplices.size, dtype=bool)
    is_inner[facets] = True
    if plex.getStratumSize("exterior_facets", 1):
        is_inner[plex.getStratumIS("exterior_facets", 1).indices] = False
    plex.labelComplete(plex.getLabel("exterior_facets"))
    for k in range(simplices.dim - 1, 0, -1):
        is_inner[simplices.points(k - 1)][simplices.sides(k)[is_inner[simplices.points(k)]]] = True
    _set_label(plex, "interior_facets", {1: np.flatnonzero(is_inner)})
