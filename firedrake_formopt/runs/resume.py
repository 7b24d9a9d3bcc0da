"""Saving a level-set stage to a checkpoint, and resuming from it.

`Saver` makes the checkpoints. `Resumption` reads one back, on any number of ranks, in these steps:

1. Build the problem on the stored level (one of the run's meshes, from coarse to fine), and compare the meshes.
2. Compare the problem's facts, such as its spaces and settings; see `identity`.
3. Load φ, the states and the method's fields.
4. Compare the prescribed solid and void regions and the velocity form.
5. Compare the cost, the constraints and the residuals at the stored design, solving again only if necessary.
6. Restore the history and the method's state.

Any difference raises an InputError that names it. `moving` does the same for the moving-mesh stage.

A level-set stage is an `Optimizer`, which optimizes φ on one mesh. Its `saved_state()` has the functions that a
checkpoint stores: as `fields` those of the last design ("phi", "state_0", ..., the method's own, and the initial level
set "start"), and as `best` those of the best design. Once they are filled, its `recall` returns the cost and the
constraints, with or without a new solve. Checkpoints of the older formats 1 and 2 can be resumed too.
"""

import copy
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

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
from ..physics.model_kinds import at_degree_1, core_of
from ..states.fields import add, norm
from ..states.system import System
from . import checkpoint
from .fields import FieldLoader, Gatherer, parts_of
from .identity import CELLS, Identity, fact_in_words
from .stored import Checkpoint, Field, stored_history

VALUE_TOLERANCE = 1e-5  # the relative change allowed in a cost or constraint when its design is solved again
STATE_TOLERANCE = 1e-2  # the relative change allowed in a state, which is compared since the cost may not depend on it
_LEVEL_LIMIT = 20  # a checkpoint with this many levels or more is taken to be damaged


def marks_of(stage: Stage) -> Json:
    """What a picture shows beside the material, as JSON: supports, loads, outlines, marked points and thickness.

    Supports and loads are given by their boundary tags. Collective.
    """
    formulation = stage.formulation
    tags = {"supports": formulation.supported_parts(), "loads": formulation.loaded_parts()}
    return {
        **{kind: [part for part in parts if isinstance(part, int)] for kind, parts in tags.items()},
        "outlines": [np.asarray(outline, dtype=float).tolist() for outline in stage.problem.outlines],
        "points": {kind: np.asarray(x).tolist() for kind, x in stage.problem.model.marked_points.items()},
        **_thickness_of(stage),
    }


def _thickness_of(stage: Stage) -> Json:
    """The entry "thickness" of a 2D part: a number, or a list over all cells if it varies. Empty for other models."""
    core = core_of(stage.problem.model)
    local = core.thickness() if core else None
    if local is None:
        return {}
    values = np.concatenate(mesh_of(stage.problem.model).comm.allgather(local))
    return {"thickness": values.tolist() if np.ptp(values) else float(values[0])}


def _region_fields(optimizer: Optimizer) -> dict[str, fd.Function]:
    """The vertex indicators of the regions that the problem keeps "solid" or "void", by those names."""
    space = optimizer.phi.function_space()
    fields = {kind: fd.Function(space) for kind in optimizer.given_regions}
    for kind, mask in optimizer.given_regions.items():
        fields[kind].dat.data_wo[:] = mask
    return fields


class Saver:
    """Makes a checkpoint of a level-set stage at each call, on the ranks that share one copy of the mesh."""

    def __init__(self, optimizer: Optimizer, gather: Gatherer) -> None:
        self._optimizer = optimizer
        self._gather = gather
        self._identity = Identity(optimizer)
        self._regions = gather(_region_fields(optimizer))

    def __call__(self) -> Checkpoint:
        """Gather the last and the best design and the method's state. Collective; complete on rank 0 only."""
        optimizer = self._optimizer
        state = self._optimizer.saved_state()
        optimizer.hold_last()  # sets φ and the states to the last design, at which the residuals are taken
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
            names = [name for field_name, field in state.best.items() for name in parts_of(field_name, field)]
            best = {name: last[name] for name in names if name in last}
        else:
            best = self._gather(state.best)
        return Checkpoint(record, self._gather.mesh, {}, {}, compressed={"last": last | self._regions, "best": best})


class Resumption:
    """A checkpoint that has been read for resuming, on every rank of `world`.

    It restores a stage, and refuses a problem other than the stored one by saying what is different.
    """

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
        """Keep elements of degree 1 if the stored run had them.

        A model from a solver's input deck of hexahedra has degree 2 by default, and had degree 1 in release 0.2.0.
        """
        if str(self.checkpoint.record["identity"].get("space of state 0")).startswith("Lagrange 1 "):
            stages.levels.change(lambda problem: replace(problem, model=at_degree_1(problem.model)))

    def level_set(self, stages: Stages) -> Optimizer:
        """Rebuild the last level-set stage at its last design, and make it that of `stages`. Collective."""
        saved = self.checkpoint
        levels = stages.levels
        history = self.history()[: saved.moving.first if saved.moving else None]
        level = self._level(saved.record["state"].get("level", {}), len(history))
        if levels.wanted and levels.wanted < level.count:
            raise self.refusal(f"its number of levels is {level.count}, not {levels.wanted}")
        problem = copy.copy(levels.problem(level))
        mesh = mesh_of(problem.model)
        fill = FieldLoader(mesh, saved.mesh)
        if not fill.fits and not level.is_last and saved.record["format"] < 3 and _is_same_domain(mesh, saved.mesh):
            stages.level_set = self._begin_level_anew(levels, problem, level, history)
            return stages.level_set
        cells = mesh.comm.allreduce(mesh.cell_set.size)
        if cells != len(saved.mesh.cells):
            raise self.refusal(f"its number of cells is {len(saved.mesh.cells)}, not {cells}")
        if not fill.fits:
            raise self.refusal("its mesh is different")
        # What a method keeps solid depends on the initial level set, so the optimizer is built with the stored one.
        start = saved.last.get("start", saved.last["phi"])
        if start.values.min() < 0 <= start.values.max():
            problem.start = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
            fill({"start": problem.start}, {"start": start})
        stages.level_set = levels.optimizer(problem, level)
        self._restore(stages.level_set, fill, history)
        return stages.level_set

    def _begin_level_anew(self, levels: Levels, problem: Problem, level: Level, history: list[Record]) -> Optimizer:
        """Restart a coarse level from the stored design, because its mesh cannot be reproduced.

        Release 0.2.0 coarsened the mesh of a solver's input deck in a way that depended on the ranks.
        """
        problem.start = self.checkpoint.design()
        optimizer = levels.optimizer(problem, Level(level.number, level.count, len(history)))
        self.require_same({name: fact for name, fact in Identity(optimizer).facts().items() if name != CELLS})
        optimizer.take_history(history)
        return optimizer

    def require_same(self, facts: Json) -> None:
        """Refuse the checkpoint if it has another value for one of `facts`. Facts that it lacks are accepted."""
        for name, now in facts.items():
            stored = self.checkpoint.record["identity"].get(name, now)
            if stored != now:
                raise self.refusal(f"its {name} is {fact_in_words(name, stored)}, not {fact_in_words(name, now)}")

    def _level(self, saved: Json, designs: int) -> Level:
        """Validate the stored level against the number of `designs` in the history, and return it."""
        with suppress(TypeError, AttributeError):
            level = Level(saved.get("number", 1), saved.get("count", 1), saved.get("first", 0))
            if (
                level.number in range(1, level.count + 1)
                and level.count < _LEVEL_LIMIT
                and level.first in range(designs)
            ):
                return level
        raise InputError(f"the checkpoint {self._path} has a level that cannot be used: {saved!r}")

    def refusal(self, cause: str) -> InputError:
        """The error to raise if the checkpoint belongs to a different problem."""
        return InputError(
            f"cannot resume from {self._path}, which belongs to a different problem: {cause}. "
            "To begin a new run from its design, use --start-from."
        )

    def _restore(self, optimizer: Optimizer, fill: FieldLoader, history: list[Record]) -> None:
        """Load the stored fields and state into a new optimizer, and check on the way that the problem is the same."""
        saved = self.checkpoint
        state = optimizer.saved_state()
        identity = Identity(optimizer)
        record = saved.record
        self.require_same(identity.facts())
        restored = fill(state.fields, saved.last | _nonlinear_parts(optimizer, saved.last))
        if restored is None or fill(state.best, saved.best) is None:
            raise self.refusal("its function spaces are different")
        self._require_same_regions(optimizer, fill, state.fields["phi"])
        # This restores the scale factors of the model's quantities, and fails if their number has changed.
        if not optimizer.recall_dials(record["state"]):
            raise self.refusal("its quantities or limits are different")
        energy = identity.velocity_energy
        if not np.isclose(record.get("velocity_energy", energy), energy, rtol=1e-9, atol=0):
            raise self.refusal("its velocity form is different")
        try:
            solve = self._check_equations(optimizer, identity, history, restored)
            optimizer.restore(history, record["state"], restored, solve)
        except (LookupError, TypeError) as error:
            raise InputError(f"the checkpoint {self._path} has a record that cannot be used: {error!r}") from error

    def _require_same_regions(self, optimizer: Optimizer, fill: FieldLoader, phi: fd.Function) -> None:
        """Refuse the checkpoint if the prescribed solid or void region has changed.

        Format 1 does not store the regions, so the stored design is also tested against them.
        """
        stored = _region_fields(optimizer)
        fill(stored, self.checkpoint.last)
        for kind, mask in optimizer.given_regions.items():
            violated = mask & ((phi.dat.data_ro < 0) != (kind == "solid"))
            if anywhere(self._world, (violated | (stored[kind].dat.data_ro != mask)).any()):
                raise self.refusal(f"its {kind} region is different")

    def _check_equations(
        self, optimizer: Optimizer, identity: Identity, history: list[Record], restored: Collection[str]
    ) -> bool:
        """Refuse the checkpoint if the equations or functionals have changed, and return whether a solve was needed.

        None is needed if the stored states give the same cost, constraints and residuals as they did. That holds for an
        unchanged problem however roughly it was solved. Otherwise the design is solved again, and the results are
        compared with wider tolerances.

        `restored` names the fields that the checkpoint had. The stored design is left in the optimizer.
        """
        stored = np.array([history[-1].cost, *history[-1].constraints])
        # The cost's scale is its initial value, and that of each normalized constraint is 1.
        absolute_tolerance = 1e-12 * np.array([abs(history[0].cost), *[1] * (len(stored) - 1)])
        has_residuals = "residuals" in self.checkpoint.record  # format 1 has none
        has_all_states = has_residuals and all(f"state_{k}" in restored for k in range(len(optimizer.formulation.U)))
        changed = None
        if has_all_states:
            same = np.abs(optimizer.recall(solve=False) - stored) <= 1e-9 * np.abs(stored) + absolute_tolerance
            changed = self._world.bcast(identity.changed_equation(self.checkpoint.record["residuals"]))
            if same.all() and changed is None:
                return False
        now = optimizer.recall(solve=True)
        allowed = VALUE_TOLERANCE * np.abs(stored) + absolute_tolerance
        if not has_all_states and (np.abs(now - stored) > allowed).any():
            allowed += _solver_error(optimizer, now)
        if not has_residuals and optimizer.phi.cut_cells and (np.abs(now - stored) > allowed).any():
            now = _with_sharp_conditionals(optimizer)
        equation = "" if changed is None else f"the equation or the boundary conditions of state {changed} differ"
        for name, before, after, tolerance in zip(optimizer.formulation.names, stored, now, allowed, strict=True):
            if abs(before - after) > tolerance:
                values = f"its last design had the {name} {before:.6g}, and has {after:.6g} under this problem"
                raise self.refusal(f"{equation}; {values}" if equation else values)
        if changed is not None:
            u = optimizer.formulation.U[changed]
            # The residual has changed, but the functionals have not. So the stored state is compared with the new one.
            difference = optimizer.saved_state().fields[f"state_{changed}"]
            add(difference, -1, u)
            if anywhere(self._world, norm(difference) > STATE_TOLERANCE * norm(u)):
                raise self.refusal(equation)
        return True


def _is_same_domain(mesh: fd.MeshGeometry, stored: MeshArrays) -> bool:
    """Whether two meshes have about the same extent and number of cells."""
    sizes = scales(mesh)
    if sizes.dim != stored.dim or not 0.8 < sizes.cells / len(stored.cells) < 1.25:
        return False
    box = stored.points.min(axis=0), stored.points.max(axis=0)
    return np.allclose((sizes.low, sizes.high), box, rtol=0, atol=sizes.h / 2)


def _with_sharp_conditionals(optimizer: Optimizer) -> np.ndarray:
    """The cost and constraints as runs of format 1 computed them, by testing `phi < 0` at the quadrature points."""
    formulation = Formulation(optimizer.problem.model, optimizer.phi, blend=False)
    values = System(formulation, optimizer.groups, optimizer.problem.solver_parameters).evaluate()
    optimizer.recall(solve=True)  # the two formulations may share a nonlinear unknown
    return values


def _solver_error(optimizer: Optimizer, values: np.ndarray) -> np.ndarray:
    """Estimate how far the cost and constraints, `values`, depend on an iterative solver's initial guess.

    The linear states (those whose equation has a `load`) are solved again from two guesses: the solution times random
    factors about 0.8, and then about 1.2. The largest change of each value is returned, times a safety factor.
    """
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
    """Give today's names to the fields "lagrange_0", "lagrange_1", ... of a checkpoint of format 1.

    They are those subfunctions of the nonlinear states (whose equations have no `load`) that lie in Lagrange spaces.
    """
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
