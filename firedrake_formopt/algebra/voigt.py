"""Hooke's law in Voigt's notation: σ = C ε, with the components xx, yy, zz, xy, xz, yz and engineering shear strains.

Leading axes of the arrays are kept, so that each cell may have a law of its own.
"""

import numpy as np

PAIRS = np.array([(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)])  # the tensor indices of each component
INDEX = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])  # the component of each entry of a tensor
IN_PLANE = [0, 1, 3]  # xx, yy and xy
ENGINEERING = np.array([1, 1, 1, 2, 2, 2])  # a strain's components over its tensor's entries


def isotropic_stiffness(young: np.ndarray, poisson: np.ndarray) -> np.ndarray:
    """The 6 × 6 matrix C of an isotropic material, from Young's modulus and Poisson's ratio."""
    shear = young / (2 * (1 + poisson))
    lame = young * poisson / ((1 + poisson) * (1 - 2 * poisson))
    is_normal = ENGINEERING == 1
    return np.multiply.outer(lame, np.outer(is_normal, is_normal)) + np.multiply.outer(shear, np.diag(2 / ENGINEERING))


def orthotropic_stiffness(young: np.ndarray, poisson: np.ndarray, shear: np.ndarray) -> np.ndarray:
    """The 6 × 6 matrix C of one orthotropic material in its own axes.

    `young` is (E1, E2, E3), `poisson` (ν12, ν13, ν23) and `shear` (G12, G13, G23), where ν_ij = −ε_j / ε_i under a
    stress along i.
    """
    compliance = np.diag(1 / np.append(young, shear))
    first, second = PAIRS[3:].T
    compliance[first, second] = compliance[second, first] = -poisson / young[first]
    return np.linalg.pinv(compliance)


def is_stable(stiffness: np.ndarray) -> bool:
    """Whether C is positive definite, so that every strain stores energy."""
    values = np.linalg.eigvalsh(stiffness)
    return bool(values[0] > 1e-12 * values[-1])


def rotated_stiffness(stiffness: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Transform C from the material's axes to global ones. The rows of `axes` are the material's axes."""
    unit_stresses = (np.arange(6)[:, None, None] == INDEX).astype(float)
    stress_rotation = np.einsum("...ai,kab,...bj->...ijk", axes, unit_stresses, axes)[..., PAIRS[:, 0], PAIRS[:, 1], :]
    return stress_rotation @ stiffness @ stress_rotation.swapaxes(-1, -2)


def rotated_strain(strain: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Transform a strain from the material's axes to global ones. The rows of `axes` are the material's."""
    tensor = axes.swapaxes(-1, -2) @ (strain / ENGINEERING)[..., INDEX] @ axes
    return tensor[..., PAIRS[:, 0], PAIRS[:, 1]] * ENGINEERING


def in_plane_stress(stiffness: np.ndarray) -> np.ndarray:
    """C under plane stress, σ_zz = σ_xz = σ_yz = 0. The rows and columns of those three are zero."""
    block = (..., *np.ix_(IN_PLANE, IN_PLANE))
    reduced = np.zeros_like(stiffness)
    reduced[block] = np.linalg.inv(np.linalg.inv(stiffness)[block])
    return reduced
