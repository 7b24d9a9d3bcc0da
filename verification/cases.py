"""What the verification scripts share: building and running the FormOpt paper's cases, and printing Markdown tables.

A case is a problem file in problems/. Runs are kept in verification/results; delete one to repeat it.
"""

import csv
import importlib
import itertools
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from mpi4py import MPI

import firedrake_formopt as fo

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "verification" / "results"
IMAGES = ROOT / "docs" / "images"
NAMES = sorted(path.stem for path in (ROOT / "problems").glob("[a-z]*.py"))


def build(name: str, mesh_size: float | None = None, comm: MPI.Comm = MPI.COMM_WORLD) -> fo.Problem:
    """The problem of a case. The default mesh size is the published one, or twice that for the 3D cantilever."""
    size = mesh_size or (1 / 30 if name == "cantilever_3d" else None)
    return importlib.import_module(f"problems.{name}").problem(comm, *([size] if size else []))


def run(name: str, method: str) -> Path:
    """The folder of the case's run with `method`, "ppl" or "nullspace". The run is made unless it is there already."""
    folder = RESULTS / method / name
    if not (folder / "summary.json").exists():
        result = fo.optimize(build(name), method, out=folder, overwrite=True, progress=False, save_every=1000)
        print(f"{name}, {method}: {result}", flush=True)
    return folder


def history(folder: Path) -> list[dict[str, float]]:
    with (folder / "history.csv").open() as file:
        return [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]


def summary(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "summary.json").read_text())


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def gallery(method: str, names: Sequence[str]) -> None:
    columns = 5
    rows = -(-len(names) // columns)
    figure = Figure(figsize=(3 * columns, 2.9 * rows), dpi=100, layout="constrained")
    for k, name in enumerate(names):
        ax = figure.add_subplot(rows, columns, k + 1)
        fo.load_design(RESULTS / method / name).plot(ax)
        ax.set_title(name, fontsize=11)
    figure.savefig(IMAGES / f"gallery-{method}.png")
