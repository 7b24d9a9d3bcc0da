"""Time and memory beside those of release 0.2.0, in the same run. Use an idle machine.

Usage: python verification/against_release.py [full] [own] [iteration] [ppl] [ranks] [largest]

The release is taken from this repository's history. Each measurement is a process of its own, after one that has
compiled its forms. All of them together take about 20 minutes.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import speed
from in_turns import seconds_in_turns

ROOT = Path(__file__).resolve().parent.parent
RELEASE = "323ea96"
OWN_MODELS = ROOT / "verification" / "own_models"
SMALL = ("--mesh-size", 1 / 24, "--levels", 2, "--max-iterations", 40)  # a run that uses every kernel
# Runs the command line, and prints each rank's peak memory.
FORMOPT = """
import resource, sys
from mpi4py import MPI
from firedrake_formopt.cli import main
main(sys.argv[1:])
peaks = MPI.COMM_WORLD.gather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)
if peaks:
    print(peaks)
"""

Table = Iterator[list[object]]  # the header, and then the rows


def python(checkout: Path, *arguments: object, ranks: int = 1, **variables: str) -> str:
    """Run Python with the library in `checkout` and the extra environment `variables`; return the last output line."""
    launcher = ["mpiexec", "-n", ranks] if ranks > 1 else []
    command = list(map(str, [*launcher, sys.executable, *arguments]))
    environment = {**os.environ, "PYTHONPATH": str(checkout), "FIREDRAKE_DISABLE_OPTIONS_LEFT": "1", **variables}
    done = subprocess.run(command, cwd=checkout, env=environment, check=True, stdout=subprocess.PIPE, text=True)
    return done.stdout.splitlines()[-1]


@dataclass(frozen=True)
class Run:
    """The measurements of one whole `formopt run`, from the start of the process until its pictures are written."""

    seconds: float
    peaks: list[float]  # in GB, for each rank
    cells: int
    cost: float
    ending: str  # the number of iterations, and why the run stopped

    @classmethod
    def of(cls, checkout: Path, problem: object, *options: object, ranks: int = 1) -> "Run":
        with tempfile.TemporaryDirectory() as out:
            start = time.perf_counter()
            peaks = python(checkout, "-c", FORMOPT, "run", problem, "--out", out, *options, ranks=ranks)
            seconds = time.perf_counter() - start
            summary = json.loads(Path(out, "summary.json").read_text())
        ending = f"{summary['iterations']}, {summary['stopped'].partition(':')[0]}"
        return cls(seconds, json.loads(peaks), summary["cells"], summary["cost"], ending)

    @property
    def memory(self) -> float:
        return sum(self.peaks)

    def row(self) -> list[object]:
        return [self.cells, f"{self.seconds:.0f}", f"{self.memory:.2f}", f"{self.cost:.5g}", self.ending]


RUN_HEADER = ["cells", "seconds", "GB", "J", "iterations"]


def compared(release: Path, problem: object, ranks: int, rounds: int) -> Table:
    """Two rows that compare whole runs of `problem`: the release's, and the present one with its ratios to that.

    After a small run that fills the kernel cache, each version runs `rounds` times in turn, and its fastest run counts.
    """
    for checkout in (release, ROOT):
        Run.of(checkout, problem, *SMALL, ranks=ranks)
    runs = [Run.of(checkout, problem, ranks=ranks) for checkout in rounds * [release, ROOT]]
    old, new = (min(runs[first::2], key=lambda run: run.seconds) for first in (0, 1))
    name = Path(str(problem)).stem
    yield [f"`{name}`, release", *old.row(), "", ""]
    yield [f"`{name}`, now", *new.row(), f"{old.seconds / new.seconds:.2f}", f"{new.memory / old.memory:.2f}"]


def full(release: Path) -> Table:
    """Compare whole runs of the 3D cantilever at its published size."""
    yield ["on two ranks", *RUN_HEADER, "as fast", "of the memory"]
    yield from compared(release, "cantilever_3d", ranks=2, rounds=1)


def own(release: Path) -> Table:
    """Compare whole runs of the models in own_models/, which are written as a user would write them."""
    yield ["on one rank", *RUN_HEADER, "as fast", "of the memory"]
    for problem in sorted(OWN_MODELS.glob("*.py")):
        yield from compared(release, problem, ranks=1, rounds=2)


def iteration(release: Path) -> Table:
    """Compare the mean time of one iteration, as iteration_time.py measures it."""
    yield ["60 × 30 × 30 cubes", "release, s", "now, s", "as fast", "phases now, s"]
    for problem in (ROOT / "problems" / "cantilever_3d.py", OWN_MODELS / "bridge.py"):
        script = ROOT / "verification" / "iteration_time.py", problem
        for checkout in (release, ROOT):
            python(checkout, *script, 1 / 24, 3)
        old, new = (json.loads(python(checkout, *script, 1 / 30, 10)) for checkout in (release, ROOT))
        times = [f"{each:.2f}" for each in (old["seconds"], new["seconds"], old["seconds"] / new["seconds"])]
        phases = ", ".join(f"{phase} {seconds:.2f}" for phase, seconds in new["phases"].items())
        yield [f"`{problem.stem}`", *times, phases]


def ppl(release: Path) -> Table:
    """Compare the time per iteration of the FormOpt paper's method, "ppl", for the iterations that speed.py times.

    The versions take turns with each iteration. Of three such runs, the one with the median ratio counts.
    """
    yield ["case", "release, ms", "now, ms", "ratio"]
    for name, case in speed.CASES.items():
        runs = [seconds_in_turns([release, ROOT], name, case.iterations) for _ in range(3)]
        old, new = sorted(runs, key=lambda run: run[1] / run[0])[1]
        yield [f"`{name}`", f"{1000 * old:.1f}", f"{1000 * new:.1f}", f"{new / old:.3f}"]


def ranks(_: Path) -> Table:
    """The peak memory of rank 0 beside that of the other ranks, in the present version only."""
    yield ["cells, on eight ranks", "rank 0, GB", "the others, GB", "ratio to their mean"]
    for size in (1 / 30, 1 / 60):
        run = Run.of(ROOT, "cantilever_3d", "--mesh-size", size, "--levels", 1, "--max-iterations", 2, ranks=8)
        first, *others = run.peaks
        spread = f"{min(others):.2f} to {max(others):.2f}"
        yield [run.cells, f"{first:.2f}", spread, f"{first * len(others) / sum(others):.2f}"]


def largest(_: Path) -> Table:
    """A whole run of the 3D cantilever on 190 × 95 × 95 cubes, in the present version only."""
    yield ["on two ranks", *RUN_HEADER]
    yield ["`cantilever_3d`", *Run.of(ROOT, "cantilever_3d", "--mesh-size", 1 / 95, ranks=2).row()]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, stdout=subprocess.PIPE)
        subprocess.run(["tar", "x"], cwd=scratch, input=archive.stdout, check=True)
        for study in (full, own, iteration, ppl, ranks, largest):
            if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
                rows = study(Path(scratch))
                header = next(rows)
                speed.row(*header)
                speed.row(*["---"] * len(header))
                for cells in rows:
                    speed.row(*cells)
                print()
