"""Cut a mesh along the zero level of a piecewise linear function."""

import itertools
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from .arrays import MeshArrays, row_ids
from .simplices import find

INTERFACE = "interface"
_NUDGE = 1e-4  # no cut comes closer to a vertex than this share of the edge, so that no cell is flat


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
    """

    def __init__(self, cells: np.ndarray, phi: np.ndarray, sign: np.ndarray, nudge: float = _NUDGE) -> None:
        self._size = size = len(phi)
        keys = _cut_edges(cells[np.ptp(sign[cells], axis=1) > 1], sign, size)
        self._keys = np.unique(keys[keys < size**2])
        self._ends = a, b = np.divmod(self._keys, size)
        self._shares = (phi[a] / (phi[a] - phi[b])).clip(nudge, 1 - nudge)[:, None]
        self.sign = np.concatenate([sign, np.zeros(len(a), dtype=int)])

    def extended(self, values: np.ndarray) -> np.ndarray:
        """Rows at the old vertices, followed by those at the new ones."""
        a, b = self._ends
        return np.concatenate([values, values[a] + self._shares * (values[b] - values[a])])

    def inside(self, simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pieces without a positive vertex, and the simplex that each came from."""
        return self._pieces(simplices, highest=0)

    def split(self, simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pieces on both sides, and the simplex that each came from."""
        return self._pieces(simplices, highest=1)

    def _pieces(self, simplices: np.ndarray, highest: int) -> tuple[np.ndarray, np.ndarray]:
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
            edges = _cut_edges(simplices, sign, self._size)
            ends = pairs[edges.argmin(axis=1)]
            middle = self._size + np.searchsorted(self._keys, edges.min(axis=1))
            simplices = np.tile(simplices, (2, 1))
            origin = np.tile(origin, 2)
            simplices[np.arange(len(simplices)), ends.T.ravel()] = np.tile(middle, 2)


def interface_name(mesh: MeshArrays) -> tuple[str, int]:
    """A name and a tag that the mesh does not have yet."""
    name = next(n for n in (INTERFACE + "_" * k for k in itertools.count()) if n not in mesh.names)
    return name, max([*mesh.facets, *mesh.inner_facets, *mesh.names.values()], default=0) + 1


def cut(mesh: MeshArrays, phi: np.ndarray, values: np.ndarray) -> tuple[MeshArrays, np.ndarray]:
    """`solid_part`, and at its vertices the piecewise linear functions that are the columns of `values`."""
    mesh = oriented(replace(mesh, cells=mesh.cells.astype(np.int64)))
    size = len(phi)
    cutter = Cutter(mesh.cells, phi, np.where(phi < 0, -1, 1))
    points = cutter.extended(mesh.points)
    values = cutter.extended(values)
    inside = cutter.inside
    cells, origin = inside(mesh.cells)
    part = MeshArrays(
        points,
        cells,
        {tag: inside(rows.astype(np.int64))[0] for tag, rows in mesh.facets.items()},
        dict(mesh.names),
        {tag: np.flatnonzero(np.isin(origin, c)) for tag, c in mesh.regions.items()},
        {tag: inside(rows.astype(np.int64))[0] for tag, rows in mesh.inner_facets.items()},
        mesh.region_names,
    )
    near = MeshArrays(points, cells[(cells >= size).sum(axis=1) == mesh.dim]).skin()
    name, tag = interface_name(mesh)
    part.names[name] = tag
    part.facets[tag] = near[(near >= size).all(axis=1)]
    used = np.bincount(cells.ravel(), minlength=len(points)) > 0
    return part.renumbered(points[used], np.where(used, np.cumsum(used) - 1, -1)), values[used]


class MaterialBoundary:
    """The skin of `solid_part`, found without cutting the cells that are all material.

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
        outer = oriented(MeshArrays(mesh.points, mesh.cells[solid_corners > 0])).skin()
        self.facets = np.concatenate([self._within_material(outer), self._on_cut])

    def _within_material(self, facets: np.ndarray) -> np.ndarray:
        return self._cutter.inside(facets.astype(np.int64))[0]

    def at_points(self, values: np.ndarray) -> np.ndarray:
        """From rows at the mesh's vertices."""
        return self._cutter.extended(values)

    def lies_on_tags(self, tags: Iterable[int]) -> np.ndarray:
        """Which facets are on the mesh's boundary parts with these tags."""
        tagged = [self._within_material(self._mesh.facets[tag]) for tag in tags if tag in self._mesh.facets]
        return find(self.facets, np.concatenate([self.facets[:0], *tagged])) >= 0

    def lies_on_interface(self) -> np.ndarray:
        """Which facets are on the cut, or on the interface of a mesh that was fitted to an earlier one."""
        found = self.lies_on_tags(tag for name, tag in self._mesh.names.items() if name.rstrip("_") == INTERFACE)
        found[len(found) - len(self._on_cut) :] = True
        return found


def _cut_edges(simplices: np.ndarray, sign: np.ndarray, size: int) -> np.ndarray:
    """A key for each edge of each simplex; size² for the edges that are not cut."""
    ends = simplices[:, list(itertools.combinations(range(simplices.shape[1]), 2))]
    return np.where(sign[ends].prod(axis=2) < 0, ends.min(axis=2) * size + ends.max(axis=2), size**2)


def outlines(part: MeshArrays) -> list[np.ndarray]:
    """The closed boundary curves of a flat part: anticlockwise around material, clockwise around holes."""
    following: dict[int, list[int]] = {}
    for a, b in part.skin().tolist():
        following.setdefault(a, []).append(b)
    loops = []
    for start in following:
        while following[start]:
            loop = [following[start].pop()]
            while loop[-1] != start:
                loop.append(following[loop[-1]].pop())
            loops.append(part.points[loop])
    return loops


def facing_outwards(facets: np.ndarray, skin: np.ndarray) -> np.ndarray:
    """The same facets, those among `skin` with their vertices in its order."""
    both = np.concatenate([facets, skin])
    ids = row_ids(both)
    last = np.zeros(len(both), dtype=int)
    np.maximum.at(last, ids, np.arange(len(both)))
    return both[last[ids[: len(facets)]]]


def lies_on(facets: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which of `facets` are among `others`."""
    ids = row_ids(np.concatenate([facets, others]))
    return np.isin(ids[: len(facets)], ids[len(facets) :])
