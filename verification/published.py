"""Run the FormOpt paper's cases with its method and settings, and set the outcomes beside the published ones.

Usage: python verification/published.py [CASE ...]
"""

import importlib
import sys

import cases
import numpy as np
from matplotlib.path import Path as Polygon

import firedrake_formopt as fo

# First cost, last cost and last iteration, from the paper and its authors' logs (github.com/JD26/FormOpt).
PUBLISHED = {
    "cantilever": (2.7139, 2.1835, 50),
    "cantilever_fine": (None, None, 45),
    "two_loads_square": (1.8159, 1.4381, 70),
    "two_loads_square_fine": (None, None, 61),
    "two_loads_beam": (None, None, 79),
    "inverse_one_inclusion": (0.078866, 0.000010, 114),
    "inverse_two_inclusions": (0.007688, 0.000021, 174),
    "heat_one_sink": (1.9148, 2.2738, 204),
    "heat_cold_boundary": (0.1025, 0.0895, 172),
    "heat_central_source": (0.1055, 0.1054, 181),
    "heat_two_sinks_single": (None, None, 215),
    "heat_two_sinks_multiple": (None, None, 199),
    "heat_four_sources_single": (0.1946, 0.1419, 80),
    "heat_four_sources_multiple": (0.2784, 0.2935, 63),
    "logistic_r10": (-0.0203, -0.1538, 147),
    "logistic_r40": (None, None, 107),
    "logistic_r100": (-0.0251, -0.3151, 167),
}


def misses(name: str, rows: list[dict[str, float]]) -> list[str]:
    """The criteria by which a run, whose history is `rows`, fails to reproduce the published one.

    The constraint C = 1 must hold to 0.001, the first cost agree to 1 %, the last to 2 %, and the iterations to 25 %.
    An inverse case, whose misfit tends to zero, may end at up to twice the published cost.
    """
    first, last, iterations = PUBLISHED.get(name, (None, None, None))
    found = ["constraint"] * (abs(rows[-1].get("constraint", 1) - 1) >= 1e-3)
    if first and abs(rows[0]["cost"] / first - 1) > 0.01:
        found.append("first cost")
    # The published runs of the "multiple" cases followed a wrong derivative, so only their costs are a yardstick.
    if last:
        ratio = rows[-1]["cost"] / last
        good = ratio <= 2 if "inverse" in name else ratio <= 1 if "multiple" in name else abs(ratio - 1) <= 0.02
        found += ["last cost"] * (not good)
    if iterations and "multiple" not in name and abs(rows[-1]["iteration"] / iterations - 1) > 0.25:
        found.append("iterations")
    return found


def symmetric_difference(name: str, design: fo.Design) -> tuple[float, float]:
    """The area of the symmetric difference between the recovered and the true inclusion, and the true one's area.

    Both are counted on a grid with the spacing 0.001.
    """
    outlines = importlib.import_module(f"problems.{name}").outlines()
    grid = np.mgrid[-0.65:0.65:1e-3, 0.02:0.76:1e-3].reshape(2, -1)
    true = np.any([Polygon(outline).contains_points(grid.T) for outline in outlines], axis=0)
    return 1e-6 * (true != (design(grid) < 0)).sum(), 1e-6 * true.sum()


def main(names: list[str]) -> None:
    table = []
    for name in names:
        rows = cases.history(cases.run(name, "ppl"))
        first, last, iterations = (value or "–" for value in PUBLISHED.get(name, (None,) * 3))
        constraint = f"{rows[-1]['constraint']:.4f}" if "constraint" in rows[-1] else "–"
        end = rows[-1]["cost"]
        table.append(
            [
                f"`{name}`",
                f"{rows[0]['cost']:.5g} / {first}",
                f"{end:.5g} / {last}",
                constraint,
                f"{rows[-1]['iteration']:.0f} / {iterations}",
                ", ".join(misses(name, rows)) or "–",
            ]
        )
    cases.print_table(["case", "first J, ours / published", "last J", "last C", "last iteration", "misses"], table)
    for name in (name for name in names if "inverse" in name):
        area, true = symmetric_difference(name, fo.load_design(cases.run(name, "ppl")))
        print(f"{name}: symmetric difference {area:.4f}, {100 * area / true:.1f} % of the true area")
    if names == cases.NAMES:
        cases.gallery("ppl", names)


if __name__ == "__main__":
    main(sys.argv[1:] or cases.NAMES)
