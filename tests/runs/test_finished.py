"""A part that ends on a moving mesh meets its limits, as CalculiX finds."""

import json
import shutil
import sys

import judges
import numpy as np
import pytest
import trimesh
from support import history, shell

import firedrake_formopt as fo
from firedrake_formopt.optimizers.method import DefaultBudget

LIMIT = 150
BRIEF = fo.NullSpace(max_iterations=DefaultBudget(30))  # a plain number would count the finishing too


def lever(limit=LIMIT, comm=None, size=2.5, **options):
    """A short cantilever under two loads."""
    corners = [(0, 0), (40, 0), (40, 7), (40, 13), (40, 20), (0, 20)]
    mesh = fo.polygon_mesh(corners, {"wall": [6], "tip": [3]}, size, **({"comm": comm} if comm else {}))
    loads = {"down": [fo.Force("tip", (0, -400))], "along": [fo.Force("tip", (900, 0))]}
    part = fo.Structure(mesh, [fo.Clamp("wall")], loads, young=70e3, poisson=0.33, density=2.7e-9, thickness=4)
    return fo.Problem(part.minimize(part.mass, part.stress <= limit), **options)


@pytest.mark.parallel([1, 2])
def test_the_finished_design_is_the_one_that_is_stored_evaluated_and_exported(shared_path):
    run = shared_path / "run"
    problem = lever(finish=fo.MovingMesh(max_iterations=2))
    result = fo.optimize(problem, BRIEF, out=run, progress=False)
    assert result.history[-1].details["stage"] == 2
    assert not result.converged
    assert fo.evaluate(problem.model, fo.load_design(run)).cost == pytest.approx(result.cost, rel=1e-9)
    assert result.fitted["mass"] == pytest.approx(result.cost, rel=1e-9)
    fo.export(run, shared_path / "part.stl")
    solid = trimesh.load(shared_path / "part.stl")
    assert solid.is_watertight
    assert 2.7e-9 * solid.volume == pytest.approx(result.cost, rel=1e-5)


@pytest.mark.slow
def test_a_resumed_run_goes_on_finishing_as_an_uninterrupted_one(tmp_path):
    def finished(iterations, **options):
        return fo.optimize(lever(finish=fo.MovingMesh(max_iterations=iterations)), BRIEF, progress=False, **options)

    whole = finished(2)
    finished(1, out=tmp_path)
    resumed = finished(2, out=tmp_path, resume=True)
    assert [record.details["stage"] for record in resumed.history[-4:]] == [1, 2, 2, 2]
    assert resumed.history[-1].details["step"] > 0
    assert resumed.history[-1].cost == pytest.approx(whole.history[-1].cost, rel=0.03)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
def test_calculix_finds_the_stress_at_its_limit(tmp_path):
    result = fo.optimize(lever(size=1.25), out=tmp_path / "run", progress=False)
    assert result.converged
    fo.export(tmp_path / "run", tmp_path / "part.inp")
    judges.calculix(tmp_path / "part.inp")
    x, stresses = judges.calculix_stresses(tmp_path / "part.inp")
    peak = stresses[:, x[:, 0] > 1.5].max()
    assert 0.93 * LIMIT < peak < 1.03 * LIMIT
    assert result.fitted["stress"] == pytest.approx(peak, rel=0.05)
    assert json.loads((tmp_path / "run" / "summary.json").read_text())["converged"]


@pytest.mark.slow
def test_a_limit_that_cannot_be_met_is_named_and_ends_the_command_with_1(tmp_path):
    script = f"import sys\nsys.path[:0] = {sys.path!r}\nfrom test_finished import lever\n"
    (tmp_path / "weak.py").write_text(script + "def problem(comm):\n    return lever(limit=20)\n")
    done = shell("formopt", "run", "weak.py", cwd=tmp_path)
    assert done.returncode == 1, done.stderr
    summary = json.loads((tmp_path / "runs" / "weak" / "summary.json").read_text())
    assert not summary["converged"]
    assert "stress <= 20 is exceeded" in summary["stopped"]


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_a_finishing_run_resumes_in_groups(shared_path):
    settings = {"method": BRIEF, "out": shared_path / "run", "progress": False}
    first = fo.optimize(lever(finish=fo.MovingMesh(max_iterations=1)), **settings)
    ensemble = fo.ensemble(2)
    problem = lever(comm=ensemble.comm, finish=fo.MovingMesh(max_iterations=3))
    second = fo.optimize(problem, resume=True, ensemble=ensemble, **settings)
    assert [record.cost for record in second.history[: len(first.history)]] == [r.cost for r in first.history]
    assert len(history(shared_path / "run")) == len(first.history) + 2
    assert np.isfinite(second.fitted["stress"])
    assert all(record.details["step"] > 0 for record in second.history[-2:])


@pytest.mark.slow
def test_without_finishing_a_run_has_one_stage():
    result = fo.optimize(lever(finish=False), progress=False)
    assert result.history[-1].details["stage"] == 1
    assert result.fitted["cells"] > 0
