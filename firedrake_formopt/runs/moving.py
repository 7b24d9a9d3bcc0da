"""Saving the moving-mesh stage to a checkpoint, and resuming from it.

This stage optimizes the vertex positions of a body-fitted mesh. It either continues from ("finishes") the design of a
level-set stage, or runs alone from the problem's own mesh if `Problem.moving` is set. In the first case its checkpoint
also keeps the final state of the level-set stage, which the module `resume` handles.
"""

from dataclasses import replace

import numpy as np

from ..errors import SolveError
from ..formulation.formulation import mesh_of
from ..optimizers.method import Json
from ..optimizers.moving.own_mesh import is_origin_of
from ..optimizers.moving.stage import MovingMeshStage
from ..optimizers.stages import Stages
from .fields import FieldLoader
from .identity import problem_facts
from .resume import Resumption, marks_of
from .stored import Checkpoint, Field, MovingState, stored_history

# The relative change allowed in a functional when its design is solved again. Large eigenproblems are solved to 1e-4.
VALUE_TOLERANCE = 1e-3


def _facts(stage: MovingMeshStage) -> Json:
    """The plain values that identify the problem if this stage runs alone. A resumed run must have the same ones."""
    of_stage = {"method": "moving", "size of the moving boundary": stage.meshes.moving_facets}
    return (
        of_stage | problem_facts(stage.problem, stage.formulation) | {"number of cells": len(stage.meshes.space.cells)}
    )


class MovingSaver:
    """Makes a checkpoint of a moving-mesh stage at each call.

    `earlier` is the checkpoint of the preceding level-set stage, which is complete on rank 0 only. If there was no such
    stage, an all-solid level set on the problem's mesh takes its place.
    """

    def __init__(self, stage: MovingMeshStage, earlier: Checkpoint | None) -> None:
        self._stage = stage
        if earlier is None:
            space = stage.meshes.space
            solid = {"phi": Field(np.full(len(space.points), -1.0))}
            record = {"identity": _facts(stage), "state": {}, "marks": marks_of(stage)}
            earlier = Checkpoint(record, space, solid, solid)
        self._earlier = earlier

    def __call__(self) -> Checkpoint:
        stage = self._stage
        assert stage.best
        first = next(record.iteration for record in stage.history if record.details.get("stage") == stage.number)
        moving = MovingState(first, stage.best.iteration, stage.shape, stage.best_shape, stage.memory)
        record = self._earlier.record | {"history": stored_history(stage.history)}
        return replace(self._earlier, record=record, moving=moving)


def resumed_stage(saved: Resumption, stages: Stages) -> MovingMeshStage:
    """Rebuild the moving-mesh stage at the last design of a checkpoint. Collective.

    It is called if the checkpoint has this stage or the problem has no other. The design is solved again, and the
    checkpoint is refused unless the cost and the constraints have their stored values.
    """
    moving = saved.checkpoint.moving
    problem = stages.problem
    was_alone = moving is not None and moving.first == 0  # the stage began at iteration 0
    if was_alone != (problem.moving is not None):
        raise saved.refusal(f"its boundary {'moved' if was_alone else 'was a level set'} from the start")
    assert moving
    try:
        if was_alone:
            stage = _stage_without_level_set(saved, stages, moving)
        else:
            stage = stages.finishing(saved.level_set(stages), moving.last)
        with stage.at_last() as analysis:
            now = analysis.evaluated().values
    except SolveError as error:
        raise saved.refusal(f"its last design cannot be solved under this problem, since {error}") from None
    history = saved.history()
    stored = (history[-1].cost, *history[-1].values)
    absolute_tolerance = 1e-9 * abs(history[0].cost)
    for name, before, after in zip(stage.formulation.names, stored, now, strict=True):
        if abs(after - before) > VALUE_TOLERANCE * abs(before) + absolute_tolerance:
            stage.restore_mesh_coordinates()
            raise saved.refusal(f"its last design had the {name} {before:.6g}, and has {after:.6g} under this problem")
    stage.restore(history, moving.best_iteration, moving.best, moving.memory)
    stage.restore_mesh_coordinates()  # if the solve has moved the model's own mesh, this restores its coordinates
    return stage


def _stage_without_level_set(saved: Resumption, stages: Stages, moving: MovingState) -> MovingMeshStage:
    """Rebuild a stage that began from the problem's own mesh, if that mesh and the facts are the stored ones."""
    mesh = mesh_of(stages.problem.model)
    if not FieldLoader(mesh, saved.checkpoint.mesh).fits:
        raise saved.refusal("its mesh is different")
    # A shape with an `origin` is a deformation of the model's own mesh, whose vertices must still be at `origin`.
    if moving.last.origin is not None and not is_origin_of(mesh, moving.last):
        raise saved.refusal("its mesh is different")
    stage = stages.moving_mesh_only(moving.last)
    saved.require_same(_facts(stage))
    return stage
