"""The demos and the code in the manual all run."""

import json
import re
import sys

import numpy as np
import pytest
import trimesh
from support import ROOT, history, shell

import firedrake_formopt as fo
from firedrake_formopt.cli import main

DEMOS = ROOT / "demos"
MANUAL = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PAGES = [page for page in MANUAL if "```python" in page.read_text()]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "ranks", "folder", "best"),
    [("cantilever", 1, "cantilever", 2.2), ("task_parallel", 2, "task", 1.6), ("mixed_parallel", 4, "mixed", 1.45)],
)
def test_scripts(script, ranks, folder, best, tmp_path):
    done = shell("python", DEMOS / f"{script}.py", ranks=ranks, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    last = history(tmp_path / "runs" / f"{folder}-demo")[-1]
    assert abs(last["constraint"] - 1) < 1e-3 and 0.7 * best < last["cost"] < best


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size", "volume", "room"),
    [("l_bracket", 2, 2880 * 10, None), ("cad_bracket", 6, 90e3, (120 * 60 - np.pi * 8**2) * 40)],
)
def test_brackets_go_from_geometry_to_a_printable_part(name, size, volume, room, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["formopt"])
    monkeypatch.setattr(sys, "path", list(sys.path))
    for arguments in (
        ["run", DEMOS / f"{name}.py", "--mesh-size", size, "--max-iterations", 25],
        ["export", f"runs/{name}", "part.stl"],
    ):
        assert main(list(map(str, arguments))) == 0
    part = trimesh.load(tmp_path / "part.stl")
    if room:  # the STL has the round bore, which is larger than the mesh's polygon
        volume -= fo.load_design(f"runs/{name}")._mesh.signed_volumes().sum() - room
    assert part.is_watertight and part.volume == pytest.approx(volume, rel=2e-3)
    assert json.loads((tmp_path / "runs" / name / "summary.json").read_text())["constraints"][0] < 1.001


@pytest.mark.slow
@pytest.mark.parametrize("name", ["printed_bracket", "wheel"])
def test_the_parts_under_rules_get_going(name, tmp_path, monkeypatch):
    """Their whole runs take too long, and are in verification/manufacturing.py."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["formopt"])
    monkeypatch.setattr(sys, "path", list(sys.path))
    assert main(["run", str(DEMOS / f"{name}.py"), "--mesh-size", "4", "--max-iterations", "5", "--no-fitted"]) == 0
    first, *_, last = history(tmp_path / "runs" / name)
    assert last["constraint"] < 0.9 * first["constraint"] and "loose" not in last


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_the_manuals_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "demos").symlink_to(DEMOS)
    names = {}
    exec(compile("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S)), str(page), "exec"), names)
    assert "fo" in names or "dib" in names


def test_the_manual_lists_exactly_the_public_names_and_its_links_hold():
    api = (ROOT / "docs" / "reference" / "api.md").read_text()
    assert set(re.findall(r"^\.\. auto\w+:: (\w+)$", api, re.M)) == set(fo.__all__)
    for page in MANUAL:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
