"""The supports of one load case taken together: their boundary conditions, reactions and singularities.

Each support gives a `PlacedSupport`: the nodes of its place, and at each a projector on the directions that it
constrains. Several supports may share a node, so `Restraint` adds up their projectors and reconciles their prescribed
displacements. A roller on a surface has None as its `directions`, which stands for the boundary's normal. Springs add a
bilinear form, their `energy`, in place of constraints. Couplings add linear `conditions` among the nodes.

Sets of nodes are boolean masks over this rank's nodes, with the ghosts. A place has the nodes `chosen`. Its `points()`
are those in none of its facets or cells, and its `rim()` those where it meets the rest of the boundary.
"""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np

from ...errors import InputError
from .constraints import Constraints
from .freedom import FreeMotions
from .nodes import Nodes
from .places import vector_text
from .supports import PlacedSupport, Support, normal_directions

# A node of an unsupported facet is singular if one of its constrained directions is within 40° of the facet's normal.
ACROSS = np.cos(np.radians(40)) ** 2
# `needed` tests at most this many point and edge supports. Among more, the optimizer chooses which keep material.
MOST_NEEDED = 24


class Restraint:
    """A set of supports on one mesh. The constructor and most methods are collective.

    `supports` has the descriptions, and `held` the `PlacedSupport` of each. `rigid` marks the nodes of rigid bodies,
    and `freedom` has the rigid motions that are left free. `moves` says whether any support prescribes a nonzero
    displacement, and `displacements` has those of each node.
    """

    def __init__(self, nodes: Nodes, supports: Sequence[tuple[Support, PlacedSupport]]) -> None:
        self._nodes = nodes
        self.supports = [support for support, _ in supports]
        self.held = [held for _, held in supports]
        self.springs = [held.energy for held in self.held if held.energy]
        self._kinematic = [held for held in self.held if not held.energy]
        self.rigid = np.zeros(nodes.size, dtype=bool)
        for held in self.held:
            if not held.is_rigid:
                continue
            if nodes.any(self.rigid & held.place.chosen):
                raise InputError("two rigid bodies share a node")
            self.rigid |= held.place.chosen
        rolling = [held.place.facets for held in self.held if held.directions is None]
        # Rollers are taken together, so that a curved face may be given in pieces.
        self._normals, self._normal_uncertainty = normal_directions(
            nodes, np.any([np.zeros(len(nodes.facets)), *rolling], axis=0)
        )
        self.freedom = self._freedom(self.held)
        self.moves = any(held.values is not None or any(c.constant for c in held.conditions) for held in self.held)
        self.displacements = self._prescribed() if self.moves else np.zeros_like(nodes.x)

    def _directions(self, supports: list[PlacedSupport]) -> np.ndarray:
        """The sum of these supports' projectors at each node, as [node, dim, dim]. Rollers' normals are left out."""
        result = np.zeros_like(self._normals)
        for held in supports:
            if held.directions is not None:
                result[held.place.chosen] += held.directions
        return result

    def directions_of(self, held: PlacedSupport) -> np.ndarray:
        """The projector on a support's constrained directions, for each of its nodes on this rank."""
        normals = self._normals[held.place.chosen]
        return normals if held.directions is None else np.broadcast_to(held.directions, normals.shape)

    def _freedom(self, supports: list[PlacedSupport]) -> FreeMotions:
        """The rigid motions that these supports and all rollers leave free."""
        couplings = [held.conditions for held in supports if held.conditions]
        return FreeMotions(self._nodes, self._directions(supports), self._normals, self._normal_uncertainty, couplings)

    def _inverse_directions(self) -> np.ndarray:
        """The pseudo-inverse of the sum of the projectors at each node, of all supports but the springs."""
        sums = np.zeros_like(self._normals)
        for held in self._kinematic:
            sums[held.place.chosen] += self.directions_of(held)
        used = sums.any(axis=(1, 2))
        sums[used] = np.linalg.pinv(sums[used], rcond=1e-8, hermitian=True)
        return sums

    def _prescribed(self) -> np.ndarray:
        """The least displacement of each node that satisfies all its supports. Raises InputError if none does.

        For the conditions P_k u = g_k with the projectors P_k, it is u = (Σ P_k)⁺ Σ g_k.
        """
        nodes = self._nodes
        sums = np.zeros_like(nodes.x)
        for held in self._kinematic:
            if held.values is not None:
                sums[held.place.chosen] += held.values
        displacements = np.einsum("nij,nj->ni", self._inverse_directions(), sums)
        tolerance = 1e-6 * max(nodes.comm.allgather(np.abs(displacements).max(initial=0)))
        for held in self._kinematic:
            chosen = held.place.chosen
            errors = np.einsum("nij,nj->ni", self.directions_of(held), displacements[chosen])
            if held.values is not None:
                errors -= held.values
            clashes = np.zeros(nodes.size, dtype=bool)
            clashes[chosen] = np.abs(errors).max(axis=1, initial=0) > tolerance
            x = nodes.gathered(nodes.x, clashes)
            if len(x):
                place = vector_text(x[np.lexsort(x.T)[0]])
                raise InputError(f"two supports give the node at {place} different displacements. One is: {held.text}.")
        return displacements

    def needed(self, forces: np.ndarray) -> np.ndarray:
        """The nodes of the point and edge supports that must have material.

        Those are the ones that ask for it, and the ones without which these nodal forces would move the part rigidly.
        """
        result = np.zeros(self._nodes.size, dtype=bool)
        without_surface = [held for held in self.held if not held.place.area and not held.needs_material]
        if len(without_surface) <= MOST_NEEDED:
            for held in without_surface:
                if self._freedom([other for other in self.held if other is not held]).yields_to(forces):
                    result |= held.place.points()
        return np.any([result, *(held.place.points() for held in self.held if held.needs_material)], axis=0)

    @cached_property
    def kept(self) -> np.ndarray:
        """The nodes at which the supports need material whatever the loads."""
        places = (held.place.with_cells_at_points() for held in self.held if held.needs_material)
        return np.any([np.zeros(self._nodes.size), *places], axis=0)

    def unbalanced(self, forces: np.ndarray) -> float:
        """The 1-norm of the part of these nodal forces that the supports do not take up directly."""
        return self._constraints.unbalanced(forces)

    def reactions(self, residual: np.ndarray) -> dict[int, np.ndarray]:
        """The nodal reactions by the index in `held`, of all supports but springs and couplings that only join nodes.

        They add up to the `residual` r = K u − f, which is given as [node, component]. Where supports with the
        projectors P_k share a node, each takes P_k (Σ P_j)⁺ r. What lies in no constrained direction goes to the first
        of the listed couplings that has the node.
        """
        shares = np.einsum("nij,nj->ni", self._inverse_directions(), residual)
        coupling_forces = residual - np.einsum("nij,nj->ni", self._projectors, residual)
        reactions = {}
        for k, held in enumerate(self.held):
            chosen = held.place.chosen
            if held.is_grounded and not held.energy:
                reactions[k] = np.zeros_like(residual)
                reactions[k][chosen] = np.einsum("nij,nj->ni", self.directions_of(held), shares[chosen])
            if held.is_grounded and held.conditions:
                reactions[k][chosen] += coupling_forces[chosen]
                coupling_forces[chosen] = 0
        return reactions

    def singular(self) -> np.ndarray:
        """The nodes at which a support makes the stress singular.

        Those are supports at points and edges, the rims of clamps and couplings, and the rim of a roller where the
        surface continues without support in nearly the same plane.
        """
        nodes = self._nodes
        clamped = np.linalg.eigvalsh(self._directions(self._kinematic))[:, 0] > 1e-8
        clamped |= np.any([self.rigid, *(held.place.chosen for held in self.held if held.conditions)], axis=0)
        by_support = [held.place.points() | (held.place.rim() & clamped) for held in self.held]
        free = ~np.any([np.zeros(len(nodes.facets)), *(held.place.facets for held in self._kinematic)], axis=0)
        rows = nodes.facets[free]
        normals = nodes.normals[free]
        # n·P n, for the normal n of each unsupported facet and the projector P at each of its nodes.
        across = np.einsum("fi,fnij,fj->fn", normals, self._projectors[rows], normals)
        return np.any(
            [nodes.marked(rows[across > ACROSS * (normals**2).sum(axis=1, keepdims=True)]), *by_support], axis=0
        )

    @cached_property
    def _projectors(self) -> np.ndarray:
        """The orthogonal projector on all constrained directions at each node, as [node, dim, dim]."""
        values, axes = np.linalg.eigh(self._directions(self._kinematic) + self._normals)
        return np.einsum("nik,nk,njk->nij", axes, values > 1e-8, axes)

    @cached_property
    def _constraints(self) -> Constraints:
        conditions = [condition for held in self.held for condition in held.conditions]
        tags = tuple(
            held.place.tag for held in self._kinematic if held.place.tag and (held.is_grounded or held.is_rigid)
        )
        return Constraints(self._nodes, self._projectors, self.displacements, conditions, tags)

    @cached_property
    def bcs(self) -> list[fd.DirichletBC]:
        """The boundary conditions of the static equation, with the prescribed displacements."""
        return self._constraints.bcs(at_rest=False)

    @cached_property
    def bcs_at_rest(self) -> list[fd.DirichletBC]:
        """The homogeneous boundary conditions, for modes of vibration and buckling."""
        return self._constraints.bcs(at_rest=True) if self.moves else self.bcs
