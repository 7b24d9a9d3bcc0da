"""All supports of a load case, as the conditions of an equation."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.linalg

from ...algebra.ties import Ties
from ...errors import InputError
from ...geometry.motions import null_space, rigid_motions
from .freedom import Freedom
from .nodes import Nodes
from .supports import Held, Rigid, Support, normal_directions

ACROSS = np.cos(np.radians(40)) ** 2  # a free facet is held across itself, by a direction so near to its normal


class _AtNodes(fd.DirichletBC):
    """Its `sub_domain` serves only to mark the supports in pictures."""

    nodes = np.zeros(0, dtype=int)


class Restraint:
    def __init__(self, nodes: Nodes, supports: Sequence[tuple[Support, Held]]) -> None:
        self._nodes, self.held = nodes, [held for _, held in supports]
        self.supports = [support for support, _ in supports]
        self.springs = [held.energy for held in self.held if held.energy]
        self._bodies = [(held.place.chosen, s.stops) for s, held in supports if isinstance(s, Rigid)]
        self.rigid = np.zeros(nodes.size, dtype=bool)
        for chosen, _ in self._bodies:
            if nodes.any(self.rigid & chosen):
                raise InputError("two rigid bodies share a node")
            self.rigid |= chosen
        rolling = [held.place.facets for held in self.held if held.directions is None]
        # Rollers are taken together, so that a curved face may be given in pieces.
        self._normals, self._doubt = normal_directions(nodes, np.any([np.zeros(len(nodes.facets)), *rolling], axis=0))
        self.freedom = self._freedom(self.held)

    def _directions(self, supports: list[Held]) -> np.ndarray:
        """At each node, the sum of their projectors."""
        result = np.zeros_like(self._normals)
        for held in supports:
            if held.directions is not None:
                result[held.place.chosen] += held.directions
        return result

    def _freedom(self, supports: list[Held]) -> Freedom:
        return Freedom(self._nodes, self._directions(supports), self._normals, self._doubt, self._bodies)

    def needed(self, forces: np.ndarray) -> np.ndarray:
        """The nodes of those supports without a surface that these forces could not do without."""
        result = np.zeros(self._nodes.size, dtype=bool)
        small = [held for held in self.held if not held.place.area]
        for held in small if len(small) <= 24 else ():  # of so many, the optimizer may choose
            if self._freedom([other for other in self.held if other is not held]).yields_to(forces):
                result |= held.place.points()
        return result

    def unbalanced(self, forces: np.ndarray) -> float:
        """The size of what the supports do not take up directly, of forces at the nodes."""
        nodes = self._nodes
        free = forces - np.einsum("nij,nj->ni", self._projectors, forces)
        size = nodes.total(np.abs(free) * ~self.rigid[:, None]).sum()
        for chosen, stops in self._bodies:
            size += np.abs(nodes.gathered(forces, chosen).ravel() @ self._ways_of(chosen, stops)).sum()
        return float(size)

    def _ways_of(self, body: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """A column for each way in which a rigid body's nodes can move."""
        nodes = self._nodes
        motions = rigid_motions(self.freedom.arms(nodes.gathered(nodes.x, body)))
        held = (nodes.gathered(self._projectors, body) @ motions).reshape(-1, motions.shape[2])
        return motions.reshape(-1, motions.shape[2]) @ null_space(np.concatenate([held, self.freedom.scaled(stops)]))

    def singular(self) -> np.ndarray:
        """Supports at points and edges, the rims of clamps and rigid bodies, and a roller's where its face goes on."""
        nodes, firm = self._nodes, [held for held in self.held if not held.energy]
        clamped = self.rigid | (np.linalg.eigvalsh(self._directions(firm))[:, 0] > 1e-8)
        found = [held.place.points() | (held.place.rim() & clamped) for held in self.held]
        free = ~np.any([np.zeros(len(nodes.facets)), *(held.place.facets for held in firm)], axis=0)
        rows, normals = nodes.facets[free], nodes.normals[free]
        across = np.einsum("fi,fnij,fj->fn", normals, self._projectors[rows], normals)
        return np.any([nodes.marked(rows[across > ACROSS * (normals**2).sum(axis=1, keepdims=True)]), *found], axis=0)

    @cached_property
    def _projectors(self) -> np.ndarray:
        """At each node, on all directions that are held."""
        values, axes = np.linalg.eigh(self._directions([held for held in self.held if not held.energy]) + self._normals)
        return np.einsum("nik,nk,njk->nij", axes, values > 1e-8, axes)

    @cached_property
    def bcs(self) -> list[fd.DirichletBC]:
        """Plain conditions where nodes are held along the axes, and ties for the others."""
        nodes, firm = self._nodes, [held for held in self.held if not held.energy]
        held = self._projectors
        along = np.diagonal(held, axis1=1, axis2=2) > 0.5
        plain = (np.abs(held - along[:, None] * np.eye(nodes.dim)).max(axis=(1, 2)) < 1e-6) & ~self.rigid
        bcs, tags = [], tuple(held.place.tag for held in firm if held.place.tag)
        for k in range(nodes.dim):
            if nodes.any(chosen := plain & along[:, k]):
                bcs.append(bc := _AtNodes(nodes.space.sub(k), 0, tags))
                bc.nodes = np.flatnonzero(chosen).astype(fd.PETSc.IntType)
        return [*bcs, self._ties(held, ~plain & ~self.rigid)] if nodes.any(~plain) else bcs

    def _ties(self, held: np.ndarray, slanted: np.ndarray) -> Ties:
        nodes, dim = self._nodes, self._nodes.dim
        unknowns = nodes.numbers[:, None] * dim + np.arange(dim)
        # Groups of unknowns, each with the columns of the ways in which it can move.
        groups = [(unknowns[node], null_space(held[node])) for node in np.flatnonzero(slanted[: nodes.owned])]
        for chosen, stops in self._bodies:
            groups.append((nodes.gathered(unknowns, chosen).ravel(), self._ways_of(chosen, stops)))
        first = dim * (nodes.comm.exscan(nodes.owned) or 0)
        followers, entries = [np.arange(0)], [(np.arange(0), np.arange(0), np.zeros(0))]
        for members, ways in groups:
            leaders, weights = _led(ways)
            own = (members >= first) & (members < first + dim * nodes.owned)
            own[leaders] = False
            followers.append(rows_ := members[own] - first)
            entries.append(
                (np.repeat(rows_, len(leaders)), np.tile(members[leaders], len(rows_)), weights[own].ravel())
            )
        return Ties(
            nodes.space, np.concatenate(followers), [np.concatenate(each) for each in zip(*entries, strict=True)]
        )


def _led(ways: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unknowns that best tell a combination of the columns, and every unknown's weights for those."""
    if not ways.size:
        return np.arange(0), ways
    basis = scipy.linalg.orth(ways, rcond=1e-9)
    leaders = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
    return leaders, basis @ np.linalg.inv(basis[leaders])
