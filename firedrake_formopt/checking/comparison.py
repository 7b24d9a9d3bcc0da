"""Comparing one functional's shape derivative with UFL, finite differences and pyadjoint, for a level set.

The derivative dJ(θ) = ∫ S0·θ + S1:Dθ is assembled for piecewise linear θ, as an array (owned vertices, dim). The
references are:

1. UFL's coordinate derivative of the Lagrangian, as a whole vector;
2. central differences on a displaced mesh, along one direction for each set of velocities;
3. pyadjoint's gradient, as a whole vector, with a Taylor test.

The sets of velocities are those of `Directions`: the ones that vanish on the boundary, and those that slide along it.
A fourth-order problem has a third tensor S2, which multiplies D²θ. Its reference is the "pulled-back Lagrangian", the
Lagrangian transformed to the unmoved mesh and differentiated there. That also replaces the first reference for elements
that UFL cannot differentiate by the coordinates.

The derivative that is checked is the one that a run uses: the tensors' integral, plus the terms that the library
differentiates itself. Those come from point values, from initial states that depend on x, and from the facet integrals
of a fourth-order problem. If UFL disagrees, a `Diagnosis` seeks the wrong term of the tensors.

`check.check_derivative` calls `with_ufl`, `with_differences` and `with_pyadjoint` in this order, and then `hints`.
"""

from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl

from ..derivatives.analysis import Analysis
from ..derivatives.lagrangian import without_coordinate_derivative
from ..derivatives.tensors import is_fourth_order
from ..formulation.tensors import Tensors
from ..geometry.gather import gather_values
from .diagnosis import Diagnosis, reference_derivative
from .directions import INTERIOR, Directions
from .moved import FiniteDifferences
from .places import Place
from .report import DIFFERENCE_TOLERANCE, FAILED, LEAST_RATE, NOT_CHECKED, NOTE, OK, VECTOR_TOLERANCE, Check
from .second_order import PULLED_BACK, QUADRATIC, SecondOrderComparison
from .taped import Taped, Untapable


def tensors_to_check(analysis: Analysis, index: int) -> Tensors | None:
    """The tensors to check for functional `index`, or None if the automatic derivative is to be checked.

    They are the model's, with S2 = 0 if a fourth-order equation has none. For elements without a coordinate derivative
    in UFL, derived tensors stand in for the automatic derivative.
    """
    tensors = analysis.tensors[index]
    form = analysis.lagrangians[index].without_point_values
    if not tensors and without_coordinate_derivative(form):
        return Place().derived_tensors(form, analysis.formulation.fixed_fields)
    if tensors and tensors.S2 is None and is_fourth_order(form):
        return replace(tensors, S2=ufl.zero(*[analysis.formulation.dim] * 3))
    return tensors


class Comparison:
    """The checks of functional `index` (0 is the cost) in a solved `analysis`. All methods are collective.

    Each `with_*` method appends its results to `checks`.
    """

    def __init__(self, analysis: Analysis, directions: Directions, index: int, seed: int) -> None:
        self._analysis = analysis
        self._directions = directions
        self._index = index
        self.name = analysis.formulation.names[index]
        self.checks: list[Check] = []
        self._notes: list[str] = []
        self._second_order: SecondOrderComparison | None = None
        tensors = tensors_to_check(analysis, index)
        self._tensors = tensors
        form = analysis.lagrangians[index].form
        self._unsupported_elements = without_coordinate_derivative(form)
        self._reference_name = PULLED_BACK if self._unsupported_elements else "UFL"
        self._reference_derivative = reference_derivative(analysis, form) + analysis.by_initial_states(index)
        self._outside_tensors = analysis.by_initial_states(index)  # terms that a run adds to the tensors
        if tensors and not self._unsupported_elements:
            self._outside_tensors = analysis.derivative_without_tensors(index, tensors)
        if tensors:
            self._derivative = analysis.assembled(tensors.S0, tensors.S1) + self._outside_tensors
        else:
            self._derivative = analysis.automatic(index)
        self._repeated_eigenvalue = analysis.lagrangians[index].repeated_eigenvalue()
        # The compared entries may all cancel to zero. Those normal to the boundary then still tell the terms' size.
        largest_square = max(directions.dot(v, v) for v in (self._reference_derivative, self._derivative))
        self._least_scale = 1e-4 * largest_square**0.5
        self._samples = {name: directions.sample(self._reference_derivative, name, seed) for name in directions.names}

    def _error(self, vector: np.ndarray, reference: np.ndarray, *names: str) -> float:
        """The relative error of `vector` over the named sets of velocities."""
        difference = self._directions.norm(vector - reference, *names)
        return difference / self._scale_of(reference)

    def _scale_of(self, reference: np.ndarray) -> float:
        """The size against which an error from this reference is measured."""
        return max(self._directions.norm(reference), self._least_scale) or 1

    def _add(self, method: str, name: str, value: float, good: bool) -> None:
        self.checks.append(Check(self.name, method, name, value, OK if good else FAILED))

    def _compare(self, method: str, reference: np.ndarray) -> None:
        """Add a check of the derivative against a reference vector, for each set of velocities."""
        for name in self._directions.names:
            error = self._error(self._derivative, reference, name)
            self._add(method, name, error, error < VECTOR_TOLERANCE)

    def with_ufl(self) -> None:
        """Compare the tensors with UFL's derivative, and S2 with the pulled-back Lagrangian."""
        if self._tensors:
            self._compare(self._reference_name, self._reference_derivative)
        if self._tensors and self._tensors.S2 is not None:
            self._second_order = SecondOrderComparison(self._analysis, self._index, self._tensors)
            self.checks.append(self._second_order.check)
        if self._unsupported_elements:
            self.checks.append(Check(self.name, "UFL and pyadjoint", "all", None, NOTE))
            self._notes.append(
                f"{self.name}: UFL has no coordinate derivative for {self._unsupported_elements} elements, whose "
                "basis changes with a cell's shape. So the tensors were compared with the pulled-back Lagrangian alone."
            )

    def with_differences(self, differences: FiniteDifferences) -> None:
        """Compare directional derivatives with central differences, taking the best of several step lengths."""
        if self._unsupported_elements:
            return
        if self._repeated_eigenvalue:
            self.checks.append(Check(self.name, "finite differences", "all", None, NOT_CHECKED))
            return
        for name, theta in self._samples.items():
            predicted = self._directions.dot(self._derivative, theta)
            error = np.inf
            # A derivative far below this is lost in the rounding of the functional itself.
            least_size = max(
                1e-4 * abs(self._analysis.values[self._index]), self._least_scale * self._analysis.phi.scales.h
            )
            for measured in differences.estimates(self._index, theta):
                step_error = abs(predicted - measured) / (max(abs(measured), least_size) or 1)
                error = self._analysis.groups.world.bcast(min(error, step_error))
                if error < DIFFERENCE_TOLERANCE / 100:
                    break
            good = error < DIFFERENCE_TOLERANCE
            if not good and not self._failed():  # the derivative is UFL's, but the functional may have none here
                # A jump between the one-sided derivatives that is comparable to the error indicates a kink.
                jump = differences.derivative_jump(self._index, theta)
                if self._analysis.groups.world.bcast(jump > 0.1 * abs(predicted - measured)):
                    self.checks.append(Check(self.name, "finite differences", name, error, NOT_CHECKED))
                    continue
            self._add("finite differences", name, error, good)

    def _is_not_differentiable(self) -> bool:
        """Whether the finite differences have met a kink or a repeated eigenvalue."""
        return any(check.status == NOT_CHECKED for check in self.checks)

    def _failed(self) -> set[str]:
        """The names of the references with which S0 and S1 have disagreed so far."""
        return {check.method for check in self.checks if check.status == FAILED and check.directions != QUADRATIC}

    def with_pyadjoint(self, taped: Taped) -> None:
        """Compare with pyadjoint's gradient, and run a Taylor test with up to three step lengths."""
        if self._unsupported_elements or self._is_not_differentiable():  # at a kink, rounding would choose the branches
            return
        try:
            self._compare("pyadjoint", taped.gradient(self._index))
        except Untapable as reason:
            self.checks.append(Check(self.name, "pyadjoint", "all", None, NOTE))
            self._notes.append(f"{self.name}: not compared with pyadjoint, which {reason}.")
            return
        theta = sum(self._samples.values(), 0 * self._samples[INTERIOR])
        predicted = self._directions.dot(self._derivative, theta)
        rates = []
        for length in (1 / 4, 1 / 32, 2):
            rates.append(taped.taylor_rate(self._index, length * theta, length * predicted))
            if rates[-1] > LEAST_RATE:
                break
        rate = max(np.nan_to_num(rates))
        if rate > LEAST_RATE or self._failed():
            self._add("Taylor test", "all", rate, rate > LEAST_RATE)
        else:
            self.checks.append(Check(self.name, "Taylor test", "all", rate, NOTE))

    def hints(self) -> list[str]:
        """The sentences of the report that explain this functional's failed and skipped checks."""
        of_S2 = self._second_order.hints() if self._second_order else []
        return [*self._verdict(), *of_S2, *self._notes]

    def _verdict(self) -> list[str]:
        """At most one hint on the outcome as a whole. If UFL disagrees with the tensors, it is their diagnosis."""
        failed = self._failed()
        if self._tensors and self._reference_name in failed:
            tolerance = VECTOR_TOLERANCE * self._scale_of(self._reference_derivative)
            # The tensors account for the whole Lagrangian, or with S2 for its cell integrals only.
            place = Place() if self._tensors.S2 is None else Place.cells_alone()
            wanted = self._reference_derivative - self._outside_tensors  # what the tensors should integrate to
            diagnosis = Diagnosis(
                self._analysis, self._directions, self._index, self._tensors, place, wanted, tolerance
            )
            return [f"{self.name}: {diagnosis.hint()}"]
        if failed:
            return [
                f"{self.name}: the derivative is UFL's, but not that of {' or '.join(sorted(failed))}. The forms may "
                "depend on the mesh in a way that one of them cannot see, or not be differentiable here."
            ]
        if self._repeated_eigenvalue:
            return [f"{self.name}: cannot be checked by finite differences or pyadjoint. {self._repeated_eigenvalue}"]
        if self._is_not_differentiable():
            return [
                f"{self.name}: cannot be checked by finite differences, since its slopes to either side differ. The "
                "design sits on a jump or kink of a form, such as a condition on the state; try another design."
            ]
        if (self.checks[-1].method, self.checks[-1].status) == ("Taylor test", NOTE):
            return [
                f"{self.name}: the Taylor rate says nothing here, since the gradients agree: the functional is "
                "linear along this direction, or its data have kinks."
            ]
        if self._analysis.tensors[self._index]:
            return []
        return [f"{self.name}: the model gives no tensors, so the automatic derivative was checked."]

    def mismatch(self) -> np.ndarray:
        """The difference from UFL's derivative at each vertex, relative to its largest entry; on rank 0."""
        field = fd.Function(self._analysis.phi.function_space())
        difference = self._directions.project(self._derivative - self._reference_derivative)
        field.dat.data_wo[:] = np.linalg.norm(difference, axis=1)
        scale = max(field.comm.allgather(np.abs(self._directions.project(self._reference_derivative)).max(initial=0)))
        return gather_values(field) / (scale or 1)
