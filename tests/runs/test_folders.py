"""A run never destroys a user's files, and two runs never share a folder."""

import os
import shutil

import firedrake as fd
import pytest
from matplotlib.figure import Figure
from mpi4py import MPI
from support import ROOT, beam, history

import firedrake_formopt as fo
from firedrake_formopt.runs.claim import claim


def optimize(out, problem=None, max_iterations=0, **options):
    return fo.optimize(
        problem or fo.Problem(beam(0.1)), out=out, max_iterations=max_iterations, progress=False, **options
    )


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    optimize(folder := tmp_path_factory.mktemp("finished"), max_iterations=1)
    return folder


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


def test_overwriting_takes_the_old_frames_and_nothing_else(run):
    mine = dict.fromkeys(("design/notes.txt", "design/design_0.vtu", ".partial-checkpoint.h5", "../other.vtu"), b"mine")
    mine["design/design_9.vtu"] = (run / "design" / "design_1.vtu").read_bytes()
    for name, content in mine.items():
        (run / name).write_bytes(content)
    (run / ".formopt-0123456789ab-checkpoint.h5").touch()
    (run / ".formopt-0123456789ab-design-2.png").touch()
    index = (run / "design.pvd").read_text()
    (run / "design.pvd").write_text(index.replace("</Coll", '<DataSet timestep="5" file="../other.vtu" />\n</Coll'))
    with pytest.raises(fo.InputError, match="no frame of this run"):
        fo.export(run, run.parent / "run.gif")
    optimize(run, overwrite=True)
    assert {name: (run / name).read_bytes() for name in mine} == mine
    assert sorted(os.listdir(run / "design")) == ["design_0-2.vtu", "design_0.vtu", "design_9.vtu", "notes.txt"]
    assert not list(run.glob(".formopt*"))
    fo.export(run, run.parent / "run.gif")


@pytest.mark.parametrize("name", ["history.csv", "summary.json", "checkpoint.h5", "design.pvd", "design"])
def test_a_users_file_or_a_link_with_the_name_of_a_runs_is_never_replaced(run, tmp_path, name):
    problem = fo.Problem(beam(0.1))
    moved = (run / name).rename(tmp_path / name)
    for put in (lambda path: path.symlink_to(moved), lambda path: path.write_text("mine")):
        put(run / name)
        before = contents(tmp_path)
        for flag in ("overwrite", "resume"):
            with pytest.raises(fo.InputError, match=name):
                optimize(run, problem, **{flag: True})
        assert contents(tmp_path) == before
        (run / name).unlink()


def test_what_firedrake_wrote_for_a_user_is_no_run(tmp_path):
    mesh = fd.UnitSquareMesh(1, 1)
    fd.VTKFile(tmp_path / "design.pvd").write(mesh.coordinates)
    with fd.CheckpointFile(str(tmp_path / "checkpoint.h5"), "w") as file:
        file.save_mesh(mesh)
    with pytest.raises(fo.InputError, match="checkpoint.h5, design.pvd, which"):
        optimize(tmp_path, overwrite=True)


def test_a_users_picture_stays_and_the_runs_gets_a_number(run):
    Figure().savefig(run / "history.png")
    mine = (run / "history.png").read_bytes()
    for flag in ("resume", "overwrite"):
        with pytest.warns(UserWarning, match="history-2.png"):
            optimize(run, **{flag: True})
    assert (run / "history.png").read_bytes() == mine and len(list(run.glob("*.png"))) == 3


def test_a_damaged_run_of_format_1_can_be_overwritten(tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "data" / "format-1.tar.xz", tmp_path)
    os.truncate(tmp_path / "ppl" / "checkpoint.h5", 5000)
    optimize(tmp_path / "ppl", overwrite=True)
    assert os.listdir(tmp_path / "ppl" / "design") == ["design_0.vtu"] and len(history(tmp_path / "ppl")) == 1


def test_an_old_run_outlives_a_new_one_that_has_no_design(run):
    before = contents(run)
    hopeless = fo.Problem(beam(0.1), solver_parameters={"pc_type": "none", "ksp_max_it": 1})
    with pytest.raises(fo.SolveError):
        optimize(run, hopeless, overwrite=True)
    assert contents(run) == before


def test_jobs_never_share_a_folder(run, tmp_path):
    def take(**flags):
        return claim(run, MPI.COMM_WORLD, **{"resume": False, "overwrite": False, "numbered": True, **flags})

    with take() as second, take() as third, take(resume=True) as first:
        assert [each.path.name for each in (first, second, third)] == ["run", "run-2", "run-3"]
        for folder, flags in ((run, {"resume": True}), (run, {"overwrite": True}), (second.path, {})):
            with pytest.raises(fo.InputError, match="another job"):
                optimize(folder, **flags)
    assert os.listdir(tmp_path) == ["run"]


def test_long_and_odd_paths(tmp_path):
    folder = tmp_path.joinpath(*["é [a]:%d" + "x" * 100] * 4)
    volume = optimize(folder).design.volume
    fo.export(folder, folder / ("y" * 250 + ".svg"))
    assert fo.load_design(folder).volume == pytest.approx(volume)
    with pytest.raises(fo.InputError, match="too long"):
        optimize(tmp_path / "new" / ("x" * 300))
    assert not (tmp_path / "new").exists()
