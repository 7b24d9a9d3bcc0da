"""What a run says of its design, and what becomes of it when the run is disturbed."""

import json
import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from decks import Block, step, written
from matplotlib.figure import Figure
from matplotlib.text import Text
from support import beam_mesh, history, shell

import firedrake_formopt as fo
from firedrake_formopt.levelset.field import LevelSet
from firedrake_formopt.physics.model_kinds import disconnected_load


def plate(counts=(8, 4), more=""):
    return Block("CPS4", counts, wobble=0).model() + more + "*BOUNDARY\nX0, 1, 2\n" + step("*CLOAD\nX1, 2, -5.\n")


def beam(**options):
    return fo.Structure(beam_mesh(0.1), [fo.Clamp("wall")], [fo.Force("tip", (0, -1))], **options)


def run(model, **options):
    return fo.optimize(fo.Problem(model), **{"progress": False, "max_iterations": 0, **options})


@pytest.mark.parallel([1, 2])
def test_a_load_that_only_the_void_holds_is_found():
    part = beam()
    model = part.minimize(part.compliance)
    phi = LevelSet.on(part.mesh)
    phi.load(lambda x: 0.2 - np.hypot(x[0] - 1, x[1] - 0.5))
    assert disconnected_load(model, phi) is None
    phi.load(lambda x: 0.2 - np.abs(x[0] - 1))
    assert "loose pieces" in disconnected_load(model, phi)


@pytest.mark.parametrize("fitted", [True, False])
def test_the_picture_has_the_stress_of_the_summary(tmp_path, monkeypatch, fitted):
    labels = []
    save = Figure.savefig

    def noting(figure, *arguments, **options):
        labels.extend(text.get_text() for text in figure.findobj(Text) if "peak" in text.get_text())
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", noting)
    part = beam(thickness=6)
    result = run(part.minimize(part.volume, part.stress <= 150), out=tmp_path, fitted=fitted)
    assert labels[-1].endswith(f"peak {result.fitted['stress'] if fitted else result.values[0]:.4g}")


def test_displacements_far_from_the_origin_keep_their_own_names():
    mesh = fo.polygon_mesh(np.array([(0, 0), (4, 0), (4, 1), (0, 1)]) + (2e7, 0), {"wall": [4], "tip": [2]}, 0.5)
    part = fo.Structure(mesh, [fo.Clamp("wall")], [fo.Force("tip", (0, -1))], degree=2)
    places = [fo.point((2e7 + x, 1)) for x in (2, 4)]
    limits = [part.displacement(place, way) <= 1e4 for place in places for way in [(0, -1), (1e-10, -1)]]
    result = run(part.minimize(part.volume, *limits))
    named = {name: value for name, value in result.fitted.items() if name.startswith("displacement at")}
    assert "displacement at (20000002, 1) along (0, -1)" in named
    assert list(named.values()) == pytest.approx(result.values, rel=0.02)


def test_a_part_with_a_perimeter_is_finished_and_has_its_figures():
    part = beam()
    model = fo.WithPerimeter(part.minimize(part.compliance, part.fraction <= 0.5), weight=0.1)
    start = fo.Problem(model, lambda x: 0.25 - np.hypot(x[0] - 1, x[1] - 0.5))
    fitted = fo.optimize(start, max_iterations=0, progress=False).fitted
    assert fitted["cost"] - fitted["compliance"] == pytest.approx(0.1 * np.pi / 2, rel=0.05)
    assert fitted["stress"] > 0


def test_the_cells_of_a_rigid_body_stay_material(tmp_path):
    body = "*ELSET, ELSET=BLOCK, GENERATE\n25, 48\n*RIGID BODY, ELSET=BLOCK\n"
    part = fo.load_deck(written(tmp_path, plate((12, 6), body)))
    design = run(part.minimize(part.compliance, part.fraction <= 0.6), max_iterations=8, fitted=False).design
    assert (design.phi > 0).any() and (design.phi[np.abs(design.points[:, 0] - 15) < 5.1] < 0).all()


@pytest.mark.parametrize("iterations", [0, None])
def test_resuming_without_fitted_figures_keeps_those_that_there_are(tmp_path, iterations):
    part = beam()
    problem = fo.Problem(part.minimize(part.compliance, part.fraction <= 0.9), finish=fo.MovingMesh(1))
    method = "nullspace" if iterations == 0 else fo.NullSpace(tolerance=0.5)
    options = {"out": tmp_path, "max_iterations": iterations, "progress": False}
    first = fo.optimize(problem, method, **options)
    picture = (tmp_path / "design.png").read_bytes()
    fo.optimize(problem, method, resume=True, fitted=False, **options).design.export(tmp_path / "again.inp")
    assert json.loads((tmp_path / "summary.json").read_text())["fitted"] == first.fitted
    assert (tmp_path / "design.png").read_bytes() == picture
    fo.export(tmp_path, tmp_path / "part.inp")


@pytest.mark.parametrize("start", [None, fo.holes([(0.7, 0.5), (1.4, 0.5)], 0.3)], ids=["default", "given"])
def test_a_stress_limit_resumes_from_the_first_design(tmp_path, start):
    part = beam()
    problem = fo.Problem(part.minimize(part.volume, part.stress <= 40), start)
    options = {"fitted": False, "progress": False}
    whole = fo.optimize(problem, max_iterations=2, **options)
    fo.optimize(problem, max_iterations=0, out=tmp_path, **options)
    resumed = fo.optimize(problem, max_iterations=2, out=tmp_path, resume=True, **options)
    assert [record.cost for record in resumed.history] == pytest.approx([record.cost for record in whole.history])


@pytest.mark.slow
def test_a_decks_coarse_level_is_the_same_on_any_ranks(tmp_path):
    deck = written(tmp_path, plate((32, 16)))
    common = "formopt", "run", deck, "--fraction", 0.4, "--levels", 2, "--no-fitted", "--max-iterations"
    assert shell(*common, 3, "--out", tmp_path / "whole").returncode == 0
    assert shell(*common, 1, "--out", tmp_path / "parts").returncode == 0
    done = shell(*common, 3, "--out", tmp_path / "parts", "--resume", ranks=2)
    assert done.returncode == 0, done.stderr
    whole, parts = ([row["cost"] for row in history(tmp_path / name)] for name in ("whole", "parts"))
    assert parts == pytest.approx(whole, rel=1e-6)


def test_a_closed_pipe_ends_no_run_and_a_warning_shows_no_source(tmp_path):
    written(tmp_path, plate().replace("-5.", "-5,5"))
    line = "formopt run part.inp --fraction 0.5 --max-iterations 2 --no-fitted --out run | head -1"
    done = shell("bash", "-o", "pipefail", "-c", line, cwd=tmp_path)
    assert done.returncode == 0 and len(history(tmp_path / "run")) == 3
    (warning,) = done.stderr.splitlines()
    assert warning.startswith("formopt: warning: ") and "decimal comma" in warning


@pytest.mark.slow
def test_ctrl_c_during_a_compilation_saves_the_run(tmp_path):
    """The run has a design, and is compiling what its picture or its first step needs."""
    written(tmp_path, plate())
    arguments = ["formopt", "run", "part.inp", "--fraction", "0.5", "--no-fitted", "--out", "run"]
    cache = {"PYOP2_CACHE_DIR": str(tmp_path / "cache")}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen(arguments, cwd=tmp_path, env=os.environ | cache, **options) as process:
        try:
            next(line for line in process.stdout if line.startswith("task"))
            while not Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text():
                time.sleep(0.005)
            os.killpg(process.pid, signal.SIGINT)
            errors = process.communicate(timeout=300)[1]
        finally:
            process.kill()
    assert process.returncode == 130 and "--resume" in errors, errors
    assert fo.load_design(tmp_path / "run").volume > 0
