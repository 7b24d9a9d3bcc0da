"""Terms on the boundary, the tensor S2, and time: their errors, their orders of convergence, and their speed.

Usage: python verification/research.py [robin] [tensors] [plate] [optima] [time]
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
    """The seconds for the cost, and for its gradient after that."""
    phi = LevelSet.on(model.space.mesh(), cut_cells=True)
    phi.load(blob())
    system = System(Formulation(model, phi), Groups(phi.mesh))
    gradients = DiscreteGradients(system)

    def cost() -> None:
        phi.dat.data[:] += 1e-4
        system.evaluate()

    def both() -> None:
        cost()
        gradients.solve_adjoints()
        gradients.assemble()

    forward = fastest(cost)
    return forward, fastest(both) - forward


def speed() -> None:
    row("equation", "steps", "states kept", "forward run, s", "gradient, in forward runs")
    for nonlinear in (False, True):
        for steps, kept in [(20, None), (200, None), (200, 20)]:
            model = Glowing(size=0.02, times=np.linspace(0, 1, steps + 1), nonlinear=nonlinear)
            if kept:
                model.options["memory"] = 8 * kept * model.space.dim()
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
