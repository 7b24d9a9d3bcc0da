"""Rigid motions of points, and the forces that work on them."""

import numpy as np


def rigid_motions(arms: np.ndarray) -> np.ndarray:
    """[point, component, motion]: the translations, then the rotations about z, or about x, y and z."""
    count, dim = arms.shape
    turns = [arms[:, ::-1] * (-1, 1)] if dim == 2 else [np.cross(axis, arms) for axis in np.eye(3)]
    return np.concatenate([np.broadcast_to(np.eye(dim), (count, dim, dim)), np.stack(turns, axis=-1)], axis=-1)


def resultant(arms: np.ndarray, forces: np.ndarray) -> np.ndarray:
    """The total force, then the moment."""
    return np.einsum("nim,ni->m", rigid_motions(arms), forces)


def forces_for(arms: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The least forces with that resultant, or with the nearest that such points can take."""
    size = np.abs(arms).max() or 1.0
    dim = arms.shape[1]
    motions = rigid_motions(arms / size).reshape(arms.size, -1)
    return np.linalg.lstsq(motions.T, np.append(wanted[:dim], wanted[dim:] / size), rcond=1e-9)[0].reshape(arms.shape)


def centrifugal(spins: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """b and A of the acceleration b + A x = −ω × (ω × (x − p)), for each row of ω and p, which are in space."""
    velocities, points = np.split(spins, 2, axis=1)
    slopes = np.multiply.outer((velocities**2).sum(axis=1), np.eye(3)) - velocities[:, :, None] * velocities[:, None]
    return -np.einsum("nij,nj->ni", slopes, points)[:, :dim], slopes[:, :dim, :dim]


def null_space(rows: np.ndarray, tolerance: float = 1e-7) -> np.ndarray:
    """Orthonormal columns that the rows, whose entries are about 1, map to zero."""
    _, values, axes = np.linalg.svd(np.concatenate([rows, np.zeros((rows.shape[1],) * 2)]), full_matrices=False)
    return axes[values <= tolerance * max(1.0, values[0])].T
