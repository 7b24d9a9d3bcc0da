"""Supports that join nodes to each other: rigid bodies, ties and equations. Each gives linear conditions."""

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
from .supports import Held, Projectors, Support

DEFAULT_GAP = 0.05  # of a facet's size: how far apart two surfaces may be, to be tied without a given tolerance


@dataclass(frozen=True, eq=False)
class Rigid(Support):
    """Nodes that follow one rigid motion q, a translation and a rotation about the origin.

    They do so in all directions, or only in the `coupled` ones. The motion is held by `stops` q = `values`.
    """

    where: Where
    stops: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    values: np.ndarray | None = None
    coupled: Projectors | None = None

    def held(self, nodes: Nodes) -> Held:
        place = Place(nodes, self.where)
        text = f"{'rigid body' if self.coupled is None else 'kinematic coupling'} {place.name}"
        if len(self.stops):
            text += f", {'held' if self.values is None else 'moved'} in {len(self.stops)} way(s)"
        return Held(
            place,
            np.zeros((nodes.dim, nodes.dim)),
            text,
            conditions=self._conditions(nodes, place),
            is_rigid=self.coupled is None,
            is_grounded=bool(len(self.stops)),
            needs_material=self.values is not None or self.coupled is not None,
        )

    def _conditions(self, nodes: Nodes, place: Place) -> list[Combination]:
        """Each coupled component of each node follows a few of them, which tell the motion best."""
        dim = nodes.dim
        x = nodes.gathered(nodes.x, place.chosen)
        unknowns = dim * nodes.gathered(nodes.numbers, place.chosen)[:, None] + np.arange(dim)
        coupled = self.coupled(x) if callable(self.coupled) else np.eye(dim) if self.coupled is None else self.coupled
        shares, axes = np.linalg.eigh(np.broadcast_to(coupled, (len(x), dim, dim)))
        owners, columns = np.nonzero(shares > 1 / 2)
        directions = axes[owners, :, columns]
        components = [
            Combination(dict(zip(own, direction, strict=True))).above(1e-12)
            for own, direction in zip(unknowns[owners].tolist(), directions.tolist(), strict=True)
        ]

        centre = x.mean(axis=0)
        size = float(np.ptp(x, axis=0).max()) or nodes.scales.length
        motions = np.einsum("ni,nim->nm", directions, rigid_motions((x[owners] - centre) / size))
        at_origin = rigid_motions(-centre[None] / size)[0]
        about_origin = np.concatenate([at_origin, np.eye(motions.shape[1])[dim:] / size])
        stops = self.stops.reshape(-1, len(about_origin)) @ about_origin
        lengths = np.linalg.norm(stops, axis=1)
        stops = stops / lengths[:, None]
        values = np.zeros(len(stops)) if self.values is None else self.values / lengths
        given = motions @ np.linalg.pinv(stops, rcond=1e-7) @ values

        leaders, weights = _leaders(motions @ null_space(stops))
        offsets = weights @ given[leaders] - given
        leading = [components[k] for k in leaders]
        return [
            Combination.sum_of(
                [(1.0, components[k]), (offsets[k], Combination({}, 1.0)), *zip(-weights[k], leading, strict=True)]
            )
            for k in np.setdiff1d(np.arange(len(components)), leaders)
        ]


def _leaders(ways: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that best tell a combination of the columns, and every row's weights for those."""
    vectors, sizes, _ = np.linalg.svd(ways, full_matrices=False)
    basis = vectors[:, sizes > 1e-7 * np.sqrt(len(ways))]
    if not basis.size:
        return np.arange(0), basis
    leaders = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
    return leaders, basis @ np.linalg.inv(basis[leaders])


@dataclass(frozen=True, eq=False)
class Tie(Support):
    """Each node of `where` that is within `tolerance` of the surface `to` follows the point opposite."""

    where: Where
    to: Where
    tolerance: float | None = None

    def held(self, nodes: Nodes) -> Held:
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
        followed = interpolation(nodes, Points(x[is_near], centres[contacts.facets[is_near]]))
        conditions = [
            Combination.sum_of([(1.0, Combination({dim * number + i: 1.0})), (-1.0, followed[dim * k + i])])
            for k, number in enumerate(numbers.tolist())
            for i in range(dim)
        ]

        # Only what touches must stay material.
        tied = np.isin(nodes.numbers, numbers)
        reach = max(sizes.max(), nodes.scales.h)
        touched = opposite.facets & (search_tree(x[is_near]).query(own_corners.mean(axis=1))[0] < reach)
        touching = nodes.marked(nodes.facets[touched])
        return Held(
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

    def held(self, nodes: Nodes) -> Held:
        place = Place(nodes, self.where)
        dim = nodes.dim
        is_grounded = any(
            np.abs(np.bincount(np.remainder(list(each.weights), dim), list(each.weights.values()))).max()
            > 1e-6 * each.largest
            for each in self.conditions
        )
        return Held(
            place,
            np.zeros((dim, dim)),
            f"{len(self.conditions)} equation(s) among {place.name}",
            conditions=at_points(nodes, self.points, self.conditions),
            is_grounded=is_grounded,
            needs_material=True,
        )
