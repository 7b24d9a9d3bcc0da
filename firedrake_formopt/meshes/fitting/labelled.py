"""A simplex mesh whose vertices, edges, facets and cells carry labels, which survive cutting and remeshing.

A key is a hashable name: one of the constants below, ("tag", number) for a boundary, or ("region", number). A simplex
can have several keys, but mmg carries only one integer on each. So a label is an integer that stands for a set of keys.

The argument `k` is a dimension, and may count from the end: -1 means the cells, -2 the facets, and -3 their sides.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...geometry.arrays import MeshArrays, row_ids, signed_volumes
from ...geometry.simplices import faces, find

WALL = "wall"  # facets of the design space: its boundary, the borders of its regions, and tagged inner facets
CUT = "cut"  # facets that the material has towards the void
FREE = "free"  # the CUT facets that are no walls, and may be smoothed
SHARP = "sharp"  # the design space's creases and corners, and the outlines of its tags
SEAM = "seam"  # walls on the sides of a periodic mesh, which stay as they are cut, so that they still match
RIM = "rim"  # where free facets meet walls
SECOND = ("phase", 2)  # the cells where φ is positive, in a mesh that has both phases


@dataclass(frozen=True)
class Labelled:
    """An immutable labelled mesh. Its methods return changed copies.

    `rows[k]` has the simplices of dimension k, with shape (count, k + 1). `labels[k]` has for each an index into
    `kinds`, the sets of keys, of which the first is empty. All cells are listed, and of the lower dimensions only the
    simplices that have a key.
    """

    points: np.ndarray
    rows: tuple[np.ndarray, ...]
    labels: tuple[np.ndarray, ...]
    kinds: tuple[frozenset[Hashable], ...] = (frozenset(),)
    periodic_ids: np.ndarray | None = None  # in a periodic design space, a number that a vertex shares with its images

    @classmethod
    def without_labels(cls, points: np.ndarray, cells: np.ndarray) -> "Labelled":
        """A mesh without any key."""
        rows = (*(np.empty((0, k), dtype=np.int64) for k in range(1, cells.shape[1])), cells.astype(np.int64))
        return cls(points, rows, tuple(np.zeros(len(simplices), dtype=np.int64) for simplices in rows))

    @property
    def dim(self) -> int:
        return len(self.rows) - 1

    @property
    def cells(self) -> np.ndarray:
        return self.rows[-1]

    @property
    def volume(self) -> float:
        return float(signed_volumes(self.points, self.cells).sum())

    def boundary_facets(self) -> np.ndarray:
        """The boundary facets, oriented outwards, as rows of vertices."""
        return MeshArrays(self.points, self.cells).boundary_facets()

    def has(self, key: Hashable, k: int) -> np.ndarray:
        """A mask of the rows of dimension k that have the key."""
        return np.array([key in kind for kind in self.kinds])[self.labels[k]]

    def of(self, key: Hashable, k: int) -> np.ndarray:
        """The simplices of dimension k that have the key, as rows of vertices."""
        return self.rows[k][self.has(key, k)]

    def with_rows(self, k: int, rows: np.ndarray, labels: np.ndarray) -> "Labelled":
        """The mesh with its simplices of dimension k and their labels replaced."""
        all_rows = list(self.rows)
        all_labels = list(self.labels)
        all_rows[k] = rows
        all_labels[k] = labels
        return replace(self, rows=tuple(all_rows), labels=tuple(all_labels))

    def marked(self, k: int, groups: Mapping[Hashable, np.ndarray]) -> "Labelled":
        """The mesh with each key of `groups` added to its simplices of dimension k.

        Cells are given by their indices. Other simplices are given as rows of vertices, and are listed if they are new.
        """
        k = k % len(self.rows)
        given = list(groups.values())
        rows = self.rows[k]
        labels = self.labels[k].copy()
        kinds = list(self.kinds)
        if k < self.dim:
            all_rows = np.concatenate([rows, *given])
            ids = row_ids(all_rows)
            old, *given = np.split(ids, np.cumsum([len(simplices) for simplices in (rows, *given)])[:-1])
            rows = all_rows[np.unique(ids, return_index=True)[1]]
            labels = np.zeros(len(rows), dtype=np.int64)
            labels[old] = self.labels[k]
        for key, members in zip(groups, given, strict=True):
            old_labels, which = np.unique(labels[members], return_inverse=True)
            new_kinds = [kinds[label] | {key} for label in old_labels]
            kinds += [kind for kind in dict.fromkeys(new_kinds) if kind not in kinds]
            labels[members] = np.array([kinds.index(kind) for kind in new_kinds], dtype=np.int64)[which]
        return replace(self.with_rows(k, rows, labels), kinds=tuple(kinds))

    def keeping(self, k: int, chosen: np.ndarray) -> "Labelled":
        """The mesh with only the `chosen` rows of dimension k."""
        return self.with_rows(k, self.rows[k][chosen], self.labels[k][chosen])

    def first_phase(self) -> "Labelled":
        """The mesh without the cells of a second phase, but with all points, so that these keep their numbers."""
        return self.keeping(-1, ~self.has(SECOND, -1))

    def pruned(self) -> "Labelled":
        """The mesh without the simplices and points that belong to no cell. The points are renumbered."""
        mesh = self
        for k in range(self.dim):
            near = self.cells[np.isin(self.cells, self.rows[k]).sum(axis=1) > k]
            mesh = mesh.keeping(k, find(self.rows[k], faces(near, k + 1)) >= 0)
        used = np.bincount(self.cells.ravel(), minlength=len(self.points)) > 0
        numbers = np.cumsum(used) - 1
        return replace(mesh, points=self.points[used], rows=tuple(numbers[rows] for rows in mesh.rows))
