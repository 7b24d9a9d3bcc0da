"""Coarse-to-fine continuation: one problem is solved on a sequence of meshes, called levels.

Each level has cells half as large as the one before, and starts from that one's best design. The coarse levels find the
layout, so the finest only has to refine it. A level's coarseness is its cell size over that of the finest. `Stages`
asks `Levels` for the optimizer of the first level, and for that of each next one.
"""

import warnings
from collections.abc import Callable
from functools import cached_property

import firedrake as fd
from mpi4py import MPI

from ..algebra.internals import faster_mesh_construction
from ..designs.design import Design
from ..errors import InputError, count, number
from ..formulation.formulation import mesh_of
from ..geometry.domain import scales
from ..parallel.failure import all_failed
from ..parallel.groups import world_of
from ..parallel.notices import warn
from ..sized import call_with_mesh_size, default_mesh_size
from .loop import Optimizer
from .method import Method
from .problem import Problem
from .saved import Level

# By dimension, the fewest cells of the coarser of two levels, unless the user gives the number of levels. With fewer,
# it would choose a layout whose members are too thick for a good design. The number doubles with each further level,
# since a user who gives a finer mesh expects a finer design.
FEWEST_CELLS = {2: 50_000, 3: 30_000}
SMALLEST = 200  # cells, below which a mesh cannot show a design at all
MOST_LEVELS = 8  # the largest number of levels that is chosen automatically


def by_coarseness(function: Callable[..., object], comm: MPI.Comm, mesh_size: float | None) -> Callable[[int], Problem]:
    """Turn a user's `problem(comm, mesh_size=...)` into the function of the coarseness that `Levels` takes."""

    def build(coarseness: int) -> Problem:
        size: float | None = None  # which leaves it to the function
        if mesh_size is not None:
            size = number("mesh_size", mesh_size, above=0) * coarseness
        elif coarseness > 1:
            size = default_mesh_size(function)
            if size is None:
                raise InputError("the problem has no mesh size to change")
            size *= coarseness
        with faster_mesh_construction():
            problem = call_with_mesh_size(function, comm, size)
        if not isinstance(problem, Problem):
            raise InputError(f"problem() must return a fo.Problem(model, start), not {type(problem).__name__}")
        return problem

    return build


class Levels:
    """Builds the problem and the optimizer of each level.

    `build(k)` gives the problem with cells k times as large, and `stage` makes a problem's optimizer. `wanted` is the
    number of levels. If it is None, the attribute is 0, and a large problem gets as many levels as leave the coarsest
    with enough cells.
    """

    def __init__(
        self, build: Callable[[int], Problem], wanted: int | None, stage: Callable[[Problem], Optimizer]
    ) -> None:
        self._build = build
        self._stage = stage
        self.wanted = 0 if wanted is None else count("levels", wanted, 1)

    @cached_property
    def finest(self) -> Problem:
        return self._build(1)

    def change(self, changed: Callable[[Problem], Problem]) -> None:
        """Apply the function `changed` to every problem that is built from now on, the finest included."""
        build = self._build
        self._build = lambda coarseness: changed(build(coarseness))
        vars(self).pop("finest", None)

    def problem(self, level: Level) -> Problem:
        """Build the problem of a level. Only the finest is cached, and only it may warn."""
        if level.is_last:
            return self.finest
        with warnings.catch_warnings():  # warnings that concern the result also come from the finest problem
            warnings.simplefilter("ignore", UserWarning)
            return self._build(level.coarseness)

    def optimizer(self, problem: Problem, level: Level) -> Optimizer:
        optimizer = self._stage(problem)
        optimizer.place_at(level)
        return optimizer

    def _count(self, method: Method) -> int:
        """Choose the number of levels, from `wanted` or else from the number of cells."""
        problem = self.finest
        if not method.refines:
            if self.wanted > 1:
                raise InputError(f"the method {method.name} runs on one level only; use the default one")
            return 1
        if self.wanted or isinstance(problem.start, Design):  # a coarse mesh would lose what that design has
            return max(self.wanted, 1)
        size = scales(mesh_of(problem.model))
        # With k coarser levels, the coarsest has 2^(dim k) times fewer cells, and must have FEWEST_CELLS · 2^(k − 1).
        return 1 + sum(
            size.cells >= FEWEST_CELLS[size.dim] * 2 ** (size.dim * k + k - 1) for k in range(1, MOST_LEVELS)
        )

    def first(self, method: Method, ensemble: fd.Ensemble | None) -> Optimizer:
        """Make the optimizer of the coarsest level on which the problem can be set up and solved. Collective.

        If a level fails on all ranks, the run gets one level fewer. An error on only some ranks is raised.
        """
        mesh = mesh_of(self.finest.model)
        cause = ""
        wanted = self._count(method)
        for levels in range(wanted, 1, -1):
            try:
                optimizer = self._coarse(Level(1, levels))
                break
            except Exception as error:  # the user's function may do anything at a size that it was not meant for
                if not all_failed(world_of(mesh, ensemble)):
                    raise
                cause = f"with cells {2 ** (levels - 1)} times as large, {error}"
        else:
            optimizer = self.optimizer(self.finest, Level())
        if cause and self.wanted:
            warn(mesh.comm, f"the run has {optimizer.level.count} of the {wanted} levels that were asked for: {cause}")
        return optimizer

    def _coarse(self, level: Level) -> Optimizer:
        """Make a coarse level's optimizer and solve its start. Raises if its mesh is too fine or too coarse."""
        problem = self.problem(level)
        cells = scales(mesh_of(problem.model)).cells
        if cells > scales(mesh_of(self.finest.model)).cells / level.coarseness:
            raise InputError(f"the mesh still has {cells} cells")
        if cells < SMALLEST:
            raise InputError(f"the mesh has only {cells} cells")
        optimizer = self.optimizer(problem, level)
        optimizer.try_start()
        return optimizer

    def after(self, coarser: Optimizer) -> Optimizer:
        """Make the optimizer of the next level, which continues from the best design of `coarser`."""
        level = Level(coarser.level.number + 1, coarser.level.count, len(coarser.history))
        optimizer = self.optimizer(self.problem(level), level)
        optimizer.follow(coarser)
        return optimizer
