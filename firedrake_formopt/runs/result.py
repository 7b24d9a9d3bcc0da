"""The `Result` that `optimize` returns, and how it is collected from the last stage of a run."""

from dataclasses import dataclass, replace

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
    """The outcome of a run: its resulting design and its history.

    The design is that of `iteration`. It is the best one of the run's last stage (the finest mesh, or the moving
    body-fitted mesh), or simply the last one with the method "ppl". `phi` and `states` hold its level set and states as
    Firedrake functions, and `design` holds it as arrays on every rank.

    `history` has a record for each iteration. `stopped` says in words why the run ended, and `converged` whether it
    converged. `fitted` has the results of the analysis on a body-fitted mesh, such as the mass and the peak stress, as
    summary.json does, or is None without that analysis.
    """

    history: list[Record]
    stopped: str
    converged: bool
    phi: fd.Function
    states: list[fd.Function | list[fd.Function]]
    design: Design
    iteration: int = -1
    fitted: Json | None = None

    @property
    def cost(self) -> float:
        """The cost J of the design."""
        return self.history[self.iteration].cost

    @property
    def constraints(self) -> tuple[float, ...]:
        """The design's constraints C, each normalized so that its bound is 1."""
        return self.history[self.iteration].constraints

    @property
    def values(self) -> tuple[float, ...]:
        """The design's constraints, with the quantity itself, in the model's units, for each that is a limit on one."""
        return self.history[self.iteration].values

    def __repr__(self) -> str:
        constraints = "".join(f", {text}" for text in constraints_in_words(self.history[self.iteration]))
        iteration = self.history[self.iteration].iteration
        last = self.history[-1].iteration
        among = "" if iteration == last else f", the best up to {last}"
        return f"J = {self.cost:.6g}{constraints} at iteration {iteration}{among}; {self.stopped}"


def result_of(stages: Stages, last: Stage, gathered: MeshArrays | None) -> Result:
    """Collect the result of a run whose `last` stage has stopped, still without fitted figures. Collective.

    If the run had a level-set stage, `phi` is on the problem's mesh, and a design from the moving mesh is converted
    back to a level set there. `gathered` is that mesh, if rank 0 has it already.
    """
    assert last.best and last.stopped
    world = last.groups.world
    source = stages.level_set or last
    if not stages.level_set:
        assert isinstance(last, MovingMeshStage)
        design = Design.of_shape(last.best_shape, marks_of(last))
    else:
        phi = source.phi
        mesh = broadcast(world, gathered or oriented(gather_mesh(phi.mesh)))
        values = broadcast(world, gather_values(phi))
        design = Design(mesh, values, marks_of(source), phi.cut_cells)
        if isinstance(last, MovingMeshStage):
            shape = last.best_shape
            values = on_root(world, lambda: level_set_of(shape, mesh))
            # The gathered values are in rank order. `show` puts this rank's slice into φ, and solves the states for it.
            first = phi.comm.exscan(phi.node_set.size) or 0
            stages.level_set.show(values[first : first + phi.node_set.size])
            design = replace(design, phi=values, _fitting=Fitting(values.copy(), shape.material.mesh, shape=shape))
    return Result(last.history, last.stopped, last.converged, source.phi, source.states, design, last.best.iteration)
