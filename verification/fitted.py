"""Fitted meshes and exported files of optimized parts, measured by VTK, CalculiX, ezdxf and OpenCASCADE.

Usage: python verification/fitted.py FOLDER [NAME | DECK.inp ...]

Runs are kept in FOLDER, and one that is there already is only analysed again. It needs Debian's calculix-ccx.

A fitted mesh is a body-fitted mesh of the material {φ < 0} alone. The columns of the table are:

- cells: those of the level set's mesh, and those of the fitted mesh.
- quality: the least angle, or in 3D the share of radius ratios above 0.1 and the least one.
- volume: the relative error of the fitted mesh's volume against that of {φ < 0}.
- fitted J: the compliance on the fitted mesh, relative to the optimizer's.
- CalculiX: the work of the loads on the exported deck, relative to the fitted J.
- DXF, STEP: the relative errors of the areas in those files, in 2D.
- s: the processor seconds for resuming the finished run, which makes and analyses the fitted mesh.
"""

import os
import sys
import warnings
from pathlib import Path

import cases
import numpy as np

import firedrake_formopt as fo

sys.path.append(str(cases.ROOT / "tests"))
import judges  # noqa: E402

STEEL = {"young": 210e3, "poisson": 0.3, "density": 7.85e-9}


def stiffest(part: fo.Structure, fraction: float, *limits: object, **options: object) -> fo.Problem:
    return fo.Problem(part.minimize(part.compliance, part.fraction == fraction, *limits), **options)


def mbb() -> fo.Problem:
    supports = [fo.Roller("middle"), fo.Roller(fo.point((3, 0)), (0, 1))]
    mesh = fo.polygon_mesh([(0, 0), (3, 0), (3, 1), (0, 1)], {"middle": [4]}, 1 / 40)
    return stiffest(fo.Structure(mesh, supports, [fo.Force(fo.point((0, 1)), (0, -1))]), 0.5)


def l_bracket() -> fo.Problem:
    loads = {"hanging": [fo.Force("hook", (0, -900))], "pulled": [fo.Force("hook", (400, 0)), fo.Gravity((0, -5e6))]}
    mesh = fo.load_mesh(cases.ROOT / "demos" / "l_bracket.geo", 1.5)
    return stiffest(fo.Structure(mesh, [fo.Clamp("ceiling")], loads, thickness=5, **STEEL), 0.4)


def dam() -> fo.Problem:
    """Plane strain, a pressure on two faces, a slanted roller and a spring."""
    corners = [(0, 0), (70, 0), (100, 30), (100, 60), (10, 60), (0, 50)]
    mesh = fo.polygon_mesh(corners, {"ground": [1], "slope": [2], "wet": [5, 6]}, 1.5)
    supports = [fo.Roller("slope"), fo.Spring("ground", 2e5)]
    return stiffest(fo.Structure(mesh, supports, [fo.Pressure("wet", 2.0)], plane="strain", **STEEL), 0.35)


def cantilever_3d() -> fo.Problem:
    def patch(x: np.ndarray) -> np.ndarray:
        return (x[0] > 2 - 1e-9) & (abs(x[1] - 0.5) < 0.126) & (x[2] < 0.126)

    part = fo.Structure(fo.box_mesh((2, 1, 1), 1 / 16), [fo.Clamp("xmin")], [fo.Force(patch, (0, 0, -1))])
    return stiffest(part, 0.2)


def cad_bracket() -> fo.Problem:
    def from_pin(x: np.ndarray) -> np.ndarray:
        return np.hypot(x[0] - 100, x[2] - 30)

    mesh = fo.load_mesh(cases.ROOT / "demos" / "cad_bracket.step", 3.5)
    bore = fo.boundary(mesh, lambda x: from_pin(x) < 8.01)
    loads = {"down": [fo.Force(bore, (0, 0, -5e3))], "sideways": [fo.Force(bore, (0, 1e3, 0))]}
    part = fo.Structure(mesh, [fo.Clamp(lambda x: x[0] < 1e-6)], loads, **STEEL)
    return stiffest(part, 0.25, solid=lambda x: from_pin(x) < 12)


PARTS = {each.__name__: each for each in (mbb, l_bracket, dam, cantilever_3d, cad_bracket)}


def row(name: str, folder: Path) -> str:
    problem = PARTS[name]() if name in PARTS else stiffest(fo.load_deck(name), 0.5)
    run = folder / Path(name).stem
    done = fo.optimize(problem, out=run, resume=run.exists(), max_iterations=80, progress=False, fitted=False)
    start = sum(os.times()[:4])
    result = fo.optimize(problem, out=run, resume=True, max_iterations=len(done.history) - 1, progress=False)
    seconds = sum(os.times()[:4]) - start
    fitted = result.fitted
    flat = result.design.points.shape[1] == 2
    volume = judges.material(result.design)
    for suffix in (".msh", ".inp", *(".dxf", ".step") * flat):
        fo.export(run, run.with_suffix(suffix))
    corners = judges.corners_in(run.with_suffix(".msh"))
    ratios = None if flat else judges.radius_ratios(corners)
    quality = (
        f"{judges.least_angles(corners).min():.1f}°" if flat else f"{(ratios > 0.1).mean():.3%}, {ratios.min():.2f}"
    )
    # Weight is not among the nodal forces, and springs are not in the strain energy.
    work = np.maximum(*judges.calculix(run.with_suffix(".inp"))[:2]).sum()
    areas = (
        [judges.enclosed(judges.dxf_loops(run.with_suffix(".dxf"))), judges.step_contents(run.with_suffix(".step"))[0]]
        if flat
        else []
    )
    columns = [
        Path(name).stem,
        f"{len(result.design.cells)} → {len(corners)}",
        quality,
        f"{judges.volumes(corners).sum() / volume - 1:.0e}",
        f"{fitted['compliance'] / result.cost - 1:+.1%}",
        f"{work / fitted['compliance'] - 1:.0e}",
        ", ".join(f"{area / volume - 1:.0e}" for area in areas) or "–",
        f"{seconds:.0f}",
    ]
    return f"| {' | '.join(columns)} |"


if __name__ == "__main__":
    warnings.simplefilter("always", UserWarning)
    print("| part | cells | quality | volume | fitted J | CalculiX | DXF, STEP | s |\n" + "|---" * 8 + "|")
    for name in sys.argv[2:] or PARTS:
        print(row(name, Path(sys.argv[1])), flush=True)
