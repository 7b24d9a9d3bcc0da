"""One problem on several meshes. The coarse ones find the design, and the last one only finishes it."""

import warnings
from collections.abc import Callable
from functools import cached_property

import firedrake as fd
from mpi4py import MPI

from ..designs.design import Design
from ..errors import InputError, count, number
from ..formulation.formulation import mesh_of
from ..geometry.domain import scales
from ..parallel.failure import all_failed
from ..parallel.groups import world_of
from ..parallel.notices import warn
from ..sized import called, default_mesh_size
from .loop import Optimizer
from .method import Method
from .problem import Problem
from .saved import Level

# The cells of the coarsest level, unless told. With fewer, it would decide on members too thick for a good design.
# They double with each further level, since a finer mesh is asked for to get a finer design.
FEWEST = {2: 50_000, 3: 30_000}
SMALLEST = 200  # cells, below which a mesh cannot show a design at all


def by_coarseness(function: Callable[..., object], comm: MPI.Comm, mesh_size: float | None) -> Callable[[int], Problem]:
    """For `Levels`, from a function `problem(comm, mesh_size=...)`."""

    def build(coarseness: int) -> Problem:
        size = mesh_size if mesh_size is None else number("mesh_size", mesh_size, above=0)
        if coarseness > 1:
            size = size or default_mesh_size(function)
            if size is None:
                raise InputError("the problem has no mesh size to change")
            size *= coarseness
        problem = called(function, comm, size)
        if not isinstance(problem, Problem):
            raise InputError(f"problem() must return a fo.Problem(model, start), not {type(problem).__name__}")
        return problem

    return build


class Levels:
    """`build(k)` gives the problem with cells k times as large, and `stage` makes a problem's optimizer.

    `wanted` is the number of levels. By default it is 0, and a large problem gets as many as leave the coarsest enough
    cells.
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
        """From now on, each problem that is built passes through this."""
        build = self._build
        self._build = lambda coarseness: changed(build(coarseness))
        vars(self).pop("finest", None)

    def problem(self, level: Level) -> Problem:
        if level.is_last:
            return self.finest
        with warnings.catch_warnings():  # the finest problem has those that concern the result
            warnings.simplefilter("ignore", UserWarning)
            return self._build(level.coarseness)

    def optimizer(self, problem: Problem, level: Level) -> Optimizer:
        optimizer = self._stage(problem)
        optimizer.place_at(level)
        return optimizer

    def _count(self, method: Method) -> int:
        problem = self.finest
        if not method.refines:
            if self.wanted > 1:
                raise InputError(f"the method {method.name} runs on one level only; use the default one")
            return 1
        if self.wanted or isinstance(problem.start, Design):  # a coarse mesh would lose what that design has
            return max(self.wanted, 1)
        size = scales(mesh_of(problem.model))
        return 1 + sum(size.cells >= FEWEST[size.dim] * 2 ** (size.dim * k + k - 1) for k in range(1, 8))

    def first(self, method: Method, ensemble: fd.Ensemble | None) -> Optimizer:
        """That of the coarsest level on which the problem can be set up and solved."""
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
        """That of the next level, which goes on from the best design of `coarser`."""
        level = Level(coarser.level.number + 1, coarser.level.count, len(coarser.history))
        optimizer = self.optimizer(self.problem(level), level)
        optimizer.follow(coarser)
        return optimizer
