"""A flat design as DXF and STEP."""

import ezdxf
import judges
import numpy as np
import pytest

import firedrake_formopt as fo
from firedrake_formopt.geometry.gather import gather_mesh

PLATE = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 100, 40}; Disk(2) = {15, 20, 0, 8}; Disk(3) = {0, 0, 0, 10};
BooleanDifference{Surface{1}; Delete;}{Surface{2, 3}; Delete;}
"""


@pytest.fixture(scope="module")
def design(tmp_path_factory):
    """The design space has a bore and a notch. The cut makes an elliptic hole, and parts off the far end."""
    (path := tmp_path_factory.mktemp("plate") / "plate.geo").write_text(PLATE)
    mesh = gather_mesh(fo.load_mesh(path, 1.5))
    x, y = mesh.points.T
    return fo.Design(mesh, np.maximum(10 - np.hypot((x - 50) / 1.5, y - 20), 4 - np.abs(x - 85 - 2 * np.sin(y / 8))))


def test_a_dxf_has_lines_true_circles_and_splines(design, tmp_path):
    design.export(path := tmp_path / "part.dxf")
    loops = judges.dxf_loops(path)
    space = ezdxf.readfile(path).modelspace()
    assert len(loops) == 4 and judges.enclosed(loops) == pytest.approx(judges.material(design), rel=0.002)
    assert [len(space.query(kind)) for kind in ("LINE", "CIRCLE", "ARC", "SPLINE")] == [6, 1, 1, 3]
    (bore,) = space.query("CIRCLE")
    (notch,) = space.query("ARC")
    assert (*bore.dxf.center, bore.dxf.radius, notch.dxf.radius) == pytest.approx((15, 20, 0, 8, 10), abs=0.01)
    x, y = min(loops, key=lambda loop: np.abs(loop[:, 0] - 50).max()).T
    assert np.hypot((x - 50) / 1.5, y - 20) == pytest.approx(10, abs=0.05)
    way = np.unwrap(np.arctan2(np.diff(y), np.diff(x)))
    assert np.abs(np.diff(way)).max() < np.radians(4)


@pytest.mark.parametrize("thickness", [None, 3.0])
def test_a_step_file_is_a_face_or_a_solid(design, tmp_path, thickness):
    design.export(tmp_path / "pièce 1.STEP", thickness=thickness)
    amount, kinds = judges.step_contents(tmp_path / "pièce 1.STEP")
    assert amount == pytest.approx(judges.material(design) * (thickness or 1), rel=0.002)
    assert set(kinds) == {"Line", "Circle", "BSpline"}


def test_what_a_format_cannot_hold_is_refused(design, tmp_path):
    solid = fo.Design(mesh := gather_mesh(fo.box_mesh((1, 1, 1), 0.5)), mesh.points[:, 0] - 0.7)
    for each, name, thickness, cause in [
        (solid, "part.dxf", None, "is 3D"),
        (solid, "part.step", None, "is 3D"),
        (design, "part.dxf", 2, "STL or STEP"),
        (design, "part.step", -1, "above 0"),
        (design, "part.inp", None, "needs the material, supports and loads"),
    ]:
        with pytest.raises(fo.InputError, match=cause):
            each.export(tmp_path / name, thickness=thickness)
    assert not list(tmp_path.iterdir())
