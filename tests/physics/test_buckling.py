"""Buckling factors against Euler's, their derivatives, and what a run says of them."""

import json

import numpy as np
import pytest
from parts import ALPHA, ALU, E, measured, plate

import firedrake_formopt as fo

EULER = np.pi**2 * E / 12 / (2 * 40) ** 2  # of a clamped and free column that is 40 long and 1 thick


def column(loads, **more):
    return fo.Structure(plate(40, 1), [fo.Clamp("left")], loads, degree=2, **ALU, **more)


@pytest.mark.parallel([1, 2])
def test_eulers_column_and_the_lowest_of_several_cases():
    part = column({"light": [fo.Force("right", (-2, 0))], "heavy": [fo.Force("right", (-2.02, 0))]})
    found = measured(part, part.case("light").buckling, part.buckling)
    assert found == pytest.approx([EULER / 2, EULER / 2.02], rel=2e-3)
    assert found[0] / found[1] == pytest.approx(1.01, rel=1e-6)


def test_a_column_under_its_own_weight_and_one_that_is_heated_between_walls():
    part = column([fo.Gravity((-1e6, 0))])
    assert measured(part, part.buckling) == pytest.approx([7.837 * E / 12 / 40**3 / 2.7e-3], rel=3e-3)
    walls = [fo.Roller(["left", "right"]), fo.Roller([fo.point((0, 0)), fo.point((80, 0))], (0, 1))]
    part = fo.Structure(plate(80, 1), walls, [fo.Temperature(10)], degree=2, expansion=ALPHA, **ALU)
    assert measured(part, part.buckling) == pytest.approx([np.pi**2 / 3 / 80**2 / (10 * ALPHA)], rel=3e-3)


def test_a_square_column_has_its_factor_twice():
    part = fo.Structure(
        fo.box_mesh((30, 1, 1), 1), [fo.Clamp("xmin")], [fo.Force("xmax", (-1, 0, 0))], degree=2, young=E
    )
    assert measured(part, part.buckling) == pytest.approx([np.pi**2 * E / 12 / 60**2], rel=0.01)


def test_no_mode_is_in_the_void():
    """The column is a strip of a mesh that is four times as high."""
    strip = [fo.Force(lambda x: (x[0] > 39.9) & (x[1] < 1.01), (-1, 0))]
    part = fo.Structure(plate(40, 4), [fo.Clamp("left")], strip, degree=2, **ALU)
    (factor,) = measured(part, part.buckling, phi=lambda x: x[1] - 1)
    assert EULER < factor < 1.6 * EULER  # the weak void and the cut cells stiffen it


def test_a_negative_factor_does_not_count():
    """Pulled, and bent a little: only a corner is compressed."""
    part = column([fo.Force("right", (1, 0.006))])
    pushed = column([fo.Force("right", (-1, -0.006))])
    assert measured(part, part.buckling)[0] > 1000 * measured(pushed, pushed.buckling)[0] > 0


def test_uniform_tension_has_no_factor():
    part = fo.Structure(plate(), [fo.Roller(["left", "bottom"])], [fo.Force("right", (1, 0))], **ALU)
    with pytest.raises(fo.SolveError, match="compresses nothing"):
        measured(part, part.buckling)


def test_a_run_reports_the_factor_and_warns_below_1(tmp_path, capsys):
    part = column({"push": [fo.Force("right", (-2 * EULER, 0))], "pull": [fo.Force("right", (1, 0))]})
    result = fo.optimize(fo.Problem(part.minimize(part.compliance)), out=tmp_path, max_iterations=0)
    assert result.fitted["buckling"] == pytest.approx(0.5, rel=2e-3)
    assert result.fitted["buckling of pull"] is None
    printed = capsys.readouterr().out
    assert "in the plane only" in printed
    assert "warning: the design buckles at 0.5 times the load case 'push'" in printed
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["fitted"]["cases"]["push"]["buckling"] == result.fitted["buckling"]
