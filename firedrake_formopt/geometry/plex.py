"""A rank's part of a mesh as a DMPlex, with its edges, faces, ghosts and numbering.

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
CORE, OWNED, GHOST = range(3)  # PyOP2's classes. An owned point is core if none of its cells has a ghost.


@dataclass(frozen=True)
class _Cone:
    """PETSc's order of a simplex's sides, as indices into their lexicographic order, and its orientation of each."""

    sides: tuple[int, ...]
    orientations: tuple[int, ...]


# For each dimension: the cone of the vertices as they are, and that with the first two swapped.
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
    return list(itertools.combinations(range(dim + 1), face_dim + 1))


class Complex:
    """The simplices of all dimensions k in a mesh. Each kind is in the order of its lowest vertices.

    `of_cells[k]` has the numbers of each cell's k-simplices, and `vertices[k]` the vertices of each k-simplex.
    DMPlex numbers the cells first, then the vertices, the faces and the edges: `points(k)` is that range.
    """

    def __init__(self, cells: np.ndarray) -> None:
        self.dim = dim = cells.shape[1] - 1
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
        """A row for each k-simplex, from a table by cells, of which each local simplex takes its own `columns`."""
        numbers = self.of_cells[k]
        rows = np.empty((numbers.max() + 1, len(columns[0])), dtype=Int)
        for local, chosen in enumerate(columns):
            for place, column in enumerate(chosen):
                rows[:, place][numbers[:, local]] = table[:, column]
        return rows

    def points(self, k: int) -> slice:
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
        """Whether each DMPlex point belongs to one of the cells that are marked."""
        marks = np.zeros(self.size, dtype=bool)
        for k, numbers in enumerate(self.of_cells):
            marks[self.points(k)][numbers[cells]] = True
        return marks


def mesh_of_part(part: Part, comm: MPI.Comm) -> fd.MeshGeometry:
    """The distributed mesh, of which every rank gives its part."""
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
    """The points of each stratum are in rising order."""
    plex.createLabel(name)
    for value, points in strata.items():
        if len(points):
            plex.getLabel(name).setStratumIS(value, PETSc.IS().createGeneral(points.astype(Int), comm=MPI.COMM_SELF))


@dataclass(frozen=True)
class _Claims:
    """Simplices that may lie on several ranks. Rows of `vertices` have the whole mesh's numbers, padded with zeros."""

    vertices: np.ndarray
    points: np.ndarray
    may_own: np.ndarray  # whether it belongs to one of the rank's own cells

    def __getitem__(self, chosen: np.ndarray) -> "_Claims":
        return _Claims(self.vertices[chosen], self.points[chosen], self.may_own[chosen])


def _ghost_points(simplices: Complex, part: Part, comm: MPI.Comm) -> tuple[np.ndarray, np.ndarray]:
    """The points that other ranks own, and for each its owner's rank and its number there.

    The claims on a simplex meet on a rank that its vertices name. The lowest rank that may own it gets it.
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

    counts = [len(each.points) for each in received]
    claimants = np.repeat(np.arange(comm.size), counts)
    candidates = np.column_stack([claimants, np.concatenate([each.points for each in received])])
    ids = row_ids(np.concatenate([each.vertices for each in received]))
    eligible = np.flatnonzero(np.concatenate([each.may_own for each in received]))
    winners = eligible[np.unique(ids[eligible], return_index=True)[1]]
    answers = comm.alltoall(np.split(candidates[winners[ids]], np.cumsum(counts)[:-1]))

    owners = np.empty((len(shared), 2), dtype=Int)
    owners[np.concatenate(routes)] = np.concatenate(answers)
    is_ghost = owners[:, 0] != comm.rank
    return shared[is_ghost].astype(Int), owners[is_ghost]


def _point_classes(simplices: Complex, ghosts: np.ndarray) -> np.ndarray:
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
    """The points in the order of their unknowns: by class, and within that each beside its lowest vertex."""
    lowest = np.concatenate([simplices.vertices[k][:, 0] for k in simplices.plex_order])
    order = np.argsort(lowest, kind="stable").astype(Int)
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
    facets = simplices.vertices[-2]
    first = simplices.points(simplices.dim - 1).start
    tagged = np.concatenate([facets[:0], *part.facets.values()])
    ends = np.cumsum([len(rows) for rows in part.facets.values()])
    found = np.split(find(tagged, facets), ends[:-1])
    _set_label(plex, LABEL, {tag: first + np.unique(k[k >= 0]) for tag, k in zip(part.facets, found, strict=False)})
    plex.labelComplete(plex.getLabel(LABEL))
    _set_label(plex, "Cell Sets", part.regions)


def _label_facets(plex: PETSc.DMPlex, simplices: Complex) -> None:
    """Firedrake's labels of the outer and the inner facets, each with their edges and vertices."""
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
