"""The public `check_moving_mesh`: the cross-check of the gradient that the moving-mesh stage uses.

Here the mesh covers the material alone, and its boundary moves. A gradient is the derivative of a functional by the
vertex positions, an array (vertices, dim) that every rank holds whole. It is compared with UFL's coordinate derivative,
with pyadjoint and with central differences, and `diagnosis` explains a failure.
"""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..derivatives.analysis import Analysis
from ..derivatives.moving import within_tensors
from ..derivatives.symbolic.names import Variables, recording
from ..geometry.arrays import regular_volume, signed_volumes
from ..geometry.boundaries import describe
from ..geometry.simplices import summed
from ..meshes.fitting.labelled import WALL
from ..meshes.fitting.shapes import Shape
from ..optimizers.moving.analysis import MeshAnalysis
from ..optimizers.moving.meshes import FittedMeshes
from ..optimizers.problem import Problem
from .comparison import tensors_to_check
from .diagnosis import Diagnosis
from .directions import INTERIOR, OfVertices
from .places import Place
from .report import DIFFERENCE_TOLERANCE, FAILED, LEAST_RATE, NOT_CHECKED, NOTE, OK, VECTOR_TOLERANCE, Check, Report
from .second_order import SecondOrderComparison
from .taped import Taped, Untapable

MOVING = "moving boundary"


@no_annotations
def check_moving_mesh(problem: Problem, ensemble: fd.Ensemble | None = None, seed: int = 1) -> Report:
    """Compare a moving mesh's gradient with UFL's coordinate derivative, with pyadjoint and with finite differences.

    `problem` must have `moving`. Unlike the derivative for a level set, this gradient has the terms on the moving
    boundary. `ensemble` divides the ranks into groups that solve different states, and `seed` chooses the random test
    velocity. The call is collective, and returns a `Report`.
    """
    meshes = FittedMeshes(problem, None, ensemble)
    shape = meshes.own_shape()
    degree = 2 * max(problem.model.space.ufl_element().embedded_superdegree, 2) + 2
    variables: Variables = []
    with recording(variables):
        analysis = meshes.analysis(shape, degree)
    try:
        comparison = _Comparison(analysis, shape, variables, seed)
    finally:
        analysis.move_to(shape.points)
    # The plot needs a level set, and φ = −1 shows the whole mesh as material.
    picture = shape.mesh, np.full(len(shape.points), -1.0), comparison.mismatches
    checks, hints = meshes.world.bcast((comparison.checks, comparison.hints))
    return Report(checks, hints, meshes.world, picture)


class _Comparison:
    """Runs all comparisons on construction, and keeps the `checks`, `hints` and `mismatches` for the report.

    `analysis` gives the gradients as a run does. The references come from a second analysis, with adjoints of its own.
    `shape` is the body-fitted mesh as arrays. `variables` are the local variables of the model's methods, by whose
    names a diagnosis quotes its terms.
    """

    def __init__(self, analysis: MeshAnalysis, shape: Shape, variables: Variables, seed: int) -> None:
        self._analysis = analysis
        self._shape = shape
        self.checks: list[Check] = []
        self.hints: list[str] = []
        self.mismatches: dict[str, np.ndarray] = {}
        part = shape.labelled
        numbers = np.arange(len(shape.points))
        # The check does not move the walls, which are the facets that the design space prescribes, or the labelled
        # corners and edges. `rows[k]` has the simplices of dimension k as rows of vertices, and −2 means the facets.
        fixed_simplices = [part.of(WALL, -2), *part.rows[:-2]]
        fixed = np.isin(numbers, np.concatenate([rows.ravel() for rows in fixed_simplices]))
        on_boundary = np.isin(numbers, part.boundary_facets())
        self._vertices = {MOVING: on_boundary & ~fixed, INTERIOR: ~on_boundary & ~fixed}
        self._movable = ~fixed
        self._noise = np.random.default_rng(seed).uniform(-1, 1, shape.points.shape)
        self._values = analysis.exact_values(shape.points)
        gradients = analysis.gradients()
        self._solved = Analysis(analysis.formulation, analysis.groups, variables, moving=True)
        self._solved.solve()
        references = [self._by_ufl(index) for index in range(len(gradients))]
        names = analysis.formulation.names
        for index, name in enumerate(names):
            self._compare_with_ufl(index, name, gradients[index], references[index])
        with Taped(self._solved).recorded() as taped:
            for index, name in enumerate(names):
                self._compare_with_pyadjoint(index, name, gradients[index], taped)
        for index, name in enumerate(names):
            if sentence := self._solved.lagrangians[index].repeated_eigenvalue():
                self.checks.append(Check(name, "finite differences", "all", None, NOT_CHECKED))
                self.hints.append(f"{name}: cannot be checked by finite differences. {sentence}")
            else:
                self._compare_with_differences(index, name, gradients[index], references[index])
        self.checks.sort(key=lambda check: names.index(check.functional))

    def _gathered(self, local: np.ndarray) -> np.ndarray:
        """Gather an array over this rank's vertices into one over all vertices, on every rank."""
        return self._analysis.groups.across.bcast(self._analysis.gathered(local))

    def _by_ufl(self, index: int) -> np.ndarray:
        """The gradient of a functional by UFL, including the terms from nodal data that depend on position."""
        at_nodes = [vector.dat.data_ro for vector in self._analysis.derivatives.by_nodal_data(index)]
        return self._gathered(sum(at_nodes, self._solved.derivative_of(self._solved.lagrangians[index].form)))

    def _add(self, name: str, method: str, directions: str, value: float, good: bool) -> None:
        self.checks.append(Check(name, method, directions, value, OK if good else FAILED))

    def _compare(self, name: str, method: str, gradient: np.ndarray, reference: np.ndarray) -> bool:
        """Add checks for the moving boundary and for the interior, and return whether both passed."""
        size = np.linalg.norm(reference[self._movable]) or 1
        errors = [float(np.linalg.norm((gradient - reference)[chosen]) / size) for chosen in self._vertices.values()]
        for directions, error in zip(self._vertices, errors, strict=True):
            self._add(name, method, directions, error, error < VECTOR_TOLERANCE)
        return all(error < VECTOR_TOLERANCE for error in errors)

    def _compare_with_ufl(self, index: int, name: str, gradient: np.ndarray, reference: np.ndarray) -> None:
        """Compare with UFL's gradient, diagnose a difference, and check S2 if there is one."""
        differences = np.linalg.norm(gradient - reference, axis=1) * self._movable
        self.mismatches[name] = differences / (np.abs(reference[self._movable]).max() or 1)
        if not self._compare(name, "UFL", gradient, reference):
            tolerance = VECTOR_TOLERANCE * (float(np.linalg.norm(reference[self._movable])) or 1)
            self.hints += [f"{name}: {fault}" for fault in self._faults(index, tolerance)]
        tensors = tensors_to_check(self._solved, index)
        if tensors and tensors.S2 is not None:
            second_order = SecondOrderComparison(self._solved, index, tensors)
            self.checks.append(second_order.check)
            self.hints += second_order.hints()
        if not tensors and not self._solved.boundary_tensors[index]:
            self.hints.append(f"{name}: the model gives no tensors, so the automatic derivative was checked.")

    def _faults(self, index: int, tolerance: float) -> Iterator[str]:
        """Yield the diagnosis of wrong tensors: first those in the cells, then those on each part of the boundary."""
        solved = self._solved
        lagrangian = solved.lagrangians[index]
        velocities = OfVertices(self._analysis.own(self._movable), solved.mesh.comm)
        if tensors := tensors_to_check(solved, index):
            reference = solved.derivative_of(within_tensors(lagrangian, tensors))
            diagnosis = Diagnosis(solved, velocities, index, tensors, Place.cells_alone(), reference, tolerance)
            if not diagnosis.is_right:
                yield f"in `derivative`, which is to hold the integrals over the cells alone, {diagnosis.hint()}"
        for tag, on_part in solved.boundary_tensors[index].items():
            place = Place.on_boundary(tag)
            reference = solved.derivative_of(place.own_terms(lagrangian.without_point_values))
            diagnosis = Diagnosis(solved, velocities, index, on_part, place, reference, tolerance)
            if not diagnosis.is_right:
                yield f"in `boundary_derivative`, on boundary {describe(solved.mesh, tag)}, {diagnosis.hint()}"

    def _compare_with_pyadjoint(self, index: int, name: str, gradient: np.ndarray, taped: Taped) -> None:
        if self._solved.lagrangians[index].repeated_eigenvalue():
            return
        try:
            self._compare(name, "pyadjoint", gradient, self._gathered(taped.gradient(index)))
        except Untapable as reason:
            self.checks.append(Check(name, "pyadjoint", "all", None, NOTE))
            self.hints.append(f"{name}: not compared with pyadjoint, which {reason}.")

    def _direction(self, gradient: np.ndarray) -> np.ndarray:
        """A random velocity about one cell long, biased towards the gradient so that the derivative is not small."""
        part = self._shape.labelled
        # Each cell's size is the edge length of a regular simplex of its volume.
        sizes = (signed_volumes(part.points, part.cells) / regular_volume(part.dim)) ** (1 / part.dim)
        at_vertices = summed(part.cells, sizes[:, None], len(part.points)) / np.bincount(part.cells.ravel())
        movable = self._movable[:, None]
        bias = np.tanh(10 * gradient / (np.abs(gradient * movable).max() or 1))
        return movable * at_vertices[:, None] * (bias + self._noise / 2)

    def _compare_with_differences(self, index: int, name: str, gradient: np.ndarray, reference: np.ndarray) -> None:
        """Compare one directional derivative with central differences, and run a Taylor test along it."""
        direction = self._direction(reference)
        predicted = float((gradient * direction).sum())
        start = self._values[index]

        def value(step: float) -> float:
            return float(self._analysis.values(self._shape.points + step * direction)[index])

        error = np.inf
        for step in (1e-4, 1e-5, 1e-6):  # a long step may pass from one peak to another
            measured = (value(step) - value(-step)) / (2 * step)
            error = min(error, abs(predicted - measured) / (max(abs(measured), 1e-4 * abs(start)) or 1))
            if error < DIFFERENCE_TOLERANCE / 100:
                break
        self._add(name, "finite differences", "all", error, error < DIFFERENCE_TOLERANCE)
        # The Taylor remainder of a right gradient falls by a factor of 4 when the step is halved, which is the rate 2.
        remainders = [abs(value(multiple * step) - start - multiple * step * predicted) for multiple in (20, 10)]
        if min(remainders) > 1e-11 * abs(start):  # or else the functional is linear, up to rounding
            rate = float(np.log2(remainders[0] / remainders[1]))
            if rate > LEAST_RATE or error >= DIFFERENCE_TOLERANCE:
                self._add(name, "Taylor test", "all", rate, rate > LEAST_RATE)
