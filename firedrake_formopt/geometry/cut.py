"""Cutting a simplex mesh along the zero level of a piecewise linear function φ, on one rank.

φ is given by its values at the vertices, and the material is {φ < 0}. Each edge on which φ changes sign gets a new
vertex at the zero, and the cells are bisected at those vertices until no piece has both signs. The result is a
conforming mesh of the material (`solid_part`), or its boundary alone (`MaterialBoundary`).
"""

import itertools
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from .arrays import MeshArrays, row_ids
from .simplices import find

INTERFACE = "interface"
_CUT_MARGIN = 1e-4  # no cut comes closer to a vertex than this share of the edge, so that no cell is flat


def oriented(mesh: MeshArrays) -> MeshArrays:
    """The same mesh, with the vertices of each cell in the order that makes its volume positive."""
    cells = mesh.cells.copy()
    inverted = mesh.signed_volumes() < 0
    np.copyto(cells[:, :2], mesh.cells[:, 1::-1], where=inverted[:, None])
    return replace(mesh, cells=cells)


def solid_part(mesh: MeshArrays, phi: np.ndarray) -> MeshArrays:
    """A conforming mesh of {φ < 0}, with the tags of `mesh` and a new boundary "interface"."""
    return cut(mesh, phi, np.empty((len(phi), 0)))[0]


class Cutter:
    """Splits simplices where φ changes its `sign`. A vertex of sign 0 lies on the cut, as the new ones do.

    Every simplex bisects its cut edges in one global order, so that neighbours split their common side alike.
    A piece keeps the orientation of its simplex, which the sign of a sliver's volume could not tell.

    No new vertex is closer to an end of its edge than the fraction `nudge`. The attribute `sign` includes the new
    vertices, which are numbered after the old ones.
    """

    def __init__(self, cells: np.ndarray, phi: np.ndarray, sign: np.ndarray, nudge: float = _CUT_MARGIN) -> None:
        size = len(phi)
        self._size = size
        keys = _cut_edges(cells[np.ptp(sign[cells], axis=1) > 1], sign, size)
        self._keys = np.unique(keys[keys < size**2])
        a, b = np.divmod(self._keys, size)
        self._ends = a, b
        self._edge_fractions = (phi[a] / (phi[a] - phi[b])).clip(nudge, 1 - nudge)[:, None]
        self.sign = np.concatenate([sign, np.zeros(len(a), dtype=int)])

    def extended(self, values: np.ndarray) -> np.ndarray:
        """Append to `values`, which has a row for each old vertex, its linear interpolation at the new ones."""
        a, b = self._ends
        return np.concatenate([values, values[a] + self._edge_fractions * (values[b] - values[a])])

    def inside(self, simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split the simplices. Returns the pieces without a positive vertex, and the index of each one's parent."""
        return self._pieces(simplices, highest=0)

    def split(self, simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split the simplices. Returns the pieces on both sides, and the index of each one's parent."""
        return self._pieces(simplices, highest=1)

    def _pieces(self, simplices: np.ndarray, highest: int) -> tuple[np.ndarray, np.ndarray]:
        """Bisect until no piece has both signs, and keep the pieces whose signs are at most `highest`."""
        pairs = np.array(list(itertools.combinations(range(simplices.shape[1]), 2)))
        origin = np.arange(len(simplices))
        pieces = []
        origins = []
        sign = self.sign
        while True:
            low = sign[simplices].min(axis=1)
            high = sign[simplices].max(axis=1)
            done = (low * high >= 0) & (high <= highest)
            pieces.append(simplices[done])
            origins.append(origin[done])
            simplices = simplices[low * high < 0]
            origin = origin[low * high < 0]
            if not len(simplices):
                return np.concatenate(pieces), np.concatenate(origins)
            # Bisect the cut edge with the lowest key. In each of two copies, the new vertex replaces one of its ends.
            edges = _cut_edges(simplices, sign, self._size)
            ends = pairs[edges.argmin(axis=1)]
            middle = self._size + np.searchsorted(self._keys, edges.min(axis=1))
            simplices = np.tile(simplices, (2, 1))
            origin = np.tile(origin, 2)
            simplices[np.arange(len(simplices)), ends.T.ravel()] = np.tile(middle, 2)


def interface_name(mesh: MeshArrays) -> tuple[str, int]:
    """A name and a tag for the new interface, neither of which the mesh has yet."""
    name = INTERFACE
    while name in mesh.names:
        name += "_"
    return name, max([*mesh.facets, *mesh.inner_facets, *mesh.names.values()], default=0) + 1


def cut(mesh: MeshArrays, phi: np.ndarray, values: np.ndarray) -> tuple[MeshArrays, np.ndarray]:
    """A conforming mesh of {φ < 0} with a new boundary "interface", and `values` interpolated at its vertices.

    `values` has a row for each vertex of `mesh`, and a column for each piecewise linear function.
    """
    mesh = oriented(replace(mesh, cells=mesh.cells.astype(np.int64)))
    size = len(phi)
    cutter = Cutter(mesh.cells, phi, np.where(phi < 0, -1, 1))
    points = cutter.extended(mesh.points)
    values = cutter.extended(values)
    inside = cutter.inside
    cells, origin = inside(mesh.cells)
    part = MeshArrays(
        points=points,
        cells=cells,
        facets={tag: inside(rows.astype(np.int64))[0] for tag, rows in mesh.facets.items()},
        names=dict(mesh.names),
        regions={tag: np.flatnonzero(np.isin(origin, members)) for tag, members in mesh.regions.items()},
        inner_facets={tag: inside(rows.astype(np.int64))[0] for tag, rows in mesh.inner_facets.items()},
        region_names=mesh.region_names,
    )
    # The new vertices have the numbers from `size` on, and the interface's facets have only such vertices.
    near = MeshArrays(points, cells[(cells >= size).sum(axis=1) == mesh.dim]).boundary_facets()
    name, tag = interface_name(mesh)
    part.names[name] = tag
    part.facets[tag] = near[(near >= size).all(axis=1)]
    used = np.bincount(cells.ravel(), minlength=len(points)) > 0
    return part.renumbered(points[used], np.where(used, np.cumsum(used) - 1, -1)), values[used]


class MaterialBoundary:
    """The boundary surface of {φ < 0}, found without building the volume mesh of `solid_part`.

    Its `facets` face outwards. Their vertices are among the `points`: those of the mesh, and then those of the cut.
    """

    def __init__(self, mesh: MeshArrays, phi: np.ndarray) -> None:
        self._mesh = mesh
        sign = np.where(phi < 0, -1, 1)
        is_solid = (phi < 0).view(np.int8)
        solid_corners = sum(is_solid[corner] for corner in mesh.cells.T)
        crossed = mesh.cells[(solid_corners > 0) & (solid_corners <= mesh.dim)].astype(np.int64)
        crossed = oriented(MeshArrays(mesh.points, crossed)).cells
        self._cutter = Cutter(crossed, phi, sign)
        self.points = self.at_points(mesh.points)
        pieces = self._cutter.inside(crossed)[0]
        near = MeshArrays(self.points, pieces[(pieces >= len(phi)).sum(axis=1) == mesh.dim]).sides()
        self._on_cut = near[(near >= len(phi)).all(axis=1)]
        # A facet between a cell with material and one without has no material itself, and drops out.
        outer = oriented(MeshArrays(mesh.points, mesh.cells[solid_corners > 0])).boundary_facets()
        self.facets = np.concatenate([self._within_material(outer), self._on_cut])

    def _within_material(self, facets: np.ndarray) -> np.ndarray:
        """The pieces of some facets of the mesh that lie in the material."""
        return self._cutter.inside(facets.astype(np.int64))[0]

    def at_points(self, values: np.ndarray) -> np.ndarray:
        """Interpolate `values`, which has a row for each vertex of the mesh, at the `points`."""
        return self._cutter.extended(values)

    def lies_on_tags(self, tags: Iterable[int]) -> np.ndarray:
        """A mask of the `facets` that lie on the mesh's boundary parts with these tags."""
        tagged = [self._within_material(self._mesh.facets[tag]) for tag in tags if tag in self._mesh.facets]
        return find(self.facets, np.concatenate([self.facets[:0], *tagged])) >= 0

    def lies_on_interface(self) -> np.ndarray:
        """A mask of the `facets` on the cut, or on a body-fitted mesh's earlier interface."""
        on_interface = self.lies_on_tags(tag for name, tag in self._mesh.names.items() if name.rstrip("_") == INTERFACE)
        on_interface[len(on_interface) - len(self._on_cut) :] = True
        return on_interface


def _cut_edges(simplices: np.ndarray, sign: np.ndarray, size: int) -> np.ndarray:
    """For each edge (a, b) of each simplex, with a < b, the key a · size + b if it is cut, and else size²."""
    ends = simplices[:, list(itertools.combinations(range(simplices.shape[1]), 2))]
    return np.where(sign[ends].prod(axis=2) < 0, ends.min(axis=2) * size + ends.max(axis=2), size**2)


def outlines(part: MeshArrays) -> list[np.ndarray]:
    """The closed boundary curves of a flat part: anticlockwise around material, clockwise around holes."""
    successors: dict[int, list[int]] = {}
    for a, b in part.boundary_facets().tolist():
        successors.setdefault(a, []).append(b)
    loops = []
    for start in successors:
        while successors[start]:
            loop = [successors[start].pop()]
            while loop[-1] != start:
                loop.append(successors[loop[-1]].pop())
            loops.append(part.points[loop])
    return loops


def facing_outwards(facets: np.ndarray, skin: np.ndarray) -> np.ndarray:
    """The `facets`, where each that is among the boundary facets `skin` takes its orientation from there."""
    both = np.concatenate([facets, skin])
    ids = row_ids(both)
    last = np.zeros(len(both), dtype=int)
    np.maximum.at(last, ids, np.arange(len(both)))
    return both[last[ids[: len(facets)]]]


def lies_on(facets: np.ndarray, others: np.ndarray) -> np.ndarray:
    """A mask of the `facets` that are among `others`, whatever the order of their vertices."""
    ids = row_ids(np.concatenate([facets, others]))
    return np.isin(ids[: len(facets)], ids[len(facets) :])
