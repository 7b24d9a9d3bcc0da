"""The map between a distributed Firedrake mesh and the same mesh as whole arrays.

Meshing and the file writers work on `MeshArrays`, while the solver has each rank's part in a numbering of its own.
`GatheredNodes` gathers values at nodes, vertices and cells in the order of the arrays.

The nodes are those of linear or quadratic Lagrange elements. Each is identified by the two vertices that it lies midway
between, which are its row of `nodes.ends`; a node at a vertex has that vertex twice. So the indices of the vertices in
the arrays determine those of all nodes, which `Numbering.between` looks up.
"""

import numpy as np

from ...geometry.arrays import MeshArrays
from ...geometry.numbering import original_numbers
from ...geometry.quadratic import Numbering
from .nodes import Nodes
from .places import Place


class GatheredNodes:
    """The correspondence between the distributed `nodes` and the arrays `mesh`.

    `cells`, `vertices` and `numbers` are the indices in the arrays of this rank's cells, vertices and nodes. The
    methods are collective, and give every rank the whole result.
    """

    def __init__(self, nodes: Nodes, mesh: MeshArrays) -> None:
        cells, self.vertices = original_numbers(nodes.mesh, mesh.points, mesh.cells)
        self._nodes = nodes
        self.cells = cells[: len(nodes.cells)]
        self.numbering = Numbering(mesh.points, mesh.cells, nodes.degree)
        self.numbers = self.numbering.between(self.vertices[nodes.ends])

    def _gathered(self, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The `values` of all ranks, sorted by their `indices`."""
        pieces = self._nodes.comm.allgather((indices, values))
        indices, values = (np.concatenate(by_rank) for by_rank in zip(*pieces, strict=True))
        return values[np.argsort(indices)]

    def at_nodes(self, values: np.ndarray) -> np.ndarray:
        """Gather an array over this rank's nodes."""
        return self._gathered(self.numbers[: self._nodes.owned], values[: self._nodes.owned])

    def at_chosen(self, chosen: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the chosen nodes of all ranks in rising order, and their values.

        `values` has a row for each chosen node of this rank.
        """
        owned = self._nodes.owned
        numbers = self.numbers[:owned][chosen[:owned]]
        return self._gathered(numbers, numbers), self._gathered(numbers, values[: len(numbers)])

    def at_vertices(self, values: np.ndarray) -> np.ndarray:
        """Gather an array over this rank's own vertices."""
        return self._gathered(self.vertices[: len(values)], values)

    def in_cells(self, values: np.ndarray) -> np.ndarray:
        """Gather an array over this rank's own cells."""
        return self._gathered(self.cells, values)

    def facets_of(self, place: Place) -> np.ndarray:
        """All boundary facets of a place, which is where a support or a load acts, as rows of vertex indices."""
        nodes = self._nodes
        corner_nodes = nodes.facets[place.facets, : nodes.dim]  # a facet lists its corners before its midpoints
        local_facets = self.vertices[nodes.ends[corner_nodes, 0]]
        return np.concatenate(nodes.comm.allgather(local_facets))

    def node_positions(self) -> np.ndarray:
        """The present coordinates of all nodes, which differ from the arrays' if the mesh has moved."""
        nodes = self._nodes
        return self.at_nodes(nodes.mesh.coordinates.dat.data_ro_with_halos[nodes.ends].mean(axis=1))
