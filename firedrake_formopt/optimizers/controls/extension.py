"""Mesh motion: the linear extension of a boundary's normal displacements d to all vertices of its mesh.

It takes two discrete harmonic extensions. The first adds a tangential motion on the boundary, and the second moves the
inner vertices. The transpose takes a derivative by all coordinates back to one by d, so the moving-mesh stage has the
exact gradient of its discrete problem. Every rank solves the whole problem, with SciPy.
"""

import numpy as np
from scipy.sparse import bsr_array, coo_array, csr_array, diags_array, eye_array, kron
from scipy.sparse.linalg import splu

from ...geometry.simplices import barycentric_gradients
from .boundary import Boundary


def stiffness_matrix(gradients: np.ndarray, weights: np.ndarray, simplices: np.ndarray, size: int) -> csr_array:
    """Assemble Σ weight ∇φ_i·∇φ_j for linear elements. `gradients` has the shape (simplex, corner, axis)."""
    local = weights[:, None, None] * gradients @ gradients.transpose(0, 2, 1)
    rows, columns = np.broadcast_arrays(simplices[:, :, None], simplices[:, None, :])
    return csr_array(coo_array((local.ravel(), (rows.ravel(), columns.ravel())), shape=(size, size)))


def surface_laplacian(boundary: Boundary, weights: np.ndarray | None = None) -> csr_array:
    """Assemble the Laplace-Beltrami stiffness matrix of the free boundary, with a coefficient at each vertex."""
    free = boundary.free
    numbers = np.searchsorted(boundary.vertices, free.facets)
    areas = free.areas if weights is None else free.areas * weights[numbers].mean(axis=1)
    return stiffness_matrix(free.hat_gradients, areas, numbers, len(boundary.vertices))


class Harmonic:
    """The linear map x ↦ u = G x + F z, with the z that minimizes uᵀK u.

    K is the symmetric matrix `energy`, G is `given`, and F is `free`. So z = −(FᵀK F)⁻¹ FᵀK G x.
    """

    def __init__(self, energy: csr_array, given: csr_array, free: csr_array) -> None:
        self._given = given
        self._free = free
        self._coupling = csr_array(free.T @ energy @ given)
        reduced = (free.T @ energy @ free).tocsc()
        self._factors = None
        if free.shape[1]:
            self._factors = splu(reduced, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if not self._factors:
            return self._given @ x
        return self._given @ x - self._free @ self._factors.solve(self._coupling @ x)

    def transposed(self, y: np.ndarray) -> np.ndarray:
        if not self._factors:
            return self._given.T @ y
        return self._given.T @ y - self._coupling.T @ self._factors.solve(self._free.T @ y)


class Extension:
    """The linear map from d to the displacements of all vertices.

    Vertices of the boundary that may `slip` also move along it, as smoothly as they can. That keeps them from crowding
    where a corner retreats or a notch fills. The tangential motion minimizes

        ∫ |∇u|² + |u|²/ℓ²

    over the free boundary, for its displacement u. ℓ is half of the local thickness, or two edge lengths if that is
    more. Inner vertices follow harmonically. Each cell has the weight 1 and not its volume, so that small and flat
    cells are the stiffest. Labelled vertices off the free boundary, such as those of supports, do not move.
    """

    def __init__(self, boundary: Boundary, slip: np.ndarray) -> None:
        part = boundary.part
        dim = part.dim
        self._dim = dim
        # The last eigenvector of n nᵀ is the normal n, and the others span the tangent plane.
        axes = np.linalg.eigh(boundary.normals[:, :, None] * boundary.normals[:, None, :])[1]
        normal = _block_diagonal(boundary.directions[:, :, None])
        tangential = _block_diagonal(axes[:, :, :-1])
        # A slip fades out over about the thickness of a member.
        fading = diags_array(boundary.areas / np.maximum(boundary.thickness / 2, 2 * boundary.spacing) ** 2)
        energy = csr_array(kron(surface_laplacian(boundary) + fading, eye_array(dim)))
        self._along = Harmonic(energy, normal, tangential[:, np.repeat(slip, dim - 1)])

        size = len(part.points)
        # `part.rows[:-1]` lists the labelled vertices, edges and facets.
        inner = np.setdiff1d(np.arange(size), np.concatenate([rows.ravel() for rows in part.rows[:-1]]))
        laplacian = stiffness_matrix(
            barycentric_gradients(part.points, part.cells), np.ones(len(part.cells)), part.cells, size
        )
        identity = csr_array(eye_array(size))
        self._inwards = Harmonic(laplacian, identity[:, boundary.vertices], identity[:, inner])

    def __call__(self, d: np.ndarray) -> np.ndarray:
        """Return the displacements, with the shape (vertex, axis)."""
        return self._inwards(self._along(d).reshape(-1, self._dim))

    def transposed(self, gradient: np.ndarray) -> np.ndarray:
        """Return the derivative by d, from the derivative by all vertices' coordinates."""
        return self._along.transposed(self._inwards.transposed(gradient).ravel())


def _block_diagonal(blocks: np.ndarray) -> csr_array:
    count = len(blocks)
    return csr_array(bsr_array((blocks, np.arange(count), np.arange(count + 1))))
