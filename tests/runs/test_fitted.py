"""The figures of the fitted mesh, against exact solutions and against CalculiX on the exported deck."""

import json
import shutil
import sys

import judges
import meshio
import numpy as np
import pytest
from decks import NU, Block, E, step, written
from support import beam_mesh

import firedrake_formopt as fo

needs_calculix = pytest.mark.skipif(not shutil.which("ccx"), reason="needs Debian's calculix-ccx")


def analyse(model, start, out=None, **options):
    """Of the start itself."""
    return fo.optimize(fo.Problem(model, start), max_iterations=0, out=out, **{"progress": False, **options})


def strip():
    corners = [(0, 0), (4, 0), (4, 0.5), (3.5, 0.5), (3.5, 1), (0, 1)]
    return fo.polygon_mesh(corners, {"floor": [1], "end": [2], "wall": [6]}, 0.1)


def test_a_part_keeps_its_figures_without_slepc_and_a_lower_limit_is_missed(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "slepc4py", None)  # which makes its import fail
    part = fo.Structure(strip(), [fo.Clamp("wall")], [fo.Force("end", (-3, 0))], young=100, poisson=0.25)
    model = part.minimize(part.volume, part.displacement("end", (1, 0)) >= -0.01)
    fitted = analyse(model, lambda x: x[1] - 0.55, tmp_path).fitted
    warnings = " ".join(fitted["warnings"])
    assert fitted["compliance"] > 0
    assert "needs SLEPc" in warnings
    assert ">= -0.01 is missed" in warnings


@pytest.mark.parallel([1, 2])
def test_a_bar_has_its_exact_figures_and_a_warning(shared_path, capsys):
    """Half the strip is a bar in uniform tension, which the void and a loose island must not stiffen."""
    loads = {"pull <1>": [fo.Force("end", (3, 0))], "push": [fo.Pressure("end", 1.0)]}
    supports = [fo.Roller("wall"), fo.Roller("floor")]
    part = fo.Structure(strip(), supports, loads, young=100, poisson=0.25, density=2, thickness=2)
    moved = part.case("push").displacement("end", (1, 0))
    model = part.minimize(part.mass, part.stress <= 2.5, moved >= -0.05)

    def start(x):
        return np.minimum(x[1] - 0.5 - 1e-9, np.hypot(x[0] - 2, x[1] - 0.8) - 0.12)

    result = analyse(model, start, shared_path, progress=True)
    exact = {"compliance": 0.4, "stress": 3, "volume": 4, "fraction": 4 / 7.5, "mass": 8, "displacement": -0.04}
    assert {name: result.fitted[name] for name in exact} == pytest.approx(exact, rel=0.01)
    assert result.fitted["cases"]["push"]["compliance"] == pytest.approx(0.04, rel=0.01)
    loose, exceeded = result.fitted["warnings"]
    assert "loose pieces" in loose and "stress <= 2.5 is exceeded" in exceeded
    fo.export(shared_path, shared_path / "part.vtu")
    assert json.loads((shared_path / "summary.json").read_text())["fitted"] == result.fitted
    if part.mesh.comm.rank == 0:
        assert capsys.readouterr().out.endswith(f"warning: {exceeded}\n")
        shown = meshio.read(shared_path / "part.vtu")
        assert shown.point_data["displacement push"][:, 0] == pytest.approx(-0.01 * shown.points[:, 0], abs=1e-3)
        assert np.median(shown.point_data["stress pull <1>"], axis=0) == pytest.approx([3, 0, 0, 0, 0, 0], abs=0.02)


@needs_calculix
@pytest.mark.parametrize("plane", ["stress", "strain"])
def test_calculix_agrees_on_slanted_rollers_springs_weight_and_modes(tmp_path, plane):
    corners = [(0, 0), (70, 0), (100, 30), (100, 60), (10, 60), (0, 50)]
    mesh = fo.polygon_mesh(corners, {"ground": [1], "slope, é\n*STEP": [2], "top": [4], "wet": [5, 6]}, 5.0)
    loads = {
        "water\n*END STEP": [fo.Pressure("wet", 2.0), fo.Roller("slope, é\n*STEP")],
        "weight": [fo.Gravity((1e3, -1e4)), fo.Roller("ground"), fo.Roller("top", (1, 1))],
    }
    supports = [fo.Spring("ground", 2e5, (1, 2)), fo.Clamp(fo.point((0, 0)))]
    part = fo.Structure(mesh, supports, loads, young=7e4, poisson=0.4, density=3e-9, thickness=30, plane=plane)
    model = part.minimize(part.compliance, part.frequency >= 1)
    result = analyse(model, fo.holes([(50, 30), (40, 0)], 14))
    result.design.export(tmp_path / "part.inp")
    (pushed, _), (_, weighed), (frequency,) = judges.calculix(tmp_path / "part.inp")
    expected = [own["compliance"] for own in result.fitted["cases"].values()]
    assert [pushed, weighed, frequency] == pytest.approx([*expected, result.fitted["frequency"]], rel=0.005)
    assert 1 < result.fitted["compliance"] / result.cost < 1.5  # the pin is singular


@needs_calculix
@pytest.mark.parametrize("kind", ["CPS4", "C3D8"])
def test_a_deck_with_a_rigid_body_and_an_edge_load_goes_back_to_calculix(tmp_path, kind):
    block = Block(kind, (6, 4, 3), wobble=0)
    body = "*NODE\n9001, 35, 5, 0\n9002, 0, 0, 0\n*RIGID BODY, NSET=X1, REF NODE=9001, ROT NODE=9002\n"
    edge = "".join(f"{n}, 2, -5\n" for n, x in block.nodes.items() if abs(x[0] - 15) + abs(x[1] - 20) < 1e-6)
    steps = step("*CLOAD\n9001, 2, -10\n9002, 3, 40\n") + step(f"*BOUNDARY\n9001, 1\n*CLOAD, OP=NEW\n{edge}")
    part = fo.load_deck(written(tmp_path, block.model() + body + f"*BOUNDARY\nX0, 1, {block.dim}\n" + steps), degree=2)
    result = analyse(part.minimize(part.compliance), lambda x: 4.5 - np.hypot(x[0] - 12, x[1] - 9))
    result.design.export(tmp_path / "back.inp")
    expected = [own["compliance"] for own in result.fitted["cases"].values()]
    assert judges.calculix(tmp_path / "back.inp")[1] == pytest.approx(expected, rel=1e-3)
    assert 1 < result.fitted["compliance"] / result.cost < 1.4


@pytest.mark.parametrize("kind", ["CPS3", "C3D4"])
def test_a_decks_pressure_stays_a_pressure_around_its_edges_and_is_read_again(tmp_path, kind):
    block = Block(kind, (9, 6, 1) if kind == "CPS3" else (3, 2, 2), wobble=0)
    pressures = "".join(f"S{axis}, P, 5\n" for axis in "XYZ"[: block.dim])
    part = fo.load_deck(written(tmp_path, block.model() + block.rollers() + step("*DSLOAD\n" + pressures)))
    fitted = analyse(part.minimize(part.compliance), lambda x: -1.0, tmp_path / "run").fitted
    work = block.dim * 25 * (1 - (block.dim - 1) * NU) / E * block.volume
    assert [fitted["compliance"], fitted["stress"]] == pytest.approx([work, 5 * (block.dim == 2)], abs=1e-5)
    fo.export(tmp_path / "run", tmp_path / "back.inp")
    again = fo.load_deck(tmp_path / "back.inp")
    assert fo.evaluate(again.minimize(again.compliance), lambda x: -1.0).cost == pytest.approx(fitted["compliance"])


@pytest.mark.parallel([1, 2])
def test_a_load_that_only_the_void_carries_has_no_figures_and_the_run_is_kept(shared_path):
    part = fo.Structure(strip(), [fo.Clamp("wall")], [fo.Force("end", (3, 0))])
    result = analyse(part.minimize(part.compliance), lambda x: 0.3 - abs(x[0] - 2), shared_path, progress=True)
    assert list(result.fitted) == ["error"] and "not joined to the rest" in result.fitted["error"]
    assert fo.load_design(shared_path).volume == pytest.approx(result.design.volume)
    with pytest.raises(fo.InputError, match="this design has none"):
        fo.export(shared_path, shared_path / "part.inp")


def test_any_model_can_ask_for_its_fitted_figures(tmp_path):
    class Beam(fo.Compliance):
        def __init__(self, mesh):
            super().__init__(mesh, "wall", [("tip", (0, -2))], fo.AtMost(1.5))

        def on_fitted_mesh(self, mesh):
            return Beam(mesh)

    start = fo.holes([(1, 0.5)], 0.3)
    with pytest.warns(UserWarning, match="breaks its limit"):
        result = analyse(Beam(beam_mesh(0.1)), start, tmp_path)
    by_hand = fo.evaluate(Beam(fo.load_design(tmp_path).fitted_mesh()), lambda x: -1.0)
    assert result.fitted["cost"] == pytest.approx(by_hand.cost) and 1 < by_hand.cost / result.cost < 1.1
    assert result.fitted["volume"] == pytest.approx(2 - np.pi * 0.09, rel=0.005)
    assert analyse(Beam(beam_mesh(0.1)), start, fitted=False).fitted is None
