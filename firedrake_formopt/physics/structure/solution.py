"""A part on its fitted mesh as plain arrays: all that another solver or a viewer needs."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...algebra import voigt
from ...algebra.elimination import Combination
from ...geometry.arrays import MeshArrays
from ...geometry.quadratic import Numbering, edges_of
from ...geometry.simplices import slopes, summed
from .masses import RemoteMass
from .properties import Properties


@dataclass
class Hold:
    """A support. `directions` projects on those that are held at each node, and `values` are its displacements.

    A spring's matrix at a node is its `stiffness` there times `directions`. A rigid body has `stops` and their
    `values`, as `Rigid` does. Any other coupling has `conditions`, in which dim·node + component is an unknown.
    """

    text: str
    nodes: np.ndarray
    directions: np.ndarray
    stiffness: np.ndarray | None = None
    stops: np.ndarray | None = None
    values: np.ndarray | None = None
    conditions: list[Combination] = field(default_factory=list)


@dataclass
class Step:
    """A load case with its one displacement, or without `forces` the modes of vibration. `holds` are indices."""

    name: str
    holds: list[int]
    displacements: np.ndarray
    forces: np.ndarray | None = None
    accelerations: np.ndarray | None = None  # of each cell
    spins: np.ndarray | None = None  # for each cell, an angular velocity and a point on its axis
    temperatures: np.ndarray | None = None  # the change at each vertex
    buckling_mode: np.ndarray | None = None  # only if the task has this case's buckling factor
    is_static: bool = True  # or else the case is there for buckling alone
    rigid_motions: int = 0  # which come before the modes


@dataclass
class Solution:
    """`properties` is the table of the cells' `Properties`. Nodes are those of `numbering`."""

    mesh: MeshArrays
    plane: str | None
    properties: np.ndarray
    holds: list[Hold]
    steps: list[Step]
    masses: np.ndarray | None = None  # at each node
    remote_masses: list[RemoteMass] = field(default_factory=list)

    @cached_property
    def numbering(self) -> Numbering:
        return Numbering(self.mesh.points, self.mesh.cells)

    @property
    def cases(self) -> list[Step]:
        """The static ones."""
        return [step for step in self.steps if step.forces is not None and step.is_static]

    def modes(self) -> dict[str, np.ndarray]:
        """Of vibration and of buckling, by their names."""
        modes: dict[str, np.ndarray] = {}
        for step in self.steps:
            if step.forces is None:
                modes |= {f"mode {k}": u for k, u in enumerate(step.displacements, 1)}
            if step.buckling_mode is not None:
                modes[f"buckling mode of {step.name}"] = step.buckling_mode
        return modes

    def stress(self, step: Step) -> np.ndarray:
        """A 3 x 3 tensor at each node: the mean of those of its cells."""
        cells = self.mesh.cells
        properties = Properties(self.properties)
        strain = self._strains_at_corners(step.displacements[0])
        if step.temperatures is not None:
            strain -= step.temperatures[cells][..., None] * properties.expansion[:, None]
        stress = np.einsum("cij,ckj->cki", properties.hooke(self.plane), strain)[..., voigt.INDEX]
        stress = np.concatenate([stress, stress[:, edges_of(cells.shape[1])].mean(axis=2)], axis=1)
        nodes = self.numbering.on(cells)
        size = len(self.numbering.points)
        return summed(nodes, stress, size) / np.bincount(nodes.ravel(), minlength=size)[:, None, None]

    def _strains_at_corners(self, u: np.ndarray) -> np.ndarray:
        """In Voigt's notation. At corner k, u changes along the edge to corner j by 4 u_kj − 3 u_k − u_j."""
        cells = self.mesh.cells
        dim = self.mesh.dim
        edges = edges_of(dim + 1)
        between = np.tile(np.arange(dim + 1)[:, None], dim + 1)
        between[tuple(edges.T)] = between[tuple(edges.T[::-1])] = dim + 1 + np.arange(len(edges))
        changes = 4 * u[self.numbering.on(cells)[:, between]] - 3 * u[cells][:, :, None] - u[cells][:, None]
        gradient = np.einsum("ckji,cjl->ckil", changes, slopes(self.mesh.points, cells))
        gradient = np.pad(gradient, [(0, 0), (0, 0), (0, 3 - dim), (0, 3 - dim)])
        rows, columns = voigt.PAIRS.T
        return (gradient[..., rows, columns] + gradient[..., columns, rows]) * voigt.ENGINEERING / 2


def von_mises(stress: np.ndarray) -> np.ndarray:
    deviator = stress - np.einsum("nii,jk->njk", stress, np.eye(3) / 3)
    return np.sqrt(1.5 * (deviator**2).sum(axis=(1, 2)))
