"""The errors that `fo.check_derivative` finds in correct shape derivatives, and in ones with deliberate mistakes.

Usage: python verification/derivatives.py

A row has the largest errors against three references (UFL's shape derivative, pyadjoint and finite differences), the
lowest convergence rate in the Taylor test, and the verdict. The rows marked "planted" have a mistake and should fail,
and so should the one with FormOpt's weights. The models come from the tests.
"""

import sys

import cases

import firedrake_formopt as fo

# The models of the mutation tests.
sys.path += [str(cases.ROOT / "tests" / folder) for folder in ("", "checking", "formulation", "states")]
import test_coupled_and_interface as coupled  # noqa: E402
import test_free_and_mixed as free  # noqa: E402
import test_modes as modes  # noqa: E402
import test_quantities as quantities  # noqa: E402
import unseen  # noqa: E402

METHODS = ("UFL", "pyadjoint", "finite differences")


def row(label: str, report: fo.Report) -> list[str]:
    errors = [[check.value for check in report.checks if check.method == method] for method in METHODS]
    rate = min(check.value for check in report.checks if check.method == "Taylor test")
    return [
        label,
        *(f"{max(each):.0e}" if each else "–" for each in errors),
        f"{rate:.2f}",
        "passed" if report.passed else "failed",
    ]


def rows() -> list[list[str]]:
    """The table for some of the paper's cases, for other equations, and for mistakes in advection-diffusion."""
    table = []
    for name, size in [
        ("two_loads_square", 0.07),
        ("heat_four_sources_multiple", 0.06),
        ("inverse_one_inclusion", 0.09),
        ("logistic_r40", 0.07),
    ]:
        problem = cases.build(name, size)
        table.append(
            row(f"`{name}`", fo.check_derivative(problem.model, problem.start, cut_cells="logistic" not in name))
        )
    for label, model in [
        ("advection-diffusion", unseen.Drift()),
        ("the same in 3D", unseen.Drift(3)),
        ("nonlinear, two coupled states", unseen.Coupled()),
        ("Stokes flow, automatic", unseen.Brinkman()),
    ]:
        table.append(row(label, fo.check_derivative(model, unseen.blob(model.space.mesh().geometric_dimension))))
    for label, (knobs, *_) in unseen.MUTANTS.items():
        table.append(row(f"planted: {label}", fo.check_derivative(unseen.Drift(**knobs), unseen.blob())))
    report = fo.check_derivative(unseen.misweighted_heat(), unseen.blob())
    report.plot(cases.IMAGES / "mismatch.png")
    return [*table, row("FormOpt's weights with two heat sinks", report)]


def rows_of_quantities() -> list[list[str]]:
    """The table for costs that are not plain integrals, for coupled states, and for periodic problems.

    A model's argument 0.0 multiplies one term of its derivative, and so drops it.
    """
    square = unseen.unit_mesh()
    grid = modes.grid()
    blob = unseen.blob()
    models = {
        "a mean plus a point value": (quantities.MeanByHand(square), blob),
        "planted: half of the quotient rule": (quantities.MeanByHand(square, 0.0), blob),
        "a mean over the interface": (coupled.Skin(), blob),
        "planted: no n⊗n": (coupled.Skin(0.0), blob),
        "a simple eigenvalue": (modes.ByHand(grid), modes.BLOB),
        "planted: no term with λ": (modes.ByHand(grid, mass=0.0), modes.BLOB),
        "planted: the wrong mode": (modes.ByHand(grid, mode=1), modes.BLOB),
        "the thermoelastic actuator": (coupled.Actuator(), coupled.GAP),
        "planted: no thermal adjoint": (coupled.Actuator(0.0), coupled.GAP),
        "Dirichlet data from an earlier state, automatic": (quantities.Chain(square), quantities.HOLE),
        "periodic, with a null space": (free.Insulated(False), blob),
        "periodic, with a Real multiplier": (free.Insulated(True), blob),
        "planted: no multiplier": (free.Insulated(True, multiplier=0.0), blob),
    }
    return [row(label, fo.check_derivative(*pair, cut_cells=True)) for label, pair in models.items()]


if __name__ == "__main__":
    for table in (rows, rows_of_quantities):
        cases.print_table(["model", *METHODS, "Taylor rate", "verdict"], table())
