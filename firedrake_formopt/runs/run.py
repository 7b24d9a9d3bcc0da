"""The driver of a whole optimization: the public `optimize`, and `complete`, which the command line shares.

A run is a sequence of stages: a level-set stage on each mesh from coarse to fine, and perhaps a moving-mesh stage on a
body-fitted mesh. `optimizers.stages.Stages` does the optimizing. This module starts or resumes it, prints and writes
each iteration, stops cleanly on a signal, and at the end analyses the design on a body-fitted mesh.

A level-set stage is an `Optimizer`, and its mesh is called a level. The moving-mesh stage optimizes the vertex
positions, and is said to finish the level set's design. A fitting is the body-fitted mesh of the result, with the
solution on it.
"""

import os
import signal
import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

import firedrake as fd
from mpi4py import MPI
from pyadjoint import no_annotations

from ..errors import InputError, SolveError, count
from ..formulation.formulation import mesh_of
from ..optimizers.levels import by_coarseness
from ..optimizers.loop import Optimizer, require_problem
from ..optimizers.method import Method
from ..optimizers.moving.settings import MovingMesh
from ..optimizers.moving.stage import MovingMeshStage
from ..optimizers.problem import Problem
from ..optimizers.stage import Stage
from ..optimizers.stages import Stages
from ..parallel.groups import world_of
from ..parallel.lifetimes import collect_garbage
from ..parallel.notices import warn
from ..physics.model_kinds import disconnected_load, is_fitted_by_default
from . import checkpoint
from .claim import Claim, claim
from .fitted import Analysis, of_level_set, of_moving_mesh
from .folder import RunFolder
from .moving import resumed_stage
from .progress import Progress
from .result import Result, result_of
from .resume import Resumption
from .signals import deferred_signals, survive_closed_pipes


@dataclass(frozen=True)
class Output:
    """The output settings of a run: its folder if it has one, how often it writes there, and whether it prints."""

    place: Claim | None  # the locked run folder
    save_every: int | None
    checkpoint_every: int | None
    progress: bool
    command: Sequence[str] = ()  # the command line that began the run; by default Python's own


class Interrupted(KeyboardInterrupt):
    """A run was stopped by a signal, after it had saved a checkpoint."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


@no_annotations
def optimize(
    problem: Problem | Callable[..., Problem],
    method: Method | MovingMesh | str = "nullspace",
    *,
    out: str | os.PathLike[str] | None = None,
    max_iterations: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    automatic: bool = False,
    ensemble: fd.Ensemble | None = None,
    save_every: int | None = None,
    checkpoint_every: int | None = None,
    progress: bool = True,
    fitted: bool = True,
    mesh_size: float | None = None,
    levels: int | None = None,
) -> Result:
    """Optimize a problem, and return its `Result`. Collective.

    `problem` is a `Problem`, or a function `problem(comm, mesh_size=...)` as in a problem file. A function is called
    with `mesh_size`, and solved on `levels` meshes from coarse to fine, by default on several if it is large.

    `method` is "nullspace" (the null-space gradient method), "ppl" (the proximal-perturbed Lagrangian), or an object
    with a method's settings. `max_iterations` counts all stages together. With `automatic`, the shape derivative is
    derived automatically even if the model states its own. `ensemble` divides the ranks into groups that solve
    different states. With `fitted=False`, a run ends with its level set: the design is neither optimized further nor
    analysed on a body-fitted mesh.

    Files are written only if `out` names a run folder. `resume` continues from the checkpoint there (without `out`, in
    the current directory), and `overwrite` replaces an earlier run. `save_every` and `checkpoint_every` count the
    iterations between ParaView frames and between checkpoints. `progress` prints a line for each iteration.

    With a run folder, Ctrl-C and SIGTERM finish the iteration, save a checkpoint and raise KeyboardInterrupt. A run
    that fails after its first design completes its folder too, and then raises the SolveError.
    """
    for name, every in (("save_every", save_every), ("checkpoint_every", checkpoint_every)):
        count(name, 1 if every is None else every, 1)
    if callable(problem):
        world = ensemble.global_comm if ensemble else MPI.COMM_WORLD
        build = by_coarseness(problem, ensemble.comm if ensemble else world, mesh_size)
    elif mesh_size is not None or (levels or 1) != 1:
        raise InputError("`levels` and `mesh_size` need a function problem(comm, mesh_size=...), not a fo.Problem")
    else:
        world = world_of(mesh_of(require_problem(problem).model), ensemble)
        # `build(k)` is the problem with cells k times as large, and a ready Problem exists for k = 1 only.
        build = {1: require_problem(problem)}.__getitem__
        levels = 1
    stages = Stages(
        build, levels, method, max_iterations=max_iterations, automatic=automatic, ensemble=ensemble, fitted=fitted
    )
    if resume and out is None:
        out = "."
    claiming = nullcontext() if out is None else claim(Path(out), world, resume=resume, overwrite=overwrite)
    with claiming as place:
        result, _ = complete(stages, world, Output(place, save_every, checkpoint_every, progress))
        return result


def _first_stage(stages: Stages, place: Claim | None, world: MPI.Comm) -> Stage:
    """The stage with which this job begins: the problem's first, or the one restored from the checkpoint."""
    if not (place and place.resuming):
        return stages.first()
    saved = Resumption(place.path / checkpoint.NAME, world)
    saved.take_stored_defaults(stages)
    if saved.checkpoint.moving or stages.problem.moving is not None:
        return resumed_stage(saved, stages)
    return saved.level_set(stages)


@no_annotations
def complete(stages: Stages, world: MPI.Comm, output: Output) -> tuple[Result, bool]:
    """Run the stages to their end, analyse the design, and write all output. Collective over `world`.

    Returns the result, and whether the run failed: it gave up without a feasible design, or could not hand its design
    over to the moving-mesh stage. A converged run is reported as not converged if a load is disconnected, or if the
    design violates a constraint on its body-fitted mesh.
    """
    place = output.place
    survive_closed_pipes()
    stages.current = _first_stage(stages, place, world)
    folder = None
    if place:
        command = output.command or ["python", *sys.orig_argv[1:]]
        folder = RunFolder(place.path, stages, output.save_every, output.checkpoint_every, command)
    screen = Progress(output.progress and world.rank == 0)
    screen.say(_heading(stages.current, place))
    if text := stages.problem.model.opening_text():
        screen.say(text)
    try:
        last = _iterate(stages, folder, screen, place)
    finally:
        screen.close()
    result = result_of(stages, last, folder.space if folder else None)
    if output.progress and isinstance(last, Optimizer):
        text = last.problem.model.closing_text(last.phi, last.states)
        if text:
            screen.say(text)
    # With `fitted=False`, a resumed run keeps the fitting with which it had ended, if its best design is unchanged.
    earlier_fitting = folder.earlier_fitting if folder and not stages.fitted else None
    try:
        analysis = None if earlier_fitting else _analysis(stages, last, result, screen)
    except KeyboardInterrupt:
        if not place:
            raise
        message = f"interrupted in the analysis of the design. {place.given} has the whole run; --resume does the rest."
        raise Interrupted(message, signal.SIGINT) from None
    if earlier_fitting:
        result = replace(result, design=replace(result.design, _fitting=earlier_fitting))
    if result.converged and isinstance(last, Optimizer):
        reason = disconnected_load(last.problem.model, last.phi)
        if reason:
            result = replace(result, converged=False, stopped=f"not converged: {reason}")
    if analysis:
        design = replace(result.design, _fitting=analysis.fitting)
        result = replace(result, design=design, fitted=analysis.summary)
        if result.converged and analysis.faults:
            stopped = "; ".join(
                ["not converged: the level set has settled, but not on its fitted mesh", *analysis.faults]
            )
            result = replace(result, converged=False, stopped=stopped)
    screen.say(repr(result))
    if analysis:
        screen.say("\n".join(analysis.lines()))
        if not output.progress:
            for text in analysis.warnings:
                warn(world, text)
    if folder and (analysis or result.converged != last.converged):
        folder.conclude(analysis, result.stopped, result.converged)
    return result, last.gave_up or stages.unfinished is not None


def _iterate(stages: Stages, folder: RunFolder | None, screen: Progress, place: Claim | None) -> Stage:
    """Iterate through all stages with output, and return the last stage, which then holds its best design.

    On a signal the folder is completed and `Interrupted` is raised. On a SolveError, which all ranks see, the folder
    gets the designs so far before the error is passed on.
    """
    assert stages.current
    stage = stages.current
    world = stage.groups.world
    out = place.given if place else None
    signal_number = 0
    with deferred_signals(folder is not None) as caught:
        try:
            for current, record in stages.records():
                if current is not stage:
                    screen.say(_announcement(current))
                    stage = current
                    if folder:
                        folder.follow(stage)
                    collect_garbage(stage.phi.comm)  # frees the coarser level's mesh
                if folder:
                    with stage.stopwatch("output"):
                        folder.add(record)
                screen.show(record, stage.budget.last)
                signal_number = world.allreduce(max(caught, default=0), MPI.MAX)
                if signal_number:
                    break
        except SolveError as error:
            if folder and stage.best:
                try:
                    folder.finish(f"failed in iteration {len(stage.history)}: {error}")
                    error.add_note(f"{out} has the design of iteration {stage.best.iteration}.")
                except (SolveError, InputError) as write_error:
                    error.add_note(str(write_error))
            raise
        # A stage that would hand over to another has not ended the run.
        ended = stage.stopped if not (signal_number and stage.hands_over) else None
        stopped = ended or f"interrupted by {signal.Signals(signal_number).name}"
        if folder:
            folder.finish(stopped)
    if not ended:
        raise Interrupted(
            f"{stopped} after iteration {len(stage.history) - 1}. The checkpoint in {out} is up to "
            "date; continue with --resume.",
            signal_number,
        )
    stage.hold_best()
    return stage


def _analysis(stages: Stages, last: Stage, result: Result, screen: Progress) -> Analysis | None:
    """Analyse the result on a body-fitted mesh, or return None if the run is not to have that analysis."""
    if isinstance(last, MovingMeshStage):
        return of_moving_mesh(last, result.design.phi)
    if stages.unfinished:  # the error that kept the moving-mesh stage from starting
        return Analysis({"error": str(stages.unfinished)})
    assert isinstance(last, Optimizer)
    if not (stages.finish or (stages.fitted and is_fitted_by_default(last.problem.model))):
        return None
    screen.say("Analysing a body-fitted mesh of this design.")
    return of_level_set(last, result.design.phi)


def _announcement(stage: Stage) -> str:
    """The line that is printed when a later stage begins."""
    cells = stage.phi.scales.cells
    if isinstance(stage, Optimizer):
        return f"level {stage.level.number} of {stage.level.count}, on {cells} cells"
    return f"finishing on a moving body-fitted mesh of {cells} cells"


def _heading(stage: Stage, place: Claim | None) -> str:
    """The first line that a run prints: its model, mesh, method, ranks and folder."""
    parts = [f"{type(stage.problem.model).__name__} on {stage.phi.scales.cells} cells"]
    if isinstance(stage, Optimizer):
        if stage.level.count > 1:
            parts.append(f"level {stage.level.number} of {stage.level.count}")
        parts.append(f"method {stage.method.name}")
    else:
        parts.append("moving mesh")
    if stage.groups.world.size > 1:
        parts.append(f"{stage.groups.world.size} ranks")
    if stage.groups.size > 1:
        parts.append(f"{stage.groups.size} groups")
    if place:
        parts.append(f"writing to {place.given}")
    if stage.history:
        parts.append(f"resuming after iteration {len(stage.history) - 1}")
    return ", ".join(parts)
