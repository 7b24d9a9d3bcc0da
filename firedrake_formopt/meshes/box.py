"""Structured tetrahedral meshes of boxes."""

import itertools
import math
from collections.abc import Sequence

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..errors import InputError, number
from ..geometry.arrays import MeshArrays
from ..geometry.distribute import distribute
from .memory import require_memory

_FACES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")


def box_mesh(lengths: Sequence[float], mesh_size: float, *, comm: MPI.Comm = MPI.COMM_WORLD) -> fd.MeshGeometry:
    """Mesh a box with a corner at the origin in cubes of side about `mesh_size`, each of six tetrahedra.

    The faces are named "xmin", "xmax", "ymin", "ymax", "zmin" and "zmax".
    """
    size = number("mesh_size", mesh_size, above=0)
    sides = [number("a side of the box", length, above=0) for length in lengths]
    if len(sides) != 3:
        raise InputError(f"a box has three lengths, not {len(sides)}; use polygon_mesh in 2D")
    require_memory(math.prod(sides), size * 2 ** (1 / 6), 3)
    cubes = [max(1, round(side / size)) for side in sides]

    def make() -> MeshArrays:
        axes = [np.arange(n + 1) * (side / n) for n, side in zip(cubes, sides, strict=True)]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        numbers = np.arange(points.size // 3, dtype=np.int32).reshape(points.shape[:3])
        faces = {k + 1: _simplices(np.moveaxis(numbers, k // 2, 0)[-(k % 2)]) for k in range(6)}
        return MeshArrays(points.reshape(-1, 3), _simplices(numbers), faces, dict(zip(_FACES, faces, strict=True)))

    return distribute(make, comm)


def _simplices(numbers: np.ndarray) -> np.ndarray:
    """Kuhn's triangulation of a grid: one simplex for each path along the edges between opposite corners."""
    first = numbers[(slice(-1),) * numbers.ndim].ravel()
    steps = [int(numbers.take(1, axis=k).flat[0] - numbers.flat[0]) for k in range(numbers.ndim)]
    paths = np.array([np.cumsum([0, *order]) for order in itertools.permutations(steps)], dtype=np.int32)
    return (first[:, None, None] + paths).reshape(-1, numbers.ndim + 1)
