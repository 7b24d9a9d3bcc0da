"""The elasticity tensor of a periodic unit cell, with none of the library's or Firedrake's code.

Quadratic elements on a mesh of the material alone. Such a displacement method errs on the stiff side.
"""

import itertools
import math

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree


def homogenized(points: np.ndarray, cells: np.ndarray, poisson: float) -> np.ndarray:
    """The homogenized tensor C as a matrix in Voigt notation: the normal strains first, then the engineering shears.

    `points` [vertex, axis] and `cells` [cell, corner] are a simplex mesh of the material within the unit square or
    cube. Young's modulus is 1, and 2D is plane stress. With Hooke's matrix H and the strain-displacement matrix B of
    periodic displacements, eliminating the correctors of all unit mean strains gives

        C = ∫ H − Fᵀ K⁻¹ F,    K = ∫ Bᵀ H B,    F = ∫ Bᵀ H.

    With the Cholesky factorization H = RᵀR, each of these is a sum of products of R or RB over the quadrature points.
    """
    dim = cells.shape[1] - 1
    edges, planes = (list(itertools.combinations(range(n), 2)) for n in (dim + 1, dim))
    x = points[cells][..., :dim]
    nodes = _numbers(np.concatenate([x, x[:, edges].mean(axis=2)], axis=1))
    unknowns = (dim * nodes[..., None] + np.arange(dim)).reshape(len(cells), -1)
    # The gradients of the barycentric coordinates λ, as [cell, corner, axis].
    grad_lam = np.linalg.inv(np.concatenate([np.ones((*cells.shape, 1)), x], axis=2))[:, 1:].transpose(0, 2, 1)
    # The square root of a quadrature point's weight, which is the cell's volume over dim + 1.
    root_weights = np.sqrt(np.abs(np.linalg.det(x[:, 1:] - x[:, :1])) / math.factorial(dim + 1))
    hooke = np.diag([1] * dim + [0.5] * len(planes)).astype(float)
    hooke[:dim, :dim] += poisson / (1 - (dim - 1) * poisson)
    factor = np.linalg.cholesky(hooke / (1 + poisson)).T

    size = unknowns.max() + 1
    # Each quadrature point has this barycentric coordinate for all corners but one.
    least = (1 - (dim + 2) ** -0.5) / (dim + 1)
    K = sparse.csr_array((size, size))
    loads = 0
    voigt_bound = 0
    for lam in least + (1 - (dim + 1) * least) * np.eye(dim + 1):  # a rule of second degree
        # The basis functions are λ_i (2λ_i − 1) at corners and 4 λ_i λ_j on edges.
        midside = [4 * (lam[i] * grad_lam[:, j] + lam[j] * grad_lam[:, i]) for i, j in edges]
        basis_gradients = np.concatenate([(4 * lam - 1)[:, None] * grad_lam, np.stack(midside, axis=1)], axis=1)
        strains = np.zeros((len(cells), len(hooke), *basis_gradients.shape[1:]))
        for row, (i, j) in enumerate([*zip(range(dim), range(dim), strict=True), *planes]):
            strains[:, row, :, i] = basis_gradients[..., j]
            strains[:, row, :, j] = basis_gradients[..., i]
        values = root_weights[:, None, None] * factor @ strains.reshape(len(cells), len(hooke), -1)
        starts = np.arange(0, values.size + 1, values.shape[2])
        B = sparse.csr_array((values.ravel(), np.repeat(unknowns, len(hooke), axis=0).ravel(), starts))
        means = (root_weights[:, None, None] * factor).reshape(-1, len(hooke))
        K = K + B.T @ B
        loads = loads + B.T @ means
        voigt_bound = voigt_bound + means.T @ means
    # Far too weak to count, a spring at each node holds the cell and any loose piece.
    return voigt_bound - loads.T @ _solved(sparse.csr_array(K + 1e-7 / size * sparse.eye_array(size)), loads)


def _numbers(places: np.ndarray) -> np.ndarray:
    """Number the nodes at `places` [cell, node, axis], so that nodes which are whole periods apart share a number."""
    # The arbitrary shift keeps the nodes on the unit cell's faces away from the jump of the remainder.
    distinct, numbers = np.unique(((places + 0.123) % 1).reshape(-1, places.shape[2]), axis=0, return_inverse=True)
    pairs = cKDTree(distinct, balanced_tree=False).query_pairs(1e-11, output_type="ndarray")
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(distinct),) * 2)
    return connected_components(graph, directed=False)[1][numbers].reshape(places.shape[:2])


def _solved(K: sparse.csr_array, loads: np.ndarray) -> np.ndarray:
    """K⁻¹ times each column of `loads`, by a sparse Cholesky factorization."""
    K.sort_indices()
    arrays = K.indptr.astype(PETSc.IntType), K.indices.astype(PETSc.IntType), K.data
    matrix = PETSc.Mat().createAIJ(K.shape, csr=arrays, comm=PETSc.COMM_SELF)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    pc.setOperators(matrix)
    pc.setType("cholesky")
    pc.setFactorSolverType("cholmod")
    answers = []
    x, b = matrix.createVecs()
    for load in loads.T:
        b.array[:] = load
        pc.apply(b, x)
        answers.append(x.array.copy())
    assert np.abs(K @ np.transpose(answers) - loads).max() < 1e-6 * np.abs(loads).max()
    return np.transpose(answers)
