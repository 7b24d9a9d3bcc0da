"""Writing a vector as a combination of as few given vectors as possible, by basis pursuit.

`wrong_terms` uses this to explain the error of a shape derivative by a few of its terms. `compressed` first shortens
the distributed vectors, `parallel_groups` finds those that cannot be told apart, and `sparse_fit` selects among the
rest. Vectors are the rows of an array.
"""

import numpy as np
from mpi4py import MPI
from scipy.optimize import linprog

PARALLEL = 1e-8  # the distance between unit vectors below which they count as one; the solves leave about 1e-11


def compressed(vectors: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """Replace n long vectors by n vectors of length n or less with the same inner products. Collective.

    Each rank has some columns of `vectors`, and all get the same result. It is Rᵀ from a tall-skinny QR factorization.
    """
    local_factor = np.linalg.qr(vectors.T, mode="r") if vectors.size else np.zeros((0, len(vectors)))
    return comm.bcast(np.linalg.qr(np.concatenate(comm.allgather(local_factor)), mode="r").T)


def parallel_groups(vectors: np.ndarray, negligible: float) -> list[list[int]]:
    """Group the indices of the rows that are multiples of one another. Rows of `negligible` norm are left out."""
    sizes = np.linalg.norm(vectors, axis=1)
    groups: list[list[int]] = []
    for k in np.flatnonzero(sizes > negligible).tolist():
        unit = vectors[k] / sizes[k]
        for group in groups:
            other = vectors[group[0]] / sizes[group[0]]
            if np.linalg.norm(unit - (unit @ other) * other) < PARALLEL:
                group.append(k)
                break
        else:
            groups.append([k])
    return groups


def sparse_fit(units: np.ndarray, target: np.ndarray, tolerance: float) -> dict[int, float] | None:
    """Combine few of the unit vectors `units` to give `target` within `tolerance`.

    Returns the coefficients by row index, or None if there is no such combination. Basis pursuit, a linear program,
    finds the combination of least 1-norm. Rows that the fit can do without are then dropped, the smallest first.
    """

    def least_squares(rows: list[int]) -> np.ndarray | None:
        if not rows:
            return None
        coefficients = np.linalg.lstsq(units[rows].T, target, rcond=PARALLEL)[0]
        return coefficients if np.linalg.norm(coefficients @ units[rows] - target) < tolerance else None

    dense = least_squares(list(range(len(units))))
    if dense is None:
        return None
    # Two sets of coefficients give the same combination if they agree along these right singular vectors.
    _, singular_values, directions = np.linalg.svd(units.T, full_matrices=False)
    conditions = directions[singular_values > PARALLEL * singular_values[0]]
    wanted = conditions @ dense / np.linalg.norm(target)
    # Minimize Σ (p + q) over p, q ≥ 0, where the coefficients p − q give the same combination as `dense`, rescaled.
    solution = linprog(np.ones(2 * len(units)), A_eq=np.hstack([conditions, -conditions]), b_eq=wanted)
    if not solution.success:
        return None
    sizes = solution.x.reshape(2, -1).sum(axis=0)
    rows = list(range(len(units)))
    for row in np.argsort(sizes).tolist():
        fewer = [other for other in rows if other != row]
        if least_squares(fewer) is not None:
            rows = fewer
    coefficients = least_squares(rows)
    assert coefficients is not None
    return dict(zip(rows, coefficients.tolist(), strict=True))
