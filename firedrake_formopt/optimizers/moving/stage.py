"""The last stage of a run: the boundary of a body-fitted mesh moves, by the distributed shape derivative.

It is an augmented Lagrangian method in the normal displacements d of the free boundary's vertices:

    L(d) = f + P + ρ/2 Σ_k (c_k + λ_k/ρ)₊².

f is the scaled cost with the penalties of pointwise limits, P the bending energy and the geometric penalties, and c_k
are the other constraints. L is also called the merit. One iteration has these steps:

1. Remove idle material and renew the mesh, if that is due.
2. Minimize L over d by a few quasi-Newton steps, within move limits.
3. Move the mesh, update the multipliers λ, and raise ρ.

Once L has settled, the stage closes in: it keeps its mesh, and ρ rises until the limits hold. Every rank has the whole
shape and takes the same steps, so all of it is collective. See docs/method/moving-mesh.md.

A limit is a constraint, and a pointwise one holds at every sample of a field such as the stress. The utilization is
that field over its bound, and material is idle where it is low. A `Shape` is a labelled body-fitted mesh, and a
`MeshAnalysis` solves the model on it. A `MeshControl` maps d to the mesh's points, and gives P and the move limits.
`Memory` is carried between iterations. A model that cannot be set up on a new mesh moves the user's own, and its shapes
have an `origin`, to which that mesh is put back. Rules are symmetry and manufacturing constraints.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import firedrake as fd
import numpy as np

from ...algebra.assembly import ChangeDetector
from ...errors import SolveError
from ...formulation.formulation import Formulation
from ...levelset.field import LevelSet
from ...meshes.fitting.shapes import Shape
from ...parallel.groups import Groups
from ..controls.boundary import Boundary
from ..controls.mesh import MeshControl
from ..controls.quality import FAIR_QUALITY, volume_length_ratios
from ..controls.rules import rule_errors, rule_warnings
from ..method import FEASIBLE, RULE_SHARE, numbered
from ..sqp.descent import Descent
from ..sqp.quasi_newton import Hessian, Secants
from ..sqp.sparse import SparseModel
from ..stage import GEOMETRIC_TOLERANCES, Budget, Record, Stage
from . import removal
from .analysis import MeshAnalysis
from .memory import Memory
from .meshes import FittedMeshes
from .objective import Lagrangian, MeshObjective, scales_of
from .schedule import PATIENCE, Schedule
from .settings import MovingMesh

EVALUATIONS = {2: 25, 3: 12}  # of L in one iteration, by dimension
# The remembered mean motion falls by at most this factor in an iteration, since a short step after a long one does not
# show that the shape has come to rest.
MOTION_DECAY = 0.6
REMOVAL_ALLOWANCE = 0.05  # by which a removal may raise the merit, before the boundary has adapted to it
TOO_COARSE = 1.6  # an edge is too coarse if it is this many times as long as it should be
# The shares of the boundary that may be too coarse, and of the cells that may be spoilt, without a new mesh.
COARSE_SHARE = 0.03
SPOILT_SHARE = {2: 0.0, 3: 0.001}
SPOILT_SHARE_WHILE_CLOSING = 0.005
# A cell is spoilt if its volume-length ratio is below both SPOILT_OF_FAIR · FAIR_QUALITY, and SPOILT_OF_FIRST times its
# own ratio when the mesh was made.
SPOILT_OF_FAIR = 1.2
SPOILT_OF_FIRST = 0.6
GEOMETRIC_FAULTS = {
    "too_thin": "{:.1%} of the material is in members that are too thin",
    "intrusion": "the boundary is {:.2g} cells beyond where it may be",
    "rule_error": "the rules are missed by {:.1%} of the volume",
    "undrafted": "{:.1%} of the free boundary has too little draft",
}


class MovingMeshStage(Stage):
    """Shape optimization on a moving mesh. Iterating yields a `Record` for each design.

    `shape` is the last design, and `best_shape` that of the record `best`. `number` counts the run's stages.
    """

    def __init__(
        self, meshes: FittedMeshes, shape: Shape, analysis: MeshAnalysis, settings: MovingMesh, budget: Budget
    ) -> None:
        super().__init__(meshes.problem, budget, meshes.automatic)
        self.meshes = meshes
        self.settings = settings
        self.number = 1
        self.shape = shape
        self.best_shape = shape
        self.memory = Memory(shape.points, refused_removals=shape.points[:0])
        self.solves = 0
        self._analysis = analysis
        self._best_analysis: MeshAnalysis | None = None
        self._counted_solves = 0  # how many of the current analysis's solves are already in `solves`
        self._dead_end = False
        self._data = ChangeDetector(analysis.mesh, analysis.formulation.data(), with_mesh=False)
        self._data.changed()
        self._expose(analysis)

    @property
    def formulation(self) -> Formulation:
        return self._analysis.formulation

    @property
    def groups(self) -> Groups:
        return self._analysis.groups

    @property
    def gave_up(self) -> bool:
        return self._dead_end and self.best is not None and self.violation(self.best) > FEASIBLE

    def __iter__(self) -> Iterator[Record]:
        try:
            yield from super().__iter__()
        finally:
            self.restore_mesh_coordinates()

    def restore_mesh_coordinates(self) -> None:
        """Move a user's own mesh back to where it was given."""
        if self.shape.origin is not None:
            self._analysis.move_to(self.shape.origin)

    def _expose(self, analysis: MeshAnalysis) -> None:
        """Point the public `phi` and `states` at those of this analysis."""
        self.phi = analysis.phi
        self.states = analysis.formulation.by_entry(analysis.formulation.U)

    @contextmanager
    def at_last(self) -> Iterator[MeshAnalysis]:
        """Yield the analysis of the last design, solved."""
        try:
            self._analysis.exact_values(self.shape.points)
            yield self._analysis
        finally:
            if self.stopped:
                self.restore_mesh_coordinates()

    @contextmanager
    def at_best(self) -> Iterator[MeshAnalysis]:
        """Yield the solved analysis of the best design. If it can be, the model is set up anew, as by `evaluate`."""
        if self.meshes.can_remesh and not self._best_analysis:
            self._best_analysis = self.meshes.analysis(self.best_shape)
        analysis = self._best_analysis or self._analysis
        try:
            analysis.exact_values(self.best_shape.points)
            yield analysis
        finally:
            self.restore_mesh_coordinates()

    def hold_best(self) -> None:
        with self.at_best() as analysis:
            self._expose(analysis)
            if self.shape.origin is not None:
                self._expose_copy(analysis)

    def _expose_copy(self, analysis: MeshAnalysis) -> None:
        """Copy `phi` and `states` to a mesh of their own, which stays where it is when the user's is put back."""
        mesh = fd.Mesh(analysis.mesh.coordinates.copy(deepcopy=True))
        self.phi = LevelSet.on(mesh, cut_cells=True)
        self.phi.dat.data_wo[:] = analysis.phi.dat.data_ro
        copies = []
        for state in analysis.formulation.U:
            copies.append(fd.Function(state.function_space().reconstruct(mesh=mesh), name=state.name()))
            for target, source in zip(copies[-1].dat, state.dat, strict=True):
                target.data_wo[...] = source.data_ro
        self.states = analysis.formulation.by_entry(copies)

    def continue_history(self, earlier: Stage) -> None:
        super().continue_history(earlier)
        self.solves = int(self.history[-1].details["solves"])

    def restore(self, history: list[Record], best: int, best_shape: Shape, memory: Memory) -> None:
        """Go on after the last record, whose shape this stage was made with."""
        self.history = history
        self.best = history[best]
        self.best_shape = best_shape
        self.memory = memory
        self.solves = int(history[-1].details["solves"])
        self._counted_solves = self._analysis.solves
        self.began = time.perf_counter() - history[-1].seconds
        self._decide_stop()

    def _next_design(self) -> Record:
        """Do one iteration and return its record. The first record is the start, without a step."""
        if self._data.changed() and self.best:  # the user has changed data such as a load, so `best` is outdated
            self.best = None
            self.memory.schedule = Schedule()
            self._analysis.forget()
        if self.best is None:
            control = self._control()
            at_rest = np.zeros(len(control.cell_sizes))
            return self._record(control, at_rest, multipliers=np.zeros(len(self.formulation.senses)), decrease=0.0)
        if self.meshes.can_remesh:
            with self.stopwatch("remeshing"):
                self._renew_mesh()
        control = self._control()
        memory = self.memory
        if memory.scales is None:
            memory.scales = scales_of(self._analysis, control)
        lagrangian = Lagrangian(self._analysis, memory, control.boundary)
        objective = MeshObjective(lagrangian, control, self.stopwatch)
        hessian = Hessian(control.metric(), memory.secants)
        model = SparseModel(objective, lagrangian.multipliers, control.penalty, control.move_limits, hessian)
        descent = Descent(objective, model)
        start = descent.merit
        closing = bool(memory.schedule.closing)
        descent.run(EVALUATIONS[self.shape.mesh.dim], lambda: closing and lagrangian.peaks_hold())
        d = self.groups.world.bcast(control.without_overlaps(model.x))
        values = objective.values(d)
        self.shape = self.shape.moved(control.points(d))
        memory.mean_motion = max(control.mean_motion(d), MOTION_DECAY * control.assumed_motion)
        multipliers = lagrangian.update(values, memory)
        left = self.budget.left(len(self.history) + 1)
        memory.schedule.advance(lagrangian.merit(values) - control.remainder(d), self.settings.tolerance, left)
        return self._record(control, d, multipliers, start - descent.merit)

    def _control(self) -> MeshControl:
        """Solve the current shape, and build the variables and conditions of a step from it."""
        self._analysis.exact_values(self.shape.points)
        with self.stopwatch("velocity"):
            return self.meshes.control(self.shape, self._analysis.utilization(), self.memory)

    def _record(self, control: MeshControl, d: np.ndarray, multipliers: np.ndarray, decrease: float) -> Record:
        """Record the shape that the step d has led to, with L lower by `decrease`, and decide whether to stop."""
        values = self._analysis.exact_values(self.shape.points)
        self._count_solves()
        details = {
            "solves": self.solves,
            **self._limit_columns(self._analysis.system.in_own_units(values)),
            "step": control.mean_motion(d),
            **numbered("lambda", multipliers),
            "stationarity": decrease,
            **({"too_thin": control.too_thin(d)} if self.problem.thinnest else {}),
            "level": max(self.number - 1, 1),
            "stage": self.number,
            "intrusion": control.intrusion(d),
            **rule_errors(control.boundary, self.meshes.envelope, self.shape.points),
        }
        record = self._recorded(values, self.groups.world.bcast(details))
        if self._is_best(record):
            self._keep_as_best()
        self._decide_stop()
        return record

    def _keep_as_best(self) -> None:
        self.best = self.history[-1]
        self.best_shape = self.shape
        self._best_analysis = None

    def _count_solves(self) -> None:
        self.solves += self._analysis.solves - self._counted_solves
        self._counted_solves = self._analysis.solves

    def _decide_stop(self) -> None:
        """Set `stopped` and `converged` if the stage ends with the last design."""
        assert self.best
        schedule = self.memory.schedule
        is_feasible = self.violation(self.history[-1]) <= FEASIBLE
        if is_feasible and schedule.is_steady(self.settings.tolerance) and self._overlaps(self.shape) is None:
            self.converged = not self._is_jammed()
            # If the mesh is jammed, this `reason` replaces the message of convergence at the end of the method.
            reason = "the model has no on_fitted_mesh, and the cells of its own mesh have become too poor"
            self.stopped = "converged: every limit holds on the fitted mesh, and the cost has settled"
            if self.converged:
                self._keep_as_best()  # an earlier design can be lower only by using up the tolerance of a limit
                return
        elif self.budget.left(len(self.history)) < 0:
            reason = f"reached the iteration limit of {self.budget.iterations}"
        elif schedule.closing > PATIENCE and self.violation(self.best) > FEASIBLE:
            reason = "the limits cannot be met from here"
        else:
            return
        self._dead_end = not (self.budget.counts_all_stages and self.budget.left(len(self.history)) < 0)
        self.stopped = "; ".join([f"not converged: {reason}", *self.faults(self.best)])

    def _is_jammed(self) -> bool:
        """Whether the shape has stopped only because a cell would turn over."""
        return not self.meshes.can_remesh and self._spoilt_share() > 0

    def _spoilt_share(self) -> float:
        """Return the share of the cells that hold the steps back, since they have lost much of their quality."""
        part = self.shape.labelled
        quality = volume_length_ratios(part.points, part.cells)
        at_first = volume_length_ratios(self.memory.remeshed_points, part.cells)
        is_spoilt = (quality < SPOILT_OF_FAIR * FAIR_QUALITY[part.dim]) & (quality < SPOILT_OF_FIRST * at_first)
        return float(is_spoilt.mean())

    def faults(self, record: Record) -> list[str]:
        """Return a phrase for each limit that the design misses."""
        senses = self.formulation.senses
        faults = [
            self.meshes.fitter.broken_limit(int(k), senses[k], record.constraints[k], record.values[k])
            for k in np.flatnonzero(self.excesses(record) > FEASIBLE)
        ]
        for name, tolerance in GEOMETRIC_TOLERANCES.items():
            if record.details.get(name, 0) > tolerance:
                faults.append(GEOMETRIC_FAULTS[name].format(record.details[name]))
        return faults

    def warnings(self) -> list[str]:
        """Return sentences on what the best design lacks, though it is feasible."""
        return rule_warnings(Boundary(self.best_shape.labelled, self.meshes.fitter.fixed), self.meshes.envelope)

    def _renew_mesh(self) -> None:
        """Remove overlaps and idle material, remesh, and fill pinholes, each if it is due.

        A remeshing or a solve that fails leaves the mesh as it is.
        """
        self._analysis.exact_values(self.shape.points)
        schedule = self.memory.schedule
        before = self.shape
        self._remove_overlaps()
        # The topology may change in every second iteration, and once more as the stage begins to close in.
        is_due = schedule.closing == 1 or (len(schedule.merits) % 2 == 1 and not schedule.closing)
        if is_due:
            self._remove_idle_material()
        sizes = self.meshes.cell_sizes(self.shape.labelled, self._analysis.utilization())
        if self.groups.world.bcast(self._needs_remeshing(sizes)):
            with suppress(SolveError):
                shape = self.meshes.remeshed(self.shape.labelled, sizes, self._needs_finer_facets())
                self._adopt_mesh(shape, self._solved(shape))
        if is_due or self.shape is not before:  # a cut or a new mesh can leave pinholes too
            self._fill_pinholes()

    def _needs_remeshing(self, sizes: np.ndarray) -> bool:
        """Whether too many cells are spoilt or coarser than the wanted `sizes`, or the schedule asks for a mesh."""
        part = self.shape.labelled
        schedule = self.memory.schedule
        spoilt = self._spoilt_share()
        if schedule.closing:
            # The mesh on which the limits are to hold starts out as fine as the stress asks for, everywhere.
            return schedule.closing == 1 or spoilt > SPOILT_SHARE_WHILE_CLOSING
        boundary = Boundary(part, ())
        coarse = (boundary.spacing > TOO_COARSE * sizes[boundary.vertices]).mean()
        return not schedule.merits or coarse > COARSE_SHARE or spoilt > SPOILT_SHARE[part.dim]

    def _needs_finer_facets(self) -> bool:
        """Whether the stage is closing in, and a design has since used up half of the rules' tolerance."""
        closing = self.memory.schedule.closing
        records = self.history[len(self.history) - closing :]
        return any(record.details.get("rule_error", 0) > RULE_SHARE / 2 for record in records)

    def _solved(self, shape: Shape) -> MeshAnalysis:
        """Set up and solve the model on a new shape. Raises SolveError if that fails, or if it has new overlaps."""
        if self._overlaps(shape) is not None and self._overlaps(self.shape) is None:
            raise SolveError("the new mesh overlaps itself")
        analysis = self.meshes.analysis(shape)
        analysis.exact_values(shape.points)
        return analysis

    def _adopt_mesh(self, shape: Shape, analysis: MeshAnalysis) -> None:
        """Continue on a new mesh. The quasi-Newton pairs belong to the old one, and are dropped."""
        self._count_solves()
        self.shape = shape
        self._analysis = analysis
        self._counted_solves = 0
        self._expose(analysis)
        self.memory = replace(self.memory, remeshed_points=shape.points, secants=Secants(self.memory.secants.scale))

    def _overlaps(self, shape: Shape) -> np.ndarray | None:
        return removal.overlaps(shape.labelled, self.meshes.envelope) if self.meshes.can_remesh else None

    def _remove_overlaps(self) -> None:
        """Cut out the cells that overlap others.

        No step makes any, but the first mesh may have some. It describes no real body, and the remesher mmg crashes.
        """
        removed = self._overlaps(self.shape)
        if removed is not None:
            with suppress(SolveError):
                shape = self.meshes.without(self.shape.labelled, removed, self._analysis.utilization())
                self._adopt_mesh(shape, self._solved(shape))

    def _fill_pinholes(self) -> None:
        """Fill tiny holes, if a stress or a rule counts. The boundary's motion can shrink a hole, but not close it."""
        utilization = self._analysis.utilization()
        if utilization is not None or self.problem.rules:
            with suppress(SolveError):
                shape = self.meshes.without_pinholes(self.shape.labelled, utilization)
                if shape:
                    self._adopt_mesh(shape, self._solved(shape))

    def _remove_idle_material(self) -> None:
        """Try to cut out thin members and idle cores, and keep the result if the merit and the rules allow.

        Several removals are tried at once. After a refusal, half as many are tried the next time. One that is refused
        on its own is not proposed again.
        """
        memory = self.memory
        boundary = Boundary(self.shape.labelled, self.meshes.fitter.fixed)
        proposals = removal.candidates(
            boundary, self.meshes.envelope, self._analysis.utilization(), memory.refused_removals
        )
        tried = proposals[: memory.removals]
        if not tried:
            return
        with suppress(SolveError):
            removed = removal.repeated(tried, boundary, self.meshes.envelope)
            shape = self.meshes.without(self.shape.labelled, removed, self._analysis.utilization())
            if self._rule_error(shape) <= self._rule_error(self.shape) + RULE_SHARE / 2:
                analysis = self._solved(shape)
                rise = self._fresh_merit(analysis, shape) - self._fresh_merit(self._analysis, self.shape)
                if rise < REMOVAL_ALLOWANCE:
                    memory.removals *= 2
                    self._adopt_mesh(shape, analysis)
                    return
        if len(tried) == 1:
            memory.refused_removals = np.concatenate([memory.refused_removals, tried[0].points])
        memory.removals = max(len(tried) // 2, 1)

    def _rule_error(self, shape: Shape) -> float:
        """Return the share of the volume that breaks a rule. An unloaded member may be a support for printing."""
        if not self.problem.rules:
            return 0.0
        errors = rule_errors(Boundary(shape.labelled, self.meshes.fitter.fixed), self.meshes.envelope, shape.points)
        return self.groups.world.bcast(errors["rule_error"])

    def _fresh_merit(self, analysis: MeshAnalysis, shape: Shape) -> float:
        """Return the merit for the initial ρ and without pointwise multipliers, which is comparable between meshes."""
        lagrangian = Lagrangian(analysis, self.memory, None)
        return lagrangian.merit(lagrangian.values(shape.points))
