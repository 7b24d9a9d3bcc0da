"""Small wrappers of MPI's collective operations. Every rank of `comm` must call each function."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

T = TypeVar("T")


def on_root(comm: MPI.Comm, task: Callable[[], T], *, share: bool = True) -> T:
    """Run `task` on rank 0. If it raises an exception, all ranks raise it.

    With `share`, all ranks get the result. Otherwise only rank 0 does, and the others get None.
    """
    if comm.size == 1:
        return task()
    result: Any = None
    failure = None
    if comm.rank == 0:
        try:
            result = task()
        except Exception as error:
            failure = error
    shared, root_failure = comm.bcast((result if share else None, failure))
    if root_failure is not None:
        raise failure or root_failure  # rank 0 raises the original, which has the traceback
    return result if comm.rank == 0 else shared


def broadcast(comm: MPI.Comm, value: T) -> T:
    """Send rank 0's `value` to all ranks. Rank 0 keeps its own object, and arrays are sent without a copy."""
    received = pkl5.Intracomm(comm).bcast(value) if comm.size > 1 else value
    return value if comm.rank == 0 else received


def exchange(comm: MPI.Comm, parcels: Sequence[T]) -> list[T]:
    """Send `parcels[r]` to rank r, and return what each rank sent here.

    Unlike `comm.alltoall`, this does not copy the parcel that a rank addresses to itself.
    """
    received = comm.alltoall([None if rank == comm.rank else parcel for rank, parcel in enumerate(parcels)])
    received[comm.rank] = parcels[comm.rank]
    return received


def concatenated(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """Gather the `rows` of all ranks on rank 0, in rank order. The other ranks get an array without rows."""
    counts = comm.gather(len(rows)) or [0]
    whole = np.empty((sum(counts), *rows.shape[1:]), rows.dtype)
    width = math.prod(rows.shape[1:])
    receive_buffer = (whole, [count * width for count in counts]) if comm.rank == 0 else None
    comm.Gatherv(np.ascontiguousarray(rows), receive_buffer)
    return whole


def largest(comm: MPI.Comm, values: np.ndarray) -> float:
    """The maximum of `values` over all ranks. A rank's array may be empty; if all are, the result is −∞."""
    return comm.allreduce(float(np.max(values, initial=-np.inf)), MPI.MAX)


def total(comm: MPI.Comm, values: np.ndarray) -> float:
    """The sum of `values` over all ranks."""
    return comm.allreduce(float(np.sum(values)))


def anywhere(comm: MPI.Comm, flag: object) -> bool:
    """Whether `flag` is true on at least one rank."""
    return bool(flag) if comm.size == 1 else comm.allreduce(bool(flag), MPI.LOR)
