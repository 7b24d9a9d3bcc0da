"""Bounding-box tests that tell which ranks need a point, so that it does not have to be sent to all of them."""

import numpy as np
from mpi4py import MPI


def near_each_rank(comm: MPI.Comm, points: np.ndarray, home: np.ndarray, margin: float) -> list[np.ndarray]:
    """For each rank, the indices of the `points` within `margin` of the box around that rank's `home` points.

    Both arrays have a row of coordinates for each point. Collective.
    """
    box = home.min(axis=0, initial=np.inf) - margin, home.max(axis=0, initial=-np.inf) + margin
    return [np.flatnonzero(((low <= points) & (points <= high)).all(axis=1)) for low, high in comm.allgather(box)]
