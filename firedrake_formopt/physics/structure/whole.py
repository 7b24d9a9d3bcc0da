"""Between the ranks' own nodes and cells, and those of a whole mesh's arrays."""

import numpy as np

from ...geometry.arrays import MeshArrays
from ...geometry.numbering import original_numbers
from ...geometry.quadratic import Numbering
from .nodes import Nodes
from .places import Place


class Whole:
    """`cells`, `vertices` and `numbers` say where this rank's cells, vertices and nodes are in the arrays.

    The methods are collective, and give every rank the whole result.
    """

    def __init__(self, nodes: Nodes, mesh: MeshArrays) -> None:
        cells, self.vertices = original_numbers(nodes.mesh, mesh.points, mesh.cells)
        self._nodes = nodes
        self.cells = cells[: len(nodes.cells)]
        self.numbering = Numbering(mesh.points, mesh.cells, nodes.degree)
        self.numbers = self.numbering.between(self.vertices[nodes.ends])

    def _gathered(self, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        pieces = self._nodes.comm.allgather((indices, values))
        indices, values = (np.concatenate(each) for each in zip(*pieces, strict=True))
        return values[np.argsort(indices)]

    def at_nodes(self, values: np.ndarray) -> np.ndarray:
        return self._gathered(self.numbers[: self._nodes.owned], values[: self._nodes.owned])

    def at_chosen(self, chosen: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the chosen nodes in rising order, and their values, of which this rank has a row for each."""
        owned = self._nodes.owned
        numbers = self.numbers[:owned][chosen[:owned]]
        return self._gathered(numbers, numbers), self._gathered(numbers, values[: len(numbers)])

    def at_vertices(self, values: np.ndarray) -> np.ndarray:
        return self._gathered(self.vertices[: len(values)], values)

    def in_cells(self, values: np.ndarray) -> np.ndarray:
        return self._gathered(self.cells, values)

    def facets_of(self, place: Place) -> np.ndarray:
        nodes = self._nodes
        own = self.vertices[nodes.ends[nodes.facets[place.facets, : nodes.dim], 0]]
        return np.concatenate(nodes.comm.allgather(own))

    def node_positions(self) -> np.ndarray:
        """Where the nodes are now, if the mesh has moved."""
        nodes = self._nodes
        return self.at_nodes(nodes.mesh.coordinates.dat.data_ro_with_halos[nodes.ends].mean(axis=1))
