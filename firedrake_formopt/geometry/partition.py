"""Partitioning a mesh among ranks by recursive coordinate bisection. `distribute.py` runs this on rank 0.

A run may divide its ranks into groups that each hold the whole mesh and solve some of the state equations. To exchange
fields, all groups need the same partition. Unlike PT-Scotch, this method gives them that.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from firedrake import PETSc

from ..algebra.batches import batches
from .arrays import MeshArrays


@dataclass(frozen=True)
class Part:
    """One rank's part of a mesh: its own cells, and as ghosts the other cells that may share a facet with them.

    `points` has the coordinates of the part's vertices, and `numbers` their global numbers, in ascending order. Each
    row of `cells` has indices into `points` in ascending order, and the rows are sorted by their first entries.
    """

    points: np.ndarray
    numbers: np.ndarray
    is_shared: np.ndarray  # whether another rank's part has the vertex too
    cells: np.ndarray
    is_own: np.ndarray  # for each cell, whether this rank owns it
    facets: dict[int, np.ndarray]  # for each tag, its boundary and interior facets whose vertices are all in this part
    regions: dict[int, np.ndarray]  # for each cell tag, indices into `cells`


def centres_of(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The centroids of the cells, with the shape (dim, cells)."""
    axes = np.ascontiguousarray(points.T)
    centres = np.empty((len(axes), len(cells)))
    for batch in batches(len(cells)):
        centres[:, batch] = sum(axes.take(corner, axis=1) for corner in cells[batch].T) / cells.shape[1]
    return centres


def bisect(centres: np.ndarray, parts: int) -> np.ndarray:
    """Assign each column of `centres` to one of `parts` equally large parts, by recursive coordinate bisection.

    Each step divides the cells across their longest extent.
    """
    owners = np.zeros(centres.shape[1], dtype=np.int32)
    if parts == 1 or not len(owners):
        return owners
    along = centres[np.ptp(centres, axis=1).argmax()]
    count = len(along) * (parts // 2) // parts
    median = np.partition(along, count)[count]
    is_lower = along < median
    ties = np.flatnonzero(along == median)
    is_lower[ties[: count - is_lower.sum()]] = True
    owners[is_lower] = bisect(centres.compress(is_lower, axis=1), parts // 2)
    owners[~is_lower] = parts // 2 + bisect(centres.compress(~is_lower, axis=1), parts - parts // 2)
    return owners


def in_rows(points: np.ndarray) -> np.ndarray:
    """A permutation of the points that keeps neighbours near each other in memory.

    The points are sorted into slabs across the longest axis, and into rows within those.
    """
    extent = np.ptp(points, axis=0)
    spacing = (extent.prod() / len(points)) ** (1 / len(extent))
    shortest, *others = (points - points.min(axis=0)).T[np.argsort(extent, kind="stable")]
    # A little less than the spacing, so that two layers of a regular grid do not fall into one slab.
    return np.lexsort([shortest, *(np.floor(axis / (0.9 * spacing)) for axis in others)])


def parts_of(mesh: MeshArrays, owners: np.ndarray, count: int) -> Iterator[Part]:
    """Yield the `Part` of each of `count` ranks in turn. `owners` has the rank of each cell."""
    order = in_rows(mesh.points)
    numbers = np.empty(len(order), dtype=PETSc.IntType)
    numbers[order] = np.arange(len(order))
    cells = numbers[mesh.cells]
    members = [_with_ghosts(cells, owners == rank, len(order)) for rank in range(count)]
    vertices = [np.flatnonzero(_has_vertex(cells[chosen], len(order))) for chosen in members]
    is_shared = np.bincount(np.concatenate(vertices)) > 1
    tagged = {tag: numbers[rows] for tag, rows in mesh.facets.items()}
    for tag, rows in mesh.inner_facets.items():
        tagged[tag] = np.concatenate([tagged.get(tag, numbers[rows[:0]]), numbers[rows]])
    for rank, (chosen, used) in enumerate(zip(members, vertices, strict=True)):
        local = np.full(len(order), -1, dtype=PETSc.IntType)
        local[used] = np.arange(len(used))
        rows = np.sort(local[cells[chosen]], axis=1)
        by_vertex = np.argsort(rows[:, 0], kind="stable")
        chosen = chosen[by_vertex]
        facets = {tag: local[sides] for tag, sides in tagged.items()}
        yield Part(
            points=mesh.points[order[used]],
            numbers=used,
            is_shared=is_shared[used],
            cells=rows[by_vertex],
            is_own=owners[chosen] == rank,
            facets={tag: sides[(sides >= 0).all(axis=1)] for tag, sides in facets.items()},
            regions={tag: np.flatnonzero(np.isin(chosen, region)) for tag, region in mesh.regions.items()},
        )


def _has_vertex(cells: np.ndarray, size: int) -> np.ndarray:
    """A mask over `size` vertices of those that belong to the `cells`."""
    marks = np.zeros(size, dtype=bool)
    marks[cells] = True
    return marks


def _with_ghosts(cells: np.ndarray, is_own: np.ndarray, size: int) -> np.ndarray:
    """The indices of a rank's own cells and its ghosts, which have at most one vertex off the own cells."""
    marks = _has_vertex(cells[is_own], size).view(np.int8)
    return np.flatnonzero(sum(marks[corner] for corner in cells.T) >= cells.shape[1] - 1)
