"""Runs that go from coarse meshes to fine ones."""

import csv
import json
from contextlib import nullcontext

import pytest
from decks import Block, E, listed, step, written
from mpi4py import MPI
from PIL import Image
from support import history

import firedrake_formopt as fo
from firedrake_formopt.cli import main
from firedrake_formopt.optimizers import levels

CORNERS = [(0, 0), (2, 0), (2, 0.4), (2, 0.6), (2, 1), (0, 1)]


def beam(comm, mesh_size=0.035, **options):
    mesh = fo.polygon_mesh(CORNERS, {"wall": [6], "tip": [3]}, mesh_size, comm=comm)
    return fo.Problem(fo.Compliance(mesh, "wall", [("tip", (0, -1))], volume=1.0), **options)


def levels_of(result):
    return [record.details["level"] for record in result.history]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return fo.optimize(beam, levels=2, progress=False, out=(out := tmp_path_factory.mktemp("levels"))), out


@pytest.mark.slow
def test_two_levels_find_the_design_of_one_in_fewer_fine_solves(whole):
    result, out = whole
    single = fo.optimize(beam, progress=False)
    assert set(levels_of(single)) == {1}
    assert result.converged
    assert result.cost == pytest.approx(single.cost, rel=0.015)
    assert len(result.design.cells) == len(single.design.cells)
    assert levels_of(result) == sorted(levels_of(result))
    assert 0 < levels_of(result).count(2) < len(single.history)
    assert levels_of(result)[result.iteration] == 2  # although the coarse mesh is stiffer, and its costs lower
    assert fo.evaluate(beam(MPI.COMM_WORLD).model, fo.load_design(out)).cost == pytest.approx(result.cost, rel=1e-9)
    with (out / "history.csv").open() as file:
        assert [int(row["level"]) for row in csv.DictReader(file)] == levels_of(result)
    assert json.loads((out / "summary.json").read_text())["settings"]["levels"] == 2


def test_a_run_resumes_before_at_and_after_the_change_of_level(whole, tmp_path):
    expected = whole[0]
    change = levels_of(expected).index(2)
    for k, limit in enumerate((3, change - 1, change + 1)):
        part = fo.optimize(
            beam, levels=None if k else 2, progress=False, out=tmp_path, resume=k > 0, max_iterations=limit
        )
        assert not part.converged
        assert ("at level 1 of 2" in part.stopped) == (k < 2)
    with pytest.raises(fo.InputError, match="number of levels is 2, not 1"):
        fo.optimize(beam, levels=1, out=tmp_path, resume=True)
    result = fo.optimize(beam, progress=False, out=tmp_path, resume=True)
    assert levels_of(result) == levels_of(expected)
    assert [r.cost for r in result.history] == pytest.approx([r.cost for r in expected.history], rel=1e-6)


def test_the_animation_has_the_frames_of_all_levels(whole, tmp_path):
    fo.export(whole[1], tmp_path / "run.gif")
    assert Image.open(tmp_path / "run.gif").n_frames == len(list((whole[1] / "design").iterdir()))


def test_a_large_problem_gets_levels_by_itself_unless_it_starts_from_a_design(whole, monkeypatch):
    monkeypatch.setitem(levels.FEWEST_CELLS, 2, 500)

    def first_cells(function, method="nullspace"):
        return len(fo.optimize(function, method, max_iterations=0, progress=False).design.cells)

    fine = len(whole[0].design.cells)
    assert first_cells(beam) < fine / 3
    assert first_cells(beam, "ppl") == fine
    assert first_cells(lambda comm, mesh_size=0.035: beam(comm, mesh_size, start=whole[0].design)) == fine
    assert first_cells(lambda comm: beam(comm)) == fine


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda comm, mesh_size=0.035: beam(comm), "still has"),
        (lambda comm, mesh_size=0.035: beam(comm, mesh_size, thinnest=0.11), "too coarse for thinnest"),
        (lambda comm, mesh_size=0.035: beam(comm, {0.035: 0.035}[mesh_size]), "0.07"),
    ],
)
def test_a_level_that_cannot_be_built_is_left_out(function, cause):
    with pytest.warns(UserWarning, match=f"1 of the 2 levels.*{cause}"):
        result = fo.optimize(function, levels=2, max_iterations=0, progress=False)
    assert len(result.design.cells) > 3000


def test_bad_levels_are_refused():
    with pytest.raises(fo.InputError, match="need a function"):
        fo.optimize(beam(MPI.COMM_WORLD), levels=2)
    with pytest.raises(fo.InputError, match="one level only"):
        fo.optimize(beam, "ppl", levels=2)
    with pytest.raises(fo.InputError, match="levels"):
        fo.optimize(beam, levels=0)


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.timeout(300)
def test_the_design_passes_between_meshes_that_are_shared_out_differently(monkeypatch):
    from firedrake_formopt.optimizers import loop

    monkeypatch.setattr(loop, "COARSE_ITERATIONS", 4)
    with pytest.warns(UserWarning, match="2 of the 4") if MPI.COMM_WORLD.rank == 0 else nullcontext():
        shared = fo.optimize(
            lambda comm, mesh_size=0.04: beam(comm, mesh_size, thinnest=0.18), levels=4, max_iterations=5
        )
    alone = fo.optimize(
        lambda _, mesh_size=0.04: beam(MPI.COMM_SELF, mesh_size, thinnest=0.18), levels=2, max_iterations=5
    )
    assert levels_of(shared) == [1] * 5 + [2]
    assert shared.cost == pytest.approx(alone.cost, rel=1e-3)


@pytest.mark.parametrize(("kind", "counts"), [("C3D4", (12, 8, 4)), ("CPS6", (18, 12))])
def test_a_coarsened_part_keeps_its_supports_and_loads(tmp_path, kind, counts):
    block = Block(kind, counts)
    part = fo.load_deck(written(tmp_path, block.model() + block.rollers() + step(f"*CLOAD\n{block.pull(30)}")))
    coarse = part.coarsened(2)
    assert coarse.degree == part.degree and coarse.mesh.num_cells() < part.mesh.num_cells() / 2
    work = fo.evaluate(coarse.minimize(coarse.compliance), lambda x: -1.0).cost
    assert work == pytest.approx(30**2 / E * block.volume, rel=1e-6)


def test_a_deck_runs_on_levels_from_the_command_line(tmp_path):
    block = Block("CPS4", (48, 32))
    kept = [number for number, nodes in block.elements.items() if block.nodes[nodes[0]][1] > 18]
    text = f"{block.model()}*ELSET, ELSET=TOP\n{listed(kept)}*BOUNDARY\nX0, 1, 2\n" + step("*CLOAD\nTIP, 2, -100.\n")
    options = ["--fraction", "0.5", "--solid", "TOP", "--levels", "2", "--no-fitted", "--out", str(tmp_path / "run")]
    assert main(["run", str(written(tmp_path, text)), *options]) == 0
    rows = history(tmp_path / "run")
    design = fo.load_design(tmp_path / "run")
    assert (rows[0]["level"], rows[-1]["level"], len(design.cells)) == (1, 2, 2 * 48 * 32)
    assert design.volume == pytest.approx(300, rel=1e-3) and (design.phi[design.points[:, 1] > 18.8] < 0).all()
