"""A part on its fitted mesh as plain arrays: all that another solver or a viewer needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...geometry.arrays import MeshArrays
from ...geometry.quadratic import Numbering, edges_of
from ...geometry.simplices import slopes, summed


@dataclass
class Hold:
    """A support. `directions` projects on those that are held at each node.

    A spring has a `stiffness` at each node, and a rigid body has `stops`, as `Rigid` does.
    """

    text: str
    nodes: np.ndarray
    directions: np.ndarray
    stiffness: np.ndarray | None = None
    stops: np.ndarray | None = None


@dataclass
class Step:
    """A load case with its one displacement, or without `forces` the modes. `holds` are indices."""

    name: str
    holds: list[int]
    displacements: np.ndarray
    forces: np.ndarray | None = None
    accelerations: np.ndarray | None = None  # of each cell


@dataclass
class Solution:
    """`properties` has E, ν, the density or NaN, and the thickness of each cell. Nodes are those of `numbering`."""

    mesh: MeshArrays
    plane: str | None
    properties: np.ndarray
    holds: list[Hold]
    steps: list[Step]

    @cached_property
    def numbering(self) -> Numbering:
        return Numbering(self.mesh.points, self.mesh.cells)

    def stress(self, u: np.ndarray) -> np.ndarray:
        """A 3 x 3 tensor at each node: the mean of those of its cells."""
        points, cells, dim = self.mesh.points, self.mesh.cells, self.mesh.dim
        nodes, gradients, edges = self.numbering.on(cells), slopes(points, cells), edges_of(dim + 1)
        # At corner k, u changes along the edge to corner j by 4 u_kj − 3 u_k − u_j.
        between = np.tile(np.arange(dim + 1)[:, None], dim + 1)
        between[tuple(edges.T)] = between[tuple(edges.T[::-1])] = dim + 1 + np.arange(len(edges))
        changes = 4 * u[nodes[:, between]] - 3 * u[cells][:, :, None] - u[cells][:, None]
        slope = np.pad(np.einsum("ckji,cjl->ckil", changes, gradients), [(0, 0), (0, 0), (0, 3 - dim), (0, 3 - dim)])
        E, nu = self.properties.T[:2, :, None, None, None]
        lam = E * nu / (1 - nu**2 if self.plane == "stress" else (1 + nu) * (1 - 2 * nu))
        swelling = np.einsum("ckii->ck", slope)[..., None, None] * np.diag([1, 1, self.plane != "stress"])
        stress = lam * swelling + E / (2 + 2 * nu) * (slope + slope.swapaxes(2, 3))
        stress = np.concatenate([stress, stress[:, edges].mean(axis=2)], axis=1)
        size = len(self.numbering.points)
        return summed(nodes, stress, size) / np.bincount(nodes.ravel(), minlength=size)[:, None, None]


def von_mises(stress: np.ndarray) -> np.ndarray:
    deviator = stress - np.einsum("nii,jk->njk", stress, np.eye(3) / 3)
    return np.sqrt(1.5 * (deviator**2).sum(axis=(1, 2)))
