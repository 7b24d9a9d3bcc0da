"""The check of a model's hand-derived topological derivative.

That derivative is a functional's change per unit volume of a small ball in which the phase is flipped: a hole in the
solid, or material in the void. In each phase it is compared with two references:

1. the library's automatic topological derivative, in the L² norm over the uncut cells;
2. the measured effect of real small balls at one point (see `balls`), made smaller until the outcome is clear.

`check.check_derivative` runs this if the model defines `topological_derivative`. Throughout, `k` is the index of a
functional, where 0 is the cost.
"""

from textwrap import shorten

import firedrake as fd
import numpy as np

from ..derivatives.analysis import Analysis
from ..derivatives.gradients import model_adjoints
from ..derivatives.topological import TopologicalGradient, at_centres, given_derivatives
from ..geometry.gather import gather_values
from ..levelset.fractions import is_cut
from ..parallel.collective import largest, total
from .balls import FINENESS, Ball, measure, site
from .report import FAILED, NOT_CHECKED, NOTE, OK, Check

AUTOMATIC = "topological derivative"
HOLES = "small holes"
FIELD_TOLERANCE = 1e-5  # right formulas give 1e-12, or 1e-7 for anisotropic materials
HOLE_TOLERANCE = 0.03  # the refined mesh alone accounts for 1 %, or more where a pressure jumps
_SETTLED_RATIO = 5  # a disagreement counts if it is this many times the measurement's change between levels
_SIGNAL_TO_NOISE = 100  # a ball counts if its effect is this many times the rounding error


class TopologicalCheck:
    """Runs the check on a solved analysis, and keeps the `checks`, `hints` and `mismatches` for the report.

    The constructor is collective. Cut cells are not compared.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._formulation = analysis.formulation
        self._phi = analysis.phi
        self._comm = analysis.mesh.comm
        self.checks: list[Check] = []
        self.hints: list[str] = []
        self.mismatches: dict[str, np.ndarray] = {}
        adjoints, self._P = model_adjoints(analysis.system)
        self._given = given_derivatives(self._formulation, self._P)
        adjoints.solve()
        analysis.system.quantities.update()
        self._gradients = [
            TopologicalGradient(lagrangian, analysis.groups, rough=False) for lagrangian in analysis.lagrangians
        ]
        self._automatic = [gradient() for gradient in self._gradients]
        # A functional has notes if its automatic derivative is only an estimate. They say why.
        self._notes = [gradient.all_notes() for gradient in self._gradients]
        values = self._phi.cell_values()
        self._weights = {
            phase: self._phi.cell_volumes * (~is_cut(values) & ((values[:, 0] < 0) == (phase == "solid")))
            for phase in ("solid", "void")
        }
        for k, name in enumerate(self._formulation.names):
            if self._notes[k]:
                self.hints.append(f"{name}: the automatic topological derivative is an estimate. {self._notes_text(k)}")
            if self._given[k] is not None:
                self._with_automatic(k, at_centres(analysis.mesh, self._given[k]))
        wanted = [k for k, given in enumerate(self._given) if given is not None or not self._notes[k]]
        if wanted:
            for phase in self._weights:
                self._with_holes(phase, wanted)

    def _notes_text(self, k: int) -> str:
        return " ".join(self._notes[k])

    def _add(self, k: int, method: str, phase: str, value: float | None, status: str, hint: str = "") -> None:
        name = self._formulation.names[k]
        self.checks.append(Check(name, method, f"in the {phase}", value, status))
        if hint:
            self.hints.append(f"{name}: in the {phase}, {hint}")

    def _dot(self, phase: str, a: np.ndarray, b: np.ndarray) -> float:
        """The L² inner product of two cell-wise fields over the uncut cells of one phase."""
        inside = self._weights[phase] > 0
        return total(self._comm, self._weights[phase][inside] * a[inside] * b[inside])

    def _error(self, phase: str, values: np.ndarray, reference: np.ndarray) -> float:
        """The relative L² error of a cell-wise field in one phase."""
        size = self._dot(phase, reference, reference) or self._dot(phase, values, values) or 1
        return (self._dot(phase, values - reference, values - reference) / size) ** 0.5

    def _with_automatic(self, k: int, given: np.ndarray) -> None:
        """Compare the model's values at the cell centres with the automatic derivative, in each phase."""
        mismatch = np.zeros(len(given))
        for phase, weights in self._weights.items():
            if not total(self._comm, weights):
                continue
            error = self._error(phase, given, self._automatic[k])
            if error < FIELD_TOLERANCE or self._notes[k]:
                self._add(k, AUTOMATIC, phase, error, NOTE if self._notes[k] else OK)
            else:
                self._add(
                    k, AUTOMATIC, phase, error, FAILED, f"the topological derivative {self._diagnose(k, phase, given)}"
                )
                size = largest(self._comm, np.abs(self._automatic[k][weights > 0])) or 1
                mismatch[weights > 0] = np.nan_to_num(
                    np.abs(given - self._automatic[k])[weights > 0] / size, nan=1, posinf=1
                )
        if total(self._comm, mismatch):
            field = fd.Function(self._phi.function_space())
            sum_at_vertices = self._phi.to_vertices
            field.dat.data_wo[:] = sum_at_vertices(slice(None), mismatch) / sum_at_vertices(
                slice(None), np.ones(len(mismatch))
            )
            self.mismatches[f"{self._formulation.names[k]}, topological"] = gather_values(field)

    def _diagnose(self, k: int, phase: str, given: np.ndarray) -> str:
        """Name the first common mistake that explains the model's values, as the end of a sentence."""
        reference = self._automatic[k]
        jump = self._gradients[k](polarized=False)
        opposite = self._gradients[k](opposite=True)
        unpolarized = (
            "the plain jump of the Lagrangian's density, such as the energy, without the polarization of a ball"
        )
        if not np.isfinite(self._dot(phase, given, given)):
            return "is not finite."
        if not self._dot(phase, given, given):
            return "is zero. Give it for both phases: for a hole in the solid, and for a ball of material in the void."
        for wrong, text in (
            (-reference, "has the wrong sign. It is the functional with the ball, less that without, per volume."),
            (jump, f"is {unpolarized}."),
            (opposite, "is the formula of the other phase."),
        ):
            if self._error(phase, given, wrong) < FIELD_TOLERANCE:
                return text
        for wrong, text in (
            (reference, "the automatic one. Look at the polarization, which depends on the dimension and the contrast"),
            (jump, unpolarized),
        ):
            factor = self._dot(phase, given, wrong) / (self._dot(phase, wrong, wrong) or 1)
            if self._error(phase, given, factor * wrong) < FIELD_TOLERANCE:
                return f"is {factor:.6g} times {text}."
        return "differs from the automatic one by more than a factor. Look for a missing term, and at the adjoint."

    def _with_holes(self, phase: str, wanted: list[int]) -> None:
        """Measure balls in one phase, and compare with the derivatives of the `wanted` functionals."""
        place = site(self._phi, phase == "solid", [self._automatic[k] for k in wanted])
        if not place:
            self.hints.append(
                f"No cell lies wholly in the {phase}, so the topological derivative is not checked there."
            )
            self.checks.append(Check("all", HOLES, f"in the {phase}", None, NOT_CHECKED))
            return
        centre, clearance = place
        balls: list[Ball] = []
        trouble = "the change is lost in rounding"
        for level in range(len(FINENESS[len(centre)])):
            try:
                balls += measure(self._formulation, centre, clearance, level, self._P, self._given)
            except Exception as failure:  # a model may hold what cannot be carried to another mesh
                trouble = f"the model could not be solved on a refined mesh ({shorten(repr(failure), 300)})"
                break
            if all(self._decided(k, balls) or not _significant(k, balls[-1:]) for k in wanted):
                break
        where = ", ".join(f"{x:.4g}" for x in centre)
        for k in wanted:
            unchecked = NOT_CHECKED if self._notes[k] else NOTE
            significant = _significant(k, balls)
            if not significant:
                self._add(k, HOLES, phase, None, unchecked, f"no hole was measured: {trouble}.")
                continue
            predicted = self._prediction(k, significant[-1])
            error = _relative_error(predicted, significant[-1].measured[k])
            if error < HOLE_TOLERANCE:
                status = OK
            elif self._decided(k, balls):
                status = FAILED
            else:
                status = unchecked
            measurements = ", ".join(f"{ball.measured[k]:.5g} (radius {ball.radius:.2g})" for ball in significant[-3:])
            whose = "automatic" if self._given[k] is None else "model's"
            hint = f"balls at ({where}) measure {measurements}, and the {whose} derivative is {predicted:.5g}"
            hint += ". They had not settled." if status == unchecked else "."
            self._add(k, HOLES, phase, error, status, hint if status != OK or k == wanted[0] else "")

    def _prediction(self, k: int, ball: Ball) -> float:
        """The derivative under test, averaged over a ball: the model's if it has one, and else the automatic one."""
        return ball.automatic[k] if self._given[k] is None else ball.given[k]

    def _decided(self, k: int, balls: list[Ball]) -> bool:
        """Whether smaller balls are unnecessary.

        That is so if the last ball agrees with the model or with an exact automatic derivative, or if the measurements
        have converged to another value.
        """
        significant = _significant(k, balls)
        if not significant:
            return False
        last = significant[-1]
        predictions = [self._prediction(k, last)]
        if not self._notes[k]:
            predictions.append(last.automatic[k])
        errors = [_relative_error(predicted, last.measured[k]) for predicted in predictions]
        changes = [
            _relative_error(ball.measured[k], last.measured[k]) for ball in significant if ball.level < last.level
        ]
        return min(errors) < HOLE_TOLERANCE or (bool(changes) and _SETTLED_RATIO * changes[-1] < errors[0])


def _significant(k: int, balls: list[Ball]) -> list[Ball]:
    """The balls whose effect on functional `k` is well above the rounding error."""
    return [ball for ball in balls if abs(ball.measured[k]) > _SIGNAL_TO_NOISE * ball.noise[k]]


def _relative_error(value: float, measured: float) -> float:
    return float(abs(value / measured - 1))
