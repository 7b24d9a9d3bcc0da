"""The rigid-body motions that a part's supports leave free, and their description in words.

`Setup` refuses a load case with such a motion, whose stiffness matrix is singular, and skips them among the modes of
vibration. Each connected piece of the mesh has m rigid motions: 3 in 2D and 6 in 3D, the translations first. The free
ones are the null space of the matrix that takes their amplitudes to the violations of all supports and couplings.
Rotations are about the centre of the bounding box, with lengths in units of its size.

A coupling is a multi-point constraint. Its conditions are `Combination`s, with `weights` on the unknowns, where
component i of the node with the global number n is the unknown dim·n + i.
"""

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
from .places import vector_text


@dataclass(frozen=True)
class Mechanism:
    """A group of mesh pieces that couplings join, with a basis of its free motions.

    Each column of `amplitudes` is one free motion, and has m entries for each of the `pieces` in turn.
    """

    pieces: np.ndarray
    amplitudes: np.ndarray


class FreeMotions:
    """The free rigid motions of a supported mesh. `free` has the groups of pieces that can move without strain.

    `fixed_directions` and `normals` project on the constrained directions of each node, as [node, dim, dim]. `normals`
    has those that rollers take from the boundary's normal, and `fixed_directions` all others. The normal of a faceted,
    curved face is known only up to its `uncertainty`, a mean square angle. So rollers stop a motion u only if, summed
    over the nodes,

        Σ u·(normals u) > Σ (uncertainty/4) |u|².

    Each of the `couplings` lists linear conditions on the displacements.

    The constructor, `yields_to` and `sentence` are collective.
    """

    def __init__(
        self,
        nodes: Nodes,
        fixed_directions: np.ndarray,
        normals: np.ndarray,
        uncertainty: np.ndarray,
        couplings: Sequence[list[Combination]],
    ) -> None:
        self._nodes = nodes
        low = np.array(nodes.scales.low)
        high = np.array(nodes.scales.high)
        self._centre = (low + high) / 2
        self._size = float((high - low).max())
        self._count, piece_of = bodies(nodes.mesh)
        self._pieces = piece_of[node_pieces(nodes.space)[0]]
        is_constrained = (fixed_directions + normals).any(axis=(1, 2))
        self._constrained_pieces = nodes.gathered(self._pieces, is_constrained)
        self._constrained_x = nodes.gathered(nodes.x, is_constrained)
        self._firm = nodes.gathered(fixed_directions, is_constrained)
        self._normals = nodes.gathered(normals, is_constrained)
        self._uncertainty = nodes.gathered(uncertainty, is_constrained)
        joined = [self._violations(conditions) for conditions in couplings]
        # The pieces of each coupling are linked in a ring. The groups are the connected components of that graph.
        pairs = [np.column_stack([pieces, np.roll(pieces, 1)]) for pieces, _ in joined]
        groups = components(np.concatenate([np.zeros((0, 2), dtype=int), *pairs]), self._count)
        mechanisms = (self._mechanism(np.flatnonzero(groups == group), joined) for group in np.unique(groups))
        self.free = [mechanism for mechanism in mechanisms if mechanism.amplitudes.size]

    @property
    def count(self) -> int:
        """The number of independent free motions."""
        return sum(mechanism.amplitudes.shape[1] for mechanism in self.free)

    def _motions(self, x: np.ndarray, pieces: np.ndarray, among: np.ndarray) -> np.ndarray:
        """The displacements of the points x under each rigid motion of the pieces `among`.

        `pieces` has the piece of each point. The result is [point, component, motion].
        """
        of_one_piece = rigid_motions((x - self._centre) / self._size)
        motions = of_one_piece[:, :, None] * (pieces[:, None] == among)[:, None, :, None]
        return motions.reshape(*x.shape, len(among) * of_one_piece.shape[2])

    def _violations(self, conditions: list[Combination]) -> tuple[np.ndarray, np.ndarray]:
        """The pieces that some conditions involve, and each condition's residual under each of their rigid motions."""
        nodes = self._nodes
        rows = np.repeat(np.arange(len(conditions)), [len(condition.weights) for condition in conditions])
        unknowns = np.concatenate([list(condition.weights) for condition in conditions]).astype(int)
        weights = np.concatenate(
            [np.divide(list(condition.weights.values()), condition.largest) for condition in conditions]
        )
        numbers, which = np.unique(unknowns // nodes.dim, return_inverse=True)
        pieces = nodes.looked_up(self._pieces, numbers)
        motions = self._motions(nodes.looked_up(nodes.x, numbers), pieces, np.unique(pieces))
        shape = len(conditions), nodes.dim * len(numbers)
        matrix = coo_array((weights, (rows, nodes.dim * which + unknowns % nodes.dim)), shape=shape)
        return np.unique(pieces), matrix @ motions.reshape(shape[1], -1)

    def _mechanism(self, pieces: np.ndarray, joined: list[tuple[np.ndarray, np.ndarray]]) -> Mechanism:
        """The free motions of a group of pieces. `joined` has the result of `_violations` for each coupling."""
        in_group = np.isin(self._constrained_pieces, pieces)
        uncertainty = self._uncertainty[in_group]
        is_flat = uncertainty.max(initial=0) < 1e-10
        motions = self._motions(self._constrained_x[in_group], self._constrained_pieces[in_group], pieces)
        columns = motions.shape[2]
        # The normals of flat faces are exact constraints. Uncertain ones are tested afterwards.
        rows = [((self._firm[in_group] + is_flat * self._normals[in_group]) @ motions).reshape(-1, columns)]
        for coupled, violations in joined:
            if coupled[0] in pieces:
                # The Kronecker product moves each piece's m columns to that piece's position within the group.
                rows.append(violations @ np.kron(coupled[:, None] == pieces, np.eye(columns // len(pieces))))
        free_motions = null_space(np.concatenate(rows))
        if free_motions.size and not is_flat:
            # Of the remaining motions, keep those that the rollers do not stop, by the test in the class's docstring.
            moved = motions @ free_motions
            crossed = np.einsum("nia,nij,njb->ab", moved, self._normals[in_group], moved)
            values, axes = np.linalg.eigh(crossed - np.einsum("nia,n,nib->ab", moved, uncertainty / 4, moved))
            free_motions = free_motions @ axes[:, values < 1e-12]
        return Mechanism(pieces, free_motions)

    def yields_to(self, forces: np.ndarray) -> bool:
        """Whether these nodal forces do work on a free motion, so that no equilibrium exists."""
        nodes = self._nodes
        tolerance = 1e-6 * nodes.total(np.abs(forces)).sum()
        for mechanism in self.free:
            motions = self._motions(nodes.x[: nodes.owned], self._pieces, mechanism.pieces)
            work = nodes.total(np.einsum("nim,ni->nm", motions, forces[: nodes.owned])) @ mechanism.amplitudes
            if np.abs(work).max() > tolerance:
                return True
        return False

    def sentence(self) -> str:
        """The error message that names the first free group of pieces and its motions."""
        nodes = self._nodes
        mechanism = self.free[0]
        blocks = mechanism.amplitudes.reshape(len(mechanism.pieces), -1, mechanism.amplitudes.shape[1])
        sizes = np.linalg.norm(blocks, axis=(1, 2))
        moving = mechanism.pieces[sizes > 1e-6]
        subject = "the part"
        if len(moving) < self._count:
            x = nodes.gathered(nodes.x, np.isin(self._pieces, moving))
            apart = ", which is not joined to the rest," if len(moving) == len(mechanism.pieces) else ""
            subject = f"the piece from {vector_text(x.min(axis=0))} to {vector_text(x.max(axis=0))}{apart}"
        motions = "; ".join(self._in_words(scipy.linalg.orth(blocks[sizes.argmax()], rcond=1e-6)))
        return f"{subject} is not fully supported. These rigid motions are free: {motions}. Add a support."

    def _in_words(self, free_motions: np.ndarray) -> list[str]:
        """Describe a basis of one piece's free motions as translations, and rotations about axes."""
        dim = self._nodes.dim
        translations = free_motions @ null_space(free_motions[dim:], 1e-3)
        motions = [f"translation along {_axis(motion)}" for motion in _aligned(translations[:dim])]
        rotations = free_motions @ null_space(translations.T @ free_motions) if translations.size else free_motions
        for axis in _aligned(rotations[dim:]):
            motion = rotations @ np.linalg.lstsq(rotations[dim:], axis, rcond=None)[0]
            # For the translation t and the unit rotation ω, the axis passes through the centre plus ω × t.
            arm = np.cross(axis, motion[:3]) if dim == 3 else motion[1::-1] * (-1, 1) * axis
            through = vector_text(self._centre + self._size * arm.round(6), self._size * 1e3)
            motions.append(f"rotation about {_axis(axis) if dim == 3 else 'z'} through {through}")
        return motions


def _aligned(columns: np.ndarray) -> list[np.ndarray]:
    """Orthonormal vectors that span the same space as `columns`, as near to the coordinate axes as can be."""
    projector = columns @ np.linalg.pinv(columns) if columns.size else columns
    basis = []
    for _ in range(columns.shape[1]):
        best = projector[np.diagonal(projector).round(6).argmax()]
        best = best / np.linalg.norm(best)
        basis.append(best)
        projector = projector - np.outer(best, best)
    return basis


def _axis(direction: np.ndarray) -> str:
    """A unit vector as "x", "y" or "z" if it is one of those, and else as its components."""
    return "xyz"[direction.argmax()] if direction.max() > 1 - 1e-5 else vector_text(direction.round(4))
