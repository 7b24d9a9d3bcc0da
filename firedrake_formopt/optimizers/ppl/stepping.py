"""Many equal steps x ← x + G x of a linear scheme, at the cost of a few, by a Krylov method.

`Transport` uses it, where each product with G takes a linear solve.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from firedrake import PETSc

from ...algebra.strategies import MASS_TOLERANCE

# The map x ↦ Gx. Its second argument is the factor by which the solve may be less accurate than MASS_TOLERANCE.
Change = Callable[[PETSc.Vec, float], PETSc.Vec]


def repeat(change: Change, x: PETSc.Vec, steps: int) -> None:
    """Replace x by (I + G)^steps x.

    Arnoldi's method gives an orthonormal basis V of the Krylov space of Gx, and the Hessenberg matrix H = VᵀG V. Then

        (I + G)^steps x = x + Σ_m (I + G)^m Gx ≈ x + |Gx| V Σ_m (I + H)^m e₁,    m = 0, …, steps − 1.

    That is exact with `steps` basis vectors. Where a step changes little, far fewer suffice, and the later ones count
    so little that rough solves suffice for them.
    """
    basis = [change(x, 1.0)]
    size = basis[0].normalize()
    if size:
        H = np.zeros((steps, steps))
        for k in range(steps - 1):
            # `weight` is the mean coefficient of basis vector k in the steps. `effect` estimates how much the product
            # of G with that vector would add, relative to the whole change.
            weight = np.abs(_changes(H, steps)[:, k]).sum() / steps
            effect = weight * steps * np.abs(H).max() if k else 1.0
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
    step = np.eye(len(H)) + H
    rows = np.eye(steps, len(H))
    for previous, row in pairwise(rows):
        step.dot(previous, out=row)
    return rows
