"""Optimize under manufacturing restrictions, and measure on voxels, independently of the library, how well they hold.

Usage: python verification/making.py [thinnest | refinement | rules | graded]

- thinnest: designs with a minimum thickness. A morphological opening with balls of 0.9 times that thickness should
  remove almost nothing. The balls may reach out of the domain, but for the figure in brackets they may not.
- refinement: two of those problems on three meshes each, to show how far the design depends on the mesh.
- rules: designs that must be mirror-symmetric, castable or extruded.
- graded: a cantilever on a uniform mesh and on two graded ones.

J is the final cost, and the "judged J" is that of the same design on a finer, uniform mesh. Most plane problems are
textbook.py's `Sheet`s, whose `mean_deflection` is taken under the load, and whose `volume_fraction` takes its bound.
"""

import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import cases
import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from textbook import BEAM, Sheet, cooled_plate, force_inverter

import firedrake_formopt as fo

sys.path.append(str(cases.ROOT / "tests"))
import voxels  # noqa: E402


def cantilever_2d(comm, mesh_size=1 / 30, thinnest=0.1):
    sheet = Sheet(*BEAM, mesh_size, comm)
    return sheet.pushed_down(
        lambda phi, u: [sheet.mean_deflection(u), sheet.volume_fraction(phi, 0.45)], thinnest=thinnest
    )


def half_mbb(comm, mesh_size=1 / 30, thinnest=0.1):
    corners = [(0, 0), (2.9, 0), (3, 0), (3, 1), (0.1, 1), (0, 1)]
    sheet = Sheet(corners, {"floor": [2], "tip": [5], "side": [6]}, mesh_size, comm)
    return sheet.pushed_down(
        lambda phi, u: [sheet.mean_deflection(u), sheet.volume_fraction(phi, 0.5)], thinnest=thinnest
    )


def tree(comm, mesh_size=0.0125):
    return replace(cooled_plate(comm, mesh_size), thinnest=0.04)


def inverter_with_hinges(comm, mesh_size=0.0125):
    return replace(force_inverter.problem(comm, mesh_size), thinnest=0.04)


def block(comm, mesh_size=1 / 18, force=(0, -1, 0), fraction=0.3, **making):
    mesh = fo.box_mesh((1.5, 1, 2 / 3), mesh_size, comm=comm)

    def patch(x):
        return (x[0] > 1.499) & (abs(x[1] - 0.5) < 0.17) & (abs(x[2] - 1 / 3) < 0.12)

    return fo.Problem(fo.Compliance(mesh, "xmin", [(patch, force)], fraction), **making)


def low_load(comm, mesh_size=0.02, **making):
    sheet = Sheet([(0, 0), (2, 0), (2, 0.1), (2, 1), (0, 1)], {"wall": [5], "tip": [2]}, mesh_size, comm)
    return sheet.pushed_down(lambda phi, u: [sheet.mean_deflection(u), sheet.volume_fraction(phi, 0.45)], **making)


def graded(comm, mesh_size=0.0075, growth=(1, 8)):
    """The cantilever, with cells whose sizes are `mesh_size` times `growth` at the wall and at the tip."""
    sizes = [mesh_size * growth[x > 0] for x, _ in BEAM[0]]
    lines = [
        f"Point({k}) = {{{x}, {y}, 0, {size}}};" for k, ((x, y), size) in enumerate(zip(BEAM[0], sizes, strict=True), 1)
    ]
    lines += [f"Line({k}) = {{{k}, {k % 6 + 1}}};" for k in range(1, 7)]
    lines += ["Curve Loop(1) = {1:6}; Plane Surface(1) = {1}; Physical Surface(1) = {1};"]
    lines += [f'Physical Curve("{name}") = {{{edge}}};' for name, (edge,) in BEAM[1].items()]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "graded.geo")).write_text("\n".join(lines) + "\n")
        return fo.Problem(fo.Compliance(fo.load_mesh(path, comm=comm), "wall", [("tip", (0, -2))], 1.0))


THINNEST = {
    "cantilever_2d": cantilever_2d,
    "half_mbb": half_mbb,
    "tree": tree,
    "inverter_with_hinges": inverter_with_hinges,
    "thick_block": partial(block, thinnest=1 / 6),
}
RULES = {
    "mirrored": partial(low_load, rules=[fo.Mirror((0, 1))]),
    "cast_profile": partial(low_load, rules=[fo.Cast((0, 1))]),
    "mirrored_block": partial(block, force=(0, -1, 0.4), rules=[fo.Mirror((0, 0, 1)), fo.Mirror((0, 1, 0))]),
    "extruded_block": partial(block, force=(0, -1, 0.4), fraction=0.45, rules=[fo.Extrude((0, 0, 1))]),
    "cast_block": partial(block, fraction=0.4, rules=[fo.Cast((0, 0, 1))]),
}
GRADED = {
    "uniform": partial(graded, growth=(1, 1)),
    "fine_wall": graded,
    "fine_tip": partial(graded, growth=(8, 1)),
}
PROBLEMS = THINNEST | RULES | GRADED


def measures(problem: fo.Problem, design: fo.Design) -> str:
    """How far the design violates each of the problem's restrictions, in shares of its volume, as a table cell."""
    dim = design.points.shape[1]
    middle = (design.points.min(axis=0) + design.points.max(axis=0)) / 2
    # The voxel size that gives half a million voxels in 2D, and 1.5 million in 3D.
    size = float(np.prod(np.ptp(design.points, axis=0)) / (5e5 if dim == 2 else 1.5e6)) ** (1 / dim)
    found = []
    if problem.thinnest:
        lost = (
            voxels.lost_by_opening(design, 0.9 * problem.thinnest, size, may_leave_domain)
            for may_leave_domain in (True, False)
        )
        found.append("opening removes {:.2%} ({:.2%})".format(*lost))
    for rule in problem.rules:
        if isinstance(rule, fo.Mirror):
            found.append(f"asymmetry {voxels.asymmetry(design, rule.normal, rule.through or middle, size):.2%}")
        elif isinstance(rule, fo.Cast):
            found.append(f"undercuts {voxels.undercuts(design, rule.direction, size):.2%}")
        else:
            found.append(f"off the profile {voxels.unevenness(design, rule.direction, size):.2%}")
    if dim == 2:
        found.append(f"{voxels.holes(design, size)} holes")
    return ", ".join(found)


def rows(runs: dict, figure: Figure, judges: dict) -> Iterator[list[str]]:
    """Optimize each of `runs`, draw it in `figure`, and yield its row.

    `runs` maps names to functions that build a problem. `judges` has those for the finer mesh, where there is one.
    """
    for k, (name, build) in enumerate(runs.items()):
        result = fo.optimize(problem := build(MPI.COMM_WORLD), progress=False)
        result.design.plot(ax := figure.add_subplot(-(-len(runs) // 3), 3, k + 1))
        ax.set_title(name, fontsize=11)
        judge = judges.get(name) and fo.evaluate(judges[name](MPI.COMM_WORLD).model, result.design, cut_cells=True)
        yield [
            f"`{name}`",
            f"{result.cost:.5g}",
            f"{judge.cost:.5g}" if judge else "–",
            f"{result.history[-1].details['solves']:.0f}" + " (not converged)" * (not result.converged),
            measures(problem, result.design),
        ]


def main(study: str) -> None:
    runs = {"thinnest": THINNEST, "rules": RULES, "graded": GRADED, "refinement": {}}[study]
    judges = {}
    if study == "graded":
        judges = dict.fromkeys(runs, partial(graded, mesh_size=0.005, growth=(1, 1)))
    for build in (cantilever_2d, half_mbb) * (study == "refinement"):
        for cells in (30, 60, 120):
            runs[name := f"{build.__name__} 1/{cells}"] = partial(build, mesh_size=1 / cells)
            judges[name] = partial(build, mesh_size=1 / 200)
    figure = Figure(figsize=(12, 2.4 * -(-len(runs) // 3)), dpi=90, layout="constrained")
    cases.print_table(["problem", "J", "judged J", "solves", "measured"], rows(runs, figure, judges))
    figure.savefig(cases.IMAGES / f"making-{study}.png")


if __name__ == "__main__":
    for each in sys.argv[1:] or ("thinnest", "refinement", "rules", "graded"):
        main(each)
