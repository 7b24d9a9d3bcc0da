"""Rigid-body motions of a set of points, and the resultants of forces at them.

`arms` has a row for each point: its position relative to the point about which rotations and moments are taken.
"""

import numpy as np


def rigid_motions(arms: np.ndarray) -> np.ndarray:
    """The displacements of the unit rigid-body motions, with the shape (points, dim, motions).

    The translations come first, then the rotation about z in 2D, or those about x, y and z in 3D.
    """
    count, dim = arms.shape
    rotations = [arms[:, ::-1] * (-1, 1)] if dim == 2 else [np.cross(axis, arms) for axis in np.eye(3)]
    return np.concatenate([np.broadcast_to(np.eye(dim), (count, dim, dim)), np.stack(rotations, axis=-1)], axis=-1)


def resultant(arms: np.ndarray, forces: np.ndarray) -> np.ndarray:
    """The total force followed by the total moment, as one vector. `forces` has a row for each point."""
    return np.einsum("nim,ni->m", rigid_motions(arms), forces)


def forces_for(arms: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The point forces of least norm whose resultant is `wanted`, or as near to it as these points allow."""
    size = np.abs(arms).max() or 1.0
    dim = arms.shape[1]
    motions = rigid_motions(arms / size).reshape(arms.size, -1)
    return np.linalg.lstsq(motions.T, np.append(wanted[:dim], wanted[dim:] / size), rcond=1e-9)[0].reshape(arms.shape)


def centrifugal(spins: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The vectors b and matrices A of the centrifugal acceleration b + A x = −ω × (ω × (x − p)).

    Each row of `spins` has six numbers: the angular velocity ω, and a point p on the axis. The results have the shapes
    (spins, dim) and (spins, dim, dim).
    """
    angular_velocities, points = np.split(spins, 2, axis=1)
    gradients = (
        np.multiply.outer((angular_velocities**2).sum(axis=1), np.eye(3))
        - angular_velocities[:, :, None] * angular_velocities[:, None]
    )
    return -np.einsum("nij,nj->ni", gradients, points)[:, :dim], gradients[:, :dim, :dim]


def null_space(rows: np.ndarray, tolerance: float = 1e-7) -> np.ndarray:
    """An orthonormal basis, as columns, of the null space of a matrix whose entries are of order 1.

    Unlike that of `scipy.linalg.null_space`, the tolerance is absolute if all singular values are below 1.
    """
    _, values, axes = np.linalg.svd(np.concatenate([rows, np.zeros((rows.shape[1],) * 2)]), full_matrices=False)
    return axes[values <= tolerance * max(1.0, values[0])].T
