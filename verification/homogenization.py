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
    """For Young's modulus 1, in 2D under plane stress. The normal strains come first, then the engineering shears."""
    dim = cells.shape[1] - 1
    edges, planes = (list(itertools.combinations(range(n), 2)) for n in (dim + 1, dim))
    x = points[cells][..., :dim]
    nodes = _numbers(np.concatenate([x, x[:, edges].mean(axis=2)], axis=1))
    unknowns = (dim * nodes[..., None] + np.arange(dim)).reshape(len(cells), -1)
    hats = np.linalg.inv(np.concatenate([np.ones((*cells.shape, 1)), x], axis=2))[:, 1:].transpose(0, 2, 1)
    roots = np.sqrt(np.abs(np.linalg.det(x[:, 1:] - x[:, :1])) / math.factorial(dim + 1))
    hooke = np.diag([1] * dim + [0.5] * len(planes)).astype(float)
    hooke[:dim, :dim] += poisson / (1 - (dim - 1) * poisson)
    factor = np.linalg.cholesky(hooke / (1 + poisson)).T

    size = unknowns.max() + 1
    far = (1 - (dim + 2) ** -0.5) / (dim + 1)
    K = sparse.csr_array((size, size))
    loads = 0
    plain = 0
    for weights in far + (1 - (dim + 1) * far) * np.eye(dim + 1):  # a rule of second degree
        between = [4 * (weights[i] * hats[:, j] + weights[j] * hats[:, i]) for i, j in edges]
        slopes = np.concatenate([(4 * weights - 1)[:, None] * hats, np.stack(between, axis=1)], axis=1)
        strains = np.zeros((len(cells), len(hooke), *slopes.shape[1:]))
        for row, (i, j) in enumerate([*zip(range(dim), range(dim), strict=True), *planes]):
            strains[:, row, :, i] = slopes[..., j]
            strains[:, row, :, j] = slopes[..., i]
        values = roots[:, None, None] * factor @ strains.reshape(len(cells), len(hooke), -1)
        starts = np.arange(0, values.size + 1, values.shape[2])
        B = sparse.csr_array((values.ravel(), np.repeat(unknowns, len(hooke), axis=0).ravel(), starts))
        means = (roots[:, None, None] * factor).reshape(-1, len(hooke))
        K = K + B.T @ B
        loads = loads + B.T @ means
        plain = plain + means.T @ means
    # Far too weak to count, a spring at each node holds the cell and any loose piece.
    return plain - loads.T @ _solved(sparse.csr_array(K + 1e-7 / size * sparse.eye_array(size)), loads)


def _numbers(places: np.ndarray) -> np.ndarray:
    """Equal for nodes that are whole periods apart."""
    distinct, numbers = np.unique(((places + 0.123) % 1).reshape(-1, places.shape[2]), axis=0, return_inverse=True)
    pairs = cKDTree(distinct, balanced_tree=False).query_pairs(1e-11, output_type="ndarray")
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(distinct),) * 2)
    return connected_components(graph, directed=False)[1][numbers].reshape(places.shape[:2])


def _solved(K: sparse.csr_array, loads: np.ndarray) -> np.ndarray:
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
