"""Check that a finished part depends neither on the number of ranks nor on the scale of its cost.

Usage: python verification/invariance.py [NAME...]

The names are those of the parts in finished.py. Each is optimized on one rank, on two ranks, and with its cost
multiplied by 1e6 and by 1e-6. The table has the mass of the first run, and the differences of the others from it. A
star marks a run that did not converge.
"""

import json
import subprocess
import sys
import warnings
from dataclasses import asdict, dataclass, replace

import cases
import finished
from mpi4py import MPI

import firedrake_formopt as fo
from firedrake_formopt.physics.structure.model import StructureModel

PLANE_PARTS = ["hook", "bridge", "press_frame", "half_beam", "shelf"]


@dataclass(frozen=True)
class Outcome:
    """The end of one run."""

    grams: float
    converged: bool

    @property
    def star(self) -> str:
        return "" if self.converged else "*"


def optimize_here(name: str, factor: float) -> Outcome:
    """Optimize the part with its cost multiplied by `factor`, on the ranks of this process."""
    problem = finished.PARTS[name]().problem
    task = problem.model.task
    scaled = StructureModel(problem.model.setup, replace(task, cost=factor * task.cost))
    result = fo.optimize(replace(problem, model=scaled), progress=False)
    return Outcome(1e6 * result.fitted["mass"], result.converged)


def optimize_on(ranks: int, name: str, factor: float) -> Outcome:
    """Run `optimize_here` in a new process with so many ranks."""
    command = ["mpiexec", "-n", str(ranks), sys.executable, __file__, "worker", name, str(factor)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    return Outcome(**json.loads(output.splitlines()[-1]))


def row(name: str) -> list[str]:
    plain = optimize_on(1, name, 1)
    others = [optimize_on(2, name, 1), optimize_on(1, name, 1e6), optimize_on(1, name, 1e-6)]
    differences = [f"{other.grams / plain.grams - 1:+.1%}{other.star}" for other in others]
    return [f"`{name}`", f"{plain.grams:.1f}{plain.star}", *differences]


if __name__ == "__main__":
    if sys.argv[1:2] == ["worker"]:
        warnings.simplefilter("ignore")
        outcome = optimize_here(sys.argv[2], float(sys.argv[3]))
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(asdict(outcome)))
    else:
        head = ["part", "mass, g", "two ranks", "J times 1e6", "J times 1e-6"]
        cases.print_table(head, map(row, sys.argv[1:] or PLANE_PARTS))
