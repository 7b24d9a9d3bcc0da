"""The fewest of some vectors that add up to a given one."""

import numpy as np
from mpi4py import MPI
from scipy.optimize import linprog

PARALLEL = 1e-8  # the distance between unit vectors below which they count as one; the solves leave about 1e-11


def compressed(vectors: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """Short rows with the same inner products as these, of which each rank has a part. All ranks get the same."""
    own = np.linalg.qr(vectors.T, mode="r") if vectors.size else np.zeros((0, len(vectors)))
    return comm.bcast(np.linalg.qr(np.concatenate(comm.allgather(own)), mode="r").T)


def parallel_groups(vectors: np.ndarray, negligible: float) -> list[list[int]]:
    """The rows' indices, with multiples of one vector together, and without the negligible ones."""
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
    """Coefficients of few of the unit rows, whose combination is the target to the tolerance; None if there are none.

    Basis pursuit finds the combination of least 1-norm. Rows that it can do without are then dropped.
    """

    def fitted(rows: list[int]) -> np.ndarray | None:
        if not rows:
            return None
        coefficients = np.linalg.lstsq(units[rows].T, target, rcond=PARALLEL)[0]
        return coefficients if np.linalg.norm(coefficients @ units[rows] - target) < tolerance else None

    if (dense := fitted(list(range(len(units))))) is None:
        return None
    _, singular_values, directions = np.linalg.svd(units.T, full_matrices=False)
    conditions = directions[singular_values > PARALLEL * singular_values[0]]
    wanted = conditions @ dense / np.linalg.norm(target)
    solution = linprog(np.ones(2 * len(units)), A_eq=np.hstack([conditions, -conditions]), b_eq=wanted)
    if not solution.success:
        return None
    sizes = solution.x.reshape(2, -1).sum(axis=0)
    rows = list(range(len(units)))
    for row in np.argsort(sizes).tolist():
        fewer = [other for other in rows if other != row]
        if fitted(fewer) is not None:
            rows = fewer
    coefficients = fitted(rows)
    assert coefficients is not None
    return dict(zip(rows, coefficients.tolist(), strict=True))
