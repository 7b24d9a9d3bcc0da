"""Compare the FormOpt paper's method, "ppl", with the default null-space method on the paper's cases and starts.

The null-space method has its default settings. A ratio below 1 means that it ends at the lower cost.

Both final designs are judged on the same twice-refined mesh with the sharp test φ < 0, after a constant has been added
to each level set that gives it the target volume. In 3D the mesh is refined once: twice would be 21 million cells.

Usage: python verification/methods.py [CASE ...]
"""

import json
import statistics
import sys

import cases
import numpy as np

import firedrake_formopt as fo


def refined(name: str) -> fo.Problem:
    """The case on its refined mesh. In 2D `fo.polygon_mesh` is patched for one call, to refine what the case builds."""
    if name == "cantilever_3d":
        return cases.build(name, 1 / 60)
    plain = fo.polygon_mesh

    def first_mesh_refined(*args, **kwargs):  # type: ignore[no-untyped-def]
        fo.polygon_mesh = plain  # the inverse cases keep their data mesh
        return plain(*args, **kwargs, refinements=2)

    fo.polygon_mesh = first_mesh_refined
    return cases.build(name)


def judged(name: str, method: str) -> float:
    """The cost of the method's final design on the refined mesh, at the target volume. It is cached beside the run."""
    folder = cases.run(name, method)
    kept = folder / "judged.json"
    last = cases.summary(folder)
    if not kept.exists():
        problem = refined(name)
        phi = problem.level_set()
        x = phi.function_space().mesh().coordinates.dat.data_ro
        cells = phi.cell_node_map().values
        values = fo.load_design(folder)(x.T)
        if last["constraints"]:
            volumes = np.abs(np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]])) / (2 if x.shape[1] == 2 else 6)
            centres = values[cells].mean(axis=1)
            order = np.argsort(centres)
            # Subtract the level below which the cells, sorted by φ at their centres, add up to the target volume.
            values -= np.interp(target(name, last), np.cumsum(volumes[order]), centres[order])
        phi.dat.data[:] = values
        kept.write_text(json.dumps(fo.evaluate(problem.model, phi, cut_cells=False).cost))
    return json.loads(kept.read_text())


def target(name: str, last: dict) -> float:
    """The volume that the constraint C = |Ω|/target = 1 asks for, given the summary `last` of a run.

    It is read from the null-space run. The paper's method counts whole cells, so its |Ω|/C is not quite the target.
    """
    exact = last if last["settings"]["method"] == "nullspace" else cases.summary(cases.run(name, "nullspace"))
    return exact["volume"] / exact["constraints"][0]


def main(names: list[str]) -> None:
    table = []
    ratios = []
    shares = []
    errors = []
    for name in names:
        costs = {method: judged(name, method) for method in ("ppl", "nullspace")}
        old, new = (cases.history(cases.run(name, method)) for method in ("ppl", "nullspace"))
        ratios.append((costs["nullspace"] / costs["ppl"]) ** np.sign(costs["ppl"]))
        shares.append(new[-1]["solves"] / old[-1]["solves"])
        summary = cases.summary(cases.run(name, "nullspace"))
        errors.extend(abs(value - 1) for value in summary["constraints"])
        table.append(
            [
                f"`{name}`",
                f"{costs['ppl']:.5g}",
                f"{costs['nullspace']:.5g}",
                f"{ratios[-1]:.3f}",
                f"{old[-1]['solves']:.0f}",
                f"{new[-1]['solves']:.0f}" + " (not converged)" * (not summary["converged"]),
            ]
        )
    cases.print_table(["case", "J, ppl", "J, nullspace", "ratio", "solves, ppl", "solves, nullspace"], table)
    print(f"no worse, with 0.5 % slack: {sum(ratio <= 1.005 for ratio in ratios)} of {len(names)}")
    print(f"geometric mean of the ratios: {statistics.geometric_mean(ratios):.3f}")
    print(f"median share of ppl's solves: {100 * statistics.median(shares):.0f} %")
    print(f"largest |C - 1|: {max(errors, default=0):.1e}")
    if names == cases.NAMES:
        cases.gallery("nullspace", names)


if __name__ == "__main__":
    main(sys.argv[1:] or cases.NAMES)
