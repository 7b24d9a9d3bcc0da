"""The check of the gradient by which the moving-mesh stage steps."""

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..derivatives.lagrangian import shape_derivative
from ..geometry.arrays import regular_volume, signed_volumes
from ..geometry.simplices import summed
from ..meshes.fitting.labelled import WALL
from ..meshes.fitting.shapes import Shape
from ..optimizers.moving.analysis import MeshAnalysis
from ..optimizers.moving.meshes import FittedMeshes
from ..optimizers.problem import Problem
from .check import DIFFERENCE_TOLERANCE, LEAST_RATE, VECTOR_TOLERANCE
from .report import FAILED, NOT_CHECKED, OK, Check, Report

MOVING = "moving boundary"
INTERIOR = "interior"


@no_annotations
def check_moving_mesh(problem: Problem, ensemble: fd.Ensemble | None = None, seed: int = 1) -> Report:
    """For a problem with `moving`: compare the gradient with UFL's coordinate derivative and with finite differences.

    Unlike that of a level set, it has the terms on the moving boundary.
    """
    meshes = FittedMeshes(problem, None, ensemble)
    shape = meshes.own_shape()
    degree = 2 * max(problem.model.space.ufl_element().embedded_superdegree, 2) + 2
    analysis = meshes.analysis(shape, degree)
    try:
        comparison = _Comparison(analysis, shape, seed)
    finally:
        analysis.move_to(shape.points)
    picture = shape.mesh, np.full(len(shape.points), -1.0), comparison.mismatches
    return Report(comparison.checks, comparison.hints, meshes.world, picture)


class _Comparison:
    def __init__(self, analysis: MeshAnalysis, shape: Shape, seed: int) -> None:
        self._analysis = analysis
        self._shape = shape
        self.checks: list[Check] = []
        self.hints: list[str] = []
        self.mismatches: dict[str, np.ndarray] = {}
        part = shape.labelled
        numbers = np.arange(len(shape.points))
        held = np.isin(numbers, np.concatenate([part.of(WALL, -2).ravel(), *(rows.ravel() for rows in part.rows[:-2])]))
        on_boundary = np.isin(numbers, part.skin())
        self._vertices = {MOVING: on_boundary & ~held, INTERIOR: ~on_boundary & ~held}
        self._noise = np.random.default_rng(seed).uniform(-1, 1, shape.points.shape)
        self._values = analysis.exact_values(shape.points)
        gradients = analysis.gradients()
        references = [self._by_ufl(index) for index in range(len(gradients))]
        repeated = [lagrangian.repeated_eigenvalue() for lagrangian in analysis.derivatives.lagrangians]
        for index, name in enumerate(analysis.formulation.names):
            self._compare_with_ufl(index, name, gradients[index], references[index])
            if sentence := repeated[index]:
                self.checks.append(Check(name, "finite differences", "all", None, NOT_CHECKED))
                self.hints.append(f"{name}: cannot be checked by finite differences. {sentence}")
            else:
                self._compare_with_differences(index, name, gradients[index], references[index])

    def _by_ufl(self, index: int) -> np.ndarray:
        derivatives = self._analysis.derivatives
        terms = shape_derivative(derivatives.lagrangians[index].form, [], derivatives.xi)
        vectors = [*map(fd.assemble, terms), *derivatives.adjoints[index].by_dirichlet_data(derivatives.xi)]
        total = np.sum([vector.dat.data_ro for vector in vectors], axis=0)
        return self._analysis.groups.across.bcast(self._analysis.gathered(total))

    def _add(self, name: str, method: str, directions: str, value: float, good: bool) -> None:
        self.checks.append(Check(name, method, directions, value, OK if good else FAILED))

    def _compare_with_ufl(self, index: int, name: str, gradient: np.ndarray, reference: np.ndarray) -> None:
        movable = self._vertices[MOVING] | self._vertices[INTERIOR]
        size = np.linalg.norm(reference[movable]) or 1
        differences = np.linalg.norm(gradient - reference, axis=1) * movable
        self.mismatches[name] = differences / (np.abs(reference[movable]).max() or 1)
        for directions, chosen in self._vertices.items():
            error = float(np.linalg.norm(differences[chosen]) / size)
            self._add(name, "UFL", directions, error, error < VECTOR_TOLERANCE)
        if not self._analysis.derivatives.tensors[index]:
            self.hints.append(f"{name}: the model gives no tensors, so the automatic derivative was checked.")
        elif np.linalg.norm(differences) > VECTOR_TOLERANCE * size:
            self.hints.append(
                f"{name}: S0 or S1 is wrong. They are to hold the integrals over the cells alone, since the terms on "
                "the boundary are added automatically."
            )

    def _direction(self, gradient: np.ndarray) -> np.ndarray:
        """Rough, and about a cell long. It leans towards the gradient, so that the derivative is not small."""
        part = self._shape.labelled
        sizes = (signed_volumes(part.points, part.cells) / regular_volume(part.dim)) ** (1 / part.dim)
        at_vertices = summed(part.cells, sizes[:, None], len(part.points)) / np.bincount(part.cells.ravel())
        movable = (self._vertices[MOVING] | self._vertices[INTERIOR])[:, None]
        lean = np.tanh(10 * gradient / (np.abs(gradient * movable).max() or 1))
        return movable * at_vertices[:, None] * (lean + self._noise / 2)

    def _compare_with_differences(self, index: int, name: str, gradient: np.ndarray, reference: np.ndarray) -> None:
        direction = self._direction(reference)
        slope = float((gradient * direction).sum())
        start = self._values[index]

        def value(step: float) -> float:
            return float(self._analysis.values(self._shape.points + step * direction)[index])

        error = np.inf
        for step in (1e-4, 1e-5, 1e-6):  # a long step may pass from one peak to another
            measured = (value(step) - value(-step)) / (2 * step)
            error = min(error, abs(slope - measured) / (max(abs(measured), 1e-4 * abs(start)) or 1))
            if error < DIFFERENCE_TOLERANCE / 100:
                break
        self._add(name, "finite differences", "all", error, error < DIFFERENCE_TOLERANCE)
        remainders = [abs(value(share * step) - start - share * step * slope) for share in (20, 10)]
        if min(remainders) > 1e-11 * abs(start):  # or else the functional is linear, up to rounding
            rate = float(np.log2(remainders[0] / remainders[1]))
            if rate > LEAST_RATE or error >= DIFFERENCE_TOLERANCE:
                self._add(name, "Taylor test", "all", rate, rate > LEAST_RATE)
