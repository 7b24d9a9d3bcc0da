"""Runs that releases stored open whole, and go on. The archives must never be made anew."""

import json
import shutil

import numpy as np
import pytest
from stored_runs import RUNS, run_deck
from support import ROOT, history

import firedrake_formopt as fo

ARCHIVES = sorted((ROOT / "tests" / "data").glob("runs-*.tar.xz"))


@pytest.fixture(params=ARCHIVES, ids=lambda path: path.name.removesuffix(".tar.xz"))
def stored(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path)
    return tmp_path


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def assert_continued(folder, before):
    """The stored rows are unchanged, and one follows that belongs to a design near the last."""
    rows = history(folder)
    assert [{name: row[name] for name in before[0]} for row in rows[:-1]] == before
    assert rows[-1]["cost"] == pytest.approx(before[-1]["cost"], rel=0.5)
    assert fo.load_design(folder).volume == pytest.approx(summary(folder)["volume"])


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_opens_and_resumes(stored, name):
    folder = stored / name
    before = history(stored / name)
    assert fo.load_design(folder).volume == pytest.approx(summary(folder)["volume"])
    result = fo.optimize(RUNS[name].problem, out=folder, resume=True, max_iterations=len(before), progress=False)
    assert_continued(folder, before)
    assert result.history[-1].details["level"] == before[-1]["level"]


def test_a_stored_run_of_a_deck_of_bricks_resumes(stored):
    before = history(stored / "bricks")
    assert run_deck(stored, "--resume", "--max-iterations", str(len(before))) == 0
    assert_continued(stored / "bricks", before)


@pytest.mark.parametrize("name", ["mirror", "cast"])
def test_a_stored_run_refuses_other_rules(stored, name):
    other = RUNS["cast" if name == "mirror" else "mirror"]
    with pytest.raises(fo.InputError, match="different problem"):
        fo.optimize(other.problem, out=stored / name, resume=True, progress=False)


@pytest.mark.parametrize("name", ["part", "bricks"])
def test_a_stored_part_exports_the_nodes_and_loads_that_its_release_did(stored, name):
    def numbers_under(keyword, path):
        blocks = [block.splitlines() for block in path.read_text().split("\n*") if block.startswith(keyword)]
        return np.array([line.split(",") for block in blocks for line in block[1:]], dtype=float)

    fo.export(stored / name, stored / "now.inp")
    for keyword in ("NODE, NSET", "ELEMENT, TYPE=C", "CLOAD"):
        then = numbers_under(keyword, stored / f"{name}-exported.inp")
        assert then.size and numbers_under(keyword, stored / "now.inp") == pytest.approx(then)
