"""One functional's derivative on a level set's mesh, against UFL, finite differences and pyadjoint."""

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
    """The model's, with S2 = 0 if a fourth-order equation has none. For elements that UFL cannot move, derived ones
    stand in for the automatic derivative."""
    tensors = analysis.tensors[index]
    form = analysis.lagrangians[index].spread
    if not tensors and without_coordinate_derivative(form):
        return Place().derived_tensors(form, analysis.formulation.fixed_fields)
    if tensors and tensors.S2 is None and is_fourth_order(form):
        return replace(tensors, S2=ufl.zero(*[analysis.formulation.dim] * 3))
    return tensors


class Comparison:
    """One functional's derivative against the three references."""

    def __init__(self, analysis: Analysis, directions: Directions, index: int, seed: int) -> None:
        self._analysis = analysis
        self._directions = directions
        self._index = index
        self.name = analysis.formulation.names[index]
        self.checks: list[Check] = []
        self._notes: list[str] = []
        self._second_order: SecondOrderComparison | None = None
        self._tensors = tensors = tensors_to_check(analysis, index)
        form = analysis.lagrangians[index].form
        self._immovable = without_coordinate_derivative(form)
        self._reference = PULLED_BACK if self._immovable else "UFL"
        self._ufl = reference_derivative(analysis, form) + analysis.by_initial_states(index)
        self._beside = analysis.by_initial_states(index)
        if tensors and not self._immovable:
            self._beside = analysis.beside_tensors(index, tensors)
        self._own = analysis.assembled(tensors.S0, tensors.S1) + self._beside if tensors else analysis.automatic(index)
        self._repeated = analysis.lagrangians[index].repeated_eigenvalue()
        # The entries that move the boundary outwards tell the size of the terms, where all that counts cancels.
        self._floor = 1e-4 * max(directions.dot(v, v) for v in (self._ufl, self._own)) ** 0.5
        self._samples = {name: directions.sample(self._ufl, name, seed) for name in directions.names}

    def _error(self, vector: np.ndarray, reference: np.ndarray, *names: str) -> float:
        return self._directions.norm(vector - reference, *names) / (
            max(self._directions.norm(reference), self._floor) or 1
        )

    def _add(self, method: str, name: str, value: float, good: bool) -> None:
        self.checks.append(Check(self.name, method, name, value, OK if good else FAILED))

    def _compare(self, method: str, reference: np.ndarray) -> None:
        for name in self._directions.names:
            self._add(method, name, error := self._error(self._own, reference, name), error < VECTOR_TOLERANCE)

    def with_ufl(self) -> None:
        if self._tensors:
            self._compare(self._reference, self._ufl)
        if self._tensors and self._tensors.S2 is not None:
            self._second_order = SecondOrderComparison(self._analysis, self._index, self._tensors)
            self.checks.append(self._second_order.check)
        if self._immovable:
            self.checks.append(Check(self.name, "UFL and pyadjoint", "all", None, NOTE))
            self._notes.append(
                f"{self.name}: UFL has no coordinate derivative for {self._immovable} elements, whose basis changes "
                "with a cell's shape. So the tensors were compared with the pulled-back Lagrangian alone."
            )

    def with_differences(self, differences: FiniteDifferences) -> None:
        if self._immovable:
            return
        if self._repeated:
            self.checks.append(Check(self.name, "finite differences", "all", None, NOT_CHECKED))
            return
        for name, theta in self._samples.items():
            slope = self._directions.dot(self._own, theta)
            best = np.inf
            # A slope far below this is lost in the rounding of the functional itself.
            least = max(1e-4 * abs(self._analysis.values[self._index]), self._floor * self._analysis.phi.scales.h)
            for measured in differences.slopes(self._index, theta):
                best = self._analysis.groups.world.bcast(
                    min(best, abs(slope - measured) / (max(abs(measured), least) or 1))
                )
                if best < DIFFERENCE_TOLERANCE / 100:
                    break
            good = best < DIFFERENCE_TOLERANCE
            if not good and not self._failed():  # the derivative is UFL's, but the functional may have none here
                kink = differences.kink(self._index, theta)
                if self._analysis.groups.world.bcast(kink > 0.1 * abs(slope - measured)):
                    self.checks.append(Check(self.name, "finite differences", name, best, NOT_CHECKED))
                    continue
            self._add("finite differences", name, best, good)

    def _on_a_kink(self) -> bool:
        return any(check.status == NOT_CHECKED for check in self.checks)

    def _failed(self) -> set[str]:
        return {check.method for check in self.checks if check.status == FAILED and check.directions != QUADRATIC}

    def with_pyadjoint(self, taped: Taped) -> None:
        if self._immovable or self._on_a_kink():  # at a kink, rounding would choose the branches
            return
        try:
            self._compare("pyadjoint", taped.gradient(self._index))
        except Untapable as reason:
            self.checks.append(Check(self.name, "pyadjoint", "all", None, NOTE))
            self._notes.append(f"{self.name}: not compared with pyadjoint, which {reason}.")
            return
        theta = sum(self._samples.values(), 0 * self._samples[INTERIOR])
        slope = self._directions.dot(self._own, theta)
        rates = []
        for length in (1 / 4, 1 / 32, 2):
            rates.append(taped.taylor_rate(self._index, length * theta, length * slope))
            if rates[-1] > LEAST_RATE:
                break
        rate = max(np.nan_to_num(rates))
        if rate > LEAST_RATE or self._failed():
            self._add("Taylor test", "all", rate, rate > LEAST_RATE)
        else:
            self.checks.append(Check(self.name, "Taylor test", "all", rate, NOTE))

    def hints(self) -> list[str]:
        of_S2 = self._second_order.hints() if self._second_order else []
        return [*self._verdict(), *of_S2, *self._notes]

    def _verdict(self) -> list[str]:
        failed = self._failed()
        if self._tensors and self._reference in failed:
            tolerance = VECTOR_TOLERANCE * (max(self._directions.norm(self._ufl), self._floor) or 1)
            place = Place() if self._tensors.S2 is None else Place.cells_alone()
            right = self._ufl - self._beside
            diagnosis = Diagnosis(self._analysis, self._directions, self._index, self._tensors, place, right, tolerance)
            return [f"{self.name}: {diagnosis.hint()}"]
        if failed:
            return [
                f"{self.name}: the derivative is UFL's, but not that of {' or '.join(sorted(failed))}. The forms may "
                "depend on the mesh in a way that one of them cannot see, or not be differentiable here."
            ]
        if self._repeated:
            return [f"{self.name}: cannot be checked by finite differences or pyadjoint. {self._repeated}"]
        if self._on_a_kink():
            return [
                f"{self.name}: cannot be checked by finite differences, since its slopes to either side differ. The "
                "design sits on a jump or kink of a form, such as a condition on the state; try another design."
            ]
        if (self.checks[-1].method, self.checks[-1].status) == ("Taylor test", NOTE):
            return [
                f"{self.name}: the Taylor rate says nothing here, since the gradients agree: the functional is "
                "linear along this direction, or its data have kinks."
            ]
        return (
            []
            if self._analysis.tensors[self._index]
            else [f"{self.name}: the model gives no tensors, so the automatic derivative was checked."]
        )

    def mismatch(self) -> np.ndarray:
        """At each vertex, relative to the largest entry of UFL's derivative; on rank 0."""
        field = fd.Function(self._analysis.phi.function_space())
        field.dat.data_wo[:] = np.linalg.norm(self._directions.project(self._own - self._ufl), axis=1)
        scale = max(field.comm.allgather(np.abs(self._directions.project(self._ufl)).max(initial=0)))
        return gather_values(field) / (scale or 1)
