"""A solved part on its body-fitted mesh as plain arrays: all that another solver or a viewer needs.

`FittedPart.solution` fills these classes at the end of a run, and the writers of decks and result files read them. The
arrays cover the whole mesh, whose elements are quadratic. Nodal vectors are [node, component].
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...algebra import voigt
from ...algebra.elimination import Combination
from ...geometry.arrays import MeshArrays
from ...geometry.quadratic import Numbering, edges_of
from ...geometry.simplices import barycentric_gradients, summed
from .masses import RemoteMass
from .properties import Properties


@dataclass
class SupportRecord:
    """A support on some `nodes`, with a `text` that describes it.

    `directions` projects on the constrained directions of each node, and `values` are the prescribed displacements. A
    spring's matrix at a node is its `stiffness` there times `directions`. A rigid body's motion q satisfies
    `blocked_motions` q = `values`. Any other coupling has `conditions`, in which dim·node + component is an unknown.
    """

    text: str
    nodes: np.ndarray
    directions: np.ndarray
    stiffness: np.ndarray | None = None
    blocked_motions: np.ndarray | None = None
    values: np.ndarray | None = None
    conditions: list[Combination] = field(default_factory=list)


@dataclass
class Step:
    """One analysis: a load case with its one displacement, or without `forces` the modes of vibration.

    `displacements` is [field, node, component]. `support_indices` are the indices of its supports in
    `Solution.supports`.
    """

    name: str
    support_indices: list[int]
    displacements: np.ndarray
    forces: np.ndarray | None = None
    accelerations: np.ndarray | None = None  # the gravity in each cell
    spins: np.ndarray | None = None  # for each cell, an angular velocity and a point on its axis
    temperatures: np.ndarray | None = None  # the change at each vertex
    buckling_mode: np.ndarray | None = None  # only if the task has this case's buckling factor
    is_static: bool = True  # or else the case is there for buckling alone
    rigid_motions: int = 0  # the number of rigid-body modes, which a solver finds first and `displacements` leaves out


@dataclass
class Solution:
    """A part's mesh, materials, supports and analyses.

    `properties` has a row of material constants for each cell, which `Properties` reads. `plane` is "stress" or
    "strain", or None in 3D. The nodes are those of `numbering`: the vertices, and then the midpoints of the edges.
    """

    mesh: MeshArrays
    plane: str | None
    properties: np.ndarray
    supports: list[SupportRecord]
    steps: list[Step]
    masses: np.ndarray | None = None  # at each node
    remote_masses: list[RemoteMass] = field(default_factory=list)

    @cached_property
    def numbering(self) -> Numbering:
        return Numbering(self.mesh.points, self.mesh.cells)

    @property
    def cases(self) -> list[Step]:
        """The steps that are static load cases."""
        return [step for step in self.steps if step.forces is not None and step.is_static]

    def modes(self) -> dict[str, np.ndarray]:
        """The modes of vibration and of buckling, by their names."""
        modes: dict[str, np.ndarray] = {}
        for step in self.steps:
            if step.forces is None:
                modes |= {f"mode {k}": u for k, u in enumerate(step.displacements, 1)}
            if step.buckling_mode is not None:
                modes[f"buckling mode of {step.name}"] = step.buckling_mode
        return modes

    def stress(self, step: Step) -> np.ndarray:
        """The stress of a load case as a 3 x 3 tensor at each node: the mean over the cells at that node."""
        cells = self.mesh.cells
        properties = Properties(self.properties)
        strain = self._strains_at_corners(step.displacements[0])
        if step.temperatures is not None:
            strain -= step.temperatures[cells][..., None] * properties.expansion[:, None]
        stress = np.einsum("cij,ckj->cki", properties.hooke(self.plane), strain)[..., voigt.INDEX]
        # The stress is linear in each cell, so at an edge's midpoint it is the mean of that at the two ends.
        stress = np.concatenate([stress, stress[:, edges_of(cells.shape[1])].mean(axis=2)], axis=1)
        nodes = self.numbering.on(cells)
        size = len(self.numbering.points)
        return summed(nodes, stress, size) / np.bincount(nodes.ravel(), minlength=size)[:, None, None]

    def _strains_at_corners(self, u: np.ndarray) -> np.ndarray:
        """The strain of a quadratic displacement in Voigt's notation, as [cell, corner, 6].

        At corner k, the derivative of u along the edge to corner j is 4 u_kj − 3 u_k − u_j, with u_kj at the midpoint.
        """
        cells = self.mesh.cells
        dim = self.mesh.dim
        edges = edges_of(dim + 1)
        # For each pair of corners, the cell's node midway between them.
        between = np.tile(np.arange(dim + 1)[:, None], dim + 1)
        midpoints = dim + 1 + np.arange(len(edges))
        between[tuple(edges.T)] = midpoints
        between[tuple(edges.T[::-1])] = midpoints
        edge_derivatives = 4 * u[self.numbering.on(cells)[:, between]] - 3 * u[cells][:, :, None] - u[cells][:, None]
        gradient = np.einsum("ckji,cjl->ckil", edge_derivatives, barycentric_gradients(self.mesh.points, cells))
        gradient = np.pad(gradient, [(0, 0), (0, 0), (0, 3 - dim), (0, 3 - dim)])
        rows, columns = voigt.PAIRS.T
        return (gradient[..., rows, columns] + gradient[..., columns, rows]) * voigt.ENGINEERING / 2


def von_mises(stress: np.ndarray) -> np.ndarray:
    """The von Mises stress of each of n tensors, given as [n, 3, 3]."""
    deviator = stress - np.einsum("nii,jk->njk", stress, np.eye(3) / 3)
    return np.sqrt(1.5 * (deviator**2).sum(axis=(1, 2)))
