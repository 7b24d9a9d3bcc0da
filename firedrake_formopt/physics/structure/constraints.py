"""The kinematic constraints of a part's supports, as boundary conditions for Firedrake.

`Restraint` gives the constrained directions at each node, and the multi-point constraints of its couplings. A node that
is constrained along coordinate axes gets plain Dirichlet conditions. All else becomes linear equations among the
degrees of freedom (DOFs), which are solved for some of them and so eliminated exactly. Component i of the node with the
global number n is the DOF dim·n + i. Such an equation, or "condition", is a `Combination`: Σ weight · DOF + constant,
which must vanish. Arrays over nodes have this rank's nodes, with the ghosts.
"""

from functools import cached_property

import firedrake as fd
import numpy as np

from ...algebra.elimination import REDUNDANT, Combination, eliminate
from ...algebra.ties import Ties
from ...errors import InputError
from .nodes import Nodes


class _AtNodes(fd.DirichletBC):
    """A Dirichlet condition on explicit `nodes`. Its `sub_domain` serves only to mark the supports in pictures."""

    nodes = np.zeros(0, dtype=int)


class Constraints:
    """The conditions P u = `values` at each node, together with multi-point `conditions`. All methods are collective.

    `projectors` has the matrix P of each node, which projects on its constrained directions. The `conditions` are the
    same on all ranks. `tags` are the supported boundaries, for pictures.
    """

    def __init__(
        self,
        nodes: Nodes,
        projectors: np.ndarray,
        values: np.ndarray,
        conditions: list[Combination],
        tags: tuple[int, ...],
    ) -> None:
        self._nodes = nodes
        self._values = values
        self._tags = tags
        # A projector on coordinate axes is diagonal. `_fixed` marks its entries of 1, as [node, component].
        along = np.diagonal(projectors, axis1=1, axis2=2) > 1 / 2
        is_axis_aligned = np.abs(projectors - along[:, None] * np.eye(nodes.dim)).max(axis=(1, 2)) < 1e-6
        self._fixed = along & is_axis_aligned[:, None]
        self._conditions = [*self._slanted(projectors, ~is_axis_aligned), *conditions]

    def _slanted(self, projectors: np.ndarray, chosen: np.ndarray) -> list[Combination]:
        """The conditions d·u = d·value, one for each constrained direction d of the `chosen` nodes of all ranks.

        The directions of a node are the eigenvectors of its projector with the eigenvalue 1.
        """
        nodes = self._nodes
        unknowns = nodes.dim * nodes.gathered(nodes.numbers, chosen)[:, None] + np.arange(nodes.dim)
        eigenvalues, axes = np.linalg.eigh(nodes.gathered(projectors, chosen))
        owners, columns = np.nonzero(eigenvalues > 1 / 2)
        directions = axes[owners, :, columns]
        lengths = (directions * nodes.gathered(self._values, chosen)[owners]).sum(axis=1)
        return [
            Combination(dict(zip(dofs, direction, strict=True)), -length)
            for dofs, direction, length in zip(unknowns[owners].tolist(), directions.tolist(), lengths, strict=True)
        ]

    @cached_property
    def _ties(self) -> Ties | None:
        """The dependent DOFs in terms of the independent ones, u = T u + g; None with only Dirichlet conditions.

        Raises InputError if the conditions contradict each other.
        """
        if not self._conditions:
            return None
        nodes = self._nodes
        used = np.unique([unknown for condition in self._conditions for unknown in condition.weights])
        numbers, components = np.divmod(used, nodes.dim)
        entries = np.arange(len(used)), components
        is_fixed = nodes.looked_up(self._fixed.astype(int), numbers)[entries] > 0
        values = nodes.looked_up(self._values, numbers)[entries]
        known = dict(zip(used[is_fixed].tolist(), values[is_fixed].tolist(), strict=True))
        elimination = eliminate(self._conditions, known)
        dependents = elimination.dependents
        largest_constant = max(abs(combination.constant) for combination in (Combination({}), *dependents.values()))
        # A condition that the elimination has left is redundant, and must reduce to 0 = 0.
        for index, rest in elimination.left.items():
            if abs(rest.constant) > 10 * REDUNDANT * self._conditions[index].largest * largest_constant:
                raise InputError("the prescribed displacements contradict a rigid body, a tie or an equation")
        return Ties.of(
            nodes.space, {unknown: combination for unknown, combination in dependents.items() if unknown not in known}
        )

    def bcs(self, *, at_rest: bool) -> list[fd.DirichletBC]:
        """The boundary conditions, with the prescribed displacements; or if `at_rest` with zeros, as for a mode."""
        nodes = self._nodes
        bcs: list[fd.DirichletBC] = []
        for k, chosen in enumerate(self._fixed.T):
            if not nodes.any(chosen):
                continue
            data = 0
            if not at_rest and nodes.any(self._values[chosen, k] != 0):
                data = fd.Function(nodes.space, val=self._values.copy(), name="prescribed")[k]
            bcs.append(_AtNodes(nodes.space.sub(k), data, self._tags))
            bcs[-1].nodes = np.flatnonzero(chosen).astype(fd.PETSc.IntType)
        if self._ties:
            bcs.append(self._ties.homogeneous() if at_rest else self._ties)
        return bcs

    def unbalanced(self, forces: np.ndarray) -> float:
        """The 1-norm of the part of the nodal forces f that the supports do not take up directly.

        That part is Tᵀ f, without the components that have a Dirichlet condition.
        """
        nodes = self._nodes
        free = fd.Function(nodes.space, val=forces * ~self._fixed)
        with free.dat.vec_ro as vector:
            reduced = vector.copy()
            if self._ties:
                self._ties.matrix.multTranspose(vector, reduced)
        return float(reduced.norm(fd.PETSc.NormType.N1))
