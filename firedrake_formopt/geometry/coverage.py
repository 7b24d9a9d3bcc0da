"""How well whole facets cover the patch of the boundary that a predicate on x describes.

A predicate selects only the facets all of whose vertices satisfy it, so on a coarse mesh a load can cover much less
than its user meant. `boundaries.py` warns of that. The patch's size is estimated by sampling the partly covered facets.
"""

import itertools

import numpy as np
from mpi4py import MPI

from ..parallel.collective import total
from .arrays import search_tree
from .pointwise import FunctionOfX, at_points

_SAME_FACE_COSINE = 0.8  # facets whose normals have a smaller cosine lie on different sides of an edge of the domain
_MOSTLY_COVERED = 0.8  # the fraction from which a partly covered facet counts even beyond such an edge


def coverage(predicate: FunctionOfX, corners: np.ndarray, holds: np.ndarray, comm: MPI.Comm) -> tuple[float, float]:
    """The length or area of the facets that the predicate selects, and an estimate of that of its whole patch.

    `corners`, of the shape (facets, dim, dim), has the vertices of this rank's own boundary facets, and `holds` the
    predicate's value at each. A tolerance, as in `x[0] < 0.01`, reaches a little way around an edge of the domain. That
    strip is not counted. Collective.
    """
    dim = corners.shape[2]
    edges = corners[:, 1:] - corners[:, :1]
    normals = edges[:, 0, ::-1] * (1, -1) if dim == 2 else np.cross(edges[:, 0], edges[:, 1]) / 2
    sizes = np.linalg.norm(normals, axis=1)
    normals = normals / sizes[:, None]
    centres = corners.mean(axis=1)
    chosen = holds.all(axis=1)

    vertices = np.unique(corners.reshape(-1, dim), axis=0)

    def inside(points: np.ndarray) -> np.ndarray:
        """Evaluate the predicate. The vertices are passed too, in case it uses all points, as `x[0].max()`."""
        return at_points(predicate, np.concatenate([points, vertices]), comm)[: len(points)].astype(bool)

    partly = np.flatnonzero(~chosen & (holds.any(axis=1) | inside(centres)))
    weights = _samples(dim)
    sample_points = (weights @ corners[partly]).reshape(-1, dim)
    covered_fractions = inside(sample_points).reshape(-1, len(weights)).mean(axis=1)
    chosen_centres = np.concatenate(comm.allgather(centres[chosen]))
    chosen_normals = np.concatenate(comm.allgather(normals[chosen]))
    if len(chosen_centres) and len(partly):
        nearest = search_tree(chosen_centres).query(centres[partly])[1]
        around_an_edge = np.abs(np.einsum("ij,ij->i", normals[partly], chosen_normals[nearest])) < _SAME_FACE_COSINE
        covered_fractions[around_an_edge & (covered_fractions < _MOSTLY_COVERED)] = 0
    selected = total(comm, sizes[chosen])
    return selected, selected + total(comm, covered_fractions * sizes[partly])


def _samples(dim: int) -> np.ndarray:
    """Barycentric coordinates of the centres of equal pieces of a facet, whose edges are divided into n parts.

    The centres are (g + k/dim) / n, for the vectors g of nonnegative integers that sum to n − k. Those with k = 1
    belong to the pieces that are oriented like the facet, and those with k = 2 to the inverted triangles between them.
    """
    n = 32 if dim == 2 else 8
    grid = np.array(list(itertools.product(range(n), repeat=dim)))
    return np.concatenate([(grid[grid.sum(axis=1) == n - k] + k / dim) / n for k in range(1, dim)])
