"""Run the default method on the problems of textbook.py, and print a table row for each.

Usage: python verification/trials.py [plain | coarse | fine | scaled | solid] [NAME ...]

`plain` runs them as they are, judges each design on a mesh three times finer (two in 3D), and draws the gallery.
`coarse` and `fine` take 1.4 and 0.7 times the mesh size, `scaled` a million times the cost, and `solid` a solid start.

J is the final cost, and C are the constraints, each with the bound 1. The pieces are the connected components of the
material. The stationarity is the size of the Lagrangian's gradient relative to that of its terms.
"""

import inspect
import sys
from dataclasses import replace

import cases
from matplotlib.figure import Figure
from mpi4py import MPI
from textbook import PROBLEMS

import firedrake_formopt as fo
from firedrake_formopt.levelset.islands import pieces

SIZES = {"plain": 1, "coarse": 1.4, "fine": 0.7, "scaled": 1, "solid": 1}


def build(name: str, factor: float) -> fo.Problem:
    return PROBLEMS[name](MPI.COMM_WORLD, factor * inspect.signature(PROBLEMS[name]).parameters["mesh_size"].default)


def varied(name: str, variant: str) -> fo.Problem:
    problem = build(name, SIZES[variant])
    if variant == "scaled":
        model = problem.model
        cost = problem.model.cost
        pde = model.pde

        def unscaled_pde(phi):  # type: ignore[no-untyped-def]
            model.cost = cost  # a load may be written as the cost
            equations = pde(phi)
            model.cost = lambda phi, U: 1e6 * cost(phi, U)
            return equations

        model.pde = unscaled_pde
    return replace(problem, start=lambda x: 0 * x[0] - 1) if variant == "solid" else problem


def figures(cost: float, constraints: tuple[float, ...]) -> list[str]:
    return [f"{cost:.4g}", ", ".join(f"{value:.3f}" for value in constraints) or "–"]


def judged(name: str, design: fo.Design) -> list[str]:
    """The design's cost and constraints on the finer mesh, as two table cells."""
    try:
        fine = fo.evaluate(build(name, 1 / 3 if design.points.shape[1] == 2 else 1 / 2).model, design, cut_cells=True)
    except fo.SolveError:
        return ["not solved", "–"]
    return figures(fine.cost, fine.constraints)


def main(variant: str, names: list[str]) -> None:
    figure = Figure(figsize=(15, 2.3 * -(-len(names) // 4)), dpi=90, layout="constrained")
    is_root = not MPI.COMM_WORLD.rank

    def rows():  # type: ignore[no-untyped-def]
        for k, name in enumerate(names):
            result = fo.optimize(varied(name, variant), progress=False)
            last = result.history[-1]
            result.design.plot(ax := figure.add_subplot(-(-len(names) // 4), 4, k + 1))
            ax.set_title(name, fontsize=11)
            yield [
                f"`{name}`",
                *figures(result.cost, result.constraints),
                *(judged(name, result.design) if variant == "plain" else ["–"] * 2),
                pieces(result.phi)[1],
                f"{last.details['solves']:.0f}",
                f"{last.details['stationarity']:.3f}",
                "converged" if result.converged else result.stopped,
            ]

    if is_root:
        cases.print_table(["problem", "J", "C", "fine J", "fine C", "pieces", "solves", "stationarity", "end"], rows())
    else:
        list(rows())
    if is_root and variant == "plain" and names == list(PROBLEMS):
        figure.savefig(cases.IMAGES / "gallery-textbook.png")


if __name__ == "__main__":
    variants = [word for word in sys.argv[1:] if word not in PROBLEMS]
    chosen = [word for word in sys.argv[1:] if word in PROBLEMS]
    main(variants[0] if variants else "plain", chosen or list(PROBLEMS))
