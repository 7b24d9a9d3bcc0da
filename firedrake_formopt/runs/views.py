"""One interface, `View`, through which `folder.RunFolder` gets its data from either kind of stage.

A stage is one phase of a run. A level-set stage (an `Optimizer`) optimizes the level set φ on a fixed mesh, and a
`MovingMeshStage` the vertex positions of a body-fitted mesh. `LevelSetView` and `MovingMeshView` each supply a stage's
checkpoints, ParaView frames, best design and settings.

A stage has one set of functions for φ and the states. So a view first loads the last or the best design into them, with
`hold_last` and `hold_best`, or on a moving mesh with `at_last` and `at_best`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ..designs.records import PlottedField
from ..formulation.formulation import Formulation
from ..geometry.arrays import MeshArrays
from ..geometry.cut import MaterialBoundary, oriented
from ..geometry.gather import gather_mesh, gather_values
from ..optimizers.loop import Optimizer
from ..optimizers.method import Json
from ..optimizers.moving.stage import MovingMeshStage
from . import series
from .fields import Gatherer
from .moving import MovingSaver
from .resume import Saver, marks_of
from .shown import named_states, plotted_fields
from .stored import Checkpoint


@dataclass(frozen=True)
class Frame:
    """One frame of the ParaView series: a mesh, and named arrays over its vertices."""

    mesh: MeshArrays
    values: dict[str, np.ndarray]


@dataclass(frozen=True)
class BestDesign:
    """A stage's best design, for its picture and the summary.

    `phi` has the level set at the vertices of `mesh`. `states` are the scalar fields to draw, `marks` the supports and
    loads, and `volume` is that of the material.
    """

    mesh: MeshArrays
    phi: np.ndarray
    states: list[PlottedField]
    marks: Json
    volume: float

    @cached_property
    def boundary(self) -> MaterialBoundary | None:
        """The boundary surface of the material in 3D, and None in 2D."""
        return MaterialBoundary(self.mesh, self.phi) if self.mesh.dim == 3 else None


class View(Protocol):
    """The output data of a stage. All calls are collective, and arrays are complete on rank 0 only."""

    save: Callable[[], Checkpoint]
    space: MeshArrays  # the design space: the problem's mesh
    cells: int  # the number of its cells
    settings: Json

    def frame(self) -> Frame:
        """The ParaView frame of the last design."""

    def best_design(self) -> BestDesign:
        """The best design so far, with its states."""


def _frame_values(formulation: Formulation) -> dict[str, np.ndarray]:
    """Gather φ and the states at the vertices, under their names in the ParaView series."""
    states = {name: equation.unknown for name, equation in named_states(formulation).items()}
    return series.at_vertices({"phi": formulation.phi, **states})


class LevelSetView:
    """The `View` of a level-set stage."""

    def __init__(self, optimizer: Optimizer) -> None:
        self._optimizer = optimizer
        self._gather = Gatherer(optimizer.phi.mesh)
        self.save: Callable[[], Checkpoint] = Saver(optimizer, self._gather)
        self.space = self._gather.mesh
        self.cells = optimizer.phi.scales.cells
        self.settings: Json = {"method": optimizer.method.name, **optimizer.method.settings()}
        self.settings["levels"] = optimizer.level.count

    def frame(self) -> Frame:
        self._optimizer.hold_last()
        return Frame(self._gather.mesh, _frame_values(self._optimizer.formulation))

    def best_design(self) -> BestDesign:
        optimizer = self._optimizer
        optimizer.hold_best()
        phi = gather_values(optimizer.phi)
        optimizer.refresh()
        states = plotted_fields(optimizer.formulation)
        return BestDesign(self._gather.mesh, phi, states, marks_of(optimizer), optimizer.phi.volume())


class MovingMeshView:
    """The `View` of a moving-mesh stage. `earlier` is the last level-set stage, if there was one."""

    def __init__(self, stage: MovingMeshStage, earlier: Optimizer | None) -> None:
        self._stage = stage
        before = LevelSetView(earlier) if earlier else None
        self.save: Callable[[], Checkpoint] = MovingSaver(stage, before.save() if before else None)
        self.space = stage.meshes.space
        self.cells = len(stage.meshes.space.cells)
        self._marks = marks_of(earlier or stage)
        moving_settings = {"max_iterations": stage.settings.max_iterations, "tolerance": stage.settings.tolerance}
        self.settings: Json = (
            before.settings | {"finish": moving_settings}
            if before
            else {"method": "moving", **moving_settings, "levels": 1}
        )

    def frame(self) -> Frame:
        with self._stage.at_last() as analysis:
            mesh = oriented(gather_mesh(analysis.mesh))
            # The array of ones only marks the frame as one with its own mesh, for `series.read_frame`.
            return Frame(mesh, _frame_values(analysis.formulation) | {series.FITTED: np.ones(len(mesh.points))})

    def best_design(self) -> BestDesign:
        shape = self._stage.best_shape
        with self._stage.at_best() as analysis:
            mesh = oriented(gather_mesh(analysis.mesh))
            states = plotted_fields(analysis.formulation)
            phi = gather_values(analysis.phi)
        return BestDesign(mesh, phi, states, self._marks, shape.material.labelled.volume)
