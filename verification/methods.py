"""Compare the two methods from the same starts, the null-space method with its defaults.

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
    if name == "cantilever_3d":
        return cases.build(name, 1 / 60)
    plain = fo.polygon_mesh

    def first_mesh_refined(*args, **kwargs):  # type: ignore[no-untyped-def]
        fo.polygon_mesh = plain  # the inverse cases keep their data mesh
        return plain(*args, **kwargs, refinements=2)

    fo.polygon_mesh = first_mesh_refined
    return cases.build(name)


def judged(name: str) -> dict[str, float]:
    folders = {method: cases.run(name, method) for method in ("ppl", "nullspace")}
    kept = folders["nullspace"] / "judged.json"
    if not kept.exists() or kept.stat().st_mtime < max((f / "summary.json").stat().st_mtime for f in folders.values()):
        problem, last, costs = refined(name), cases.summary(folders["nullspace"]), {}
        phi = problem.level_set()
        x, cells = phi.function_space().mesh().coordinates.dat.data_ro, phi.cell_node_map().values
        volumes = np.abs(np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]])) / (2 if x.shape[1] == 2 else 6)
        for method, folder in folders.items():
            values = fo.load_design(folder)(x.T)
            if last["constraints"]:
                centres = values[cells].mean(axis=1)
                order = np.argsort(centres)
                values -= np.interp(last["volume"] / last["constraints"][0], np.cumsum(volumes[order]), centres[order])
            phi.dat.data[:] = values
            costs[method] = fo.evaluate(problem.model, phi).cost
        kept.write_text(json.dumps(costs))
    return json.loads(kept.read_text())


def main(names: list[str]) -> None:
    table, ratios, shares, errors = [], [], [], []
    for name in names:
        costs = judged(name)
        old, new = (cases.history(cases.run(name, method)) for method in ("ppl", "nullspace"))
        ratios.append((costs["nullspace"] / costs["ppl"]) ** np.sign(costs["ppl"]))
        # Fractions flatter the cost, so the whole history is scaled as the judge scaled its last design.
        scale = costs["nullspace"] / new[-1]["cost"]
        reached = next(
            (row for row in new if abs(row.get("constraint", 1) - 1) < 1e-3 and scale * row["cost"] <= costs["ppl"]),
            None,
        )
        shares.append(reached["solves"] / old[-1]["solves"] if reached else np.inf)
        errors.append(abs(new[-1].get("constraint", 1) - 1))
        converged = cases.summary(cases.run(name, "nullspace"))["converged"]
        table.append(
            [
                f"`{name}`",
                f"{costs['ppl']:.5g}",
                f"{costs['nullspace']:.5g}",
                f"{ratios[-1]:.3f}",
                f"{old[-1]['solves']:.0f}",
                f"{new[-1]['solves']:.0f}" + " (limit)" * (not converged),
                f"{reached['solves']:.0f} (iteration {reached['iteration']:.0f})" if reached else "never",
            ]
        )
    cases.print_table(
        ["case", "J, ppl", "J, nullspace", "ratio", "solves, ppl", "solves, nullspace", "to reach ppl's J"], table
    )
    print(f"no worse, with 0.5 % slack: {sum(ratio <= 1.005 for ratio in ratios)} of {len(names)}")
    print(f"geometric mean of the ratios: {statistics.geometric_mean(ratios):.3f}")
    print(f"median share of ppl's solves to reach its cost: {100 * statistics.median(shares):.0f} %")
    print(f"largest |C - 1|: {max(errors):.1e}")
    if names == cases.NAMES:
        cases.gallery("nullspace", names)


if __name__ == "__main__":
    main(sys.argv[1:] or cases.NAMES)
