"""Keep factorizations on one thread."""

import functools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController


@functools.cache
def _openmp_runtimes() -> list[Any]:
    if int(os.environ.get("OMP_NUM_THREADS", "1").split(",")[0] or 1) > 1:
        return []  # the user asked for threads
    return [lib.dynlib for lib in ThreadpoolController().select(user_api="openmp").lib_controllers]


@contextmanager
def one_thread() -> Iterator[None]:
    """CHOLMOD asks OpenMP for four threads whatever OMP_NUM_THREADS says, and is several times slower for it.

    OMP_THREAD_LIMIT stops that only if set before PETSc is loaded; allowing no active parallel region always does.
    An OpenBLAS that is built on OpenMP must then be told of it, or it waits for ever for its other threads.
    """
    before = [(each, each.omp_get_max_active_levels(), each.omp_get_max_threads()) for each in _openmp_runtimes()]
    for runtime, _, _ in before:
        runtime.omp_set_max_active_levels(0)
        runtime.omp_set_num_threads(1)
    try:
        yield
    finally:
        for runtime, levels, threads in before:
            runtime.omp_set_max_active_levels(levels)
            runtime.omp_set_num_threads(threads)
