"""Optimize parts under manufacturing rules, and measure on their exported meshes how well the rules hold.

Usage: python verification/manufacturing.py [NAME ...]

The rules are `Overhang` (printable without supports), `Cast` (no undercuts, and a draft angle), `Cyclic` (rotational
symmetry) and `Mirror`. The measurements, in tests/voxels.py, share no code with the library. Units are mm, N and t.
"""

import runpy
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import cases
import numpy as np
from mpi4py import MPI

import firedrake_formopt as fo

sys.path.append(str(cases.ROOT / "tests"))
import voxels  # noqa: E402

ALUMINIUM = {"young": 70e3, "poisson": 0.33, "density": 2.7e-9}
RESULTS = cases.ROOT / "verification" / "results" / "manufacturing"
VOXELS = {2: 5e5, 3: 1.5e6}  # their number in the bounding box, by dimension


@dataclass
class Case:
    """A problem, and the faces that the measurement of the draft leaves out.

    `exempt(x)` is true on the faces that cannot have draft: supports, loads, and what lies in line with those.
    """

    problem: fo.Problem
    exempt: Callable[[np.ndarray], np.ndarray] = lambda x: np.zeros(x.shape[1:], dtype=bool)


def stiffest(part: fo.Structure, fraction: float, rules: tuple, **settings: object) -> fo.Problem:
    return fo.Problem(part.minimize(part.compliance, part.fraction <= fraction), rules=rules, **settings)


def cantilever(*rules: object, fraction: float = 0.5, size: float = 1.25, **settings: object) -> Case:
    corners = [(0, 0), (100, 0), (100, 22.5), (100, 27.5), (100, 50), (0, 50)]
    mesh = fo.polygon_mesh(corners, {"wall": [6], "tip": [3]}, size)
    part = fo.Structure(mesh, [fo.Clamp("wall")], [fo.Force("tip", (0, -1000))], thickness=5, **ALUMINIUM)
    return Case(stiffest(part, fraction, rules, **settings), lambda x: (x[0] < 1e-6) | (x[0] > 99.9))


def block(*rules: object, size: float = 2.5, **settings: object) -> Case:
    def patch(x: np.ndarray) -> np.ndarray:
        return (x[0] > 49.99) & (abs(x[1] - 15) < 5.1) & (abs(x[2] - 10) < 5.1)

    mesh = fo.box_mesh((50, 30, 20), size)
    part = fo.Structure(mesh, [fo.Clamp("xmin")], [fo.Force(patch, (0, -1000, 0))], **ALUMINIUM)
    return Case(stiffest(part, 0.3, rules, **settings), lambda x: (x[0] < 1e-6) | (x[0] > 49.9))


def disc(*rules: object, size: float = 2.0, **settings: object) -> Case:
    """A flat wheel, which is pushed and driven at one place of its rim."""
    script = 'SetFactory("OpenCASCADE");\nDisk(1) = {0, 0, 0, 50};\nDisk(2) = {0, 0, 0, 10};\n'
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "disc.geo")
        path.write_text(script + "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}\n")
        mesh = fo.load_mesh(path, size)
    hub = fo.Clamp(lambda x: np.hypot(*x) < 10.1)
    road = fo.Force(lambda x: (np.hypot(*x) > 49.5) & (x[1] < -48), (600, 1000))
    part = fo.Structure(mesh, [hub], [road], thickness=5, **ALUMINIUM)
    return Case(stiffest(part, 0.4, rules, solid=lambda x: np.hypot(*x) > 47.5, **settings))


def demo(name: str) -> Case:
    problem = runpy.run_path(str(cases.ROOT / "demos" / f"{name}.py"))["problem"](MPI.COMM_WORLD)
    return Case(problem, lambda x: (np.hypot(x[0], x[1]) < 8.1) | (np.hypot(x[0], x[1]) > 39.5))


CASES = {
    "upright": partial(cantilever, fo.Overhang((0, 1))),
    "lengthwise": partial(cantilever, fo.Overhang((1, 0))),
    "upright_0.4": partial(cantilever, fo.Overhang((0, 1)), fraction=0.4),
    "lengthwise_0.4": partial(cantilever, fo.Overhang((1, 0)), fraction=0.4),
    "upright_0.3": partial(cantilever, fo.Overhang((0, 1)), fraction=0.3),
    "upright_thick": partial(cantilever, fo.Overhang((0, 1)), thinnest=4),
    "upright_mirrored": partial(cantilever, fo.Overhang((0, 1)), fo.Mirror((0, 1))),
    "printed_block": partial(block, fo.Overhang((0, 1, 0))),
    "cast_block": partial(block, fo.Cast((0, 0, 1), draft=5, halves=2)),
    "cast_block_one_half": partial(block, fo.Cast((0, 0, 1), draft=5)),
    "disc": partial(disc, fo.Cyclic(5)),
    "printed_bracket": partial(demo, "printed_bracket"),
    "wheel": partial(demo, "wheel"),
}


def measures(case: Case, design: fo.Design) -> dict[str, float]:
    """How much of the exported part violates each rule: a share of its volume, or for the draft of its surface area."""
    with tempfile.TemporaryDirectory() as folder:
        part = voxels.exported(design, Path(folder, "part.msh"))
    low = design.points.min(axis=0)
    high = design.points.max(axis=0)
    size = float(np.prod(high - low) / VOXELS[len(low)]) ** (1 / len(low))
    found = {}
    for rule in case.problem.rules:
        if isinstance(rule, fo.Overhang):
            plate = (design.points @ rule.direction).min()
            found["unprintable"] = voxels.unprintable(part, rule.direction, rule.angle, size / (len(low) - 1), plate)
        elif isinstance(rule, fo.Cast):
            found["undercuts"] = voxels.trapped(part, rule.direction, size, design)
            found["without draft"] = voxels.undrafted(part, np.array(rule.direction), rule.draft, case.exempt)
        elif isinstance(rule, fo.Cyclic):
            found["off its turned image"] = voxels.turned_difference(part, rule.count, (0, 0), size)
        elif isinstance(rule, fo.Mirror):
            found["asymmetry"] = voxels.asymmetry(part, rule.normal, (low + high) / 2, size)
    return found


def row(name: str) -> list[str]:
    """Optimize and measure a case. A plane part that is to be printed is also run without its rules, for comparison."""
    case = CASES[name]()
    start = time.perf_counter()
    result = fo.optimize(case.problem, out=RESULTS / name, overwrite=True, progress=False)
    minutes = (time.perf_counter() - start) / 60
    ratio = "–"
    if result.design.points.shape[1] == 2 and isinstance(case.problem.rules[0], fo.Overhang):
        ratio = f"{result.cost / fo.optimize(replace(case.problem, rules=()), progress=False).cost:.3f}"
    found = ", ".join(f"{what} {share:.2%}" for what, share in measures(case, result.design).items())
    return [f"`{name}`", ratio, found, f"{minutes:.1f}", "converged" if result.converged else result.stopped]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the design buckles")
    head = ["part", "compliance over the free part's", "measured", "minutes", "end"]
    cases.print_table(head, map(row, sys.argv[1:] or CASES))
