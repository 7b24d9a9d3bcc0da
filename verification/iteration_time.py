"""The mean time of an iteration, for against_release.py. It uses only public names, so that it can time any release.

Usage: python verification/iteration_time.py PROBLEM.py MESH_SIZE ITERATIONS
"""

import json
import runpy
import sys
import time

from mpi4py import MPI

import firedrake_formopt as fo


def main(path: str, size: float, iterations: int) -> None:
    """Iteration 0 loads kernels and orders matrices, and is left out."""
    problem = runpy.run_path(path)["problem"](MPI.COMM_WORLD, size)
    optimizer = fo.Optimizer(problem, max_iterations=iterations)
    ends = [(time.perf_counter(), optimizer.seconds_by_phase) for _ in optimizer]
    start, first = ends[0]
    end, last = ends[-1]
    count = len(ends) - 1
    phases = {phase: (seconds - first.get(phase, 0)) / count for phase, seconds in last.items()}
    print(json.dumps({"seconds": (end - start) / count, "phases": phases}))


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]), int(sys.argv[3]))
