"""The command `formopt`: its output, its exit status, and problem files as people save them."""

import json
import os
import pty
import shutil
import subprocess
import sys

import pytest
from support import ROOT, history, shell

from firedrake_formopt.cli import catalog, main

USER = """import firedrake_formopt as fo

def problem(comm, mesh_size=0.1):
    mesh = fo.polygon_mesh([(0, 0), (1, 0), (1, 1), (0, 1)], {"sink": [1]}, mesh_size, comm=comm)
    return fo.Problem(fo.Heat(mesh, [("sink", 1.0)], 0.5))
"""


@pytest.fixture
def formopt(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["formopt"])
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "mine.py").write_text(USER)
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_list_has_a_line_for_each_case(formopt):
    status, out, _ = formopt("list")
    papers, others = (part.splitlines()[1:] for part in out.split("\n\n"))
    assert status == 0 and len(papers) == 18 and papers[0].startswith("cantilever ")
    shipped = sorted(path.stem for path in (ROOT / "problems" / "examples").glob("[a-z]*.py"))
    assert [line.split()[0] for line in others] == shipped and "force_inverter" in shipped


def test_a_run_folder_and_what_is_printed(formopt, tmp_path):
    status, out, _ = formopt("run cantilever --method ppl --mesh-size 1/15 --max-iterations 2")
    assert status == 0 and "\r" not in out and "iteration limit" in out.splitlines()[-1]
    folder = tmp_path / "runs" / "cantilever"
    rows = history(folder)
    summary = json.loads((folder / "summary.json").read_text())
    assert list(rows[0])[:4] == ["iteration", "cost", "constraint", "seconds"] and len(rows) == 3
    assert (summary["cost"], summary["format"], summary["settings"]["dfactor"]) == (rows[-1]["cost"], 3, 0.1)
    assert {"design.png", "history.png", "design.pvd", "checkpoint.h5"} < {path.name for path in folder.iterdir()}


def test_default_folders_are_numbered_and_the_last_is_resumed(formopt, tmp_path):
    for line in ("--max-iterations 0", "--max-iterations 1 --start-from runs/mine", "--max-iterations 3 --resume"):
        assert formopt(f"run mine.py {line}")[0] == 0
    assert [len(history(tmp_path / "runs" / name)) for name in ("mine", "mine-2")] == [1, 4]
    assert formopt("export runs/mine-2 part.stl --thickness 2")[0] == 0 and (tmp_path / "part.stl").exists()


def test_verify_gives_its_verdict_as_the_status(formopt, tmp_path):
    status, out, _ = formopt("verify mine.py")
    assert status == 0 and out.endswith("PASSED\n")
    wrong = "class Heat(fo.Heat):\n    def cost(self, phi, U):\n        return 2 * super().cost(phi, U)\n"
    (tmp_path / "wrong.py").write_text(USER.replace("fo.Heat(", "Heat(") + wrong)
    (tmp_path / "wrong-mismatch.png").write_text("mine")
    status, out, _ = formopt("verify wrong.py")
    assert status == 1 and "0.5 times" in out and (tmp_path / "wrong-mismatch-2.png").exists()
    assert (tmp_path / "wrong-mismatch.png").read_text() == "mine"


@pytest.mark.parametrize(
    ("line", "change", "status", "words"),
    [
        ("run cantilver", None, 2, "Did you mean 'cantilever'?"),
        ("run min.py", None, 2, "Did you mean 'mine.py'?"),
        ("run mine.py --mesh-size nan", None, 2, "finite number"),
        ("run mine.py --max-iterations -1", None, 2, "whole number"),
        ("run mine.py --groups 2", None, 2, "cannot be divided"),
        ("run mine.py --resume", None, 2, "no checkpoint"),
        ("run mine.py --out mine.py/run", None, 2, "cannot write to the folder"),
        ("run cantilever_3d --mesh-size 0.0001", None, 2, "FORMOPT_MEMORY_GB"),
        ("run mine.py", ("def problem", "def other"), 2, "must define a function problem"),
        ("run mine.py", ("return fo.Problem(", "return ("), 2, "must return a fo.Problem"),
        ("run mine.py", ('("sink", 1', '("snik", 1'), 2, 'mine.py", line 5'),
        ("run mine.py", ("(1, 1), ", "(1, one), "), 2, "NameError: name 'one'"),
        ("run mine.py", ("0.1):", "0.1)"), 2, 'mine.py", line 3'),
        ("run mine.py", ("0.5))", "0.5), solver_parameters={'pc_type': 'none', 'ksp_max_it': 1})"), 1, "not converge"),
    ],
)
def test_errors_give_one_message_and_no_traceback(formopt, tmp_path, line, change, status, words):
    if change:
        (tmp_path / "mine.py").write_text(USER.replace(*change))
    found, _, err = formopt(line)
    assert found == status and words in err
    assert err.count("formopt: error") == 1 and "Traceback" not in err
    assert status == 1 or not (tmp_path / "runs").exists()


@pytest.mark.parametrize(("name", "encoding"), [("a.py", "utf-16"), ("a.py", "cp1252"), ("A.PY", "utf-8-sig")])
def test_a_problem_file_may_be_saved_as_on_windows(formopt, tmp_path, name, encoding):
    text = '"""At 20 °C."""  # Wärme\n' + USER.replace("mesh_size, comm=comm", "mesh_size, comm=kom")
    (tmp_path / name).write_text(text, encoding, newline="\r\n")
    status, _, err = formopt(f"run {name}")
    assert status == 2 and "name 'kom'" in err and "line 5\n    mesh = fo.polygon_mesh" in err


def test_no_break_spaces_are_spaces_outside_strings(formopt, tmp_path):
    text = 'def problem(comm):  # it\'s pasted\n    return \'\', \'a \\\' b\', """c " d""", 1\n'
    (tmp_path / "mine.py").write_text(text.replace(" ", "\xa0"), "utf-8")
    assert catalog.load(tmp_path / "mine.py")(None) == ("", "a\xa0'\xa0b", 'c\xa0"\xa0d', 1)


def test_text_in_an_unknown_code_page_is_not_guessed(formopt, tmp_path):
    (tmp_path / "mine.py").write_text(USER.replace("sink", "côté"), "cp1252")
    assert "line 4 of mine.py has text that is not UTF-8" in formopt("run mine.py")[2]


def test_a_run_that_is_stuck_without_a_feasible_design_fails(formopt, tmp_path):
    too_cool = """
class Heat(fo.Heat):
    derivative = fo.Model.derivative

    def constraint(self, phi, U):
        return [fo.integral(self.cost(phi, U)) <= 0.1]  # the solid plate has 1/3
"""
    (tmp_path / "mine.py").write_text(USER.replace("fo.Heat(", "Heat(") + too_cool)
    status, _, err = formopt("run mine.py")
    assert status == 1 and "no design met the constraints" in err and (tmp_path / "runs/mine/design.png").exists()


def test_a_terminal_gets_one_live_line(tmp_path):
    reader, terminal = pty.openpty()
    arguments = ["formopt", "run", "cantilever", "--mesh-size", "0.1", "--max-iterations", "2"]
    subprocess.run(
        arguments, stdout=terminal, cwd=tmp_path, env={**os.environ, "TERM": "xterm"}, check=True, timeout=300
    )
    shown = os.read(reader, 9999).decode()
    assert shown.count("\riteration") == 3 and shown.count("\n") == 3


def test_the_launcher_runs_the_code_of_its_own_checkout(tmp_path):
    clone = tmp_path / "a clone"
    shutil.copytree(ROOT, clone, ignore=shutil.ignore_patterns(".*", "docs", "results", "tests"))
    done = shell(clone / "with-firedrake", "python", "-c", "import firedrake_formopt as f; print(f.__file__)", cwd="/")
    assert done.stdout.startswith(str(clone)) and not done.stderr


@pytest.mark.slow
def test_a_wheel_runs_outside_the_checkout_and_adds_one_package(tmp_path):
    source = tmp_path / "source"
    site = tmp_path / "site"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "results", "build"))
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "--target"]
    assert (done := shell(*install, site, source)).returncode == 0, done.stderr
    assert {path.name.split("-")[0] for path in site.iterdir()} == {"bin", "firedrake_formopt"}
    packaged = {path.relative_to(site) for path in site.glob("firedrake_formopt/**/*.py")}
    assert packaged > {path.relative_to(ROOT) for path in ROOT.glob("firedrake_formopt/**/*.py")}
    (tmp_path / "mine.py").write_text(USER)
    for problem in ("cantilever", "mine.py"):
        arguments = ["run", problem, "--mesh-size", "0.1", "--max-iterations", "1"]
        done = shell(site / "bin" / "formopt", *arguments, cwd=tmp_path, env={**os.environ, "PYTHONPATH": str(site)})
        assert done.returncode == 0, done.stderr
