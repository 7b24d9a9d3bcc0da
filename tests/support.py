"""Small problems and helpers that several test files use."""

import csv
import importlib
import subprocess
from pathlib import Path

import numpy as np
from mpi4py import MPI

import firedrake_formopt as fo

ROOT = Path(__file__).resolve().parent.parent
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
SIDES = {"bottom": [1], "right": [2], "top": [3], "left": [4]}  # edge k runs from corner k, counting from 1


def square(size=0.1, comm=MPI.COMM_WORLD):
    return fo.polygon_mesh(SQUARE, SIDES, size, comm=comm)


def case(name, size, comm=MPI.COMM_WORLD):
    """The problem in the file `name` of problems/, such as "cantilever" or "examples.drum", at the mesh size `size`."""
    return importlib.import_module(f"problems.{name}").problem(comm, size)


def beam_mesh(size=0.05, length=1.0, comm=MPI.COMM_WORLD):
    corners = length * np.array([(0, 0), (2, 0), (2, 0.45), (2, 0.55), (2, 1), (0, 1)])
    return fo.polygon_mesh(corners, {"wall": [6], "tip": [3]}, length * size, comm=comm)


def beam(size=0.05, volume=1.0, comm=MPI.COMM_WORLD):
    """The compliance model of the 2 x 1 cantilever, clamped on the left and loaded at the middle of its tip."""
    return fo.Compliance(beam_mesh(size, comm=comm), "wall", [("tip", (0, -2))], volume)


def values(records):
    """An array with a row for each iteration's record: the cost, and then the constraints."""
    return np.array([(record.cost, *record.constraints) for record in records])


def slope(sizes, errors):
    """The order of convergence: the slope of the least-squares line through log(errors) over log(sizes)."""
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def history(folder):
    with (Path(folder) / "history.csv").open() as file:
        return [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]


def command(*arguments, ranks=1):
    return [*(["mpiexec", "-n", str(ranks)] if ranks > 1 else []), *map(str, arguments)]


def shell(*arguments, ranks=1, timeout=600, **options):
    return subprocess.run(command(*arguments, ranks=ranks), capture_output=True, text=True, timeout=timeout, **options)
