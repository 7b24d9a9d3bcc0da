"""Held directions and linear conditions, as the boundary conditions of an equation."""

from functools import cached_property

import firedrake as fd
import numpy as np

from ...algebra.elimination import REDUNDANT, Combination, eliminate
from ...algebra.ties import Ties
from ...errors import InputError
from .nodes import Nodes


class _AtNodes(fd.DirichletBC):
    """Its `sub_domain` serves only to mark the supports in pictures."""

    nodes = np.zeros(0, dtype=int)


class Constraints:
    """At each node, the `projectors` take the displacement to `values`. The `conditions` are the same on all ranks.

    Nodes that are held along the axes get plain Dirichlet conditions. All else is eliminated, which is exact.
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
        along = np.diagonal(projectors, axis1=1, axis2=2) > 1 / 2
        is_plain = np.abs(projectors - along[:, None] * np.eye(nodes.dim)).max(axis=(1, 2)) < 1e-6
        self._fixed = along & is_plain[:, None]
        self._conditions = [*self._slanted(projectors, ~is_plain), *conditions]

    def _slanted(self, projectors: np.ndarray, chosen: np.ndarray) -> list[Combination]:
        nodes = self._nodes
        unknowns = nodes.dim * nodes.gathered(nodes.numbers, chosen)[:, None] + np.arange(nodes.dim)
        shares, axes = np.linalg.eigh(nodes.gathered(projectors, chosen))
        owners, columns = np.nonzero(shares > 1 / 2)
        directions = axes[owners, :, columns]
        lengths = (directions * nodes.gathered(self._values, chosen)[owners]).sum(axis=1)
        return [
            Combination(dict(zip(own, direction, strict=True)), -length)
            for own, direction, length in zip(unknowns[owners].tolist(), directions.tolist(), lengths, strict=True)
        ]

    @cached_property
    def _ties(self) -> Ties | None:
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
        followers = elimination.followers
        largest = max(abs(each.constant) for each in (Combination({}), *followers.values()))
        for index, rest in elimination.left.items():
            if abs(rest.constant) > 10 * REDUNDANT * self._conditions[index].largest * largest:
                raise InputError("the prescribed displacements contradict a rigid body, a tie or an equation")
        return Ties.of(nodes.space, {unknown: each for unknown, each in followers.items() if unknown not in known})

    def bcs(self, *, at_rest: bool) -> list[fd.DirichletBC]:
        """With the prescribed displacements, or else with zeros, as for a mode."""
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
        """The size of what the supports do not take up directly, of forces at the nodes."""
        nodes = self._nodes
        free = fd.Function(nodes.space, val=forces * ~self._fixed)
        with free.dat.vec_ro as vector:
            reduced = vector.copy()
            if self._ties:
                self._ties.matrix.multTranspose(vector, reduced)
        return float(reduced.norm(fd.PETSc.NormType.N1))
