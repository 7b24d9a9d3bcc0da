"""A mesh whose vertices, edges, facets and cells carry labels, which cutting and remeshing hand on."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...geometry.arrays import MeshArrays, row_ids, signed_volumes
from ...geometry.simplices import faces, find

WALL = "wall"  # facets of the design space: its boundary, the borders of its regions, and tagged inner facets
CUT = "cut"  # facets that the material has towards the void
FREE = "free"  # those of them that are no wall, and may be smoothed
SHARP = "sharp"  # the design space's creases and corners, and the outlines of its tags
SEAM = "seam"  # walls on the sides of a periodic mesh, which stay as they are cut, so that they still match
RIM = "rim"  # where free facets meet walls
SECOND = ("phase", 2)  # the cells where φ is positive, in a mesh that has both phases


@dataclass(frozen=True)
class Labelled:
    """`rows[k]` has simplices of dimension k, and `labels[k]` for each an index into `kinds`, the sets of keys.

    All cells are listed, and of the lower dimensions only the simplices that have a key.
    """

    points: np.ndarray
    rows: tuple[np.ndarray, ...]
    labels: tuple[np.ndarray, ...]
    kinds: tuple[frozenset[Hashable], ...] = (frozenset(),)
    twins: np.ndarray | None = None  # in a periodic design space, a number that a vertex shares with its images

    @classmethod
    def bare(cls, points: np.ndarray, cells: np.ndarray) -> "Labelled":
        rows = (*(np.empty((0, k), dtype=np.int64) for k in range(1, cells.shape[1])), cells.astype(np.int64))
        return cls(points, rows, tuple(np.zeros(len(each), dtype=np.int64) for each in rows))

    @property
    def dim(self) -> int:
        return len(self.rows) - 1

    @property
    def cells(self) -> np.ndarray:
        return self.rows[-1]

    @property
    def volume(self) -> float:
        return float(signed_volumes(self.points, self.cells).sum())

    def skin(self) -> np.ndarray:
        return MeshArrays(self.points, self.cells).skin()

    def has(self, key: Hashable, k: int) -> np.ndarray:
        return np.array([key in kind for kind in self.kinds])[self.labels[k]]

    def of(self, key: Hashable, k: int) -> np.ndarray:
        return self.rows[k][self.has(key, k)]

    def with_rows(self, k: int, rows: np.ndarray, labels: np.ndarray) -> "Labelled":
        all_rows = list(self.rows)
        all_labels = list(self.labels)
        all_rows[k] = rows
        all_labels[k] = labels
        return replace(self, rows=tuple(all_rows), labels=tuple(all_labels))

    def marked(self, k: int, groups: Mapping[Hashable, np.ndarray]) -> "Labelled":
        """With each key added to its simplices of dimension k. Cells are given by their indices."""
        k = k % len(self.rows)
        given = list(groups.values())
        rows = self.rows[k]
        labels = self.labels[k].copy()
        kinds = list(self.kinds)
        if k < self.dim:
            every = np.concatenate([rows, *given])
            ids = row_ids(every)
            old, *given = np.split(ids, np.cumsum([len(each) for each in (rows, *given)])[:-1])
            rows = every[np.unique(ids, return_index=True)[1]]
            labels = np.zeros(len(rows), dtype=np.int64)
            labels[old] = self.labels[k]
        for key, members in zip(groups, given, strict=True):
            before, which = np.unique(labels[members], return_inverse=True)
            wanted = [kinds[label] | {key} for label in before]
            kinds += [kind for kind in dict.fromkeys(wanted) if kind not in kinds]
            labels[members] = np.array([kinds.index(kind) for kind in wanted], dtype=np.int64)[which]
        return replace(self.with_rows(k, rows, labels), kinds=tuple(kinds))

    def keeping(self, k: int, chosen: np.ndarray) -> "Labelled":
        return self.with_rows(k, self.rows[k][chosen], self.labels[k][chosen])

    def first_phase(self) -> "Labelled":
        """Without the cells of a second phase, but with all points, so that these keep their numbers."""
        return self.keeping(-1, ~self.has(SECOND, -1))

    def pruned(self) -> "Labelled":
        """Without the simplices and points that belong to no cell."""
        mesh = self
        for k in range(self.dim):
            near = self.cells[np.isin(self.cells, self.rows[k]).sum(axis=1) > k]
            mesh = mesh.keeping(k, find(self.rows[k], faces(near, k + 1)) >= 0)
        used = np.bincount(self.cells.ravel(), minlength=len(self.points)) > 0
        numbers = np.cumsum(used) - 1
        return replace(mesh, points=self.points[used], rows=tuple(numbers[rows] for rows in mesh.rows))
