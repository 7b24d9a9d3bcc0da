"""Bounding-box tests that tell which ranks need a point, so that it does not have to be sent to all of them."""

import numpy as np
from mpi4py import MPI


def near_each_rank(comm: MPI.Comm, points: np.ndarray, home: np.ndarray, margin: float) -> list[np.ndarray]:
    """For each rank, the indices of the `points` within `margin` of the box around that rank's `home` points.

    Both arrays have a row of coordinates for each point. Collective.
    """
    # NumPy reduces along the short rows far more slowly than along the columns.
    box = [(axis.min(initial=np.inf) - margin, axis.max(initial=-np.inf) + margin) for axis in home.T]
    indices = []
    for bounds in comm.allgather(box):
        is_within = [(low <= axis) & (axis <= high) for axis, (low, high) in zip(points.T, bounds, strict=True)]
        indices.append(np.flatnonzero(np.logical_and.reduce(is_within)))
    return indices
