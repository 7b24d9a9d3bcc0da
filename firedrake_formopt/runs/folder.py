"""Writing the run folder while a run goes on.

    checkpoint.h5             all that is needed to resume
    history.csv               a row for each iteration
    design.pvd, design/       the ParaView series, with a frame every few iterations
    summary.json              the outcome, the settings and the versions
    design.png, history.png   pictures of the best design and of the convergence
    report.html               the task and the result in one page

A run is a sequence of stages: a level-set stage (an `Optimizer`) on each mesh level from coarse to fine, and perhaps a
`MovingMeshStage`, which moves the vertices of a body-fitted mesh. A `Record` is one iteration's cost and constraints,
and a `Fitting` is the body-fitted mesh of the result, with the solution on it.

`run.complete` calls the methods of `RunFolder`: `add` for each iteration, `follow` when a new stage begins, `finish`
when the last has stopped, and `conclude` after the analysis on a body-fitted mesh. The data come from a `views.View` of
the current stage.
"""

import csv
import json
import platform
import shlex
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

import firedrake as fd

from ..designs.atomic import replacing
from ..designs.records import Fitting
from ..errors import SolveError
from ..formulation.formulation import mesh_of
from ..geometry.arrays import MeshArrays
from ..geometry.domain import source_of
from ..optimizers.loop import Optimizer
from ..optimizers.method import Json
from ..optimizers.moving.stage import MovingMeshStage
from ..optimizers.stage import Record, Stage
from ..optimizers.stages import Stages
from ..parallel.collective import on_root
from ..parallel.notices import warn
from ..physics.model_kinds import core_of
from ..version import __version__
from . import checkpoint, ownership, series
from .fitted import Analysis, limits_of
from .views import BestDesign, LevelSetView, MovingMeshView, View

if TYPE_CHECKING:
    from ..designs.pictures import Figure
    from .report import Contents

CHECKPOINT_SECONDS = 5.0  # the least time between two checkpoints
WORK_PER_CHECKPOINT = 20  # the run computes at least this many times as long as its last checkpoint took


@dataclass(frozen=True)
class _EarlierResults:
    """The results on a body-fitted mesh with which a run had ended before it was resumed."""

    best_iteration: int
    fitting: Fitting
    summary: Json

    @classmethod
    def of(cls, folder: Path) -> "_EarlierResults | None":
        """Read the results from a run folder, or return None if its checkpoint has none."""
        saved = checkpoint.read(folder / checkpoint.NAME)
        fitting = saved.design()._fitting if saved.fitting else None  # noqa: SLF001
        if not fitting:
            return None
        path = folder / ownership.SUMMARY
        summary = json.loads(path.read_bytes()) if ownership.is_ours(path) else {}
        best_iteration = saved.moving.best_iteration if saved.moving else saved.record["state"]["best"]
        return cls(best_iteration, fitting, summary)

    def kept_summary(self, iterations: int) -> Json:
        """What still holds of the old summary: the body-fitted results, and the outcome if the run did not go on."""
        keys = ("fitted", "stopped", "converged") if self.summary.get("iterations") == iterations else ("fitted",)
        return {key: self.summary[key] for key in keys if key in self.summary}


class RunFolder:
    """Writes the files of one run. The public methods are collective, and rank 0 writes.

    Nothing in the folder changes until there is a design to write. `save_every` and `checkpoint_every` count the
    iterations between ParaView frames and between checkpoints. By default a checkpoint is due every five seconds, or so
    rarely that checkpoints take 5 % of the time. `command` is the command line that the report shows.
    """

    def __init__(
        self,
        path: Path,
        stages: Stages,
        save_every: int | None,
        checkpoint_every: int | None,
        command: Sequence[str],
    ) -> None:
        stage = stages.current
        assert stage
        self.path = path
        self._command = command
        self._contents: Contents | None = None
        self._checkpoint_every = checkpoint_every
        self._save_every = save_every or (5 if stage.phi.scales.dim == 2 else 10)
        self._world = stage.groups.world
        self._stages = stages
        self._stage = stage
        self._view = self._view_of(stage)
        self._resumed_after = len(stage.history) - 1  # the checkpoint's last iteration, or −1 for a new run
        self._next_checkpoint_time = 0.0
        self._checkpoint_seconds = 0.0
        self._cleared = False
        self._columns: list[str] = []
        self._summary_data: Json = {}
        self._marks: Json = {}  # the supports, loads and outlines that the pictures show
        self._earlier = on_root(self._world, lambda: _EarlierResults.of(path)) if stage.history else None

    @property
    def space(self) -> MeshArrays:
        """The design space, on rank 0: the mesh of the last level-set stage, or else the problem's mesh."""
        return self._view.space

    @property
    def earlier_fitting(self) -> Fitting | None:
        """The body-fitted mesh and solution with which a resumed run had ended, while its best design is the same."""
        earlier = self._earlier
        best = self._stage.best
        return earlier.fitting if earlier and best and best.iteration == earlier.best_iteration else None

    def _view_of(self, stage: Stage) -> View:
        if isinstance(stage, MovingMeshStage):
            return MovingMeshView(stage, self._stages.level_set)
        assert isinstance(stage, Optimizer)
        return LevelSetView(stage)

    def _on_root(self, task: Callable[[], object]) -> None:
        """Run a task that writes files on rank 0. If it cannot write, all ranks raise SolveError."""
        try:
            on_root(self._world, task)
        except OSError as error:
            cause = error.strerror or error
            raise SolveError(f"cannot write to {self.path}: {cause}. The last checkpoint is untouched.") from None

    def _clear(self) -> None:
        """Remove, once, what is out of date: an earlier run, or what this one wrote after its checkpoint."""
        if not self._cleared:
            ownership.require_no_foreign_files(self.path)
            ownership.remove_results(self.path, source_of(mesh_of(self._stages.problem.model)))
            series.drop_after(self.path, self._resumed_after)
            self._cleared = True

    def follow(self, stage: Stage) -> None:
        """Switch to a new stage, from which the next records come."""
        if isinstance(stage, Optimizer):
            # The last checkpoint was timed on a coarser mesh, so its duration is scaled by the ratio of cell counts.
            growth = stage.phi.scales.cells / self._view.cells
            self._next_checkpoint_time = time.monotonic() + WORK_PER_CHECKPOINT * growth * self._checkpoint_seconds
        self._stage = stage
        self._view = self._view_of(stage)

    def add(self, record: Record) -> None:
        """Write one iteration: its row of history.csv, and a checkpoint and a ParaView frame if they are due."""
        every = self._checkpoint_every
        is_due = record.iteration % every == 0 if every else time.monotonic() >= self._next_checkpoint_time
        if self._world.bcast(is_due):  # the ranks' clocks differ
            self._write_checkpoint()
        self._on_root(lambda: self._write_history([record]))
        if record.iteration % self._save_every == 0:
            self._write_frame()

    def _write_history(self, new: Sequence[Record]) -> None:
        """Append the `new` records to history.csv.

        The whole file is written at first, and again if a record has a new column, as when a run of an earlier release
        is resumed.
        """
        self._clear()
        history = self._stage.history
        path = self.path / ownership.HISTORY
        if self._columns and all(record.row().keys() <= set(self._columns) for record in new) and path.exists():
            _write_rows(path, self._columns, new, header=False)
            return
        self._columns = list(dict.fromkeys(name for record in history for name in record.row()))
        with replacing(path) as scratch:
            _write_rows(scratch, self._columns, history, header=True)

    def _write_frame(self) -> None:
        frame = self._view.frame()
        self._on_root(lambda: series.write(self.path, len(self._stage.history) - 1, frame.mesh, frame.values))

    def _write_checkpoint(self) -> None:
        """Replace the checkpoint atomically, and schedule the next by how long this one took."""
        start = time.monotonic()
        saved = replace(self._view.save(), fitting=self.earlier_fitting)

        def write() -> None:
            ownership.remove_scratch(self.path)
            with replacing(self.path / checkpoint.NAME) as scratch:
                scratch.write_bytes(checkpoint.encode(saved).getbuffer())
                self._clear()  # only now is it sure that the disk has room for the new run

        self._on_root(write)
        self._checkpoint_seconds = time.monotonic() - start
        self._next_checkpoint_time = time.monotonic() + max(
            CHECKPOINT_SECONDS, WORK_PER_CHECKPOINT * self._checkpoint_seconds
        )

    def finish(self, stopped: str) -> None:
        """Checkpoint the last design, and write the summary, the pictures and the report of the best.

        `stopped` says why the run ended.
        """
        self._write_checkpoint()
        self._on_root(lambda: self._write_history([]))
        self._write_frame()
        best = self._view.best_design()
        self._summary_data = self._summary(stopped, best)
        self._marks = best.marks
        fitting = self.earlier_fitting
        if fitting and self._earlier:
            self._summary_data |= self._earlier.kept_summary(self._summary_data["iterations"])
        self._contents = self._contents_of(best)

        def write() -> None:
            from ..designs.pictures import result_figure
            from .chart import history_figure

            self._write_summary()
            design = self._fitted_figure(fitting) or result_figure(
                best.mesh, best.phi, best.marks, best.states, best.boundary
            )
            figures = design, history_figure(self._stage.history)
            for name, figure in zip(ownership.PICTURES, figures, strict=True):
                path = ownership.writable_path(self.path / name)
                with replacing(path) as scratch:
                    figure.savefig(scratch)
                if path.name != name:
                    warn(self._world, f"no run wrote {self.path / name}, so the picture is in {path.name}")
            self._write_report(fitting)

        self._on_root(write)

    def _contents_of(self, best: BestDesign) -> "Contents":
        """Collect what report.html shows beside the summary: the task, the command and the best design."""
        from .report import Contents

        problem = self._stage.problem
        model = problem.model
        core = core_of(model)  # the model of a `Structure`, which describes its own task, or None
        facts = [*core.facts()] if core else [("model", type(model).__name__), ("mesh", f"{self._view.cells} cells")]
        facts += [("rule", str(rule)) for rule in problem.rules]
        if problem.thinnest:
            facts.append(("least thickness", f"{problem.thinnest:g}"))
        launcher = ["mpiexec", "-n", str(self._world.size)] if self._world.size > 1 else []
        return Contents(
            title=self.path.resolve().name,
            command=shlex.join([*launcher, *self._command]),
            files=source_of(mesh_of(model)).files,
            facts=facts,
            symbols=core.symbols() if core else [],
            space=self._view.space,
            best=best,
            limits=limits_of(self._stage),
        )

    def _write_report(self, fitting: Fitting | None) -> None:
        from .report import HtmlReport

        assert self._contents
        pictures = [ownership.writable_path(self.path / name).read_bytes() for name in ownership.PICTURES]
        text = HtmlReport(self._contents, self._summary_data, fitting, pictures).html()
        with replacing(ownership.writable_path(self.path / ownership.REPORT)) as scratch:
            scratch.write_text(text, encoding="utf-8", errors="replace")

    def _write_summary(self) -> None:
        ownership.require_no_foreign_files(self.path, (ownership.SUMMARY,))
        with replacing(self.path / ownership.SUMMARY) as scratch:
            text = checkpoint.as_json(self._summary_data, indent=2, ensure_ascii=False)
            scratch.write_text(text + "\n", encoding="utf-8")

    def _fitted_figure(self, fitting: Fitting | None) -> "Figure | None":
        """The picture of the solution on the body-fitted mesh, or None if there is no such solution."""
        from ..designs.pictures import fitted_figure

        if not (fitting and fitting.solution):
            return None
        return fitted_figure(fitting.solution, self._marks, self._summary_data.get("fitted", {}).get("stress"))

    def conclude(self, analysis: Analysis | None, stopped: str, converged: bool) -> None:
        """Update the folder with the analysis on a body-fitted mesh and with the final outcome.

        This is a separate step after `finish`, so that the folder is complete even if the analysis never ends.
        """
        self._summary_data |= {"stopped": stopped, "converged": converged}
        if analysis:
            self._summary_data["fitted"] = analysis.summary
        fitting = analysis.fitting if analysis else None

        def write() -> None:
            if fitting:
                saved = replace(checkpoint.read(self.path / checkpoint.NAME), fitting=fitting)
                with replacing(self.path / checkpoint.NAME) as scratch:
                    scratch.write_bytes(checkpoint.encode(saved).getbuffer())
            self._write_summary()
            if figure := self._fitted_figure(fitting):
                with replacing(ownership.writable_path(self.path / ownership.PICTURES[0])) as scratch:
                    figure.savefig(scratch)
            self._write_report(fitting or self.earlier_fitting)

        self._on_root(write)

    def _summary(self, stopped: str, design: BestDesign) -> Json:
        """The contents of summary.json, without the results on a body-fitted mesh."""
        stage = self._stage
        last = self._stage.history[-1]
        best = stage.best or last
        packages = {name: metadata.version(name) for name in ("firedrake", "fenics-ufl", "pyadjoint-ad", "numpy")}
        return {
            "format": checkpoint.FORMAT,
            "stopped": stopped,
            "converged": stage.converged,
            "iterations": last.iteration,
            "best_iteration": best.iteration,
            "cost": best.cost,
            "constraints": best.constraints,
            **({"values": best.values} if stage.formulation.limits else {}),
            "volume": design.volume,
            "seconds": last.seconds,
            "seconds_by_phase": stage.seconds_by_phase,
            "model": type(stage.problem.model).__name__,
            "cells": self._view.cells,
            "settings": {
                **self._view.settings,
                "max_iterations": (self._stages.level_set or stage).max_iterations,
                "automatic": stage.automatic,
                "ranks": self._world.size,
                "groups": stage.groups.size,
            },
            "versions": {
                "firedrake_formopt": __version__,
                **packages,
                "python": platform.python_version(),
                "petsc": ".".join(map(str, fd.PETSc.Sys.getVersion())),
            },
        }


def _write_rows(path: Path, columns: list[str], records: Sequence[Record], header: bool) -> None:
    """Append records to a CSV file, with "nan" in the columns that a record lacks."""
    with path.open("a", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns, restval="nan", lineterminator="\n")
        if header:
            writer.writeheader()
        writer.writerows(record.row() for record in records)
