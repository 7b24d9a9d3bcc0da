"""The final analysis of a run's design on a body-fitted mesh.

The level-set stage models the void as a weak ersatz material, which biases its results. So `run.complete` solves the
design once more on a mesh of the material alone, and checks the constraints there. It calls `of_level_set` if the run
ended with a level set. It calls `of_moving_mesh` if the design was finished, which means that a last, moving-mesh stage
optimized the vertex positions of a body-fitted mesh.

A figure is a named result, such as the mass or the peak stress. A limit is a constraint in the model's own units; the
optimizer sees it normalized, as a value C whose bound is 1. A `Shape` is a body-fitted mesh, and a `fitter` sets the
model up on such a mesh and computes its figures.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np

from ..designs.records import Fitting
from ..errors import InputError, SolveError
from ..formulation.model import Model
from ..meshes.fitting.fitted import VOLUME_ERROR
from ..meshes.fitting.shapes import Shape
from ..optimizers.loop import Optimizer
from ..optimizers.method import FEASIBLE, Json, excesses
from ..optimizers.moving.analysis import MeshAnalysis
from ..optimizers.moving.meshes import FittedMeshes
from ..optimizers.moving.stage import MovingMeshStage
from ..optimizers.stage import Stage
from ..physics.fitting import Evaluated
from ..physics.model_kinds import limit_in_words
from ..physics.reported import Figures
from ..physics.structure.places import vector_text

# By dimension, the relative cell size of the mesh on which a stress is checked: four and three times as many cells.
REFINEMENT = {2: 0.5, 3: 0.7}
STRESS_WARNING_RATIO = 1.15  # a stress on that mesh gets a warning if it exceeds its limit by more than this factor


class LimitFigure(TypedDict):
    """One constraint in summary.json: its description, the value of its quantity, and whether it is met."""

    limit: str
    value: float
    holds: bool


def _limit_figures(model: Model, values: Sequence[float], holds: np.ndarray) -> list[LimitFigure]:
    return [
        LimitFigure(limit=limit_in_words(model, k).removeprefix("the limit "), value=float(value), holds=bool(holds[k]))
        for k, value in enumerate(values)
    ]


def limits_of(stage: Stage) -> list[LimitFigure]:
    """The constraints at a stage's best design, as the stage itself evaluated them."""
    best = stage.best or stage.history[-1]
    return _limit_figures(stage.problem.model, best.values, stage.excesses(best) <= FEASIBLE)


@dataclass
class Analysis:
    """The results of the analysis on a body-fitted mesh.

    `summary` is what summary.json has under `fitted`, and `names` are the figures in it. `faults` describe the violated
    limits. Unless the design was finished, `estimates` has the same figures as the level set gave them. `fitting` holds
    the mesh and the solution, and is None if the analysis failed.
    """

    summary: Json
    names: Sequence[str] = ()
    estimates: dict[str, float] = field(default_factory=dict)
    faults: Sequence[str] = ()
    fitting: Fitting | None = None

    @property
    def warnings(self) -> list[str]:
        return self.summary["warnings"] if self.fitting else [f"there are no fitted figures: {self.summary['error']}"]

    def lines(self) -> list[str]:
        """The table of figures that the run prints, beside their estimates, followed by the warnings."""
        warnings = [f"warning: {text}" for text in self.warnings]
        if not self.fitting:
            return warnings
        width = max(11, *(len(name) + 2 for name in self.names))
        columns = f"{'optimizer':>12}{'fitted':>13}" if self.estimates else f"{'finished':>13}"
        lines = [f"{'':{width}}{columns}   (on {self.summary['cells']} cells, without void)"]
        for name in self.names:
            value = self.summary[name]
            estimate = self.estimates.get(name)
            figures = f"{'none':>13}" if value is None else f"{value:13.6g}"
            if estimate is not None and value is not None:
                # Adding 0.0 turns a rounded −0.0 into +0.0.
                change = f"{round(value / estimate - 1, 3) + 0.0:+10.1%}" if estimate else ""
                figures = f"{estimate:12.6g}{figures}{change}"
            elif self.estimates:
                figures = f"{'':12}{figures}"
            lines.append(f"{name:{width}}{figures}{self._stress_location(name)}")
            if remark := self.summary.get("remarks", {}).get(name):
                lines[-1] += f"  {remark}"
        if finer := self.summary.get("finer"):
            place = vector_text(np.array(finer["stress_at"]))
            lines.append(f"on a finer mesh of {finer['cells']} cells, the stress is {finer['stress']:.6g} at {place}")
        return lines + warnings

    def _stress_location(self, name: str) -> str:
        """The text "  at (x, y)" for a figure that is the peak stress of a load case, and "" for any other."""
        cases = self.summary.get("cases", {}).values() if name.startswith("stress") else ()
        places = (case["stress_at"] for case in cases if case["stress"] == self.summary[name])
        return next((f"  at {vector_text(np.array(place))}" for place in places), "")


def _without_infinity(figures: Mapping[str, object]) -> Json:
    """Replace infinity, which JSON lacks, by None. A buckling factor that does not exist is infinite."""
    return {name: None if value == math.inf else value for name, value in figures.items()}


def _summary(figures: Figures, shape: Shape, warnings: list[str]) -> Json:
    """The entry `fitted` of summary.json, still without its limits."""
    summary = _without_infinity(figures.values)
    displacements = [value for name, value in figures.values.items() if name.startswith("displacement")]
    if len(displacements) == 1:
        summary["displacement"] = displacements[0]
    if figures.solution:
        summary["cases"] = {name: _without_infinity(case) for name, case in figures.cases.items()}
    if figures.remarks:
        summary["remarks"] = figures.remarks
    return summary | {"cells": len(shape.mesh.cells), "warnings": warnings + figures.warnings}


def of_level_set(optimizer: Optimizer, phi: np.ndarray) -> Analysis:
    """Mesh and analyse the design that `optimizer` holds, whose level set has the vertex values `phi`. Collective.

    A failure is returned as an `Analysis` with an error, so that the run loses only these figures.
    """
    try:
        return _of_level_set(optimizer, phi)
    except Exception as error:
        on_all_ranks = isinstance(error, InputError | SolveError)
        if not on_all_ranks and optimizer.groups.world.size > 1:  # the other ranks may know nothing of it
            raise
        faults = [str(error)] if isinstance(error, SolveError) else []
        return Analysis({"error": str(error) if on_all_ranks else f"{type(error).__name__}: {error}"}, faults=faults)


def _of_level_set(optimizer: Optimizer, phi: np.ndarray) -> Analysis:
    """Fit a mesh to the level set, solve on it, and compare the constraints with their bounds."""
    best = optimizer.best
    model = optimizer.problem.model
    assert best
    meshes = FittedMeshes(optimizer.problem, optimizer.formulation, optimizer.groups.ensemble)
    shape, mesh_warnings = meshes.fit_unchanged(phi)
    analysis = meshes.analysis(shape)
    constraints = analysis.exact_values(shape.points)[1:]
    evaluated = analysis.evaluated()
    figures = meshes.fitter.final_figures(evaluated)
    estimates = meshes.fitter.figures(Evaluated(model, optimizer.phi, optimizer.states, [best.cost, *best.values]))
    senses = analysis.formulation.senses  # 1 for C ≤ 1, −1 for C ≥ 1, and 0 for C = 1
    # An equality gets the wider tolerance: one on the volume cannot hold better than the meshing preserves the volume.
    holds = excesses(constraints, senses) <= np.where(senses, FEASIBLE, VOLUME_ERROR)
    faults = [
        meshes.fitter.broken_limit(k, senses[k], constraints[k], evaluated.values[k + 1])
        for k in np.flatnonzero(~holds).tolist()
    ]
    summary = _summary(figures, shape, mesh_warnings + [f"on the fitted mesh, {fault}" for fault in faults])
    summary["limits"] = _limit_figures(model, evaluated.values[1:], holds)
    fitting = Fitting(phi.copy(), shape.material.mesh, figures.solution)
    return Analysis(summary, list(figures.values), estimates.values, faults, fitting)


def of_moving_mesh(stage: MovingMeshStage, phi: np.ndarray) -> Analysis:
    """Analyse the best design of a moving-mesh stage, whose level set has the vertex values `phi`. Collective.

    A stress is also checked on a finer mesh, which the optimizer has not seen.
    """
    assert stage.best
    shape = stage.best_shape
    faults = stage.faults(stage.best)
    with stage.at_best() as analysis:
        figures = stage.meshes.fitter.final_figures(analysis.evaluated())
        has_stress = bool(analysis.fields)  # the pointwise fields whose peaks are in the cost or the constraints
    summary = _summary(figures, shape, faults + stage.warnings())
    summary["limits"] = limits_of(stage)
    if has_stress and figures.cases:
        try:
            finer = stage.meshes.finer(shape, REFINEMENT[shape.mesh.dim])
            _add_finer_stress(summary, stage, finer, stage.meshes.analysis(finer))
        except SolveError as error:
            summary["warnings"].append(f"the stress could not be checked on a finer mesh: {error}")
    fitting = Fitting(phi.copy(), shape.material.mesh, figures.solution, shape)
    return Analysis(summary, list(figures.values), {}, faults, fitting)


def _add_finer_stress(summary: Json, stage: MovingMeshStage, finer: Shape, analysis: MeshAnalysis) -> None:
    """Solve on the `finer` mesh, and add its peak stress over all load cases to `summary`.

    A warning is added for each stress field whose peak exceeds `STRESS_WARNING_RATIO` times its bound, or, if it has no
    bound, that many times the peak on the design's own mesh.
    """
    analysis.exact_values(finer.points)
    cases = stage.meshes.fitter.figures(analysis.evaluated()).cases.values()
    worst = max(cases, key=lambda case: case["stress"])
    summary["finer"] = {"stress": worst["stress"], "stress_at": worst["stress_at"], "cells": len(finer.mesh.cells)}
    for sampled in analysis.fields:
        peak, place = sampled.peak()
        limit = sampled.bound or summary["stress"]
        if peak > STRESS_WARNING_RATIO * limit:
            compared = "its limit" if sampled.bound else "that of the design's own mesh"
            summary["warnings"].append(
                f"on a finer mesh the stress is {peak:.6g} at {vector_text(place)}, {peak / limit:.2f} times {compared}"
            )
