"""Keeping sparse factorizations on one thread, since MPI ranks already fill the cores."""

import ctypes
import functools
import os
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import ThreadpoolController


@functools.cache
def _openmp_runtimes() -> list[ctypes.CDLL]:
    """The OpenMP libraries that are loaded, or none if OMP_NUM_THREADS asks for several threads."""
    if int(os.environ.get("OMP_NUM_THREADS", "1").split(",")[0] or 1) > 1:
        return []  # the user asked for threads
    return [lib.dynlib for lib in ThreadpoolController().select(user_api="openmp").lib_controllers]


@contextmanager
def one_thread() -> Iterator[None]:
    """A context in which OpenMP runs no parallel regions.

    CHOLMOD asks OpenMP for four threads whatever OMP_NUM_THREADS says, and is several times slower for it.

    OMP_THREAD_LIMIT stops that only if set before PETSc is loaded; allowing no active parallel region always does.
    An OpenBLAS that is built on OpenMP must then be told of it, or it waits for ever for its other threads.
    """
    runtimes = _openmp_runtimes()
    previous = [(runtime.omp_get_max_active_levels(), runtime.omp_get_max_threads()) for runtime in runtimes]
    for runtime in runtimes:
        runtime.omp_set_max_active_levels(0)
        runtime.omp_set_num_threads(1)
    try:
        yield
    finally:
        for runtime, (levels, threads) in zip(runtimes, previous, strict=True):
            runtime.omp_set_max_active_levels(levels)
            runtime.omp_set_num_threads(threads)
