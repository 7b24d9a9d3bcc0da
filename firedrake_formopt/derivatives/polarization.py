"""How an unbounded linear medium answers a ball in which the flux is changed by τ.

A medium has the law flux = A e. The strain e lists the gradient of each unknown that is a `POTENTIAL`, the value of
each that is `ALGEBRAIC`, such as a pressure, and the vector of each that is `SOLENOIDAL`, such as a flux in H(div). A
plane wave along ξ has the strains B(ξ) a. With Γ(ξ) = B (BᵀAB)⁻¹ Bᵀ and ⟨·⟩ the mean over the unit sphere,

    the strain in the ball is uniform, and changes by E = −⟨Γ⟩ τ     (Eshelby; ⟨Γ⟩ is Hill's tensor),
    ∫ δe·Q δe over all space is |ball| ⟨Γτ·Q Γτ⟩                       (Plancherel).

In an isotropic medium both are means of polynomials of degree 8 at most, for which the first rule is exact.

Arrays have a leading axis for the points, of length 1 if all are alike.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import eval_chebyt, eval_legendre, roots_sh_legendre

POTENTIAL = "potential"
ALGEBRAIC = "algebraic"
SOLENOIDAL = "solenoidal"
FIRST_ORDER = 5
LAST_ORDER = {2: 2560, 3: 160}  # enough for stiffnesses that differ by 1e5 between directions in 2D, or 1e3 in 3D
TOLERANCE = 1e-4  # between two rules; convergence is geometric, so the finer is good to about the square of this
# Around a ball: the order in direction and the points in distance, by dimension, when rough and when not.
OUTSIDE = {(2, True): (5, 3), (2, False): (18, 10), (3, True): (4, 3), (3, False): (10, 6)}
ENTRIES = 2_000_000  # of the largest array


def directions(dim: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors and weights for the mean of an even function, exact up to the degree 2·order − 1."""
    angles = np.pi * (np.arange(order) + 0.5) / order
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    if dim == 2:
        return ring, np.full(order, 1 / order)
    z, weights = np.polynomial.legendre.leggauss(order)
    points = np.column_stack([np.kron(np.sqrt(1 - z**2)[:, None], ring), np.repeat(z, order)])
    return points, np.repeat(weights / 2 / order, order)


@lru_cache(maxsize=32)
def waves(kinds: tuple[str, ...], dim: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """B for each direction, and the weights."""
    xi, weights = directions(dim, order)
    across = np.linalg.svd(xi[:, :, None])[0][:, :, 1:]
    parts = [{POTENTIAL: xi[:, :, None], ALGEBRAIC: np.ones((len(xi), 1, 1)), SOLENOIDAL: across}[k] for k in kinds]
    ends = np.cumsum([(0, 0), *(part.shape[1:] for part in parts)], axis=0)
    B = np.zeros((len(xi), *ends[-1]))
    for part, (top, left), (bottom, right) in zip(parts, ends, ends[1:], strict=False):
        B[:, top:bottom, left:right] = part
    return B, weights


def times(M: np.ndarray, v: np.ndarray) -> np.ndarray:
    return (M[0] @ v.T).T if len(M) == 1 else np.einsum("nij,nj->ni", M, v)


def factored(M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Numbers s and matrices M/s: only one matrix, if all are multiples of it."""
    if len(M) > 1:
        flat = M.reshape(len(M), -1)
        if (pivot := flat[0, k := np.abs(flat[0]).argmax()]) and (s := flat[:, k] / pivot).all():
            alike = (np.abs(flat[rows] / s[rows, None] - flat[0]) <= 1e-12 * np.abs(flat[0]) for rows in (-1, ...))
            if all(each.all() for each in alike):
                return s, M[:1]
    return np.ones(1), M


def inverse(M: np.ndarray) -> np.ndarray:
    """Of a stack of matrices. Singular ones, as from the gauge of a vector potential, get a pseudo-inverse."""
    if M.size == M.shape[-1] ** 2 and np.linalg.cond(M).max() < 1e8:
        return np.linalg.inv(M)
    first = M[(0,) * (M.ndim - 2)]
    rows = np.ones((len(first), 1))
    columns = np.ones(len(first))
    for _ in range(8):  # unknowns may have very different units
        scaled = np.abs(rows * first * columns)
        rows = rows / np.sqrt(np.where(scaled.any(axis=1), scaled.max(axis=1), 1))[:, None]
        columns = columns / np.sqrt(np.where(scaled.any(axis=0), scaled.max(axis=0), 1))
    if np.linalg.cond(rows * first * columns) < 1e12:
        if len(first) == 2 and (determinant := M[..., 0, 0] * M[..., 1, 1] - M[..., 0, 1] * M[..., 1, 0]).all():
            return M[..., ::-1, ::-1].mT * [[1, -1], [-1, 1]] / determinant[..., None, None]  # far faster than LAPACK
        try:
            return np.linalg.inv(M)
        except np.linalg.LinAlgError:
            pass
    return columns[:, None] * np.linalg.pinv(rows * M * columns, 1e-12) * rows.T


class Medium:
    """`hill` is ⟨Γ⟩. Each tensor gets rules of doubling order until they agree, unless `rough` asks for the first."""

    def __init__(self, kinds: tuple[str, ...], dim: int, A: np.ndarray, rough: bool = False) -> None:
        self._kinds = kinds
        self._dim = dim
        self._A = A
        self.hill = self._hill(A, FIRST_ORDER)
        self._orders = np.full(len(A), FIRST_ORDER)
        order = FIRST_ORDER
        open_ = np.arange(0 if rough else len(A))
        while len(open_) and (order := 2 * order) <= LAST_ORDER[dim]:
            finer = self._hill(A[open_], order)
            change = (finer - self.hill[open_]) @ A[open_]
            size = np.abs(np.einsum("nij,nji->n", change, change)) ** 0.5  # free of units
            unsettled = size > 1e-13
            self.hill[open_[unsettled]] = finer[unsettled]
            self._orders[open_[unsettled]] = order
            open_ = open_[size > TOLERANCE]
        self.converged = not len(open_)

    def _answers(self, A: np.ndarray, order: int, points: int = 1) -> Iterator[tuple[np.ndarray, ...]]:
        """Weights, B and (BᵀAB)⁻¹, for as many directions at a time as fit."""
        every, weights = waves(self._kinds, self._dim, order)
        _, m, c = every.shape
        step = max(1, ENTRIES // (max(len(A), points, m * c) * m * c))
        for start in range(0, len(every), step):
            B = every[start : start + step]
            pairs = np.einsum("kia,kjb->ijkab", B, B).reshape(m * m, -1)
            acoustic = (A.reshape(len(A), -1) @ pairs).reshape(len(A), len(B), c, c)
            yield weights[start : start + step], B, pairs, inverse(acoustic)

    def _hill(self, A: np.ndarray, order: int) -> np.ndarray:
        parts = ((w[:, None, None] * N).reshape(len(A), -1) @ pairs.T for w, _, pairs, N in self._answers(A, order))
        return np.reshape(sum(parts), A.shape)

    @cached_property
    def _waves(self) -> tuple[np.ndarray, ...]:
        """The weights, and Γ of a uniform medium."""
        batches = [(w, B @ N[0] @ B.mT) for w, B, _, N in self._answers(self._A, self._orders[0])]
        return tuple(map(np.concatenate, zip(*batches, strict=True)))

    def outside(self, rough: bool) -> tuple[np.ndarray, np.ndarray]:
        """A rule for ∫ over the outside of the unit ball, per its volume, and the matrices G with δe = −G τ there.

        The harmonics of Γ of degree 2 and 4 reach out with the factors −t and (d + 2) t/2 − (d + 4) t/2r², for t = r⁻ᵈ.
        An isotropic medium has no higher ones. The medium must be uniform.
        """
        d = self._dim
        w, gamma = self._waves
        order, count = OUTSIDE[self._dim, rough]
        n, angular = directions(d, order)
        t, radial = roots_sh_legendre(count)
        cosines = n @ directions(d, self._orders[0])[0].T
        kernels = [2 * eval_chebyt(k, cosines) if d == 2 else (2 * k + 1) * eval_legendre(k, cosines) for k in (2, 4)]
        factors = [-t, t * (d + 2 - (d + 4) * t ** (2 / d)) / 2]
        G = np.tensordot(np.transpose(factors), np.tensordot(np.array(kernels) * w, gamma, 1), 1)
        return np.outer(radial / t**2, angular).ravel(), G.reshape(-1, *gamma.shape[1:])

    def spread(self, tau: np.ndarray, Q: np.ndarray, rough: bool = False) -> np.ndarray:
        """⟨Γτ·Q Γτ⟩."""
        scale, Q = factored(Q)
        if len(self._A) == len(Q) == 1:
            w, gamma = self._waves
            return scale * np.einsum("ni,ni->n", times(np.tensordot(w, gamma.mT @ Q[0] @ gamma, 1)[None], tau), tau)
        result = np.zeros(len(tau))
        orders = np.broadcast_to(FIRST_ORDER if rough else self._orders, len(tau))
        for order in np.unique(orders):
            chosen = slice(None) if (orders == order).all() else orders == order
            A, q, t = (each if len(each) == 1 else each[chosen] for each in (self._A, Q, tau))
            for w, B, _, N in self._answers(A, order, len(t)):
                # The points go last, where NumPy's loops are fast.
                N = np.ascontiguousarray(N.transpose(1, 2, 3, 0))
                loads = B.mT @ t.T
                strains = B @ np.einsum("kab...,kb...->ka...", N, loads)
                products = np.einsum("kin,kjn->ijn", strains, w[:, None, None] * strains)
                result[chosen] += np.einsum("ij...,ij...->...", q.transpose(1, 2, 0), products)
        return scale * result


def medium(kinds: tuple[str, ...], dim: int, A: np.ndarray, rough: bool) -> Medium:
    """A uniform medium is worked out once, and always in full."""
    return _uniform(kinds, dim, A.tobytes(), A.shape) if len(A) == 1 else Medium(kinds, dim, A, rough)


@lru_cache(maxsize=32)
def _uniform(kinds: tuple[str, ...], dim: int, entries: bytes, shape: tuple[int, ...]) -> Medium:
    return Medium(kinds, dim, np.frombuffer(entries).reshape(shape))
