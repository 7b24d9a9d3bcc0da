"""An optimizer's state into a checkpoint, and back."""

import copy
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..formulation.formulation import Formulation, mesh_of
from ..geometry.arrays import MeshArrays
from ..geometry.domain import scales
from ..optimizers.levels import Levels
from ..optimizers.loop import Optimizer
from ..optimizers.method import Json
from ..optimizers.problem import Problem
from ..optimizers.saved import Level
from ..optimizers.stage import Record, Stage
from ..optimizers.stages import Stages
from ..parallel.collective import anywhere, on_root
from ..physics.fitting import at_degree_1, core_of
from ..states.fields import add, norm
from ..states.system import System
from . import checkpoint
from .fields import Filler, Gatherer, parts_of
from .identity import CELLS, Identity, fact_in_words
from .stored import Checkpoint, Field, stored_history

SAME_SOLVED = 1e-5  # the share by which a cost may differ when its design is solved again
SAME_STATE = 1e-2  # and a state, to which the cost may be blind


def marks_of(stage: Stage) -> Json:
    """What a picture shows beside the material."""
    formulation = stage.formulation
    tags = {"supports": formulation.supported_parts(), "loads": formulation.loaded_parts()}
    return {
        **{kind: [part for part in parts if isinstance(part, int)] for kind, parts in tags.items()},
        "outlines": [np.asarray(outline, dtype=float).tolist() for outline in stage.problem.outlines],
        "points": {kind: np.asarray(x).tolist() for kind, x in stage.problem.model.marked_points.items()},
        **_thickness_of(stage),
    }


def _thickness_of(stage: Stage) -> Json:
    """That of a flat part: a number, or a list over the cells of the problem's whole mesh."""
    core = core_of(stage.problem.model)
    own = core.thickness() if core else None
    if own is None:
        return {}
    values = np.concatenate(mesh_of(stage.problem.model).comm.allgather(own))
    return {"thickness": values.tolist() if np.ptp(values) else float(values[0])}


def _region_fields(optimizer: Optimizer) -> dict[str, fd.Function]:
    """1 at the vertices that the problem keeps solid, or void."""
    space = optimizer.phi.function_space()
    fields = {kind: fd.Function(space) for kind in optimizer.given_regions}
    for kind, chosen in optimizer.given_regions.items():
        fields[kind].dat.data_wo[:] = chosen
    return fields


class Saver:
    """Makes the checkpoints of a run, on the ranks of one group."""

    def __init__(self, optimizer: Optimizer, gather: Gatherer) -> None:
        self._optimizer = optimizer
        self._gather = gather
        self._identity = Identity(optimizer)
        self._regions = gather(_region_fields(optimizer))

    def __call__(self) -> Checkpoint:
        """Whole on rank 0 only."""
        optimizer = self._optimizer
        state = self._optimizer.saved_state()
        optimizer.hold_last()
        record = {
            "identity": self._identity.facts(),
            "residuals": self._identity.residuals(),
            "velocity_energy": self._identity.velocity_energy,
            "state": state.numbers,
            "marks": marks_of(optimizer),
            "history": stored_history(optimizer.history),
        }
        last = self._gather(state.fields)
        if optimizer.best is optimizer.history[-1]:
            names = [name for whole, field in state.best.items() for name in parts_of(whole, field)]
            best = {name: last[name] for name in names if name in last}
        else:
            best = self._gather(state.best)
        return Checkpoint(record, self._gather.mesh, {}, {}, compressed={"last": last | self._regions, "best": best})


class Resumption:
    """A checkpoint on its way into a stage. It refuses another problem, and says what is different."""

    def __init__(self, path: Path, world: MPI.Comm) -> None:
        self._path = path
        self._world = world
        self.checkpoint = on_root(world, lambda: checkpoint.read(path))

    def history(self) -> list[Record]:
        return [
            Record(row["iteration"], row["cost"], tuple(row["constraints"]), row["seconds"], row["details"])
            for row in self.checkpoint.record["history"]
        ]

    def take_stored_defaults(self, stages: Stages) -> None:
        """A deck of bricks has degree 2 by default, and had degree 1 in release 0.2.0."""
        if str(self.checkpoint.record["identity"].get("space of state 0")).startswith("Lagrange 1 "):
            stages.levels.change(lambda problem: replace(problem, model=at_degree_1(problem.model)))

    def level_set(self, stages: Stages) -> Optimizer:
        """The last level-set stage, where it had got to."""
        saved = self.checkpoint
        levels = stages.levels
        history = self.history()[: saved.moving.first if saved.moving else None]
        level = self._level(saved.record["state"].get("level", {}), len(history))
        if levels.wanted and levels.wanted < level.count:
            raise self.refusal(f"its number of levels is {level.count}, not {levels.wanted}")
        problem = copy.copy(levels.problem(level))
        mesh = mesh_of(problem.model)
        fill = Filler(mesh, saved.mesh)
        if not fill.fits and not level.is_last and saved.record["format"] < 3 and _is_same_domain(mesh, saved.mesh):
            stages.level_set = self._begin_level_anew(levels, problem, level, history)
            return stages.level_set
        if (cells := mesh.comm.allreduce(mesh.cell_set.size)) != len(saved.mesh.cells):
            raise self.refusal(f"its number of cells is {len(saved.mesh.cells)}, not {cells}")
        if not fill.fits:
            raise self.refusal("its mesh is different")
        # What a method keeps solid depends on the start, so the optimizer is built on the run's own.
        start = saved.last.get("start", saved.last["phi"])
        if start.values.min() < 0 <= start.values.max():
            problem.start = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
            fill({"start": problem.start}, {"start": start})
        stages.level_set = levels.optimizer(problem, level)
        self._restore(stages.level_set, fill, history)
        return stages.level_set

    def _begin_level_anew(self, levels: Levels, problem: Problem, level: Level, history: list[Record]) -> Optimizer:
        """From the stored design. Release 0.2.0 made a deck's coarse meshes in a way that depended on the ranks."""
        problem.start = self.checkpoint.design()
        optimizer = levels.optimizer(problem, Level(level.number, level.count, len(history)))
        self.require_same({name: fact for name, fact in Identity(optimizer).facts().items() if name != CELLS})
        optimizer.take_history(history)
        return optimizer

    def require_same(self, facts: Json) -> None:
        for name, now in facts.items():
            if (then := self.checkpoint.record["identity"].get(name, now)) != now:
                raise self.refusal(f"its {name} is {fact_in_words(name, then)}, not {fact_in_words(name, now)}")

    def _level(self, saved: Any, designs: int) -> Level:
        with suppress(TypeError, AttributeError):
            level = Level(saved.get("number", 1), saved.get("count", 1), saved.get("first", 0))
            if level.number in range(1, level.count + 1) and level.count < 20 and level.first in range(designs):
                return level
        raise InputError(f"the checkpoint {self._path} has a level that cannot be used: {saved!r}")

    def refusal(self, cause: str) -> InputError:
        return InputError(
            f"cannot resume from {self._path}, which belongs to a different problem: {cause}. "
            "To begin a new run from its design, use --start-from."
        )

    def _restore(self, optimizer: Optimizer, fill: Filler, history: list[Record]) -> None:
        saved = self.checkpoint
        state = optimizer.saved_state()
        identity = Identity(optimizer)
        record = saved.record
        self.require_same(identity.facts())
        found = fill(state.fields, saved.last | _nonlinear_parts(optimizer, saved.last))
        if found is None or fill(state.best, saved.best) is None:
            raise self.refusal("its function spaces are different")
        self._require_same_regions(optimizer, fill, state.fields["phi"])
        if not optimizer.recall_dials(record["state"]):
            raise self.refusal("its quantities or limits are different")
        if not np.isclose(record.get("velocity_energy", identity.velocity_energy), identity.velocity_energy, 1e-9, 0):
            raise self.refusal("its velocity form is different")
        try:
            solve = self._check_equations(optimizer, identity, history, found)
            optimizer.restore(history, record["state"], found, solve)
        except (LookupError, TypeError) as error:
            raise InputError(f"the checkpoint {self._path} has a record that cannot be used: {error!r}") from error

    def _require_same_regions(self, optimizer: Optimizer, fill: Filler, phi: fd.Function) -> None:
        """Format 1 does not have the regions, but its design must keep to them."""
        then = _region_fields(optimizer)
        fill(then, self.checkpoint.last)
        for kind, chosen in optimizer.given_regions.items():
            broken = chosen & ((phi.dat.data_ro < 0) != (kind == "solid"))
            if anywhere(self._world, (broken | (then[kind].dat.data_ro != chosen)).any()):
                raise self.refusal(f"its {kind} region is different")

    def _check_equations(
        self, optimizer: Optimizer, identity: Identity, history: list[Record], found: Collection[str]
    ) -> bool:
        """Leaves the saved design in the optimizer, and tells whether it had to be solved again.

        It need not be if the saved states give the same cost, constraints and residuals as they did. That holds
        for an unchanged problem however roughly it was solved.
        """
        then = np.array([history[-1].cost, *history[-1].constraints])
        floor = 1e-12 * np.array([abs(history[0].cost), *[1] * (len(then) - 1)])
        whole = "residuals" in self.checkpoint.record and all(
            f"state_{k}" in found for k in range(len(optimizer.formulation.U))
        )
        changed = None
        if whole:
            same = np.abs(optimizer.recall(solve=False) - then) <= 1e-9 * np.abs(then) + floor
            changed = self._world.bcast(identity.changed_equation(self.checkpoint.record["residuals"]))
            if same.all() and changed is None:
                return False
        now = optimizer.recall(solve=True)
        allowed = SAME_SOLVED * np.abs(then) + floor
        if not whole and (np.abs(now - then) > allowed).any():
            allowed += _solver_error(optimizer, now)
        if (
            "residuals" not in self.checkpoint.record
            and optimizer.phi.cut_cells
            and (np.abs(now - then) > allowed).any()
        ):
            now = _with_sharp_conditionals(optimizer)
        equation = "" if changed is None else f"the equation or the boundary conditions of state {changed} differ"
        for name, a, b, most in zip(optimizer.formulation.names, then, now, allowed, strict=True):
            if abs(a - b) > most:
                values = f"its last design had the {name} {a:.6g}, and has {b:.6g} under this problem"
                raise self.refusal(f"{equation}; {values}" if equation else values)
        if changed is not None:
            u = optimizer.formulation.U[changed]
            before = optimizer.saved_state().fields[f"state_{changed}"]
            add(before, -1, u)
            if anywhere(self._world, norm(before) > SAME_STATE * norm(u)):
                raise self.refusal(equation)
        return True


def _is_same_domain(mesh: fd.MeshGeometry, stored: MeshArrays) -> bool:
    """Whether two meshes have about the same extent and number of cells."""
    own = scales(mesh)
    if own.dim != stored.dim or not 0.8 < own.cells / len(stored.cells) < 1.25:
        return False
    box = stored.points.min(axis=0), stored.points.max(axis=0)
    return np.allclose((own.low, own.high), box, rtol=0, atol=own.h / 2)


def _with_sharp_conditionals(optimizer: Optimizer) -> np.ndarray:
    """The cost and constraints as runs of format 1 had them, which tested `phi < 0` at the quadrature points."""
    formulation = Formulation(optimizer.problem.model, optimizer.phi, blend=False)
    values = System(formulation, optimizer.groups, optimizer.problem.solver_parameters).evaluate()
    optimizer.recall(solve=True)  # the two formulations may share a nonlinear unknown
    return values


def _solver_error(optimizer: Optimizer, values: np.ndarray) -> np.ndarray:
    """A bound on how far the values depend on where an iterative solver starts, from a few other starts."""
    random = np.random.default_rng(0)
    fields = optimizer.saved_state().fields
    spread = 0 * values
    linear = [k for k, equation in enumerate(optimizer.formulation.states) if equation.load is not None]
    for factor in (0.8, 1.2):
        for k in linear:
            for start, solved in zip(fields[f"state_{k}"].dat, optimizer.formulation.U[k].dat, strict=True):
                start.data_wo[...] = solved.data_ro * random.normal(factor, 0.1, solved.data_ro.shape)
        spread = np.maximum(spread, np.abs(optimizer.recall(solve=True) - values))
    return 30 * spread  # two samples can both be much nearer than the run's own solve was


def _nonlinear_parts(optimizer: Optimizer, stored: dict[str, Field]) -> dict[str, Field]:
    """Format 1 has the Lagrange parts of the nonlinear states in a row, without names."""
    parts = [
        (name, part)
        for k, equation in enumerate(optimizer.formulation.states)
        for name, part in parts_of(f"state_{k}", equation.unknown).items()
        if equation.load is None and part.ufl_element().family() == "Lagrange"
    ]
    named = {}
    for k, (name, part) in enumerate(parts):
        field = stored.get(f"lagrange_{k}")
        # That format scrambled restricted spaces, and has only the independent entries of a symmetric tensor.
        if field and not part.function_space().boundary_set and field.values[0].size == np.prod(part.ufl_shape):
            named[name] = Field(field.values.reshape(-1, *part.ufl_shape), field.nodes)
    return named
