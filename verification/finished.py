"""Optimize parts under stress limits, and check their exported decks with CalculiX. Units are mm, N, t and s.

Usage: python verification/finished.py [exact] [NAME...]

A part is finished when the level-set stage has been followed by shape optimization on a moving, body-fitted mesh. Its
row has three peak von Mises stresses, each divided by the limit: the library's, CalculiX's, and the library's on a
finer mesh. `exact` runs the moving mesh alone, on problems whose optima are known.

A plane part takes about a minute on one core, and a solid one up to twenty.
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.spatial import cKDTree

import firedrake_formopt as fo

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "verification" / "results" / "finished"
sys.path.append(str(ROOT / "tests"))
import judges  # noqa: E402
from moving_models import Drum, Torsion, rectangle  # noqa: E402

ALUMINIUM = {"young": 70e3, "poisson": 0.33, "density": 2.7e-9}
STEEL = {"young": 210e3, "poisson": 0.3, "density": 7.85e-9}
MOTOR_MOUNT = """
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 48, 20, 20};
Box(2) = {48, 0, 0, 9, 20, 20};
BooleanFragments{Volume{1:2}; Delete;}{}
Physical Volume("room") = {1};
Physical Volume("motor") = {2};
Physical Surface("wall") = Surface In BoundingBox{-1, -1, -1, 1, 21, 21};
Physical Surface("shaft") = Surface In BoundingBox{56, -1, -1, 58, 21, 21};
"""
SENSOR_ARM = """
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 48, 12, 20};
Box(2) = {48, 0, 0, 3, 12, 12};
BooleanFragments{Volume{1:2}; Delete;}{}
Physical Volume("room") = {1};
Physical Volume("plate") = {2};
Physical Surface("wall") = Surface In BoundingBox{-1, -1, -1, 1, 13, 21};
Physical Surface("pad") = Surface In BoundingBox{50, -1, -1, 52, 13, 13};
"""
ELBOW = """
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 60, 24, 24};
Box(2) = {36, 0, 0, 24, 60, 24};
BooleanUnion(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Cylinder(4) = {48, 48, 0, 0, 0, 24, 8};
Cylinder(5) = {48, 48, 0, 0, 0, 24, 4.5};
BooleanDifference{Volume{3}; Delete;}{Volume{4};}
BooleanDifference{Volume{4}; Delete;}{Volume{5}; Delete;}
Coherence;
Physical Volume("room") = {3};
Physical Volume("sleeve") = {4};
Physical Surface("wall") = Surface In BoundingBox{-1, -1, -1, 1, 25, 25};
Physical Surface("bore") = Surface In BoundingBox{43, 43, -1, 53, 53, 25};
"""


@dataclass(frozen=True)
class Case:
    """A problem with the stress `limit`, and the places where its stress is singular, such as clamps and point loads.

    CalculiX's peak stress leaves out the nodes within the distance `gap` of those for which `singular(x)` holds.
    """

    problem: fo.Problem
    limit: float
    singular: Callable[[np.ndarray], np.ndarray]
    gap: float


def from_script(script: str, mesh_size: float) -> fd.MeshGeometry:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "part.geo")
        path.write_text(script)
        return fo.load_mesh(path, mesh_size)


def hook() -> Case:
    """The L-bracket of the README."""
    mesh = fo.load_mesh(ROOT / "demos" / "l_bracket.geo", 1.25)
    part = fo.Structure(mesh, [fo.Clamp("ceiling")], [fo.Force("hook", (0, -900))], thickness=5, **ALUMINIUM)
    return Case(fo.Problem(part.minimize(part.mass, part.stress <= 150)), 150, lambda x: x[1] > 99.999, 1.5)


def bridge() -> Case:
    """A pressure on a solid deck, a passage that stays void, and mirror symmetry despite a one-sided load case."""
    corners = [(0, 0), (14, 0), (106, 0), (120, 0), (120, 50), (70, 50), (0, 50)]
    mesh = fo.polygon_mesh(corners, {"feet": [1, 3], "right": [5], "left": [6]}, 1.4)
    loads = {"full": [fo.Pressure(["left", "right"], 10)], "half": [fo.Pressure("right", 14)]}
    part = fo.Structure(mesh, [fo.Clamp("feet")], loads, thickness=8, **ALUMINIUM)
    problem = fo.Problem(
        part.minimize(part.mass, part.stress <= 120),
        solid=lambda x: x[1] > 47,
        void=lambda x: np.hypot(x[0] - 60, x[1]) < 25,
        rules=[fo.Mirror((1, 0))],
    )
    return Case(problem, 120, lambda x: x[1] < 1e-6, 1.7)


def press_frame() -> Case:
    """Two re-entrant corners, and a least thickness."""
    corners = [(0, 0), (90, 0), (90, 30), (76, 30), (35, 30), (35, 60), (80, 60), (90, 60), (90, 90), (0, 90)]
    mesh = fo.polygon_mesh(corners, {"anvil": [3], "ram": [7]}, 1.3)
    part = fo.Structure(mesh, [fo.Clamp("anvil")], [fo.Force("ram", (0, 4000))], thickness=10, **STEEL)
    problem = fo.Problem(part.minimize(part.mass, part.stress <= 230), thinnest=3.5)
    return Case(problem, 230, lambda x: (np.abs(x[1] - 30) < 1e-6) & (x[0] > 75.999), 1.6)


def half_beam() -> Case:
    """A point force, a point support and a plane of symmetry, with a limit on the deflection too."""
    mesh = fo.polygon_mesh([(0, 0), (120, 0), (120, 40), (0, 40)], {"middle": [4]}, 1.25)
    supports = [fo.Roller("middle"), fo.Roller(fo.point((120, 0)), (0, 1))]
    top = fo.point((0, 40))
    part = fo.Structure(mesh, supports, [fo.Force(top, (0, -1500))], thickness=6, **ALUMINIUM)
    model = part.minimize(part.mass, part.stress <= 160, part.displacement(top, (0, -1)) <= 1.1)
    return Case(
        fo.Problem(model), 160, lambda x: np.minimum(np.hypot(x[0], x[1] - 40), np.hypot(x[0] - 120, x[1])) < 1e-6, 5.5
    )


def shelf() -> Case:
    """Its own weight at 200 g, a heavy end, and a limit on the frequency."""
    corners = [(0, 0), (150, 0), (150, 12), (150, 60), (0, 60)]
    mesh = fo.polygon_mesh(corners, {"wall": [5], "end": [2]}, 1.6)
    loads = [fo.Force("end", (0, -2000)), fo.Gravity((0, -2e6))]
    part = fo.Structure(mesh, [fo.Clamp("wall")], loads, thickness=4, **STEEL)
    model = part.minimize(part.mass, part.stress <= 220, part.frequency >= 2300)
    return Case(fo.Problem(model, solid=lambda x: (x[0] > 130) & (x[1] < 14)), 220, lambda x: x[0] < 1e-6, 2)


def motor_mount() -> Case:
    """A motor of 0.11 kg, as a dense block, under limits on the frequency and the stress."""
    mesh = from_script(MOTOR_MOUNT, 2.5)
    loads = [fo.Force("shaft", (0, 0, -1800))]
    density = {"motor": 3e-8, "room": 2.7e-9}
    part = fo.Structure(mesh, [fo.Clamp("wall")], loads, young=70e3, poisson=0.33, density=density)
    model = part.minimize(part.mass, part.stress <= 150, part.frequency >= 1200)
    return Case(fo.Problem(model, solid="motor"), 150, lambda x: x[0] < 1e-6, 3.5)


def elbow() -> Case:
    """Bending and torsion around a re-entrant edge, with a kept sleeve."""
    mesh = from_script(ELBOW, 3.0)
    part = fo.Structure(mesh, [fo.Clamp("wall")], [fo.Force("bore", (0, 0, -2500))], **ALUMINIUM)
    return Case(
        fo.Problem(part.minimize(part.mass, part.stress <= 200), solid="sleeve"), 200, lambda x: x[0] < 1e-6, 4.2
    )


def sensor_arm() -> Case:
    """A remote mass of 60 g beyond a pad that is pushed, under limits on the stress, the frequency and buckling."""
    mesh = from_script(SENSOR_ARM, 2.0)
    loads = [fo.Force("pad", (-1200, 0, -500)), fo.Gravity((0, 0, -5e5))]
    sensor = fo.Mass("pad", 6e-5, at=(62, 6, 6))
    part = fo.Structure(mesh, [fo.Clamp("wall")], loads, masses=[sensor], **ALUMINIUM)
    model = part.minimize(part.mass, part.stress <= 150, part.frequency >= 500, part.buckling >= 25)
    return Case(fo.Problem(model, solid="plate"), 150, lambda x: x[0] < 1e-6, 2.8)


PARTS = {each.__name__: each for each in (hook, bridge, press_frame, half_beam, shelf, motor_mount, elbow, sensor_arm)}


def row(*cells: object) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def judged(name: str) -> None:
    """Optimize the part, run CalculiX on its exported deck, and print the part's row."""
    start = time.perf_counter()
    case = PARTS[name]()
    folder = RESULTS / name
    result = fo.optimize(case.problem, out=folder, overwrite=True, progress=False)
    minutes = (time.perf_counter() - start) / 60
    deck = folder / "calculix" / "part.inp"
    fo.export(folder, deck)
    if MPI.COMM_WORLD.rank > 0:
        return
    frequencies = judges.calculix(deck)[2]
    x, stresses = judges.calculix_stresses(deck)
    x = x[:, : result.design.points.shape[1]]
    counted = cKDTree(x[case.singular(x.T)]).query(x)[0] > case.gap
    figures = json.loads((folder / "summary.json").read_text())["fitted"]
    peaks = [figures["stress"], stresses[:, counted].max(), figures["finer"]["stress"]]
    frequency = f"{figures['frequency']:.1f}, {frequencies[0]:.1f}" if len(frequencies) else "–"
    ending = result.stopped.partition(":")[0] if result.converged else result.stopped
    mass = f"{1e6 * figures['mass']:.1f}"
    buckling = ", ".join(f"{factor:.2f}" for factor in (figures["buckling"], *judges.calculix_buckling(deck)))
    shares = (f"{stress / case.limit:.3f}" for stress in peaks)
    row(f"`{name}`", mass, *shares, frequency, buckling, f"{minutes:.1f}", ending)


def exact() -> None:
    """Print the errors of three optimizations whose optimum is the disc or ball of volume 1."""
    radius = np.pi**-0.5
    bessel_zero = 2.404825557695773  # the first zero of J₀
    brick = fo.box_mesh((1.6, 1, 0.625), 0.125)
    optima = {
        "torsion with a Robin condition": (Torsion(rectangle(0.04)), -(radius**2 + radius) / 8),
        "the lowest Dirichlet eigenvalue": (Drum(rectangle(0.04)), np.pi * bessel_zero**2),
        "the same in 3D": (Drum(brick), np.pi**2 * (4 * np.pi / 3) ** (2 / 3)),
    }
    row("problem", "J", "exact", "difference", "iterations", "solves")
    for name, (model, optimum) in optima.items():
        result = fo.optimize(fo.Problem(model, moving="on_boundary"), progress=False)
        last = result.history[-1]
        assert result.converged
        row(
            name,
            f"{result.cost:.6g}",
            f"{optimum:.6g}",
            f"{result.cost / optimum - 1:+.2%}",
            last.iteration,
            last.details["solves"],
        )


if __name__ == "__main__":
    wanted = sys.argv[1:] or ["exact", *PARTS]
    if "exact" in wanted:
        exact()
    row(
        "part",
        "mass, g",
        "our stress",
        "CalculiX",
        "finer mesh",
        "frequency: ours, CalculiX",
        "buckling, likewise",
        "minutes",
        "end",
    )
    for name in wanted:
        if name != "exact":
            judged(name)
