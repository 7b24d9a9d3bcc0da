"""Multi-point constraints of a part: rigid bodies, tied surfaces and explicit equations.

These are supports that join nodes to each other. They come from Abaqus decks, and from forces with `rigid=True`. Each
class has a collective method `held`, which puts it on a mesh. The resulting `PlacedSupport` has a `Place` (a set of
nodes and boundary facets), a zero projector since no direction is fixed node by node, and linear conditions on the
degrees of freedom. It is "grounded" if it also restrains the part's rigid motion.

A condition is a `Combination`, Σ weight · unknown + constant, that must vanish, and is the same on all ranks. Component
i of the node with the global number n is the unknown dim·n + i. The module `constraints` eliminates the conditions.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.linalg

from ...algebra.elimination import Combination
from ...errors import InputError
from ...geometry.arrays import search_tree
from ...geometry.motions import null_space, rigid_motions
from ...geometry.surfaces import Surface
from .interpolation import Points, at_points, interpolation
from .nodes import Nodes
from .places import NodeSet, Place, Where
from .supports import PlacedSupport, Projectors, Support

DEFAULT_GAP = 0.05  # of a facet's size: how far apart two surfaces may be, to be tied without a given tolerance


@dataclass(frozen=True, eq=False)
class Rigid(Support):
    """A rigid body or kinematic coupling: nodes that follow one rigid motion q.

    q consists of a translation and a rotation about the origin. The nodes follow it in all directions, or only in those
    that `coupled` projects on. The motion itself is constrained by the equations `blocked_motions` q = `values`.
    """

    where: Where
    blocked_motions: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    values: np.ndarray | None = None
    coupled: Projectors | None = None

    def held(self, nodes: Nodes) -> PlacedSupport:
        place = Place(nodes, self.where)
        text = f"{'rigid body' if self.coupled is None else 'kinematic coupling'} {place.name}"
        if len(self.blocked_motions):
            text += f", {'held' if self.values is None else 'moved'} in {len(self.blocked_motions)} way(s)"
        return PlacedSupport(
            place,
            np.zeros((nodes.dim, nodes.dim)),
            text,
            conditions=self._conditions(nodes, place),
            is_rigid=self.coupled is None,
            is_grounded=bool(len(self.blocked_motions)),
            needs_material=self.values is not None or self.coupled is not None,
        )

    def _conditions(self, nodes: Nodes, place: Place) -> list[Combination]:
        """The conditions of the rigid motion, without any extra unknowns for q.

        Let c be the coupled displacement components of all nodes, and p their values under one rigid motion that
        satisfies `blocked_motions`. Then c − p must be a rigid motion that is not blocked. A few independent components
        I determine that, and every other one gets the condition

            c_k − p_k = Σ_i weights_ki (c_i − p_i),    i in I.
        """
        dim = nodes.dim
        x = nodes.gathered(nodes.x, place.chosen)
        unknowns = dim * nodes.gathered(nodes.numbers, place.chosen)[:, None] + np.arange(dim)
        projectors = np.eye(dim) if self.coupled is None else self.coupled
        coupled = projectors(x) if callable(projectors) else projectors
        # A node has a component d·u for each eigenvector d of its projector with the eigenvalue 1.
        eigenvalues, axes = np.linalg.eigh(np.broadcast_to(coupled, (len(x), dim, dim)))
        owners, columns = np.nonzero(eigenvalues > 1 / 2)
        directions = axes[owners, :, columns]
        components = [
            Combination(dict(zip(dofs, direction, strict=True))).above(1e-12)
            for dofs, direction in zip(unknowns[owners].tolist(), directions.tolist(), strict=True)
        ]

        # The motions are taken about the centre and scaled by the size, for good conditioning. The matrix `motions`
        # takes their amplitudes to the components c, and `about_origin` takes them to q.
        centre = x.mean(axis=0)
        size = float(np.ptp(x, axis=0).max()) or nodes.scales.length
        motions = np.einsum("ni,nim->nm", directions, rigid_motions((x[owners] - centre) / size))
        at_origin = rigid_motions(-centre[None] / size)[0]
        about_origin = np.concatenate([at_origin, np.eye(motions.shape[1])[dim:] / size])
        blocked_motions = self.blocked_motions.reshape(-1, len(about_origin)) @ about_origin
        lengths = np.linalg.norm(blocked_motions, axis=1)
        blocked_motions = blocked_motions / lengths[:, None]
        values = np.zeros(len(blocked_motions)) if self.values is None else self.values / lengths
        prescribed = motions @ np.linalg.pinv(blocked_motions, rcond=1e-7) @ values

        independents, weights = _independents(motions @ null_space(blocked_motions))
        offsets = weights @ prescribed[independents] - prescribed
        leading = [components[k] for k in independents]
        return [
            Combination.sum_of(
                [(1.0, components[k]), (offsets[k], Combination({}, 1.0)), *zip(-weights[k], leading, strict=True)]
            )
            for k in np.setdiff1d(np.arange(len(components)), independents)
        ]


def _independents(motions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Well-conditioned rows that span the row space of a matrix, and the weights that give every row from them.

    The rows are chosen by QR factorization with column pivoting.
    """
    vectors, singular_values, _ = np.linalg.svd(motions, full_matrices=False)
    basis = vectors[:, singular_values > 1e-7 * np.sqrt(len(motions))]
    if not basis.size:
        return np.arange(0), basis
    independents = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
    return independents, basis @ np.linalg.inv(basis[independents])


@dataclass(frozen=True, eq=False)
class Tie(Support):
    """A tied contact: each node of `where` within `tolerance` of the surface `to` follows the point opposite."""

    where: Where
    to: Where
    tolerance: float | None = None

    def held(self, nodes: Nodes) -> PlacedSupport:
        dependent = Place(nodes, self.where)
        opposite = Place(nodes, self.to)
        dim = nodes.dim
        own_corners = nodes.x[nodes.facets[:, :dim]]
        corners = np.concatenate(nodes.comm.allgather(own_corners[opposite.facets]))
        centres = np.concatenate(nodes.comm.allgather(nodes.behind_facets[opposite.facets]))
        if not len(corners):
            raise InputError(f"the tie to {opposite.name} needs faces there, on the boundary")
        sizes = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
        surface = Surface(corners.reshape(-1, dim), np.arange(corners.size // dim).reshape(-1, dim))

        candidates = dependent.chosen & ~opposite.chosen
        x = nodes.gathered(nodes.x, candidates)
        contacts = surface.nearest(x)
        tolerance = DEFAULT_GAP * sizes[contacts.facets] if self.tolerance is None else self.tolerance
        is_near = np.abs(contacts.distances) <= tolerance + 1e-6 * sizes[contacts.facets]
        if not is_near.any():
            raise InputError(f"no node of {dependent.name} is near enough to {opposite.name} to be tied to it")
        numbers = nodes.gathered(nodes.numbers, candidates)[is_near]
        # The displacement is interpolated in the cell behind the nearest facet, which that cell's centre identifies.
        followed = interpolation(nodes, Points(x[is_near], centres[contacts.facets[is_near]]))
        conditions = [
            Combination.sum_of([(1.0, Combination({dim * number + i: 1.0})), (-1.0, followed[dim * k + i])])
            for k, number in enumerate(numbers.tolist())
            for i in range(dim)
        ]

        # Only what touches must stay material. On other meshes, `places` gives just those nodes, so the `portable` copy
        # of the tie needs no tolerance.
        tied = np.isin(nodes.numbers, numbers)
        search_radius = max(sizes.max(), nodes.scales.h)
        touched = opposite.facets & (search_tree(x[is_near]).query(own_corners.mean(axis=1))[0] < search_radius)
        touching = nodes.marked(nodes.facets[touched])
        return PlacedSupport(
            Place(nodes, NodeSet(dependent.name, tied | touching)),
            np.zeros((dim, dim)),
            f"{dependent.name} tied to {opposite.name}, at {len(numbers)} nodes",
            conditions=conditions,
            is_grounded=False,
            needs_material=True,
            portable=replace(self, tolerance=np.inf),
            places={
                "where": Place(nodes, NodeSet(dependent.name, tied)),
                "to": Place(nodes, NodeSet(opposite.name, touching)),
            },
        )


@dataclass(frozen=True, eq=False)
class Equations(Support):
    """Linear conditions on the displacements at some points. Component i at point k is the unknown dim·k + i."""

    where: Where
    points: Points
    conditions: list[Combination]

    def held(self, nodes: Nodes) -> PlacedSupport:
        """The conditions, rewritten in the mesh's unknowns.

        They are grounded if a translation violates one of them, which is so if its weights of some component do not add
        up to zero.
        """
        place = Place(nodes, self.where)
        dim = nodes.dim
        is_grounded = any(
            np.abs(np.bincount(np.remainder(list(condition.weights), dim), list(condition.weights.values()))).max()
            > 1e-6 * condition.largest
            for condition in self.conditions
        )
        return PlacedSupport(
            place,
            np.zeros((dim, dim)),
            f"{len(self.conditions)} equation(s) among {place.name}",
            conditions=at_points(nodes, self.points, self.conditions),
            is_grounded=is_grounded,
            needs_material=True,
        )
