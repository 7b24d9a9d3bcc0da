"""The response of an unbounded linear medium to a ball in which the flux is changed by a polarization τ.

This is Eshelby's inclusion problem, solved in Fourier space. The topological derivative is built on it.

A medium has the law flux = A e. The strain e lists the gradient of each unknown that is a `POTENTIAL`, the value of
each that is `ALGEBRAIC`, such as a pressure, and the vector of each that is `SOLENOIDAL`, such as a flux in H(div). A
plane wave along ξ with the amplitudes a has the strains B(ξ) a, and BᵀAB is the acoustic tensor. With the Green
operator Γ(ξ) = B (BᵀAB)⁻¹ Bᵀ and ⟨·⟩ the mean over the unit sphere,

    the strain in the ball is uniform, and changes by E = −⟨Γ⟩ τ     (Eshelby; ⟨Γ⟩ is Hill's tensor),
    ∫ δe·Q δe over all space is |ball| ⟨Γτ·Q Γτ⟩                       (Plancherel).

Here δe is the disturbance of the strain, in and around the ball, and Q is any constant matrix. In an isotropic medium
both are means of polynomials of degree 8 at most, for which the first quadrature rule is exact.

Many such problems are solved at once, one for each point of the domain at which a ball is tried. Arrays have a leading
axis for these points. That of a matrix has the length 1 if all are alike. The flag `rough` asks for a quick estimate
of low accuracy.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from types import EllipsisType

import numpy as np
from scipy.special import eval_chebyt, eval_legendre, roots_sh_legendre

POTENTIAL = "potential"
ALGEBRAIC = "algebraic"
SOLENOIDAL = "solenoidal"
MIN_ORDER = 5  # the order of the first quadrature rule over the directions
MAX_ORDER = {2: 2560, 3: 160}  # enough for stiffnesses that differ by 1e5 between directions in 2D, or 1e3 in 3D
# The difference at which two rules agree. Convergence is geometric, so the finer is good to about the square of this.
TOLERANCE = 1e-4
# The rule outside a ball, by (dimension, rough): its order over the directions, and its number of radial points.
OUTSIDE = {(2, True): (5, 3), (2, False): (18, 10), (3, True): (4, 3), (3, False): (10, 6)}
MAX_ENTRIES = 2_000_000  # the size of the largest temporary array


def directions(dim: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return unit vectors and weights for the mean of an even function on the sphere, exact to degree 2·order − 1.

    Half the sphere suffices: the rule has equally spaced angles in (0, π), and in 3D Gauss–Legendre points in z.
    """
    angles = np.pi * (np.arange(order) + 0.5) / order
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    if dim == 2:
        return ring, np.full(order, 1 / order)
    z, weights = np.polynomial.legendre.leggauss(order)
    points = np.column_stack([np.kron(np.sqrt(1 - z**2)[:, None], ring), np.repeat(z, order)])
    return points, np.repeat(weights / 2 / order, order)


@lru_cache(maxsize=32)
def plane_wave_strains(kinds: tuple[str, ...], dim: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return B(ξ) at each direction of the rule, of shape (directions, strains, amplitudes), and the weights."""
    xi, weights = directions(dim, order)
    across = np.linalg.svd(xi[:, :, None])[0][:, :, 1:]  # a basis of the plane normal to ξ
    block_of = {POTENTIAL: xi[:, :, None], ALGEBRAIC: np.ones((len(xi), 1, 1)), SOLENOIDAL: across}
    parts = [block_of[kind] for kind in kinds]  # B is block diagonal
    ends = np.cumsum([(0, 0), *(part.shape[1:] for part in parts)], axis=0)
    B = np.zeros((len(xi), *ends[-1]))
    for part, (top, left), (bottom, right) in zip(parts, ends, ends[1:], strict=False):
        B[:, top:bottom, left:right] = part
    return B, weights


def pointwise_product(M: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Multiply the vector at each point, (points, n), by that point's matrix or by one matrix for all."""
    return (M[0] @ v.T).T if len(M) == 1 else np.einsum("nij,nj->ni", M, v)


def common_factor(M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """If all matrices of the stack M are multiples s of the first, return s and that matrix. Else return 1 and M."""
    if len(M) > 1:
        flat = M.reshape(len(M), -1)
        column = np.abs(flat[0]).argmax()
        pivot = flat[0, column]
        if not pivot:
            return np.ones(1), M
        s = flat[:, column] / pivot

        def are_multiples(rows: int | EllipsisType) -> np.bool_:
            return (np.abs(flat[rows] / s[rows, None] - flat[0]) <= 1e-12 * np.abs(flat[0])).all()

        if s.all() and are_multiples(-1) and are_multiples(...):  # the last matrix alone is a cheap first test
            return s, M[:1]
    return np.ones(1), M


def inverse(M: np.ndarray) -> np.ndarray:
    """Invert a stack of matrices. Singular ones, as from the gauge of a vector potential, get a pseudo-inverse.

    Whether they are singular is judged on the first, after equilibrating its rows and columns.
    """
    # A single well-conditioned matrix needs no scaling.
    if M.size == M.shape[-1] ** 2 and np.linalg.cond(M).max() < 1e8:
        return np.linalg.inv(M)
    first = M[(0,) * (M.ndim - 2)]
    rows = np.ones((len(first), 1))
    columns = np.ones(len(first))
    # Unknowns may have very different units. Each pass brings the largest entry of every row and column closer to 1.
    for _ in range(8):
        scaled = np.abs(rows * first * columns)
        rows = rows / np.sqrt(np.where(scaled.any(axis=1), scaled.max(axis=1), 1))[:, None]
        columns = columns / np.sqrt(np.where(scaled.any(axis=0), scaled.max(axis=0), 1))
    if np.linalg.cond(rows * first * columns) < 1e12:
        if len(first) == 2:  # Cramer's rule is far faster than LAPACK
            determinant = M[..., 0, 0] * M[..., 1, 1] - M[..., 0, 1] * M[..., 1, 0]
            if determinant.all():
                return M[..., ::-1, ::-1].mT * [[1, -1], [-1, 1]] / determinant[..., None, None]
        try:
            return np.linalg.inv(M)
        except np.linalg.LinAlgError:
            pass
    return columns[:, None] * np.linalg.pinv(rows * M * columns, 1e-12) * rows.T


class Medium:
    """The media with the tangents `A`, of shape (points, strains, strains). `hill` is Hill's tensor ⟨Γ⟩ of each.

    Each gets quadrature rules of doubling order until two agree, unless `rough` asks for the first. `converged` tells
    whether they did for all, and is true untested if `rough`. `kinds` has the kind of each unknown.
    """

    def __init__(self, kinds: tuple[str, ...], dim: int, A: np.ndarray, rough: bool = False) -> None:
        self._kinds = kinds
        self._dim = dim
        self._A = A
        self.hill = self._hill(A, MIN_ORDER)
        self._orders = np.full(len(A), MIN_ORDER)
        order = MIN_ORDER
        pending = np.arange(0 if rough else len(A))  # the points that have not converged
        while len(pending) and 2 * order <= MAX_ORDER[dim]:
            order *= 2
            finer = self._hill(A[pending], order)
            change = (finer - self.hill[pending]) @ A[pending]
            size = np.abs(np.einsum("nij,nji->n", change, change)) ** 0.5  # √|tr(C²)| of the change C has no units
            changed = size > 1e-13  # where the cheaper rule was exact already, it is kept
            self.hill[pending[changed]] = finer[changed]
            self._orders[pending[changed]] = order
            pending = pending[size > TOLERANCE]
        self.converged = not len(pending)

    def _acoustic_inverses(self, A: np.ndarray, order: int, points: int = 1) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield the weights, B, the products B ⊗ B and N = (BᵀAB)⁻¹, for as many directions at a time as fit in memory.

        With k directions, m strains and c amplitudes, the shapes are (k,), (k, m, c), (m², k c²) and (len(A), k, c, c).
        In this layout, BᵀAB and Σ w B N Bᵀ are each one matrix product with B ⊗ B, for all points.
        """
        all_waves, weights = plane_wave_strains(self._kinds, self._dim, order)
        _, m, c = all_waves.shape
        batch_size = max(1, MAX_ENTRIES // (max(len(A), points, m * c) * m * c))
        for start in range(0, len(all_waves), batch_size):
            B = all_waves[start : start + batch_size]
            pairs = np.einsum("kia,kjb->ijkab", B, B).reshape(m * m, -1)
            acoustic = (A.reshape(len(A), -1) @ pairs).reshape(len(A), len(B), c, c)
            yield weights[start : start + batch_size], B, pairs, inverse(acoustic)

    def _hill(self, A: np.ndarray, order: int) -> np.ndarray:
        """Compute ⟨Γ⟩ for each of the tangents `A`, with the rule of the given order."""
        parts = (
            (w[:, None, None] * N).reshape(len(A), -1) @ pairs.T for w, _, pairs, N in self._acoustic_inverses(A, order)
        )
        return np.reshape(sum(parts), A.shape)

    @cached_property
    def _green_operators(self) -> tuple[np.ndarray, ...]:
        """The quadrature weights, and Γ at each direction, for a uniform medium."""
        batches = [(w, B @ N[0] @ B.mT) for w, B, _, N in self._acoustic_inverses(self._A, self._orders[0])]
        return tuple(map(np.concatenate, zip(*batches, strict=True)))

    def outside(self, rough: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return quadrature weights for the outside of the unit ball, per its volume, and G with δe = −G τ there.

        In d dimensions, at the distance r in the direction n, and with t = r⁻ᵈ,

            G = −t Γ₂(n) + t (d + 2 − (d + 4)/r²)/2 · Γ₄(n),

        where Γ₂ and Γ₄ are the spherical harmonics of Γ of degree 2 and 4. An isotropic medium has no higher ones. For
        an anisotropic one, G is a truncated series. The radial rule is Gauss's for t in (0, 1), in which the volume
        element is dt/t². G has the shape (quadrature points, strains, strains). The medium must be uniform.
        """
        d = self._dim
        w, gamma = self._green_operators
        order, count = OUTSIDE[self._dim, rough]
        n, angular = directions(d, order)
        t, radial = roots_sh_legendre(count)
        cosines = n @ directions(d, self._orders[0])[0].T
        # By the addition theorem, the mean of Γ(ξ) times such a kernel of n·ξ is the harmonic of that degree at n.
        kernels = [2 * eval_chebyt(k, cosines) if d == 2 else (2 * k + 1) * eval_legendre(k, cosines) for k in (2, 4)]
        factors = [-t, t * (d + 2 - (d + 4) * t ** (2 / d)) / 2]
        harmonics = np.tensordot(np.array(kernels) * w, gamma, 1)  # Γ₂ and Γ₄ at each direction n
        G = np.tensordot(np.transpose(factors), harmonics, 1)
        return np.outer(radial / t**2, angular).ravel(), G.reshape(-1, *gamma.shape[1:])

    def disturbance_energy(self, tau: np.ndarray, Q: np.ndarray, rough: bool = False) -> np.ndarray:
        """Return ⟨Γτ·Q Γτ⟩ at each point: the integral of δe·Q δe over all space, per volume of the ball."""
        scale, Q = common_factor(Q)
        if len(self._A) == len(Q) == 1:
            w, gamma = self._green_operators
            mean = np.tensordot(w, gamma.mT @ Q[0] @ gamma, 1)  # ⟨Γᵀ Q Γ⟩
            return scale * np.einsum("ni,ni->n", pointwise_product(mean[None], tau), tau)
        result = np.zeros(len(tau))
        orders = np.broadcast_to(MIN_ORDER if rough else self._orders, len(tau))
        for order in np.unique(orders):
            chosen = slice(None) if (orders == order).all() else orders == order
            A = self._A if len(self._A) == 1 else self._A[chosen]
            q = Q if len(Q) == 1 else Q[chosen]
            t = tau if len(tau) == 1 else tau[chosen]
            for w, B, _, N in self._acoustic_inverses(A, order, len(t)):
                # Γτ = B N Bᵀτ for each direction. The points go last, where NumPy's loops are fast.
                N = np.ascontiguousarray(N.transpose(1, 2, 3, 0))
                loads = B.mT @ t.T
                strains = B @ np.einsum("kab...,kb...->ka...", N, loads)
                products = np.einsum("kin,kjn->ijn", strains, w[:, None, None] * strains)
                result[chosen] += np.einsum("ij...,ij...->...", q.transpose(1, 2, 0), products)
        return scale * result


def medium(kinds: tuple[str, ...], dim: int, A: np.ndarray, rough: bool) -> Medium:
    """Return the Medium for the tangents `A`. A uniform one is cached, and always computed to full accuracy."""
    return _uniform(kinds, dim, A.tobytes(), A.shape) if len(A) == 1 else Medium(kinds, dim, A, rough)


@lru_cache(maxsize=32)
def _uniform(kinds: tuple[str, ...], dim: int, entries: bytes, shape: tuple[int, ...]) -> Medium:
    return Medium(kinds, dim, np.frombuffer(entries).reshape(shape))
