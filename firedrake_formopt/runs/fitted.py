"""The end of a run: the figures of its design on a body-fitted mesh, which the void does not flatter."""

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
from ..physics.fitting import Evaluated, Figures, limit_in_words
from ..physics.structure.places import written

FINER = {2: 0.5, 3: 0.7}  # the size of the cells on which a stress is checked: four and three times as many
STRESS_DOUBT = 1.15  # times its limit, from which the stress on the finer mesh gets a warning


class LimitFigure(TypedDict):
    limit: str
    value: float
    holds: bool


def _limit_figures(model: Model, values: Sequence[float], holds: np.ndarray) -> list[LimitFigure]:
    return [
        LimitFigure(limit=limit_in_words(model, k).removeprefix("the limit "), value=float(value), holds=bool(holds[k]))
        for k, value in enumerate(values)
    ]


def limits_of(stage: Stage) -> list[LimitFigure]:
    """Those of its best design."""
    best = stage.best or stage.history[-1]
    return _limit_figures(stage.problem.model, best.values, stage.excesses(best) <= FEASIBLE)


@dataclass
class Analysis:
    """`summary` is what summary.json has under `fitted`. `names` are its figures, and `faults` the limits they miss.

    Unless the design was finished, `estimates` has the same figures as the level set gave them.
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
        warnings = [f"warning: {text}" for text in self.warnings]
        if not self.fitting:
            return warnings
        width = max(11, *(len(name) + 2 for name in self.names))
        columns = f"{'optimizer':>12}{'fitted':>13}" if self.estimates else f"{'finished':>13}"
        lines = [f"{'':{width}}{columns}   (on {self.summary['cells']} cells, without void)"]
        for name in self.names:
            value = self.summary[name]
            before = self.estimates.get(name)
            figures = f"{'none':>13}" if value is None else f"{value:13.6g}"
            if before is not None and value is not None:
                change = f"{round(value / before - 1, 3) + 0.0:+10.1%}" if before else ""
                figures = f"{before:12.6g}{figures}{change}"
            elif self.estimates:
                figures = f"{'':12}{figures}"
            lines.append(f"{name:{width}}{figures}{self._place(name)}")
            if remark := self.summary.get("remarks", {}).get(name):
                lines[-1] += f"  {remark}"
        if finer := self.summary.get("finer"):
            place = written(np.array(finer["stress_at"]))
            lines.append(f"on a finer mesh of {finer['cells']} cells, the stress is {finer['stress']:.6g} at {place}")
        return lines + warnings

    def _place(self, name: str) -> str:
        cases = self.summary.get("cases", {}).values() if name.startswith("stress") else ()
        places = (case["stress_at"] for case in cases if case["stress"] == self.summary[name])
        return next((f"  at {written(np.array(place))}" for place in places), "")


def _finite(figures: Mapping[str, object]) -> Json:
    """JSON has no infinity, so a buckling factor that does not exist is None."""
    return {name: None if value == math.inf else value for name, value in figures.items()}


def _summary(figures: Figures, shape: Shape, warnings: list[str]) -> Json:
    summary = _finite(figures.values)
    displacements = [value for name, value in figures.values.items() if name.startswith("displacement")]
    if len(displacements) == 1:
        summary["displacement"] = displacements[0]
    if figures.solution:
        summary["cases"] = {name: _finite(case) for name, case in figures.cases.items()}
    if figures.remarks:
        summary["remarks"] = figures.remarks
    return summary | {"cells": len(shape.mesh.cells), "warnings": warnings + figures.warnings}


def of_level_set(optimizer: Optimizer, phi: np.ndarray) -> Analysis:
    """Of the design that `optimizer` holds, whose values `phi` are. Whatever goes wrong costs the run only these."""
    try:
        return _of_level_set(optimizer, phi)
    except Exception as error:
        shared = isinstance(error, InputError | SolveError)
        if not shared and optimizer.groups.world.size > 1:  # the other ranks may know nothing of it
            raise
        faults = [str(error)] if isinstance(error, SolveError) else []
        return Analysis({"error": str(error) if shared else f"{type(error).__name__}: {error}"}, faults=faults)


def _of_level_set(optimizer: Optimizer, phi: np.ndarray) -> Analysis:
    best = optimizer.best
    model = optimizer.problem.model
    assert best
    meshes = FittedMeshes(optimizer.problem, optimizer.formulation, optimizer.groups.ensemble)
    shape, doubts = meshes.as_it_is(phi)
    analysis = meshes.analysis(shape)
    constraints = analysis.exact_values(shape.points)[1:]
    evaluated = analysis.evaluated()
    figures = meshes.fitter.final_figures(evaluated)
    estimates = meshes.fitter.figures(Evaluated(model, optimizer.phi, optimizer.states, [best.cost, *best.values]))
    senses = analysis.formulation.senses
    # An equation on the volume cannot hold better than the fitted mesh keeps the volume.
    holds = excesses(constraints, senses) <= np.where(senses, FEASIBLE, VOLUME_ERROR)
    faults = [
        meshes.fitter.broken_limit(k, senses[k], constraints[k], evaluated.values[k + 1])
        for k in np.flatnonzero(~holds).tolist()
    ]
    summary = _summary(figures, shape, doubts + [f"on the fitted mesh, {fault}" for fault in faults])
    summary["limits"] = _limit_figures(model, evaluated.values[1:], holds)
    fitting = Fitting(phi.copy(), shape.material.mesh, figures.solution)
    return Analysis(summary, list(figures.values), estimates.values, faults, fitting)


def of_finished(stage: MovingMeshStage, phi: np.ndarray) -> Analysis:
    """Of the stage's best design, whose level set `phi` is. A stress is checked on a mesh that it has not seen."""
    assert stage.best
    shape = stage.best_shape
    faults = stage.faults(stage.best)
    with stage.at_best() as analysis:
        figures = stage.meshes.fitter.final_figures(analysis.evaluated())
        has_stress = bool(analysis.fields)
    summary = _summary(figures, shape, faults + stage.warnings())
    summary["limits"] = limits_of(stage)
    if has_stress and figures.cases:
        try:
            finer = stage.meshes.finer(shape, FINER[shape.mesh.dim])
            _add_check(summary, stage, finer, stage.meshes.analysis(finer))
        except SolveError as error:
            summary["warnings"].append(f"the stress could not be checked on a finer mesh: {error}")
    fitting = Fitting(phi.copy(), shape.material.mesh, figures.solution, shape)
    return Analysis(summary, list(figures.values), {}, faults, fitting)


def _add_check(summary: Json, stage: MovingMeshStage, finer: Shape, analysis: MeshAnalysis) -> None:
    analysis.exact_values(finer.points)
    cases = stage.meshes.fitter.figures(analysis.evaluated()).cases.values()
    worst = max(cases, key=lambda case: case["stress"])
    summary["finer"] = {"stress": worst["stress"], "stress_at": worst["stress_at"], "cells": len(finer.mesh.cells)}
    for sampled in analysis.fields:
        peak, place = sampled.peak()
        limit = sampled.bound or summary["stress"]
        if peak > STRESS_DOUBT * limit:
            compared = "its limit" if sampled.bound else "that of the design's own mesh"
            summary["warnings"].append(
                f"on a finer mesh the stress is {peak:.6g} at {written(place)}, {peak / limit:.2f} times {compared}"
            )
