"""All supports of a load case."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np

from ...errors import InputError
from .constraints import Constraints
from .freedom import Freedom
from .nodes import Nodes
from .places import written
from .supports import Held, Support, normal_directions

ACROSS = np.cos(np.radians(40)) ** 2  # a free facet is held across itself, by a direction so near to its normal
MOST_NEEDED = 24  # supports without a surface; of more, the optimizer may choose


class Restraint:
    """`rigid` marks the nodes of rigid bodies, and `displacements` has those that are prescribed at each node."""

    def __init__(self, nodes: Nodes, supports: Sequence[tuple[Support, Held]]) -> None:
        self._nodes = nodes
        self.supports = [support for support, _ in supports]
        self.held = [held for _, held in supports]
        self.springs = [held.energy for held in self.held if held.energy]
        self._firm = [held for held in self.held if not held.energy]
        self.rigid = np.zeros(nodes.size, dtype=bool)
        for held in (held for held in self.held if held.is_rigid):
            if nodes.any(self.rigid & held.place.chosen):
                raise InputError("two rigid bodies share a node")
            self.rigid |= held.place.chosen
        rolling = [held.place.facets for held in self.held if held.directions is None]
        # Rollers are taken together, so that a curved face may be given in pieces.
        self._normals, self._doubt = normal_directions(nodes, np.any([np.zeros(len(nodes.facets)), *rolling], axis=0))
        self.freedom = self._freedom(self.held)
        self.moves = any(held.values is not None or any(c.constant for c in held.conditions) for held in self.held)
        self.displacements = self._prescribed() if self.moves else np.zeros_like(nodes.x)

    def _directions(self, supports: list[Held]) -> np.ndarray:
        """At each node, the sum of their projectors."""
        result = np.zeros_like(self._normals)
        for held in supports:
            if held.directions is not None:
                result[held.place.chosen] += held.directions
        return result

    def directions_of(self, held: Held) -> np.ndarray:
        """A projector for each of the support's nodes on this rank."""
        normals = self._normals[held.place.chosen]
        return normals if held.directions is None else np.broadcast_to(held.directions, normals.shape)

    def _freedom(self, supports: list[Held]) -> Freedom:
        couplings = [held.conditions for held in supports if held.conditions]
        return Freedom(self._nodes, self._directions(supports), self._normals, self._doubt, couplings)

    def _inverse_directions(self) -> np.ndarray:
        """At each node, the pseudo-inverse of the sum of the firm supports' projectors."""
        sums = np.zeros_like(self._normals)
        for held in self._firm:
            sums[held.place.chosen] += self.directions_of(held)
        used = sums.any(axis=(1, 2))
        sums[used] = np.linalg.pinv(sums[used], rcond=1e-8, hermitian=True)
        return sums

    def _prescribed(self) -> np.ndarray:
        nodes = self._nodes
        sums = np.zeros_like(nodes.x)
        for held in self._firm:
            if held.values is not None:
                sums[held.place.chosen] += held.values
        found = np.einsum("nij,nj->ni", self._inverse_directions(), sums)
        allowed = 1e-6 * max(nodes.comm.allgather(np.abs(found).max(initial=0)))
        for held in self._firm:
            chosen = held.place.chosen
            errors = np.einsum("nij,nj->ni", self.directions_of(held), found[chosen])
            errors -= 0 if held.values is None else held.values
            clashes = np.zeros(nodes.size, dtype=bool)
            clashes[chosen] = np.abs(errors).max(axis=1, initial=0) > allowed
            if len(x := nodes.gathered(nodes.x, clashes)):
                place = written(x[np.lexsort(x.T)[0]])
                raise InputError(f"two supports give the node at {place} different displacements. One is: {held.text}.")
        return found

    def needed(self, forces: np.ndarray) -> np.ndarray:
        """The nodes of those supports without a surface that must have material, or that these forces need."""
        result = np.zeros(self._nodes.size, dtype=bool)
        small = [held for held in self.held if not held.place.area and not held.needs_material]
        for held in small if len(small) <= MOST_NEEDED else ():
            if self._freedom([other for other in self.held if other is not held]).yields_to(forces):
                result |= held.place.points()
        return np.any([result, *(held.place.points() for held in self.held if held.needs_material)], axis=0)

    @cached_property
    def kept(self) -> np.ndarray:
        """The nodes at which the supports need material whatever the loads."""
        places = (held.place.with_cells_at_points() for held in self.held if held.needs_material)
        return np.any([np.zeros(self._nodes.size), *places], axis=0)

    def unbalanced(self, forces: np.ndarray) -> float:
        """The size of what the supports do not take up directly, of forces at the nodes."""
        return self._constraints.unbalanced(forces)

    def reactions(self, residual: np.ndarray) -> dict[int, np.ndarray]:
        """The nodal forces of each firm support that reaches the ground, by its index. They add up to K u − f."""
        shares = np.einsum("nij,nj->ni", self._inverse_directions(), residual)
        rest = residual - np.einsum("nij,nj->ni", self._projectors, residual)
        found = {}
        for k, held in enumerate(self.held):
            chosen = held.place.chosen
            if held.is_grounded and not held.energy:
                found[k] = np.zeros_like(residual)
                found[k][chosen] = np.einsum("nij,nj->ni", self.directions_of(held), shares[chosen])
            if held.is_grounded and held.conditions:
                found[k][chosen] += rest[chosen]
                rest[chosen] = 0
        return found

    def singular(self) -> np.ndarray:
        """Supports at points and edges, the rims of clamps and couplings, and a roller's where its face goes on."""
        nodes = self._nodes
        clamped = np.linalg.eigvalsh(self._directions(self._firm))[:, 0] > 1e-8
        clamped |= np.any([self.rigid, *(held.place.chosen for held in self.held if held.conditions)], axis=0)
        found = [held.place.points() | (held.place.rim() & clamped) for held in self.held]
        free = ~np.any([np.zeros(len(nodes.facets)), *(held.place.facets for held in self._firm)], axis=0)
        rows = nodes.facets[free]
        normals = nodes.normals[free]
        across = np.einsum("fi,fnij,fj->fn", normals, self._projectors[rows], normals)
        return np.any([nodes.marked(rows[across > ACROSS * (normals**2).sum(axis=1, keepdims=True)]), *found], axis=0)

    @cached_property
    def _projectors(self) -> np.ndarray:
        """At each node, on all directions that are held."""
        values, axes = np.linalg.eigh(self._directions(self._firm) + self._normals)
        return np.einsum("nik,nk,njk->nij", axes, values > 1e-8, axes)

    @cached_property
    def _constraints(self) -> Constraints:
        conditions = [condition for held in self.held for condition in held.conditions]
        tags = tuple(held.place.tag for held in self._firm if held.place.tag and (held.is_grounded or held.is_rigid))
        return Constraints(self._nodes, self._projectors, self.displacements, conditions, tags)

    @cached_property
    def bcs(self) -> list[fd.DirichletBC]:
        return self._constraints.bcs(at_rest=False)

    @cached_property
    def bcs_at_rest(self) -> list[fd.DirichletBC]:
        """Those of a mode."""
        return self._constraints.bcs(at_rest=True) if self.moves else self.bcs
