"""The rigid motions that a part's supports leave free, in words."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.sparse import coo_array

from ...algebra.elimination import Combination
from ...geometry.motions import null_space, rigid_motions
from ...geometry.pieces import bodies, node_pieces
from ...geometry.simplices import components
from .nodes import Nodes
from .places import written


@dataclass(frozen=True)
class Mechanism:
    """Pieces of the mesh that couplings join. Each column of `ways` has a rigid motion for each of them in turn."""

    pieces: np.ndarray
    ways: np.ndarray


class Freedom:
    """`free` has the groups of pieces that can move without strain.

    `firm` and `normals` are the directions that are held at each node. The normals of a curved face are uncertain,
    so they stop a motion only if it crosses them by more than their `doubt`. Each of the `couplings` lists conditions.
    """

    def __init__(
        self,
        nodes: Nodes,
        firm: np.ndarray,
        normals: np.ndarray,
        doubt: np.ndarray,
        couplings: Sequence[list[Combination]],
    ) -> None:
        self._nodes = nodes
        low = np.array(nodes.scales.low)
        high = np.array(nodes.scales.high)
        self._centre = (low + high) / 2
        self._size = float((high - low).max())
        self._count, piece_of = bodies(nodes.mesh)
        self._pieces = piece_of[node_pieces(nodes.space)[0]]
        held = (firm + normals).any(axis=(1, 2))
        self._held_pieces = nodes.gathered(self._pieces, held)
        self._held_x = nodes.gathered(nodes.x, held)
        self._firm = nodes.gathered(firm, held)
        self._normals = nodes.gathered(normals, held)
        self._doubt = nodes.gathered(doubt, held)
        joined = [self._violations(conditions) for conditions in couplings]
        pairs = [np.column_stack([pieces, np.roll(pieces, 1)]) for pieces, _ in joined]
        groups = components(np.concatenate([np.zeros((0, 2), dtype=int), *pairs]), self._count)
        mechanisms = (self._mechanism(np.flatnonzero(groups == group), joined) for group in np.unique(groups))
        self.free = [mechanism for mechanism in mechanisms if mechanism.ways.size]

    @property
    def count(self) -> int:
        """Of independent free motions."""
        return sum(mechanism.ways.shape[1] for mechanism in self.free)

    def _motions(self, x: np.ndarray, pieces: np.ndarray, among: np.ndarray) -> np.ndarray:
        """[point, component, column] of each of some pieces in turn, for points that belong to these `pieces`."""
        own = rigid_motions((x - self._centre) / self._size)
        motions = own[:, :, None] * (pieces[:, None] == among)[:, None, :, None]
        return motions.reshape(*x.shape, len(among) * own.shape[2])

    def _violations(self, conditions: list[Combination]) -> tuple[np.ndarray, np.ndarray]:
        """The pieces in the conditions, and by how much each of their motions breaks each."""
        nodes = self._nodes
        rows = np.repeat(np.arange(len(conditions)), [len(each.weights) for each in conditions])
        unknowns = np.concatenate([list(each.weights) for each in conditions]).astype(int)
        weights = np.concatenate([np.divide(list(each.weights.values()), each.largest) for each in conditions])
        numbers, which = np.unique(unknowns // nodes.dim, return_inverse=True)
        pieces = nodes.looked_up(self._pieces, numbers)
        motions = self._motions(nodes.looked_up(nodes.x, numbers), pieces, np.unique(pieces))
        shape = len(conditions), nodes.dim * len(numbers)
        matrix = coo_array((weights, (rows, nodes.dim * which + unknowns % nodes.dim)), shape=shape)
        return np.unique(pieces), matrix @ motions.reshape(shape[1], -1)

    def _mechanism(self, pieces: np.ndarray, joined: list[tuple[np.ndarray, np.ndarray]]) -> Mechanism:
        own = np.isin(self._held_pieces, pieces)
        doubt = self._doubt[own]
        is_flat = doubt.max(initial=0) < 1e-10
        motions = self._motions(self._held_x[own], self._held_pieces[own], pieces)
        columns = motions.shape[2]
        rows = [((self._firm[own] + is_flat * self._normals[own]) @ motions).reshape(-1, columns)]
        for coupled, violations in joined:
            if coupled[0] in pieces:
                rows.append(violations @ np.kron(coupled[:, None] == pieces, np.eye(columns // len(pieces))))
        ways = null_space(np.concatenate(rows))
        if ways.size and not is_flat:
            moved = motions @ ways
            crossed = np.einsum("nia,nij,njb->ab", moved, self._normals[own], moved)
            values, axes = np.linalg.eigh(crossed - np.einsum("nia,n,nib->ab", moved, doubt / 4, moved))
            ways = ways @ axes[:, values < 1e-12]
        return Mechanism(pieces, ways)

    def yields_to(self, forces: np.ndarray) -> bool:
        nodes = self._nodes
        least = 1e-6 * nodes.total(np.abs(forces)).sum()
        for mechanism in self.free:
            motions = self._motions(nodes.x[: nodes.owned], self._pieces, mechanism.pieces)
            work = nodes.total(np.einsum("nim,ni->nm", motions, forces[: nodes.owned])) @ mechanism.ways
            if np.abs(work).max() > least:
                return True
        return False

    def sentence(self) -> str:
        nodes = self._nodes
        mechanism = self.free[0]
        blocks = mechanism.ways.reshape(len(mechanism.pieces), -1, mechanism.ways.shape[1])
        sizes = np.linalg.norm(blocks, axis=(1, 2))
        moving = mechanism.pieces[sizes > 1e-6]
        subject = "the part"
        if len(moving) < self._count:
            x = nodes.gathered(nodes.x, np.isin(self._pieces, moving))
            apart = ", which is not joined to the rest," if len(moving) == len(mechanism.pieces) else ""
            subject = f"the piece from {written(x.min(axis=0))} to {written(x.max(axis=0))}{apart}"
        motions = "; ".join(self._in_words(scipy.linalg.orth(blocks[sizes.argmax()], rcond=1e-6)))
        return f"{subject} is not fully supported. These rigid motions are free: {motions}. Add a support."

    def _in_words(self, ways: np.ndarray) -> list[str]:
        dim = self._nodes.dim
        slides = ways @ null_space(ways[dim:], 1e-3)
        motions = [f"translation along {_axis(way)}" for way in _aligned(slides[:dim])]
        turns = ways @ null_space(slides.T @ ways) if slides.size else ways
        for axis in _aligned(turns[dim:]):
            way = turns @ np.linalg.lstsq(turns[dim:], axis, rcond=None)[0]
            arm = np.cross(axis, way[:3]) if dim == 3 else way[1::-1] * (-1, 1) * axis
            through = written(self._centre + self._size * arm.round(6), self._size * 1e3)
            motions.append(f"rotation about {_axis(axis) if dim == 3 else 'z'} through {through}")
        return motions


def _aligned(columns: np.ndarray) -> list[np.ndarray]:
    """Unit vectors that span the same space, as near to the axes as can be."""
    left = columns @ np.linalg.pinv(columns) if columns.size else columns
    found = []
    for _ in range(columns.shape[1]):
        best = left[np.diagonal(left).round(6).argmax()]
        found.append(best := best / np.linalg.norm(best))
        left = left - np.outer(best, best)
    return found


def _axis(way: np.ndarray) -> str:
    return "xyz"[way.argmax()] if way.max() > 1 - 1e-5 else written(way.round(4))
