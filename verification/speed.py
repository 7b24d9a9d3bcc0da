"""Time per iteration and peak memory, each measurement in a process of its own. Run it on an idle machine.

The runs use the FormOpt paper's method, "ppl", on the paper's cases, and FormOpt is the paper's own code.

Times are also given in yardsticks. One yardstick is a bare CHOLMOD refactorization and solve of 2D elasticity on
21 000 triangles. It is timed between the iterations, so that a machine whose speed drifts affects both alike.

Usage: python verification/speed.py [cases] [ranks] [growth] [automatic]
"""

import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Case(NamedTuple):
    iterations: int  # that are timed
    original: float  # FormOpt's yardsticks per iteration, measured separately
    target: float  # the yardsticks per iteration that this library aims at


CASES = {
    "cantilever": Case(49, 18.4, 1.8),
    "two_loads_square": Case(20, 12.4, 1.5),
    "inverse_one_inclusion": Case(20, 34.7, 2.3),
    "heat_one_sink": Case(20, 22.5, 3.5),
    "heat_central_source": Case(20, 8.1, 1.0),
    "logistic_r10": Case(20, 16.8, 1.4),
    "cantilever_3d": Case(3, 440, 90),
}
PHASES = ("states", "adjoints", "derivative", "velocity", "transport", "reinitialization", "output")


def yardstick() -> Callable[[], float]:
    """Return a function that measures one yardstick, in seconds."""
    import firedrake as fd

    space = fd.VectorFunctionSpace(fd.RectangleMesh(145, 72, 2, 1, comm=fd.COMM_SELF), "CG", 1)
    u = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    energy = 15 / 26 * fd.div(u) * fd.div(v) + 10 / 13 * fd.inner(fd.sym(fd.grad(u)), fd.sym(fd.grad(v)))
    matrix = fd.assemble(energy * fd.dx, bcs=fd.DirichletBC(space, 0, 1), mat_type="aij").petscmat
    matrix.setOption(fd.PETSc.Mat.Option.SPD, True)
    factor = fd.PETSc.PC().create(fd.COMM_SELF)
    factor.setOperators(matrix)
    factor.setType("cholesky")
    factor.setFactorSolverType("cholmod")
    load, solution = matrix.createVecs()
    load.set(1)

    def once() -> float:
        matrix.scale(1.01)  # PETSc factorizes again only if the matrix has changed
        start = time.perf_counter()
        factor.apply(load, solution)
        return time.perf_counter() - start

    once()
    return once


def worker(
    name: str, iterations: int, size: float | None = None, groups: int = 1, automatic: bool = False, plain: bool = False
) -> None:
    """Time the iterations 1 to `iterations` of a case with the default output, and print the means as JSON.

    Iteration 0 loads kernels and orders matrices, and is left out. `size` is the mesh size, and `groups` the number of
    groups of ranks that share out the states. `automatic` takes automatic derivatives in place of the model's own.
    `plain` also times baseline.py, the same algorithm in plain Firedrake calls.
    """
    import baseline
    import cases

    import firedrake_formopt as fo

    ensemble = fo.ensemble(groups)
    time_yardstick = yardstick()
    problem = cases.build(name, size, ensemble.comm)
    yardsticks = []
    phases = []
    iterate = fo.Optimizer.__iter__

    def timed(optimizer: fo.Optimizer) -> Any:
        start = time.perf_counter()
        for record in iterate(optimizer):
            yield record  # the run folder is written meanwhile
            phases.append({**optimizer.seconds_by_phase, "all": time.perf_counter() - start})
            yardsticks.extend(time_yardstick() for _ in range(1 if iterations > 5 else 5))
            ensemble.global_comm.Barrier()
            start = time.perf_counter()

    fo.Optimizer.__iter__ = timed  # type: ignore[method-assign]
    with tempfile.TemporaryDirectory() as folder:
        out = ensemble.global_comm.bcast(folder)
        result = fo.optimize(
            problem, "ppl", out=out, max_iterations=iterations, ensemble=ensemble, automatic=automatic, progress=False
        )
    count = len(phases) - 1
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    found = {phase: (phases[-1].get(phase, 0) - phases[0].get(phase, 0)) / count for phase in PHASES}
    found |= {
        "seconds": sum(row["all"] for row in phases[1:]) / count,
        "yardstick": statistics.mean(yardsticks),
        "peak": peak * 1024 / 1e9,
        "cells": len(result.design.cells),
    }
    if plain:
        found["plain"], cost = baseline.seconds_per_iteration(problem, 2)
        assert abs(cost / result.history[2].cost - 1) < 1e-3, "the baseline is not the same algorithm"
    if ensemble.global_comm.rank == 0:
        print(json.dumps(found))


def measure(*arguments: Any, ranks: int = 1, **options: Any) -> dict[str, float]:
    """Run `worker` in a new process, and return its figures. "yardsticks" is the time per iteration in yardsticks."""
    command = [*(["mpiexec", "-n", str(ranks)] * (ranks > 1)), sys.executable, __file__, "worker"]
    done = subprocess.run(
        command, env={**os.environ, "JOB": json.dumps([arguments, options])}, check=True, stdout=subprocess.PIPE
    )
    found = json.loads(done.stdout.splitlines()[-1])
    return {**found, "yardsticks": found["seconds"] / found["yardstick"]}


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main(parts: list[str]) -> None:
    if "cases" in parts:
        row("case", "ms", "yardstick, ms", "yardsticks", "target", "original", "plain calls", "GB", *PHASES)
        for name, (iterations, original, target) in CASES.items():
            measured = measure(name, iterations, plain=True)
            row(
                f"`{name}`",
                f"{1e3 * measured['seconds']:.0f}",
                f"{1e3 * measured['yardstick']:.0f}",
                f"{measured['yardsticks']:.2f}",
                target,
                original,
                f"{measured['plain'] / measured['seconds']:.0f}×",
                f"{measured['peak']:.2f}",
                *(f"{1e3 * measured[phase]:.0f}" for phase in PHASES),
            )
    if "ranks" in parts:
        row("case", "one rank, ms", "two ranks, ms", "speed-up", "two groups, ms", "speed-up")
        for name, iterations, groups in [
            ("cantilever_3d", 3, 0),
            ("heat_one_sink", 20, 0),
            ("inverse_two_inclusions", 10, 2),
            ("heat_two_sinks_multiple", 10, 2),
            ("two_loads_square", 20, 2),
        ]:
            one, *others = (
                measure(name, iterations, ranks=r, groups=g)["seconds"] for r, g in [(1, 1), (2, 1), (2, groups)] if g
            )
            row(
                f"`{name}`",
                f"{1e3 * one:.0f}",
                *(cell for t in others for cell in (f"{1e3 * t:.0f}", f"{one / t:.2f}")),
            )
    if "growth" in parts:
        small, large = (measure("cantilever", 10, size) for size in (0.015, 0.015 / 10**0.5))
        cells, yardsticks, peak = (large[key] / small[key] for key in ("cells", "yardsticks", "peak"))
        print(f"cantilever, {cells:.1f} times the cells: {yardsticks:.1f} times the time, {peak:.1f} times the memory")
    if "automatic" in parts:
        for name in ("cantilever", "inverse_one_inclusion", "logistic_r10"):
            hand, automatic = (measure(name, 20, automatic=automatic)["yardsticks"] for automatic in (False, True))
            print(f"{name}: automatic derivatives take {automatic / hand:.2f} times as long per iteration")


if __name__ == "__main__":
    if sys.argv[1:] == ["worker"]:
        positional, named = json.loads(os.environ["JOB"])
        worker(*positional, **named)
    else:
        main(sys.argv[1:] or ["cases", "ranks", "growth", "automatic"])
