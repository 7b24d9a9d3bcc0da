"""The three-way check of a model's shape derivative."""

from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..algebra import forms
from ..derivatives.analysis import Analysis
from ..derivatives.gradients import velocity_space
from ..derivatives.lagrangian import shape_derivative
from ..derivatives.symbolic.names import Names
from ..derivatives.symbolic.printing import source_of
from ..derivatives.symbolic.reading import Reader
from ..errors import InputError
from ..formulation.formulation import defines
from ..formulation.model import Model
from ..geometry.distribute import gather_mesh, gather_values
from ..physics.fitting import core_of
from .adjoints import adjoint_pairs
from .diagnosis import Diagnosis, moving_data
from .directions import INTERIOR, Directions
from .moved import FiniteDifferences, preserved
from .report import FAILED, NOT_CHECKED, NOTE, OK, Check, Report
from .steady import Steady
from .taped import Taped, Untapable
from .topological import TopologicalCheck

# Right tensors give 1e-9 or less. The margins are for ill-conditioned problems, and still catch an error of 0.01 %.
VECTOR_TOLERANCE, DIFFERENCE_TOLERANCE, LEAST_RATE = 1e-7, 1e-5, 1.9


@no_annotations
def check_derivative(
    model: Model, phi: Any, *, cut_cells: bool = False, ensemble: fd.Ensemble | None = None, seed: int = 1
) -> Report:
    """Compare the model's S0 and S1 with UFL's shape derivative, with pyadjoint and with finite differences.

    `phi` is a Firedrake function, a UFL expression or a function of x. `cut_cells` checks the model as the
    null-space method sees it. For a model without tensors, the automatic derivative is checked. A model's own
    `topological_derivative` is compared with the automatic one and with real small holes.
    """
    analysis = Analysis(model, phi, cut_cells, ensemble, Steady(model).rewrite)
    if kind := analysis.phi.uniform():
        raise InputError(f"phi is all {kind}; a check without an interface would miss most mistakes")
    with preserved([analysis.mesh.coordinates, *analysis.formulation.U]):
        analysis.solve()
        holes = TopologicalCheck(analysis) if defines(model, "topological_derivative") else None
        directions = Directions(analysis)
        comparisons = [Comparison(analysis, directions, k, seed) for k in range(len(analysis.values))]
        differences = FiniteDifferences(analysis)
        for comparison in comparisons:
            comparison.with_ufl()
            comparison.with_differences(differences)
        analysis.system.quantities.update()
        with Taped(analysis).recorded() as taped:
            for comparison in comparisons:
                comparison.with_pyadjoint(taped)
        checks = [check for comparison in comparisons for check in comparison.checks]
        hints = [hint for comparison in comparisons for hint in comparison.hints()]
    _add_adjoints(analysis, checks, hints)
    hints += _moved_data(analysis)
    for part in directions.moving:
        checks.append(Check("all", "nothing", f"along {part}", None, NOT_CHECKED))
        hints.append(
            f"The velocity slides along {part}, which has a boundary term or varying Dirichlet data, and S0 "
            "and S1 cannot say how those change. Hold it there: return (B, [that part]) from bilinear_form."
        )
    mismatches = {c.name: c.mismatch() for c in comparisons}
    if holes:
        checks, hints, mismatches = checks + holes.checks, hints + holes.hints, mismatches | holes.mismatches
    picture = (gather_mesh(analysis.mesh), gather_values(analysis.phi), mismatches)
    checks, hints = analysis.groups.world.bcast((checks, hints))
    return Report(checks, hints, analysis.groups.world, picture)


def _add_adjoints(analysis: Analysis, checks: list[Check], hints: list[str]) -> None:
    """An adjoint may be scaled otherwise than the derived one, so it fails only together with a derivative."""
    failed = any(check.status == FAILED for check in checks)
    for pair in adjoint_pairs(analysis):
        status = OK if pair.gap < VECTOR_TOLERANCE else FAILED if failed else NOTE
        checks.append(Check(f"adjoint P[{pair.index}]", "derived adjoint", "", pair.gap, status))
        if status == NOTE:
            how = f"is {pair.factor:.6g} times" if pair.factor else "differs from"
            hints.append(f"P[{pair.index}] {how} the derived adjoint, and the tensors make up for that.")


def _moved_data(analysis: Analysis) -> list[str]:
    """A hint for each Function that the check moves with the mesh, while a run leaves it where it is."""
    formulation = analysis.formulation
    if core_of(formulation.model):  # a part's Functions are its cell regions, and no data of the user's
        return []
    form = forms.in_bulk(forms.add(lagrangian.spread for lagrangian in analysis.lagrangians))
    reader = Reader(Names(formulation, [], analysis.variables), formulation.dim)
    return [
        f"The Function {source_of(reader.read(g))} moves with the mesh in this check, and a run leaves it where it "
        "is. If it is data in space, list it in the model's `fixed_fields`; S0 then has a term in its gradient."
        for g in moving_data(analysis, form)
        if _varies(g)
    ]


def _varies(field: fd.Function) -> bool:
    for part in field.subfunctions:
        if part.ufl_element().family() != "Real":
            values = part.dat.data_ro
            ends = [ends for ends in field.comm.allgather(len(values) and [values.min(0), values.max(0)]) if ends]
            if np.ptp(np.concatenate(ends), axis=0).any():
                return True
    return False


class Comparison:
    """One functional's derivative against the three references."""

    def __init__(self, analysis: Analysis, directions: Directions, index: int, seed: int) -> None:
        self._analysis, self._directions, self._index = analysis, directions, index
        self.name, self._tensors = analysis.formulation.names[index], analysis.tensors[index]
        self.checks: list[Check] = []
        xi = fd.TestFunction(velocity_space(analysis.mesh))
        self._ufl = analysis.vector(
            *shape_derivative(analysis.lagrangians[index].form, analysis.formulation.fixed_fields, xi)
        )
        self._points = analysis.at_points(index)
        self._own = analysis.assembled(*self._tensors) + self._points if self._tensors else analysis.automatic(index)
        self._notes: list[str] = []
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
            self._compare("UFL", self._ufl)

    def with_differences(self, differences: FiniteDifferences) -> None:
        if self._repeated:
            self.checks.append(Check(self.name, "finite differences", "all", None, NOT_CHECKED))
            return
        for name, theta in self._samples.items():
            slope, best = self._directions.dot(self._own, theta), np.inf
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
        return {check.method for check in self.checks if check.status == FAILED}

    def with_pyadjoint(self, taped: Taped) -> None:
        if self._on_a_kink():  # rounding would choose the branches
            return
        try:
            self._compare("pyadjoint", taped.gradient(self._index))
        except Untapable as reason:
            self.checks.append(Check(self.name, "pyadjoint", "all", None, NOTE))
            self._notes.append(f"{self.name}: not compared with pyadjoint, which {reason}.")
            return
        theta = sum(self._samples.values(), 0 * self._samples[INTERIOR])
        slope, rates = self._directions.dot(self._own, theta), []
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
        return [*self._verdict(), *self._notes]

    def _verdict(self) -> list[str]:
        failed = self._failed()
        if "UFL" in failed:
            tolerance = VECTOR_TOLERANCE * (max(self._directions.norm(self._ufl), self._floor) or 1)
            diagnosis = Diagnosis(self._analysis, self._directions, self._index, self._ufl - self._points, tolerance)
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
            if self._tensors
            else [f"{self.name}: the model gives no tensors, so the automatic derivative was checked."]
        )

    def mismatch(self) -> np.ndarray:
        """At each vertex, relative to the largest entry of UFL's derivative; on rank 0."""
        field = fd.Function(self._analysis.phi.function_space())
        field.dat.data_wo[:] = np.linalg.norm(self._directions.project(self._own - self._ufl), axis=1)
        scale = max(field.comm.allgather(np.abs(self._directions.project(self._ufl)).max(initial=0)))
        return gather_values(field) / (scale or 1)
