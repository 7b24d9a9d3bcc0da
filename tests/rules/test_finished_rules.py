"""Overhangs, draft and cyclic symmetry hold in the exported part."""

import json
import sys
from dataclasses import replace
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
import voxels
from decks import Block, step, written
from support import ROOT, history, square

import firedrake_formopt as fo
from firedrake_formopt.cli import main
from firedrake_formopt.cli.arguments import parsed
from firedrake_formopt.cli.rules import rules_of
from firedrake_formopt.designs.design import Design
from firedrake_formopt.geometry.gather import gather_mesh
from firedrake_formopt.geometry.source import Plane

sys.path.append(str(ROOT / "verification"))
import manufacturing  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:the design buckles", "ignore:.*no room to taper")


def finished(case):
    result = fo.optimize(case.problem, progress=False)
    assert result.converged, result.stopped
    return result, manufacturing.measures(case, result.design)


def test_the_judges_find_what_was_planted():
    mesh = gather_mesh(fd.UnitSquareMesh(100, 100))
    x, y = mesh.points.T
    bars = Design(mesh, np.minimum(abs(y - 0.3) - 0.1, abs(y - 0.8) - 0.025))
    assert voxels.trapped(bars, (0, 1), 0.0025) == pytest.approx(0.375 / 0.25, rel=0.01)
    bar = Design(mesh, np.maximum(abs(x - 0.5) - 0.4, abs(y - 0.5) - 0.1))
    assert voxels.turned_difference(bar, 2, (0.5, 0.5), 0.0025) < 0.002
    assert voxels.turned_difference(bar, 4, (0.5, 0.5), 0.0025) == pytest.approx(1.5, rel=0.01)
    wedge = SimpleNamespace(points=np.array([(0, 0), (3, 0), (0, 4.0)]), cells=np.array([[0, 1, 2]]))
    assert voxels.undrafted(wedge, (0, 1), 30, lambda x: x[1] < 1e-9) == pytest.approx(4 / 9)
    assert voxels.undrafted(wedge, (0, 1), 40, lambda x: x[1] < 1e-9) == 1


@pytest.mark.slow
def test_a_printable_cantilever_is_nearly_as_stiff_along_either_axis():
    free = finished(manufacturing.cantilever(size=1.6))[0].cost
    for direction in ((0, 1), (1, 0)):
        result, found = finished(manufacturing.cantilever(fo.Overhang(direction), size=1.6))
        assert found["unprintable"] < 0.01 and result.cost < 1.15 * free


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_a_wheel_repeats_under_a_load_on_one_side():
    result, found = finished(manufacturing.disc(fo.Cyclic(5), fo.Mirror((1, 0))))
    assert found["off its turned image"] < 0.01 and found["asymmetry"] < 0.01
    # As a function of x, the design is the finished shape too, and not the level set that approximates it.
    places = np.linspace(11, 49, 150)[:, None] * np.exp(1j * np.linspace(0, 2 * np.pi, 300))
    solid, turned = (result.design(np.array([z.real, z.imag])) < 0 for z in (places, places * np.exp(0.4j * np.pi)))
    assert (solid != turned).sum() < 0.01 * solid.sum()


@pytest.mark.slow
def test_a_load_on_one_side_gains_little_from_the_asymmetry_of_a_coarse_mesh():
    problem = replace(manufacturing.demo("wheel").problem, finish=False)
    design = fo.optimize(problem, progress=False, fitted=False).design
    # The ribs are about a cell thick. The mean over the images alone leaves a difference of 10 %.
    assert voxels.turned_difference(design, 5, (0, 0), 0.8) < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("rule", [fo.Cast((1, 0), draft=5, halves=2), fo.Cast((0, 1), draft=10)], ids=str)
def test_a_plane_casting_has_draft(rule):
    result, found = finished(manufacturing.cantilever(rule, fraction=0.6, size=2))
    # A single mould has to pass the load, on the wall of the design space.
    assert any("no room to taper" in text for text in result.fitted["warnings"]) == (rule.halves == 1)
    assert found["undercuts"] < 0.005 and found["without draft"] < 0.02


@pytest.mark.slow
def test_the_first_of_two_phases_can_be_printed():
    model = fo.Heat(square(0.04), [("left", 1.0)], volume=0.4)
    problem = fo.Problem(model, rules=[fo.Overhang((0, 1))], finish=fo.MovingMesh(max_iterations=6))
    result = fo.optimize(problem, progress=False)
    assert result.history[-1].details["rule_error"] < 0.005
    assert manufacturing.measures(manufacturing.Case(problem), result.design)["unprintable"] < 0.01


@pytest.mark.slow
def test_a_solid_is_cast_in_two_halves_and_printed():
    rules = fo.Cast((0, 0, 1), draft=5, halves=2), fo.Overhang((0, 1, 0))
    case = manufacturing.block(*rules, size=10 / 3)
    ends = case.exempt
    case.exempt = lambda x: ends(x) | (x[1] < 1e-6)  # the face on the build plate has to be flat
    _, found = finished(case)
    assert found["undercuts"] < 0.005 and found["without draft"] < 0.02 and found["unprintable"] < 0.01


@pytest.mark.parametrize(
    ("words", "dim", "rules"),
    [
        ("--mirror x --mirror -1,1,0@0,0,2", 3, [fo.Mirror((1, 0, 0)), fo.Mirror((-1, 1, 0), (0, 0, 2))]),
        ("--cyclic 6:y@1,2,3 --extrude Y", 3, [fo.Cyclic(6, (0, 1, 0), (1, 2, 3)), fo.Extrude((0, 1, 0))]),
        ("--cast -z --draft 2 --halves 2", 3, [fo.Cast((0, 0, -1), draft=2, halves=2)]),
        ("--overhang y --overhang-angle 30", 2, [fo.Overhang((0, 1), 30)]),
        ("--cyclic 3:z@1,2,0 --mirror 0,1", 2, [fo.Mirror((0, 1)), fo.Cyclic(3, through=(1, 2))]),
    ],
)
def test_the_command_line_states_every_rule(words, dim, rules):
    assert rules_of(parsed(f"run part.inp {words}".split()), dim, None) == rules


def test_a_flat_decks_rules_are_in_the_decks_own_coordinates():
    plane = Plane(np.array([0, 5.0, 1]), np.eye(3)[[2, 0]])
    options = parsed(["run", "part.inp", "--mirror", "x@3,5,4", "--overhang", "z"])
    assert rules_of(options, 2, plane) == [fo.Mirror((0, 1), (3, 3)), fo.Overhang((1, 0))]


@pytest.fixture
def deck(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["formopt"])
    block = Block("CPS4", (30, 12), (50.0, 20.0), wobble=0)
    written(tmp_path, block.model() + "*BOUNDARY\nX0, 1, 2\n" + step("*CLOAD\nX1, 2, -5.\n"))
    return "run part.inp --fraction 0.5 --no-fitted --out run"


def test_a_deck_runs_under_rules_and_resumes_only_under_the_same(deck, tmp_path, capsys):
    assert main(f"{deck} --overhang -y --max-iterations 2".split()) == 0
    assert "Overhang(direction=(0.0, -1.0), angle=45.0)" in (tmp_path / "run" / "report.html").read_text()
    assert main(f"{deck} --overhang -y --overhang-angle 40 --max-iterations 3 --resume".split()) == 2
    assert "angle=40.0" in capsys.readouterr().err
    assert main(f"{deck} --overhang -y --max-iterations 3 --resume".split()) == 0
    assert json.loads((tmp_path / "run" / "summary.json").read_text())["iterations"] == 3
    assert all(row["rule_error"] >= 0 for row in history(tmp_path / "run"))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--draft 3", "--draft needs --cast"),
        ("--cast up", "two or three numbers"),
        ("--cast z", "not in the plane"),
        ("--cyclic 1", "at least 2"),
        ("--cyclic 4:x", "needs no axis"),
        ("--overhang y --overhang-angle 90", "below 85"),
        ("--cast x --cast y", "one direction"),
    ],
)
def test_a_mistake_in_a_rule_is_named(deck, capsys, words, cause):
    assert main(f"{deck} {words}".split()) == 2
    assert cause in capsys.readouterr().err
