"""What a run returns."""

from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd

from ..designs.design import Design
from ..designs.records import Fitting
from ..geometry.arrays import MeshArrays
from ..geometry.cut import oriented
from ..geometry.gather import gather_mesh, gather_values
from ..meshes.fitting.shapes import level_set_of
from ..optimizers.method import Json
from ..optimizers.moving.stage import MovingMeshStage
from ..optimizers.stage import Record, Stage
from ..optimizers.stages import Stages
from ..parallel.collective import broadcast, on_root
from .progress import constraints_in_words
from .resume import marks_of


@dataclass(frozen=True, repr=False)
class Result:
    """The design of `iteration`: the best of the run's last stage, and under `ppl` the last.

    It is in `phi` and `states` as Firedrake functions, and in `design` as arrays on every rank.
    `fitted` has its figures on a body-fitted mesh, as summary.json does.
    """

    history: list[Record]
    stopped: str
    converged: bool
    phi: fd.Function
    states: list[Any]
    design: Design
    iteration: int = -1
    fitted: Json | None = None

    @property
    def cost(self) -> float:
        return self.history[self.iteration].cost

    @property
    def constraints(self) -> tuple[float, ...]:
        return self.history[self.iteration].constraints

    @property
    def values(self) -> tuple[float, ...]:
        return self.history[self.iteration].values

    def __repr__(self) -> str:
        constraints = "".join(f", {text}" for text in constraints_in_words(self.history[self.iteration]))
        own = self.history[self.iteration].iteration
        last = self.history[-1].iteration
        among = "" if own == last else f", the best up to {last}"
        return f"J = {self.cost:.6g}{constraints} at iteration {own}{among}; {self.stopped}"


def result_of(stages: Stages, last: Stage, gathered: MeshArrays | None) -> Result:
    """Without fitted figures. After a level set, `phi` is on the problem's mesh, whichever stage was the last.

    `gathered` is that mesh, if rank 0 has it already.
    """
    assert last.best and last.stopped
    world = last.groups.world
    shown = stages.level_set or last
    if not stages.level_set:
        assert isinstance(last, MovingMeshStage)
        design = Design.of_shape(last.best_shape, marks_of(last))
    else:
        phi = shown.phi
        mesh = broadcast(world, gathered or oriented(gather_mesh(phi.mesh)))
        values = broadcast(world, gather_values(phi))
        design = Design(mesh, values, marks_of(shown), phi.cut_cells)
        if isinstance(last, MovingMeshStage):
            shape = last.best_shape
            values = on_root(world, lambda: level_set_of(shape, mesh))
            first = phi.comm.exscan(phi.node_set.size) or 0
            stages.level_set.show(values[first : first + phi.node_set.size])
            design = replace(design, phi=values, _fitting=Fitting(values.copy(), shape.material.mesh, shape=shape))
    return Result(last.history, last.stopped, last.converged, shown.phi, shown.states, design, last.best.iteration)
