"""Errors, orders of convergence and speed for boundary terms, fourth-order equations and time-dependent equations.

Usage: python verification/research.py [robin] [tensors] [plate] [optima] [time]

S2 is the tensor that a fourth-order equation adds to the distributed shape derivative,

    dJ(θ) = ∫ S0·θ + S1:Dθ + S2⋮D²θ.

The models come from the tests and from problems/examples.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import firedrake as fd
import numpy as np

import firedrake_formopt as fo
from firedrake_formopt.derivatives.discrete import DiscreteGradients
from firedrake_formopt.formulation.formulation import Formulation
from firedrake_formopt.levelset.field import LevelSet
from firedrake_formopt.parallel.groups import Groups
from firedrake_formopt.states.system import System

ROOT = Path(__file__).resolve().parent.parent
sys.path[:0] = [str(ROOT), str(ROOT / "tests"), str(ROOT / "tests" / "derivatives")]
from plates import Plate, smooth_velocity  # noqa: E402
from support import case, slope, square  # noqa: E402
from test_boundary_terms import Pressed, robin  # noqa: E402
from timed import Chained, Glowing  # noqa: E402
from unseen import blob  # noqa: E402


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def on_the_cut() -> None:
    """The error in J = ∫_Ω u for a Robin condition on an interface that cuts through the cells.

    The equation is −Δu = 1 in Ω, with ∂u/∂n + 4u = 0 on the interface. Ω is a strip of half-width a, whose edge is put
    at several places within a cell, and then a disc on four meshes. Both have closed forms.
    """
    model = robin(fd.UnitSquareMesh(32, 32))
    errors = []
    for share in (0, 1e-6, 0.003, 0.1, 0.3, 0.5, 0.7, 0.9, 0.999):
        a = 0.25 + share / 32
        cost = fo.evaluate(model, lambda x, a=a: abs(x[1] - 0.5) - a, cut_cells=True).cost
        errors.append(abs(cost / (2 * a**3 / 3 + a**2 / 2) - 1))
    row("a strip, at nine places of the cut", f"at most {max(errors):.2%}")
    sizes = [0.08, 0.04, 0.02, 0.01]
    exact = np.pi * (0.35**4 + 0.35**3) / 8
    costs = [fo.evaluate(robin(square(size)), fo.balls([(0.5, 0.5)], 0.35), cut_cells=True).cost for size in sizes]
    errors = [abs(cost / exact - 1) for cost in costs]
    row("a disc", ", ".join(f"{error:.3%}" for error in errors), f"order {slope(sizes, errors):.2f}")


def tensors() -> None:
    """The largest errors of hand-derived shape derivatives against each of the three references of the checker."""
    reports = {
        "cooled_rim": fo.check_moving_mesh(case("examples.cooled_rim", 0.1)),
        "a pressure in x": fo.check_moving_mesh(fo.Problem(Pressed(), moving=["top", "right", "bottom"])),
        "clamped_plate": fo.check_moving_mesh(case("examples.clamped_plate", 0.3)),
        "heat_pulse": fo.check_derivative(case("examples.heat_pulse", 0.1).model, blob()),
        "nonlinear, uneven steps": fo.check_derivative(Glowing(), blob()),
        "steady and transient states in a chain": fo.check_derivative(Chained(), blob()),
    }
    row("model", "UFL", "pyadjoint", "finite differences")
    for name, report in reports.items():
        assert report.passed, report
        methods = ("UFL", "pyadjoint", "finite differences")
        errors = [[check.value for check in report.checks if check.method == method] for method in methods]
        row(name, *(f"{max(each):.0e}" if each else "–" for each in errors))


def plate() -> None:
    """The relative difference between a plate's derivative with S2 and the automatic, discrete one, and its order."""
    counts = np.array([8, 16, 32, 64])
    gaps = []
    for count in counts:
        mesh = fd.UnitSquareMesh(count, count)
        own, discrete = (
            fo.ShapeDerivative(Plate(mesh), lambda x: x[0] - 0.5, automatic=automatic)(smooth_velocity(mesh))
            for automatic in (False, True)
        )
        gaps.append(abs(own / discrete - 1))
    row("S2 against the discrete derivative", ", ".join(f"{gap:.3%}" for gap in gaps), f"{slope(1 / counts, gaps):.2f}")


def optima() -> None:
    """The final costs of two examples on a moving mesh, against those of the disc, which is optimal for both."""
    radius = np.pi**-0.5
    for name, size, exact in [("cooled_rim", 0.04, -(radius**2 + radius) / 8), ("clamped_plate", 0.12, 104.363)]:
        result = fo.optimize(case(f"examples.{name}", size), progress=False)
        row(name, f"{result.cost:.6g}", f"{exact:.6g}", f"{result.cost / exact - 1:+.3%}", result.stopped)


def fastest(work: Callable[[], object]) -> float:
    seconds = []
    for _ in range(4):  # the first also compiles
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def sweeps(model: Glowing) -> tuple[float, float]:
    """The seconds for the forward run that gives the cost, and for the adjoint run and the gradient after that."""
    phi = LevelSet.on(model.space.mesh(), cut_cells=True)
    phi.load(blob())
    system = System(Formulation(model, phi), Groups(phi.mesh))
    gradients = DiscreteGradients(system)

    def cost() -> None:
        phi.dat.data[:] += 1e-4  # a new design, so that no solution can be reused
        system.evaluate()

    def both() -> None:
        cost()
        gradients.solve_adjoints()
        gradients.assemble()

    forward = fastest(cost)
    return forward, fastest(both) - forward


def speed() -> None:
    """The time of a transient gradient with all states stored and with checkpoints, and a check of the cost itself."""
    row("equation", "steps", "states kept", "forward run, s", "gradient, in forward runs")
    for nonlinear in (False, True):
        for steps, kept in [(20, None), (200, None), (200, 20)]:
            model = Glowing(size=0.02, times=np.linspace(0, 1, steps + 1), nonlinear=nonlinear)
            if kept:
                model.options["memory"] = 8 * kept * model.space.dim()  # bytes
            forward, backward = sweeps(model)
            row(
                "nonlinear" if nonlinear else "linear",
                steps,
                kept or "all",
                f"{forward:.3f}",
                f"{backward / forward:.2f}",
            )
    model = Glowing()
    x, y = fd.SpatialCoordinate(model.space.mesh())
    disc = (x - 0.45) ** 2 + (y - 0.55) ** 2 - 0.09
    row("against a plain loop", f"{abs(fo.evaluate(model, disc).cost / model.by_a_plain_loop(disc) - 1):.0e}")


STUDIES = {"robin": on_the_cut, "tensors": tensors, "plate": plate, "optima": optima, "time": speed}

if __name__ == "__main__":
    for name in sys.argv[1:] or STUDIES:
        STUDIES[name]()
