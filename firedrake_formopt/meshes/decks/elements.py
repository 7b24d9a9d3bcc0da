"""A deck's elements and their faces, as rows of node indices.

A row has the corners first, and then any mid-side nodes. A face is a side of an element, and so an edge in 2D; a facet
is a side of the simplices that the element is split into. Face k of element e has the id 6 e + k.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array

from .shapes import Shape


@dataclass
class Block:
    """Elements of one shape and order. `elements` has their indices in the deck, and `nodes` a row for each."""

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
    """Faces of one shape and order, with a row of `nodes` and an id for each. `corners` is the number of corners.

    A quadrilateral is split along the diagonal from its first corner.
    """

    corners: int
    nodes: np.ndarray
    ids: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Faces":
        return Faces(self.corners, self.nodes[chosen], self.ids[chosen])

    def pieces(self) -> tuple[np.ndarray, np.ndarray]:
        """Split the faces into facets. Return each facet's face, and its corners as local indices in that face.

        Degenerate facets are left out.
        """
        pattern = fan(self.corners)
        faces = np.repeat(np.arange(len(self.nodes)), len(pattern))
        local = np.tile(pattern, (len(self.nodes), 1))
        proper = are_distinct(self.nodes[faces[:, None], local])
        return faces[proper], local[proper]

    def facets(self) -> np.ndarray:
        """The facets that the faces are split into, as rows of nodes."""
        faces, local = self.pieces()
        return self.nodes[faces[:, None], local]


def face_ids(elements: np.ndarray, face: int | np.ndarray) -> np.ndarray:
    """The id of the local `face` of each element."""
    return 6 * elements + face


def edge_keys(a: np.ndarray, b: np.ndarray, vertices: int) -> np.ndarray:
    """One integer for each edge between the vertices a and b, whatever their order: min · vertices + max."""
    return np.minimum(a, b).astype(np.int64) * vertices + np.maximum(a, b)


def fan(corners: int) -> np.ndarray:
    """The local corners of the simplices that a face with so many corners is split into."""
    return np.array([(0, 1, 2), (0, 2, 3)]) if corners == 4 else np.arange(corners)[None]


def are_distinct(rows: np.ndarray) -> np.ndarray:
    """A mask of the rows without a repeated node. A hexahedron that stands for a wedge, say, repeats nodes."""
    return np.all(np.diff(np.sort(rows, axis=1), axis=1), axis=1)


def merged(blocks: Sequence[Block]) -> list[Block]:
    """The blocks joined into one for each shape and number of nodes."""
    kinds: dict[tuple[Shape, int], list[Block]] = {}
    for block in blocks:
        kinds.setdefault((block.shape, block.nodes.shape[1]), []).append(block)
    return [
        Block(shape, np.concatenate([b.elements for b in alike]), np.concatenate([b.nodes for b in alike]))
        for (shape, _), alike in kinds.items()
    ]


def incidence(blocks: Sequence[Block], elements: int, nodes: int) -> csr_array:
    """The sparse element-node incidence matrix, of shape (elements, nodes)."""
    rows = np.concatenate([np.repeat(block.elements, block.nodes.shape[1]) for block in blocks])
    return lookup(rows, np.concatenate([block.nodes.ravel() for block in blocks]), (elements, nodes))


def lookup(keys: np.ndarray, values: np.ndarray, shape: tuple[int, int]) -> csr_array:
    """A multimap from integer `keys` to `values`, as a sparse matrix.

    `table[some_keys].indices` lists their values, in a time that does not depend on the size of the table.
    """
    return csr_array(coo_array((np.ones(len(keys), dtype=bool), (keys, values)), shape=shape))
