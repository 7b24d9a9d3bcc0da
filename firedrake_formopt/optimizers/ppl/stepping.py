"""Many equal steps x ← x + G x of a linear scheme, at the cost of a few, by a Krylov method.

`Transport` uses it, where each product with G takes a linear solve.
"""

from collections.abc import Callable

import numpy as np
from firedrake import PETSc

from ...algebra.strategies import MASS_TOLERANCE

Change = Callable[[PETSc.Vec, float], PETSc.Vec]  # x ↦ Gx, given by what factor it may be less accurate than usual


def repeat(change: Change, x: PETSc.Vec, steps: int) -> None:
    """Replace x by (I + G)^steps x.

    Arnoldi's method gives G V = V H on the Krylov space of Gx, and the steps are taken with the small matrix H.
    That is exact with `steps` vectors. Where a step changes little, far fewer do, and the later ones count so
    little that rough solves suffice for them.
    """
    basis = [change(x, 1.0)]
    size = basis[0].normalize()
    if size:
        H = np.zeros((steps, steps))
        for k in range(steps - 1):
            weight = np.abs(_changes(H, steps)[:, k]).sum() / steps  # of this vector, in the whole change
            effect = weight * steps * np.abs(H).max() if k else 1.0  # of G applied to it
            if effect < MASS_TOLERANCE:
                break
            new = change(basis[k], max(1.0, 1 / effect))
            basis.append(new)
            H[: k + 1, k] = new.mDot(basis[:-1])
            new.maxpy(-H[: k + 1, k], basis[:-1])
            H[k + 1, k] = new.normalize()
        x.maxpy(size * _changes(H, steps).sum(axis=0)[: len(basis)], basis)
    for vector in basis:
        vector.destroy()


def _changes(H: np.ndarray, steps: int) -> np.ndarray:
    """Return the matrix whose row m is the change of step m in the Krylov basis, (I + H)^m e₁."""
    rows = np.eye(steps, len(H))
    for m in range(1, steps):
        rows[m] = rows[m - 1] + H @ rows[m - 1]
    return rows
