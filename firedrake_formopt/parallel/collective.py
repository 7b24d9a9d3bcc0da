"""Small collective operations."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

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


def broadcast(comm: MPI.Comm, value: T) -> T:
    """From rank 0, which keeps its own object. The arrays within it are sent without a copy."""
    received = pkl5.Intracomm(comm).bcast(value) if comm.size > 1 else value
    return value if comm.rank == 0 else received


def exchange(comm: MPI.Comm, parcels: Sequence[T]) -> list[T]:
    """As `comm.alltoall`, but a rank's own parcel is not copied."""
    received = comm.alltoall([None if rank == comm.rank else parcel for rank, parcel in enumerate(parcels)])
    received[comm.rank] = parcels[comm.rank]
    return received


def concatenated(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """Those of all ranks in turn on rank 0, and none on the others."""
    counts = comm.gather(len(rows)) or [0]
    whole = np.empty((sum(counts), *rows.shape[1:]), rows.dtype)
    width = math.prod(rows.shape[1:])
    comm.Gatherv(np.ascontiguousarray(rows), (whole, np.multiply(counts, width)) if comm.rank == 0 else None)
    return whole


def largest(comm: MPI.Comm, values: np.ndarray) -> float:
    """The largest entry on any rank; a rank may have none."""
    return comm.allreduce(float(np.max(values, initial=-np.inf)), MPI.MAX)


def total(comm: MPI.Comm, values: np.ndarray) -> float:
    return comm.allreduce(float(np.sum(values)))


def anywhere(comm: MPI.Comm, flag: object) -> bool:
    return bool(flag) if comm.size == 1 else comm.allreduce(bool(flag), MPI.LOR)
