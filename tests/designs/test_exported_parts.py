"""Every kind of load, support and mass: its derivative passes the check, and its deck has our figures in CalculiX."""

import shutil

import firedrake as fd
import judges
import numpy as np
import pytest
from parts import ALPHA, ALU, circle, within

import firedrake_formopt as fo

pytestmark = [
    pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX"),
    pytest.mark.filterwarnings("ignore:the design buckles"),
]
EYE = within(2, (5, 5))
FAR_EYE = within(1.5, (26, 5))


def link():
    eyes = [circle(2, (5, 5), 16), circle(1.5, (26, 5), 12)]
    return fo.polygon_mesh([(0, 0), (30, 0), (30, 10), (0, 10)], {"left": [4], "right": [2]}, 1.1, holes=eyes)


def pinned_link(rest=None):
    loads = {
        "bearing": [fo.Bearing(FAR_EYE, (-300, 40)), fo.Gravity((0, -1e6))],
        "spinning": [fo.Rotation((0, 0, 1), (5, 5), 3e3), fo.Moment(FAR_EYE, 200)],
        "other axis": [fo.Rotation((0, 1), (-3, 0), 2e3)],
        "moved": [fo.Displacement("right", 0.02, (0.6, 0.8))],
    }
    supports = [fo.Pin(EYE), rest or fo.Roller("left", (0, 1))]
    part = fo.Structure(link(), supports, loads, masses=[fo.Mass("right", 1e-6)], plane="strain", **ALU)
    return part, [part.frequency >= 1, part.case("bearing").buckling >= 1]


def heated_wood():
    mesh = link()
    wood = fo.Orthotropic((12e3, 900, 500), (0.4, 0.45, 0.5), (700, 650, 40), axes=[(3, 1)], expansion=(1e-6, 3e-5, 0))
    loads = {
        "heat": [fo.Temperature(20 + 2 * fd.SpatialCoordinate(mesh)[1])],
        "lever": [fo.Force("right", (-5, 1), at=(36, 9), rigid=True)],
    }
    return fo.Structure(mesh, [fo.Clamp("left")], loads, young=wood, thickness=2), []


def solid_with_a_motor():
    loads = {
        "weight": [fo.Gravity((-2e6, 0, -1e5))],
        "remote": [fo.Force("xmax", (0, 20, 0), at=(40, 0, 9)), fo.Temperature(30)],
    }
    masses = [fo.Mass("xmax", 2e-4, at=(34, 9, 5)), fo.Mass(fo.point((10, 0, 0)), 1e-5)]
    part = fo.Structure(fo.box_mesh((30, 10, 5), 2.5), [fo.Clamp("xmin")], loads, masses=masses, expansion=ALPHA, **ALU)
    return part, [part.frequency >= 1, part.case("weight").buckling >= 1]


def hole(x):
    return 2.8 - np.hypot(x[0] - 16, x[1] - 5.2)


PARTS = [pinned_link, heated_wood, pytest.param(solid_with_a_motor, marks=pytest.mark.slow)]


@pytest.mark.parametrize("make", PARTS)
def test_the_exported_deck_gives_our_figures(tmp_path, make):
    part, limits = make()
    problem = fo.Problem(part.minimize(part.volume, *limits), hole)
    fitted = fo.optimize(problem, out=tmp_path / "run", max_iterations=0, progress=False).fitted
    fo.export(tmp_path / "run", deck := tmp_path / "part.inp")
    _, energies, frequencies = judges.calculix(deck)
    ours = [abs(fitted["cases"][name]["compliance"]) for name in part.cases]
    assert energies == pytest.approx(ours, rel=3e-3)
    solution = fo.load_design(tmp_path / "run")._fitting.solution
    stresses = judges.calculix_stresses(deck)[1]
    assert len(stresses) == len(part.cases)
    for theirs, step in zip(stresses, solution.cases, strict=True):
        deviators = solution.stress(step) - np.einsum("nii,jk->njk", solution.stress(step), np.eye(3) / 3)
        assert np.sqrt(1.5 * (deviators**2).sum(axis=(1, 2))) == pytest.approx(theirs, abs=0.02 * theirs.max())
    if limits:
        assert frequencies[0] == pytest.approx(fitted["frequency"], rel=3e-3)
        assert judges.calculix_buckling(deck) == pytest.approx([fitted[f"buckling of {part.cases[0]}"]], rel=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("make", [pinned_link, heated_wood, solid_with_a_motor])
def test_the_derivatives_pass_the_check(make):
    part, limits = make()
    report = fo.check_derivative(part.minimize(part.compliance, part.stress <= 100, *limits), hole, cut_cells=True)
    assert report.passed, report


def test_the_reactions_balance_the_loads():
    part, _ = pinned_link(fo.Spring("left", 4e3, (0, 1)))
    fitted = fo.optimize(fo.Problem(part.minimize(part.volume)), max_iterations=0, progress=False).fitted
    pin, spring = fitted["cases"]["bearing"]["reactions"]
    weight = 1e6 * (fitted["mass"] + 1e-6)
    assert np.add(pin["force"], spring["force"]) == pytest.approx([300, weight - 40], rel=1e-6)
    assert pin["about"] == pytest.approx([5, 5], abs=0.02) and abs(pin["moment"][0]) < 0.02 * np.hypot(*pin["force"])
    assert spring["force"][0] == 0
    moved = [each["force"] for each in fitted["cases"]["moved"]["reactions"]]
    assert np.sum(moved, axis=0) == pytest.approx([0, 0], abs=1e-6)
    assert -np.dot(moved[-1], (0.6, 0.8)) * 0.02 == pytest.approx(fitted["cases"]["moved"]["compliance"], rel=1e-6)
