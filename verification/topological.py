"""Verify the automatic topological derivative against closed forms, and against inserting small balls into the mesh.

Usage: python verification/topological.py

The topological derivative is the change of the cost per unit volume when the phase is flipped in a small ball. The
first table has its error against a closed form, where there is one. It also has the ratio of the measured change to the
predicted one for three shrinking balls, which should tend to 1. The second table shows that the checker rejects
hand-derived formulas with deliberate mistakes. The models and formulas are in tests/flipped.py.
"""

import sys
from collections.abc import Iterator

import cases
import firedrake as fd
import numpy as np

import firedrake_formopt as fo
from firedrake_formopt.checking.balls import measure, site
from firedrake_formopt.checking.topological import AUTOMATIC, HOLES, TopologicalCheck
from firedrake_formopt.derivatives.analysis import Analysis, analysis_of
from firedrake_formopt.derivatives.topological import TopologicalGradient

sys.path.append(str(cases.ROOT / "tests"))
import flipped  # noqa: E402  (the models of the tests)
from unseen import unit_mesh  # noqa: E402


def solved(model: fo.Model) -> Analysis:
    """The model with its equations solved on the design `flipped.half`, whose material is about the lower half."""
    analysis = analysis_of(model, flipped.half, cut_cells=True)
    analysis.solve()
    return analysis


def gap(model: fo.Model, formulas) -> str:
    """The largest relative difference in any cell between the automatic derivative and the closed form.

    `formulas(u)` gives the closed form in the solid and that in the void, for the state u.
    """
    D = fo.TopologicalDerivative(model, flipped.half, cut_cells=True)
    exact = fd.Function(D.field.function_space()).interpolate(fd.conditional(D.phi < 0, *formulas(*D.states)))
    return f"{np.abs(D.field.dat.data_ro / exact.dat.data_ro - 1).max():.0e}"


def ratios(model: fo.Model, level: int = 0) -> list[str]:
    """Whether the automatic derivative is exact or an estimate, and the measured change over it for each ball.

    There are three balls in each phase. A higher `level` has smaller balls on a finer mesh.
    """
    analysis = solved(model)
    columns = []
    gradient = TopologicalGradient(analysis.lagrangians[0], analysis.groups, rough=False)
    for solid in (True, False):
        balls = measure(analysis.formulation, *site(analysis.phi, solid, [gradient()]), level)
        columns.append(", ".join(f"{ball.measured[0] / ball.automatic[0]:.3f}" for ball in balls))
    return ["estimate" if gradient.notes else "exact", *columns]


def models() -> Iterator[list[str]]:
    # The Lamé constants for Young's modulus 1 and Poisson's ratio 0.3.
    lam = 0.3 / 0.52
    mu = 1 / 2.6
    for dim in (2, 3):
        heat = fo.Heat(unit_mesh(dim), [(1, 1.0)], None)
        error = gap(heat, lambda u: [flipped.conduction_formula(*k, u) for k in [(1, 1e-3), (1e-3, 1)]])
        yield [f"conduction, {dim}D", error, *ratios(heat)]
        solid = fo.Compliance(unit_mesh(dim), 1, [(3, (1, -2, 3)[:dim])], None)
        error = gap(
            solid, lambda u: [flipped.elastic_formula(s * lam, s * mu, r, u) for s, r in [(1, 1e-4), (1e-4, 1e4)]]
        )
        yield [f"elasticity, {dim}D", error, *ratios(solid)]
    layered = flipped.Layered(lambda y: 1 + 50 * y**2)
    error = gap(layered, lambda u: [layered.formula(u, 1, 0.2), layered.formula(u, 0.2, 1)])
    yield ["anisotropic conduction, up to 51:1", error, *ratios(layered)]
    yield ["turning fibres, tracking a gradient, 3D", "–", *ratios(flipped.fibres(3), level=1)]
    for label, model in [
        ("the same in 2D", flipped.fibres()),
        ("Stokes flow, two viscosities", flipped.two_fluids()),
        ("conduction in H(div)", flipped.darcy()),
        ("Joule heating and expansion", flipped.Actuator()),
        ("St Venant-Kirchhoff", flipped.rubber()),
        ("stress to the power 4, uniform tension", flipped.stretched(4)),
        ("the same to the power 8", flipped.stretched(8)),
        ("the same in 3D", flipped.stretched(8, 3)),
    ]:
        yield [label, "–", *ratios(model)]
    yield ["the same on the finer mesh", "–", *ratios(flipped.stretched(8, 3), level=1)]


def mistakes() -> Iterator[list[str]]:
    for label, knobs in {"none": {}, **{label: entry[0] for label, entry in flipped.MUTANTS.items()}}.items():
        checks = TopologicalCheck(solved(flipped.Cooled(**knobs))).checks
        errors = [max(check.value for check in checks if check.method == method) for method in (AUTOMATIC, HOLES)]
        yield [label, *(f"{e:.0e}" for e in errors), "passed" if fo.Report(checks).passed else "failed"]


if __name__ == "__main__":
    cases.print_table(["model", "closed form", "kind", "holes in the solid", "balls in the void"], models())
    print()
    cases.print_table(["planted mistake", "automatic", "small holes", "verdict"], mistakes())
