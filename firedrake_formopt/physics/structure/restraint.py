"""The supports of one load case taken together: their boundary conditions, reactions and singularities.

Each support gives a `PlacedSupport`: the nodes of its place, and at each a projector on the directions that it
constrains. Several supports may share a node, so `Restraint` adds up their projectors and reconciles their prescribed
displacements. A roller on a surface has None as its `directions`, which stands for the boundary's normal. Springs add a
bilinear form, their `energy`, in place of constraints. Couplings add linear `conditions` among the nodes.

Sets of nodes are boolean masks over this rank's nodes, with the ghosts. A support's `place` has three such masks:
`chosen` has all its nodes, `points()` those that belong to none of its facets or cells, and `rim()` those where it
meets the rest of the boundary. A support `is_grounded` unless it only joins nodes to each other.
"""

from collections.abc import Iterable, Sequence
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
SINGULAR_COSINE_SQUARED = np.cos(np.radians(40)) ** 2
# `nodes_needed_for` tests at most this many point and edge supports. With more, it skips the test.
MOST_TESTED = 24


def _union(masks: Iterable[np.ndarray], size: int) -> np.ndarray:
    """The union of any number of masks with this `size`."""
    return np.any([np.zeros(size, dtype=bool), *masks], axis=0)


class Restraint:
    """A set of supports on one mesh. The constructor and most methods are collective.

    `supports` has the descriptions, and `placed` the `PlacedSupport` of each. `rigid` marks the nodes of rigid bodies,
    and `free_motions` has the rigid motions that are left free. `displacements` has the prescribed displacement of each
    node, and `is_inhomogeneous` says whether any support prescribes a nonzero one.
    """

    def __init__(self, nodes: Nodes, supports: Sequence[tuple[Support, PlacedSupport]]) -> None:
        self._nodes = nodes
        self.supports = [support for support, _ in supports]
        self.placed = [placed for _, placed in supports]
        self.springs = [support.energy for support in self.placed if support.energy]
        self._kinematic = [support for support in self.placed if not support.energy]
        self.rigid = np.zeros(nodes.size, dtype=bool)
        for support in self.placed:
            if not support.is_rigid:
                continue
            if nodes.any(self.rigid & support.place.chosen):
                raise InputError("two rigid bodies share a node")
            self.rigid |= support.place.chosen
        rolling = [support.place.facets for support in self.placed if support.directions is None]
        # Rollers are taken together, so that a curved face may be given in pieces.
        self._normals, self._normal_uncertainty = normal_directions(nodes, _union(rolling, len(nodes.facets)))
        self.free_motions = self._free_motions_of(self.placed)
        self.is_inhomogeneous = any(
            support.values is not None or any(c.constant for c in support.conditions) for support in self.placed
        )
        self.displacements = self._prescribed() if self.is_inhomogeneous else np.zeros_like(nodes.x)

    def _directions(self, supports: list[PlacedSupport]) -> np.ndarray:
        """The sum of these supports' projectors at each node, as [node, dim, dim]. Rollers' normals are left out."""
        result = np.zeros_like(self._normals)
        for support in supports:
            if support.directions is not None:
                result[support.place.chosen] += support.directions
        return result

    def directions_of(self, support: PlacedSupport) -> np.ndarray:
        """The projector on a support's constrained directions, for each of its nodes on this rank."""
        normals = self._normals[support.place.chosen]
        return normals if support.directions is None else np.broadcast_to(support.directions, normals.shape)

    def _free_motions_of(self, supports: list[PlacedSupport]) -> FreeMotions:
        """The rigid motions that these supports and all rollers leave free."""
        couplings = [support.conditions for support in supports if support.conditions]
        return FreeMotions(self._nodes, self._directions(supports), self._normals, self._normal_uncertainty, couplings)

    def _inverse_directions(self) -> np.ndarray:
        """The pseudo-inverse of the sum of the projectors at each node, of all supports but the springs."""
        sums = np.zeros_like(self._normals)
        for support in self._kinematic:
            sums[support.place.chosen] += self.directions_of(support)
        used = sums.any(axis=(1, 2))
        sums[used] = np.linalg.pinv(sums[used], rcond=1e-8, hermitian=True)
        return sums

    def _prescribed(self) -> np.ndarray:
        """The minimum-norm displacement of each node that satisfies all its supports. Raises InputError if none does.

        For the conditions P_k u = g_k with the projectors P_k, it is u = (Σ P_k)⁺ Σ g_k.
        """
        nodes = self._nodes
        sums = np.zeros_like(nodes.x)
        for support in self._kinematic:
            if support.values is not None:
                sums[support.place.chosen] += support.values
        displacements = np.einsum("nij,nj->ni", self._inverse_directions(), sums)
        tolerance = 1e-6 * max(nodes.comm.allgather(np.abs(displacements).max(initial=0)))
        for support in self._kinematic:
            chosen = support.place.chosen
            errors = np.einsum("nij,nj->ni", self.directions_of(support), displacements[chosen])
            if support.values is not None:
                errors -= support.values
            clashes = np.zeros(nodes.size, dtype=bool)
            clashes[chosen] = np.abs(errors).max(axis=1, initial=0) > tolerance
            x = nodes.gathered(nodes.x, clashes)
            if len(x):
                place = vector_text(x[np.lexsort(x.T)[0]])
                raise InputError(
                    f"two supports give the node at {place} different displacements. One is: {support.text}."
                )
        return displacements

    def nodes_needed_for(self, forces: np.ndarray) -> np.ndarray:
        """The nodes of the point and edge supports that must have material.

        Those are the ones that ask for it, and the ones without which these nodal forces would move the part rigidly.
        """
        result = np.zeros(self._nodes.size, dtype=bool)
        without_surface = [support for support in self.placed if not support.place.area and not support.needs_material]
        if len(without_surface) <= MOST_TESTED:
            for support in without_surface:
                if self._free_motions_of([other for other in self.placed if other is not support]).yields_to(forces):
                    result |= support.place.points()
        return np.any([result, *(support.place.points() for support in self.placed if support.needs_material)], axis=0)

    @cached_property
    def nodes_always_solid(self) -> np.ndarray:
        """The nodes at which the supports need material whatever the loads."""
        places = (support.place.with_cells_at_points() for support in self.placed if support.needs_material)
        return _union(places, self._nodes.size)

    def unbalanced(self, forces: np.ndarray) -> float:
        """The 1-norm of the part of these nodal forces that the supports do not take up directly."""
        return self._constraints.unbalanced(forces)

    def reactions(self, residual: np.ndarray) -> dict[int, np.ndarray]:
        """The nodal reactions, keyed by the index in `placed`. Springs and ungrounded couplings are left out.

        They add up to the `residual` r = K u − f, which is given as [node, component]. Where supports with the
        projectors P_k share a node, each takes P_k (Σ P_j)⁺ r. What lies in no constrained direction goes to the first
        of the listed couplings that has the node.
        """
        shares = np.einsum("nij,nj->ni", self._inverse_directions(), residual)
        coupling_forces = residual - np.einsum("nij,nj->ni", self._projectors, residual)
        reactions = {}
        for k, support in enumerate(self.placed):
            chosen = support.place.chosen
            if support.is_grounded and not support.energy:
                reactions[k] = np.zeros_like(residual)
                reactions[k][chosen] = np.einsum("nij,nj->ni", self.directions_of(support), shares[chosen])
            if support.is_grounded and support.conditions:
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
        clamped |= np.any(
            [self.rigid, *(support.place.chosen for support in self.placed if support.conditions)], axis=0
        )
        by_support = [support.place.points() | (support.place.rim() & clamped) for support in self.placed]
        free = ~_union((support.place.facets for support in self._kinematic), len(nodes.facets))
        rows = nodes.facets[free]
        normals = nodes.normals[free]
        # n·P n, for the normal n of each unsupported facet and the projector P at each of its nodes.
        constrained = np.einsum("fi,fnij,fj->fn", normals, self._projectors[rows], normals)
        is_constrained_normally = constrained > SINGULAR_COSINE_SQUARED * (normals**2).sum(axis=1, keepdims=True)
        return nodes.marked(rows[is_constrained_normally]) | _union(by_support, nodes.size)

    @cached_property
    def _projectors(self) -> np.ndarray:
        """The orthogonal projector on all constrained directions at each node, as [node, dim, dim]."""
        values, axes = np.linalg.eigh(self._directions(self._kinematic) + self._normals)
        return np.einsum("nik,nk,njk->nij", axes, values > 1e-8, axes)

    @cached_property
    def _constraints(self) -> Constraints:
        conditions = [condition for support in self.placed for condition in support.conditions]
        tags = tuple(
            support.place.tag
            for support in self._kinematic
            if support.place.tag and (support.is_grounded or support.is_rigid)
        )
        return Constraints(self._nodes, self._projectors, self.displacements, conditions, tags)

    @cached_property
    def bcs(self) -> list[fd.DirichletBC]:
        """The boundary conditions of the static equation, with the prescribed displacements."""
        return self._constraints.bcs(at_rest=False)

    @cached_property
    def bcs_at_rest(self) -> list[fd.DirichletBC]:
        """The homogeneous boundary conditions, for modes of vibration and buckling."""
        return self._constraints.bcs(at_rest=True) if self.is_inhomogeneous else self.bcs
