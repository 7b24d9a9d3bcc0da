"""The sequence of the stages of a run, and the hand-over from each to the next.

    coarse level sets  →  level set  →  moving mesh

A level-set stage is an `Optimizer` on one fixed mesh, which is called a level. The moving-mesh stage "finishes" the
last level set's design, by shape optimization on a body-fitted mesh. A problem that names a `moving` part of its
boundary has that stage alone. The caller sets `current`, to `first()` or to a resumed stage, and then iterates over
`records()`. A `Record` is the history's row for one design, and a `Shape` is a body-fitted mesh.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import firedrake as fd
from pyadjoint import stop_annotating

from ..errors import InputError, SolveError
from ..geometry.gather import gather_values
from ..meshes.fitting.shapes import Shape
from ..parallel.lifetimes import collect_garbage
from ..physics.model_kinds import core_of
from .levels import Levels
from .loop import Optimizer, choose
from .method import Method
from .moving.meshes import FittedMeshes
from .moving.settings import MovingMesh
from .moving.stage import MovingMeshStage
from .moving.start import moving_alone
from .problem import Problem
from .stage import Budget, Record, Stage


class Stages:
    """Builds the stages of one run, and runs them in turn.

    `build(k)` gives the problem with cells k times as large. Without `fitted`, no moving-mesh stage follows the level
    sets. `level_set` is the last level-set stage so far, and `unfinished` says why its design could not be handed over.
    """

    def __init__(
        self,
        build: Callable[[int], Problem],
        levels: int | None,
        method: Method | MovingMesh | str,
        *,
        max_iterations: int | None = None,
        automatic: bool = False,
        ensemble: fd.Ensemble | None = None,
        fitted: bool = True,
    ) -> None:
        self._method = method
        self._max_iterations = max_iterations
        self._automatic = automatic
        self._ensemble = ensemble
        self.fitted = fitted
        self.levels = Levels(build, levels, self._optimizer)
        self.current: Stage | None = None
        self.level_set: Optimizer | None = None
        self.unfinished: SolveError | None = None

    @property
    def problem(self) -> Problem:
        return self.levels.finest

    @cached_property
    def finish(self) -> bool:
        """Whether the moving-mesh stage follows the level sets.

        Unless the problem says so, it does for the default method on a model that can set itself up on a body-fitted
        mesh, such as a Structure.
        """
        is_wanted = self.problem.finish
        if is_wanted is None:
            is_wanted = core_of(self.problem.model) is not None and choose(self._method, self.problem).keeps_best
        return bool(is_wanted) and self.fitted

    def _optimizer(self, problem: Problem) -> Optimizer:
        optimizer = Optimizer(
            problem,
            self._method,
            max_iterations=self._max_iterations,
            automatic=self._automatic,
            ensemble=self._ensemble,
        )
        optimizer.stepper.is_finished_later = self.finish
        return optimizer

    def first(self) -> Stage:
        """Build the first stage of a new run."""
        if self.problem.moving is None:
            self.level_set = self.levels.first(choose(self._method, self.problem), self._ensemble)
            return self.level_set
        return self.moving_mesh_only()

    def moving_mesh_only(self, shape: Shape | None = None) -> MovingMeshStage:
        """Build the only stage of a problem with `moving`, at its start or at a stored shape."""
        if self.levels.wanted > 1:
            raise InputError("a problem with `moving` has one level, since it meshes its shape anew by itself")
        return moving_alone(self.problem, self._method, self._max_iterations, self._automatic, self._ensemble, shape)

    def finishing(self, level_set: Optimizer, shape: Shape | None = None) -> MovingMeshStage:
        """Build the moving-mesh stage after the last level set, at that one's best design or at a stored shape."""
        # A run that has reached this stage continues in it, even if the problem that resumes it has no `finish`.
        settings = self.problem.finish if isinstance(self.problem.finish, MovingMesh) else MovingMesh()
        level_set.hold_best()
        phi = level_set.phi
        meshes = FittedMeshes(level_set.problem, level_set.formulation, self._ensemble, self._automatic, phi.volume())
        if shape:
            analysis = meshes.analysis(shape)
        else:
            shape, analysis = meshes.first_analysis(phi.comm.bcast(gather_values(phi)))
        budget = level_set.budget
        if not budget.counts_all_stages:
            budget = Budget(settings.max_iterations, first=len(level_set.history))
        stage = MovingMeshStage(meshes, shape, analysis, settings, budget)
        stage.number = level_set.level.count + 1
        stage.continue_history(level_set)
        return stage

    def records(self) -> Iterator[tuple[Stage, Record]]:
        """Run the `current` stage and all later ones, and yield each record with its stage."""
        assert self.current
        while True:
            stage = self.current
            for record in stage:
                yield stage, record
            stage.release()
            collect_garbage(stage.phi.comm)
            if not stage.hands_over:
                return
            assert isinstance(stage, Optimizer)  # the moving mesh is always the last stage
            if not stage.level.is_last:
                self.current = self.level_set = self.levels.after(stage)
                continue
            try:
                with stop_annotating():
                    self.current = self.finishing(stage)
            except SolveError as error:
                self.unfinished = error
                stage.stopped = f"not converged: the design cannot be solved on a fitted mesh: {error}"
                stage.hands_over = False
                return
