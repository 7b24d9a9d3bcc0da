"""Iterations of the paper's method, "ppl", in two versions of the library that take turns.

The speed of a shared machine drifts by several per cent within seconds. So both versions stay alive, and do one
iteration each in turn on the same core. `against_release.py` calls `seconds_in_turns`, which runs this file as a script
in each checkout.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

REPORT = "seconds:"  # begins the lines of a worker that give a time


def seconds_in_turns(checkouts: Sequence[Path], case: str, iterations: int) -> list[float]:
    """Return the mean time of the iterations 1 to `iterations` for each checkout, with the default output."""
    command = [sys.executable, __file__, case, str(iterations)]
    with ExitStack() as stack:
        workers = []
        for checkout in checkouts:
            environment = {**os.environ, "PYTHONPATH": f"{checkout}{os.pathsep}{checkout / 'verification'}"}
            worker = subprocess.Popen(
                command, cwd=checkout, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
            )
            workers.append(stack.enter_context(worker))
        for worker in workers:
            _reported_seconds(worker)  # iteration 0 loads kernels and orders matrices, and is left out
        totals = [0.0] * len(workers)
        for _ in range(iterations):
            for k, worker in enumerate(workers):
                print(file=worker.stdin, flush=True)
                totals[k] += _reported_seconds(worker)
    return [total / iterations for total in totals]


def _reported_seconds(worker: subprocess.Popen[str]) -> float:
    """Wait for the end of a worker's iteration, and return its time."""
    assert worker.stdout
    for line in worker.stdout:
        if line.startswith(REPORT):
            return float(line.removeprefix(REPORT))
    raise RuntimeError("a worker ended before its last iteration")


def work(case: str, iterations: int) -> None:
    """Run a case. After each iteration, print its time and wait for a line on the standard input."""
    sys.path.pop(0)  # this file's folder would hide the checkout's own `cases`
    import cases
    import firedrake as fd

    import firedrake_formopt as fo

    iterate = fo.Optimizer.__iter__

    def in_turns(optimizer: fo.Optimizer) -> Iterator[object]:
        start = time.perf_counter()
        for record in iterate(optimizer):
            yield record  # the run folder is written meanwhile
            print(REPORT, time.perf_counter() - start, flush=True)
            os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
            sys.stdin.readline()
            start = time.perf_counter()

    fo.Optimizer.__iter__ = in_turns  # type: ignore[method-assign]
    with tempfile.TemporaryDirectory() as out:
        fo.optimize(cases.build(case, None, fd.COMM_WORLD), "ppl", out=out, max_iterations=iterations, progress=False)


if __name__ == "__main__":
    work(sys.argv[1], int(sys.argv[2]))
