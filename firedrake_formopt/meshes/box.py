"""Structured tetrahedral meshes of boxes, with named faces."""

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

    `lengths` are the box's sides along x, y and z. The faces are named "xmin", "xmax", "ymin", "ymax", "zmin" and
    "zmax". Collective over `comm`.
    """
    size = number("mesh_size", mesh_size, above=0)
    sides = [number("a side of the box", length, above=0) for length in lengths]
    if len(sides) != 3:
        raise InputError(f"a box has three lengths, not {len(sides)}; use polygon_mesh in 2D")
    equivalent_size = size * 2 ** (1 / 6)  # the edge of a regular tetrahedron with a sixth of a cube's volume
    require_memory(math.prod(sides), equivalent_size, 3)
    cubes = [max(1, round(side / size)) for side in sides]

    def make() -> MeshArrays:
        axes = [np.arange(n + 1) * (side / n) for n, side in zip(cubes, sides, strict=True)]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        numbers = np.arange(points.size // 3, dtype=np.int32).reshape(points.shape[:3])
        faces = {}
        for axis in range(3):
            layers = np.moveaxis(numbers, axis, 0)
            faces[2 * axis + 1] = _kuhn_triangulation(layers[0])
            faces[2 * axis + 2] = _kuhn_triangulation(layers[-1])
        return MeshArrays(
            points.reshape(-1, 3), _kuhn_triangulation(numbers), faces, dict(zip(_FACES, faces, strict=True))
        )

    return distribute(make, comm)


def _kuhn_triangulation(numbers: np.ndarray) -> np.ndarray:
    """Kuhn's triangulation of a 2D or 3D grid of vertex `numbers`, as rows of vertices.

    Each square or cube gets one simplex for each path along its edges from its first corner to the opposite one.
    """
    first_corners = numbers[(slice(-1),) * numbers.ndim].ravel()
    strides = [int(numbers.take(1, axis=k).flat[0] - numbers.flat[0]) for k in range(numbers.ndim)]
    paths = np.array([np.cumsum([0, *order]) for order in itertools.permutations(strides)], dtype=np.int32)
    return (first_corners[:, None, None] + paths).reshape(-1, numbers.ndim + 1)
