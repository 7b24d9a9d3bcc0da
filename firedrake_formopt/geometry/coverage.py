"""How much of the surface that a predicate describes the mesh's facets miss."""

import itertools

import numpy as np
from mpi4py import MPI

from ..parallel.collective import total
from .arrays import search_tree
from .pointwise import FunctionOfX, at_points


def coverage(predicate: FunctionOfX, corners: np.ndarray, holds: np.ndarray, comm: MPI.Comm) -> tuple[float, float]:
    """The size of the facets that the predicate selects, and an estimate of the size that it describes.

    `corners` has the vertices of this rank's own boundary facets, and `holds` the predicate's value at each.
    A tolerance, as in `x[0] < 0.01`, reaches a little way around an edge of the domain. That does not count.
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
        """The vertices come along for a predicate that looks at all points, as with `x[0].max()`."""
        return at_points(predicate, np.concatenate([points, vertices]), comm)[: len(points)].astype(bool)

    partly = np.flatnonzero(~chosen & (holds.any(axis=1) | inside(centres)))
    weights = _samples(dim)
    shares = inside((weights @ corners[partly]).reshape(-1, dim)).reshape(-1, len(weights)).mean(axis=1)
    places, facing = (np.concatenate(comm.allgather(rows[chosen])) for rows in (centres, normals))
    if len(places) and len(partly):
        nearest = search_tree(places).query(centres[partly])[1]
        around_an_edge = np.abs(np.einsum("ij,ij->i", normals[partly], facing[nearest])) < 0.8
        shares[around_an_edge & (shares < 0.8)] = 0
    selected = total(comm, sizes[chosen])
    return selected, selected + total(comm, shares * sizes[partly])


def _samples(dim: int) -> np.ndarray:
    """Barycentric coordinates of the centres of equal pieces of a facet."""
    n = 32 if dim == 2 else 8
    grid = np.array(list(itertools.product(range(n), repeat=dim)))
    return np.concatenate([(grid[grid.sum(axis=1) == n - k] + k / dim) / n for k in range(1, dim)])
