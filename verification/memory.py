"""Resident memory over 500 iterations, with a frame and a checkpoint every fifth.

Usage: mpiexec -n 2 python verification/memory.py
"""

import os
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import cases
import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import firedrake_formopt as fo

world = MPI.COMM_WORLD
iterate = fo.Optimizer.__iter__
megabytes = []


def watched(optimizer: fo.Optimizer) -> Iterator[fo.Record]:
    for record in iterate(optimizer):
        yield record
        megabytes.append(int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6)


fo.Optimizer.__iter__ = watched  # type: ignore[method-assign]
problem = cases.build("two_loads_square", 0.025)
with tempfile.TemporaryDirectory() as folder:
    endless = replace(problem.ppl, max_iterations=500, lgrn_tol=1e-30)
    fo.optimize(problem, endless, out=world.bcast(folder), checkpoint_every=5, progress=False)
traces = np.array(world.allgather(megabytes))
if world.rank == 0:
    print(f"{traces.shape[1] - 1} iterations; MB at 100 and at the end: {traces[:, [100, -1]].round(1).tolist()}")
    figure = Figure(figsize=(6, 2.6), dpi=110, layout="constrained")
    ax = figure.subplots()
    ax.plot(traces.T)
    ax.set(xlabel="iteration", ylabel="resident memory, MB", ylim=(0, 1.2 * traces.max()))
    ax.legend([f"rank {rank}" for rank in range(world.size)], loc="lower right")
    figure.savefig(cases.IMAGES / "memory.png")
