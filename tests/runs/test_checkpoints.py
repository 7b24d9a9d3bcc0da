"""A checkpoint survives failed writes, and a damaged or foreign one is refused."""

import json
import resource
import shutil
import signal
import subprocess
from dataclasses import replace

import firedrake as fd
import numpy as np
import plain
import pytest
from support import ROOT, beam, case, command, history, shell, values

import firedrake_formopt as fo
from firedrake_formopt.runs import checkpoint, series

RUN = "formopt run two_loads_square --mesh-size 0.05 --method ppl --max-iterations 45 --out run"


def optimize(problem, method="nullspace", **options):
    return fo.optimize(problem, method, progress=False, **options)


def costs(folder):
    return np.array([[row["iteration"], row["cost"], row["constraint"]] for row in history(folder)])


@pytest.fixture(scope="module")
def uninterrupted():
    records = optimize(case("two_loads_square", 0.05), "ppl", max_iterations=45).history
    return np.column_stack([np.arange(len(records)), values(records)])


def start_and_wait(folder, rows, *more, ranks=1):
    process = subprocess.Popen(
        command(*RUN.split(), *more, ranks=ranks),
        cwd=folder,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
    )
    for _ in range(rows + 1):
        assert process.stdout.readline(), process.stderr.read()
    return process


@pytest.mark.slow
def test_a_killed_run_resumes_on_other_ranks_with_the_same_history(tmp_path, uninterrupted):
    process = start_and_wait(tmp_path, 7, "--checkpoint-every", "3", "--save-every", "1", ranks=2)
    subprocess.run(["pkill", "-KILL", "-s", str(process.pid)], check=True)
    process.communicate(timeout=60)
    assert not (tmp_path / "run" / "summary.json").exists()
    done = shell(*RUN.split(), "--resume", "--save-every", "1", ranks=3, cwd=tmp_path)
    assert done.returncode == 0 and "resuming after iteration" in done.stdout, done.stderr
    assert costs(tmp_path / "run") == pytest.approx(uninterrupted, rel=1e-6)
    assert [time for time, _ in series.frames(tmp_path / "run")] == list(range(len(uninterrupted)))
    fo.export(tmp_path / "run", tmp_path / "run.gif")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_a_checkpoint_of_the_last_iteration(tmp_path, uninterrupted, number):
    process = start_and_wait(tmp_path, 2)
    process.send_signal(number)
    _, said = process.communicate(timeout=120)
    assert process.returncode == 128 + number and "--resume" in said and "Traceback" not in said
    assert len(checkpoint.read(tmp_path / "run" / "checkpoint.h5").record["history"]) == len(history(tmp_path / "run"))
    assert "interrupted" in json.loads((tmp_path / "run" / "summary.json").read_text())["stopped"]
    optimize(case("two_loads_square", 0.05), "ppl", out=tmp_path / "run", resume=True, max_iterations=45)
    assert costs(tmp_path / "run") == pytest.approx(uninterrupted, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_the_default_method_resumes_in_other_groups(shared_path):
    ensemble = fo.ensemble(2)
    for name in ("logistic_r40", "two_loads_square"):
        whole = optimize(case(name, 0.05), max_iterations=12)
        out = shared_path / name
        optimize(case(name, 0.05), max_iterations=5, out=out)
        resumed = optimize(case(name, 0.05, ensemble.comm), max_iterations=12, out=out, resume=True, ensemble=ensemble)
        assert values(resumed.history) == pytest.approx(values(whole.history), rel=1e-6), name
    assert [r.details["solves"] for r in resumed.history] == [r.details["solves"] for r in whole.history]


@pytest.fixture
def short_run(tmp_path):
    problem = fo.Problem(beam(0.1))
    return problem, optimize(problem, out=tmp_path, max_iterations=2)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path, short_run):
    problem, _ = short_run
    before = (tmp_path / "checkpoint.h5").read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        with pytest.raises(fo.SolveError, match="cannot write"):
            optimize(problem, out=tmp_path, resume=True, max_iterations=4)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (tmp_path / "checkpoint.h5").read_bytes() == before
    assert len(optimize(problem, out=tmp_path, resume=True, max_iterations=4).history) == 5


def test_an_earlier_run_is_replaced_only_when_told(tmp_path, short_run):
    problem, _ = short_run
    (tmp_path / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(fo.InputError, match="earlier run"):
        optimize(problem, out=tmp_path)
    with pytest.raises(fo.InputError, match="all void"):
        optimize(replace(problem, start=lambda x: x[0] + 9), out=tmp_path, overwrite=True)
    assert contents(tmp_path) == before
    optimize(problem, out=tmp_path, overwrite=True, max_iterations=0)
    assert len(history(tmp_path)) == 1 and (tmp_path / "notes.txt").read_text() == "mine"


def test_another_problem_is_refused_with_the_cause(tmp_path, short_run):
    problem, _ = short_run
    before = contents(tmp_path)
    mesh = problem.model.space.mesh()
    stretched = beam(0.1)
    stretched.space.mesh().coordinates.dat.data[:] *= 1.01
    for other, method, cause in [
        (problem, "ppl", "its method is nullspace"),
        (problem, fo.NullSpace(max_step=1), "its max_step is 3"),
        (fo.Problem(beam(0.09)), "nullspace", "number of cells"),
        (fo.Problem(stretched), "nullspace", "its mesh"),
        (fo.Problem(beam(0.1, volume=0.9)), "nullspace", "had the constraint"),
        (fo.Problem(fo.Compliance(mesh, "wall", [("tip", (0, -3))], 1.0)), "nullspace", "had the cost"),
        (fo.Problem(fo.Heat(mesh, [("wall", 1)], 1.0)), "nullspace", "its model is Compliance"),
    ]:
        with pytest.raises(fo.InputError, match=f"different problem: .*{cause}"):
            optimize(other, method, out=tmp_path, resume=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda b: b[: len(b) // 2], "cut short"),
        (lambda b: b"", "cut short"),
        (lambda b: b[:999] + b"?" + b[1000:], "checksum"),
    ],
)
def test_a_damaged_checkpoint_is_refused(tmp_path, short_run, damage, cause):
    path = tmp_path / "checkpoint.h5"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(fo.InputError, match=f"damaged.*{cause}"):
        optimize(short_run[0], out=tmp_path, resume=True)


def test_a_checkpoint_of_a_later_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "FORMAT", 99)
        optimize(fo.Problem(beam(0.1)), out=tmp_path, max_iterations=0)
    with pytest.raises(fo.InputError, match="format 99.*upgrade"):
        fo.load_design(tmp_path)


def test_a_design_starts_a_run_on_a_finer_mesh(tmp_path):
    coarse = optimize(fo.Problem(beam(0.05)), out=tmp_path, max_iterations=20)
    first = next(iter(fo.Optimizer(fo.Problem(beam(0.025), fo.load_design(tmp_path)))))
    assert first.constraints[0] == pytest.approx(coarse.constraints[0], rel=5e-3)
    assert first.cost == pytest.approx(coarse.cost, rel=0.06)


@pytest.mark.parametrize("method", ["ppl", "nullspace"])
def test_run_folders_of_format_1_still_open(tmp_path, method):
    """The folders were written by version 0.1.0, on `stored_problem`. They must never be made anew."""
    shutil.unpack_archive(ROOT / "tests" / "data" / "format-1.tar.xz", tmp_path)
    stored = costs(tmp_path / method)
    summary = json.loads((tmp_path / method / "summary.json").read_text())
    assert fo.load_design(tmp_path / method).volume == pytest.approx(summary["volume"])
    optimize(stored_problem(), method, out=tmp_path / method, resume=True, max_iterations=4)
    assert np.array_equal(costs(tmp_path / method)[:3], stored) and len(history(tmp_path / method)) == 5
    fo.export(tmp_path / method, tmp_path / "run.gif")


def stored_problem():
    return fo.Problem(fo.Logistic(fd.UnitSquareMesh(10, 10), 10, 0.4), fo.balls([(0.4, 0.45)], 0.33))


@pytest.mark.parametrize("archive", ["conditional-format-1", "format-2"])
def test_stored_runs_of_a_model_with_plain_conditionals_resume(tmp_path, archive):
    """The archives must never be made anew."""
    shutil.unpack_archive(ROOT / "tests" / "data" / f"{archive}.tar.xz", tmp_path)
    stored = costs(tmp_path / "run")
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert fo.load_design(tmp_path / "run").volume == pytest.approx(summary["volume"])
    optimize(plain.problem(), out=tmp_path / "run", resume=True, max_iterations=4)
    assert np.array_equal(costs(tmp_path / "run")[:3], stored) and len(history(tmp_path / "run")) == 5
