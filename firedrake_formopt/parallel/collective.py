"""Small collective operations."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

T = TypeVar("T")


def on_root(comm: MPI.Comm, task: Callable[[], T], *, share: bool = True) -> T:
    """Run `task` on rank 0. Every rank gets its exception, and its result if `share`."""
    if comm.size == 1:
        return task()
    result: Any = None
    failure = None
    if comm.rank == 0:
        try:
            result = task()
        except Exception as error:
            failure = error
    shared, told = comm.bcast((result if share else None, failure))
    if told is not None:
        raise failure or told
    return result if comm.rank == 0 else shared


def largest(comm: MPI.Comm, values: np.ndarray) -> float:
    """The largest entry on any rank; a rank may have none."""
    return comm.allreduce(float(np.max(values, initial=-np.inf)), MPI.MAX)


def total(comm: MPI.Comm, values: np.ndarray) -> float:
    return comm.allreduce(float(np.sum(values)))


def anywhere(comm: MPI.Comm, flag: object) -> bool:
    return bool(flag) if comm.size == 1 else comm.allreduce(bool(flag), MPI.LOR)
