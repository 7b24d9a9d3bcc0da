"""Each mechanism of the default method, taken out in turn.

Usage: python verification/ablations.py [MECHANISM ...]

A problem runs on three meshes, whose sizes differ by 3 %, and the range of its three results is the scatter. A star
marks a set of runs of which one did not converge. All of it takes about ten minutes on one core.
"""

import inspect
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cache
from unittest.mock import patch

import cases
import numpy as np
from mpi4py import MPI
from textbook import PROBLEMS

import firedrake_formopt as fo
from firedrake_formopt.optimizers.controls import levelset
from firedrake_formopt.optimizers.nullspace import functionals, nucleation, regularization, stepper
from firedrake_formopt.optimizers.sqp import separable, stopping
from problems import heat_one_sink, inverse_one_inclusion

SIZES = (1.0, 1.03, 1.06)
BUILDERS = PROBLEMS | {
    "heat_one_sink": lambda comm, mesh_size=0.012: heat_one_sink.problem(comm, mesh_size),
    "inverse_one_inclusion": inverse_one_inclusion.problem,
}
MODEL = separable.SeparableModel
HISTORY = MODEL.history


@dataclass(frozen=True)
class Ablation:
    problem: str
    without: Callable[[], AbstractContextManager[object]]


def replaced(owner: object, name: str, value: object) -> Callable[[], AbstractContextManager[object]]:
    return lambda: patch.object(owner, name, value)


def history_without(field: str) -> Callable[..., separable.History]:
    def history(model: separable.SeparableModel, factor: float, stationarity: float) -> separable.History:
        whole = HISTORY(model, factor, stationarity)
        return replace(whole, **{field: 0 * getattr(whole, field)})

    return history


ABLATIONS = {
    "momentum": Ablation("low_stress_bracket", replaced(separable, "MOMENTUM", 0)),
    "secants": Ablation("inverse_one_inclusion", replaced(MODEL, "history", history_without("gradient"))),
    "second-order correction": Ablation(
        "stress_limited_bracket", replaced(MODEL, "history", history_without("errors"))
    ),
    "pacing": Ablation("stress_limited_bracket", replaced(MODEL, "_volume_move_limit", lambda *_: 1.0)),
    "allowance": Ablation("low_stress_bracket", replaced(stopping, "ALLOWANCE", 0)),
    "compliance": Ablation("strong_enough_beam", replaced(functionals, "POWERS", None)),
    "compliance as the cost": Ablation("low_stress_bracket", replaced(functionals, "NEAR", np.inf)),
    "necks": Ablation("slender_beam", replaced(levelset, "NECK_DENSITIES", (0, 0))),
    "nonlocal perimeter": Ablation("stiff_enough_beam", replaced(regularization, "NONLOCAL", (0, 0))),
    "member removal": Ablation("strong_enough_beam", replaced(stepper, "member_removal", lambda *_: None)),
    "branches": Ablation("heat_one_sink", replaced(nucleation.Nucleation, "branches", lambda *_: None)),
}


def outcome(name: str) -> list[str]:
    build = BUILDERS[name]
    size = inspect.signature(build).parameters["mesh_size"].default
    results = [fo.optimize(build(MPI.COMM_WORLD, factor * size), progress=False) for factor in SIZES]
    costs = [result.cost for result in results]
    star = "" if all(result.converged for result in results) else "*"
    solves = np.mean([result.history[-1].details["solves"] for result in results])
    return [f"{min(costs):.4g} to {max(costs):.4g}{star}", f"{solves:.0f}"]


@cache
def with_all(name: str) -> list[str]:
    return outcome(name)


def row(mechanism: str) -> list[str]:
    ablation = ABLATIONS[mechanism]
    with ablation.without():
        without = outcome(ablation.problem)
    return [mechanism, f"`{ablation.problem}`", *with_all(ablation.problem), *without]


if __name__ == "__main__":
    header = ["mechanism", "problem", "J with it", "solves", "J without it", "solves"]
    cases.print_table(header, map(row, sys.argv[1:] or ABLATIONS))
