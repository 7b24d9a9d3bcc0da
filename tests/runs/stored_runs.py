"""Small runs that a release stores, for every later one to open.

A release makes its archive with `python tests/runs/stored_runs.py tests/data/runs-VERSION.tar.xz`. The problems here
must never change, since the archives hold runs of them.
"""

import shutil
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import firedrake as fd

import firedrake_formopt as fo
from firedrake_formopt.cli import main

DECK_TASK = ["--fraction", "0.6", "--max-stress", "400"]


def at_the_tip(x):
    return (x[0] > 1.999) & (x[1] < 0.251)


def rectangle(comm, mesh_size):
    """Its cells do not depend on a mesher. The sides are 1 at x = 0, 2 at x = 2, 3 at y = 0 and 4 at y = 1."""
    return fd.RectangleMesh(round(2 / mesh_size), round(1 / mesh_size), 2, 1, comm=comm)


def beam(comm, mesh_size=0.0625, **options):
    return fo.Problem(fo.Compliance(rectangle(comm, mesh_size), 1, [(at_the_tip, (0, -1))], 1.2), **options)


def mirrored(comm):
    return beam(comm, rules=[fo.Mirror((0, 1), through=(0, 0.5))], thinnest=0.2)


def cast(comm):
    return beam(comm, rules=[fo.Cast((0, 1))])


def extruded(comm):
    mesh = fo.box_mesh((2, 1, 0.5), 0.125, comm=comm)
    model = fo.Compliance(mesh, "xmin", [(at_the_tip, (0, -1, 0))], 0.7)
    return fo.Problem(model, rules=[fo.Extrude((0, 0, 1)), fo.Mirror((0, 0, 1))])


def part(comm, mesh_size=0.125):
    """Two load cases, a spring, a roller, weight, kept regions, and each kind of limit."""
    mesh = rectangle(comm, mesh_size)
    supports = [fo.Clamp(1), fo.Spring(2, 50.0, (1, 0))]
    loads = {"down": [fo.Force(at_the_tip, (0, -1))], "weight": [fo.Gravity((0, -1)), fo.Roller(3)]}
    plate = fo.Structure(mesh, supports, loads, young=1e3, density=1.0, thickness=0.5)
    travel = plate.case("down").displacement(at_the_tip, (0, -1))
    model = plate.minimize(plate.mass, plate.stress <= 90, plate.frequency >= 0.5, travel <= 0.3)
    return fo.Problem(model, solid=lambda x: x[0] < 0.13, void=lambda x: (x[0] > 1.8) & (x[1] > 0.8))


@dataclass(frozen=True)
class Run:
    problem: Callable
    iterations: int
    levels: int | None = None


RUNS = {
    "mirror": Run(mirrored, 3),
    "cast": Run(cast, 3),
    "extrude": Run(extruded, 2),
    "part": Run(part, 3),
    "coarse-level": Run(beam, 3, levels=2),
    "fine-level": Run(beam, 200, levels=2),
}


def run_deck(folder, *options):
    return main(["run", str(folder / "bricks.inp"), "--out", str(folder / "bricks"), *DECK_TASK, *options])


def stop_on_the_fine_level(run, out):
    """Store in `out` a run that stops one iteration after it has gone from the coarse mesh to the fine one.

    The iteration at which that happens is known only afterwards, so the whole run is made first.
    """
    whole = fo.optimize(run.problem, levels=run.levels, max_iterations=run.iterations, progress=False)
    first = next(record.iteration for record in whole.history if record.details["level"] == run.levels)
    fo.optimize(run.problem, levels=run.levels, max_iterations=first + 1, out=out, save_every=100, progress=False)


def store(folder):
    """Make all the runs in `folder`. Beside each run of a `fo.Structure` goes the deck that is exported from it."""
    from decks import Block, step

    for name, run in RUNS.items():
        if name == "fine-level":
            stop_on_the_fine_level(run, folder / name)
        else:
            fo.optimize(run.problem, levels=run.levels, max_iterations=run.iterations, out=folder / name)
    block = Block("C3D8", (6, 4, 2), wobble=0)
    text = block.model() + "*BOUNDARY\nX0, 1, 3\n" + step("*DSLOAD\nSY, P, 5\n")
    (folder / "bricks.inp").write_text(text)
    assert run_deck(folder, "--max-iterations", "3") == 0
    for name in ("part", "bricks"):
        fo.export(folder / name, folder / f"{name}-exported.inp")


if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parent.parent))
    archive = sys.argv[1].removesuffix(".tar.xz")
    with tempfile.TemporaryDirectory() as scratch:
        store(Path(scratch))
        shutil.make_archive(archive, "xztar", scratch, owner="root", group="root")
