"""A deck's elements and their faces, as rows of nodes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array

from .shapes import Shape


@dataclass
class Block:
    """Elements of one shape. Each has an index among all of the deck's, and a row of nodes."""

    shape: Shape
    elements: np.ndarray
    nodes: np.ndarray

    @property
    def corners(self) -> np.ndarray:
        return self.nodes[:, : self.shape.corners]

    @property
    def quadratic(self) -> bool:
        return self.nodes.shape[1] > self.shape.corners


@dataclass
class Faces:
    """Faces of one shape: their corners, then any mid-side nodes. A quadrilateral is cut from its first corner."""

    corners: int
    nodes: np.ndarray
    ids: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Faces":
        return Faces(self.corners, self.nodes[chosen], self.ids[chosen])

    def pieces(self) -> tuple[np.ndarray, np.ndarray]:
        """For each facet of the simplices, its face and which of that face's corners it has."""
        pattern = fan(self.corners)
        faces = np.repeat(np.arange(len(self.nodes)), len(pattern))
        local = np.tile(pattern, (len(self.nodes), 1))
        proper = are_distinct(self.nodes[faces[:, None], local])
        return faces[proper], local[proper]

    def facets(self) -> np.ndarray:
        faces, local = self.pieces()
        return self.nodes[faces[:, None], local]


def face_ids(elements: np.ndarray, face: int | np.ndarray) -> np.ndarray:
    return 6 * elements + face


def fan(corners: int) -> np.ndarray:
    """The simplices of a face with so many corners."""
    return np.array([(0, 1, 2), (0, 2, 3)]) if corners == 4 else np.arange(corners)[None]


def are_distinct(rows: np.ndarray) -> np.ndarray:
    """An element may repeat nodes, as a hexahedron does that stands for a wedge."""
    return np.all(np.diff(np.sort(rows, axis=1), axis=1), axis=1)


def merged(blocks: Sequence[Block]) -> list[Block]:
    """One block for each shape and number of nodes."""
    kinds: dict[tuple[Shape, int], list[Block]] = {}
    for block in blocks:
        kinds.setdefault((block.shape, block.nodes.shape[1]), []).append(block)
    return [
        Block(shape, np.concatenate([b.elements for b in alike]), np.concatenate([b.nodes for b in alike]))
        for (shape, _), alike in kinds.items()
    ]


def incidence(blocks: Sequence[Block], elements: int, nodes: int) -> csr_array:
    """A row for each element, with an entry at each of its nodes."""
    rows = np.concatenate([np.repeat(block.elements, block.nodes.shape[1]) for block in blocks])
    return lookup(rows, np.concatenate([block.nodes.ravel() for block in blocks]), (elements, nodes))


def lookup(keys: np.ndarray, values: np.ndarray, shape: tuple[int, int]) -> csr_array:
    """`table[some_keys].indices` lists their values, in a time that does not depend on the size of the table."""
    return csr_array(coo_array((np.ones(len(keys), dtype=bool), (keys, values)), shape=shape))
