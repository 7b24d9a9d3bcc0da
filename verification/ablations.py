"""An ablation study: the final cost J and the number of solves, with and without each mechanism of the default method.

Usage: python verification/ablations.py [MECHANISM ...]

A problem runs on three meshes, whose sizes differ by 3 %, and the range of its three results is the scatter. A star
marks a set of runs of which one did not converge. All of it takes a few minutes on one core.

A mechanism is switched off by patching a constant or a function of the library. The mechanisms are:

- momentum: the quadratic model of a step is centred on a fraction of the last step.
- secants: that model's Hessian has low-rank terms from the last BFGS updates.
- second-order correction: the linearized constraints are shifted by their errors in the last steps.
- pacing: a step may remove only a small fraction of the volume.
- allowance: the line search is nonmonotone, so a step may give back a part of the last gains.
- compliance: a problem with high powers of the stress gets an auxiliary constraint on the compliance.
- compliance as the cost: the compliance replaces a stress cost while the volume is far above its bound.
- necks: saddle points of the level set are treated as necks of thin members, or as gaps in them.
- nonlocal perimeter: a regularization that makes thin members cost more.
- member removal: a topological change that deletes thin members which raise the Lagrangian.
- branches: a topological change that grows thin rods into the void.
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
    """The name of a problem in BUILDERS, and a function that returns the patch that switches a mechanism off."""

    problem: str
    without: Callable[[], AbstractContextManager[object]]


def replaced(owner: object, name: str, value: object) -> Callable[[], AbstractContextManager[object]]:
    return lambda: patch.object(owner, name, value)


def history_without(field: str) -> Callable[..., separable.History]:
    """A replacement for `SeparableModel.history` that zeroes one field of what a step hands on to the next."""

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
    """The range of the final cost over the three meshes, and the mean number of solves, as two table cells."""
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
