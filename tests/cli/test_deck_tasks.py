"""A deck's whole task from the command line."""

import json
import sys

import numpy as np
import pytest
from decks import MATERIAL, Block, E, listed, step, written
from support import history

import firedrake_formopt as fo
from firedrake_formopt.cli import main

BLOCK = Block("CPS4", (12, 4), (60.0, 20.0), wobble=0)
RIGHT = [e for e, nodes in BLOCK.elements.items() if min(BLOCK.nodes[n][0] for n in nodes) > 29]
TWO_METALS = (
    BLOCK.mesh()
    + f"*ELSET, ELSET=RIGHT\n{listed(RIGHT)}*ELSET, ELSET=LEFT\n{listed(BLOCK.elements.keys() - set(RIGHT))}"
    + MATERIAL
    + f"*MATERIAL, NAME=STEEL\n*ELASTIC\n{3 * E}, 0.3\n*DENSITY\n7.8e-9\n"
    + "*SOLID SECTION, ELSET=LEFT, MATERIAL=STEEL\n2.\n*SOLID SECTION, ELSET=RIGHT, MATERIAL=ALU\n2.\n"
    + "*BOUNDARY\nX0, 1, 2\n"
    + "*STEP, NAME=push\n*STATIC\n*DSLOAD\nSX, P, 20.\n*END STEP\n"
    + "*STEP, NAME=bend\n*STATIC\n*DSLOAD, OP=NEW\n*CLOAD\nX1, 2, -30.\n*END STEP\n"
)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["formopt"])
    written(tmp_path, TWO_METALS)

    def summary_or_error(options):
        status = main(f"run part.inp --out run --overwrite {options}".split())
        return capsys.readouterr().err if status == 2 else json.loads((tmp_path / "run" / "summary.json").read_text())

    return summary_or_error


def test_weights_and_a_finer_mesh(run):
    summary = run("--fraction 0.5 --weight BEND=0.25 --mesh-size 2 --max-iterations 0 --no-finish")
    fitted = summary["fitted"]
    assert summary["cells"] > 4 * 96
    weighted = fitted["compliance of push"] + 0.25 * fitted["compliance of bend"]
    assert summary["cost"] == pytest.approx(weighted, rel=0.1)


@pytest.mark.slow
def test_each_limit_holds_in_the_finished_design(run, tmp_path):
    limits = "--max-stress STEEL=200 --max-stress alu=80 --max-displacement X1:y=0.25 --min-buckling 3"
    summary = run(f"{limits} --solid SX:3 --mesh-size 1.5")
    assert summary["converged"] and summary["fitted"]["fraction"] < 0.6
    assert len(summary["fitted"]["limits"]) == 5 and all(each["holds"] for each in summary["fitted"]["limits"])
    fo.export(tmp_path / "run", tmp_path / "finished.inp")
    part = fo.load_deck(tmp_path / "finished.inp")
    x = part.mesh.coordinates.dat.data_ro[part.mesh.coordinates.cell_node_map().values]
    in_wall = np.abs(np.linalg.det(x[:, 1:] - x[:, :1]))[x[:, :, 0].mean(axis=1) > 57].sum() / 2
    assert in_wall == pytest.approx(3 * 20, rel=0.1)
    sag = part.case(part.cases[1]).displacement("X1", (0, -1))
    assert fo.evaluate(part.minimize(part.volume, sag <= 1), lambda x: -1.0).values[0] == pytest.approx(0.25, rel=0.01)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--fraction 0.5 --weight bent=2", "Did you mean 'bend'"),
        ("--max-stress STEAL=100", "STEEL"),
        ("--max-displacement X1:z=1", "not in the plane"),
        ("--max-displacement 1", "as TIP=0.5"),
        ("--fraction 0.5 --solid SX:thick", "distance"),
        ("--fraction 0.5 --solid SW:2", "SW"),
        ("--max-stress 100 --weight push=2", "--fraction"),
    ],
)
def test_a_mistake_is_named(run, options, words):
    assert words in run(options)


def test_a_run_of_bricks_with_degree_1_resumes_with_it(run, tmp_path):
    block = Block("C3D8", (6, 2, 2))
    written(tmp_path, block.model() + "*BOUNDARY\nX0, 1, 3\n" + step("*CLOAD\nX1, 3, -5.\n"))
    task = "run part.inp --fraction 0.6 --no-fitted --out"
    assert main(f"{task} linear --degree 1 --max-iterations 0".split()) == 0
    assert main(f"{task} linear --max-iterations 1 --resume".split()) == 0
    assert main(f"{task} default --max-iterations 0".split()) == 0
    linear, default = (history(tmp_path / name) for name in ("linear", "default"))
    assert len(linear) == 2 and default[0]["cost"] > 1.1 * linear[0]["cost"]
