"""The check of a model's topological derivative, against the automatic one and against real small holes."""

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


class TopologicalCheck:
    """`checks`, `hints` and `mismatches` for the report, from a solved analysis. Cut cells are not compared."""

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
        self._flips = [
            TopologicalGradient(lagrangian, analysis.groups, rough=False) for lagrangian in analysis.lagrangians
        ]
        self._fields = [flips() for flips in self._flips]
        self._notes = [flips.all_notes() for flips in self._flips]
        values = self._phi.cell_values()
        self._weights = {
            phase: self._phi.cell_volumes * (~is_cut(values) & ((values[:, 0] < 0) == (phase == "solid")))
            for phase in ("solid", "void")
        }
        for k, name in enumerate(self._formulation.names):
            if self._notes[k]:
                self.hints.append(f"{name}: the automatic topological derivative is an estimate. {self._why(k)}")
            if self._given[k] is not None:
                self._with_automatic(k, at_centres(analysis.mesh, self._given[k]))
        if wanted := [k for k, given in enumerate(self._given) if given is not None or not self._notes[k]]:
            for phase in self._weights:
                self._with_holes(phase, wanted)

    def _why(self, k: int) -> str:
        return " ".join(self._notes[k])

    def _add(self, k: int, method: str, phase: str, value: float | None, status: str, hint: str = "") -> None:
        name = self._formulation.names[k]
        self.checks.append(Check(name, method, f"in the {phase}", value, status))
        self.hints += [f"{name}: in the {phase}, {hint}"] if hint else []

    def _dot(self, phase: str, a: np.ndarray, b: np.ndarray) -> float:
        inside = self._weights[phase] > 0
        return total(self._comm, self._weights[phase][inside] * a[inside] * b[inside])

    def _error(self, phase: str, own: np.ndarray, reference: np.ndarray) -> float:
        size = self._dot(phase, reference, reference) or self._dot(phase, own, own) or 1
        return (self._dot(phase, own - reference, own - reference) / size) ** 0.5

    def _with_automatic(self, k: int, own: np.ndarray) -> None:
        gaps = np.zeros(len(own))
        for phase, weights in self._weights.items():
            if not total(self._comm, weights):
                continue
            error = self._error(phase, own, self._fields[k])
            if error < FIELD_TOLERANCE or self._notes[k]:
                self._add(k, AUTOMATIC, phase, error, NOTE if self._notes[k] else OK)
            else:
                self._add(
                    k, AUTOMATIC, phase, error, FAILED, f"the topological derivative {self._why_not(k, phase, own)}"
                )
                size = largest(self._comm, np.abs(self._fields[k][weights > 0])) or 1
                gaps[weights > 0] = np.nan_to_num(np.abs(own - self._fields[k])[weights > 0] / size, nan=1, posinf=1)
        if total(self._comm, gaps):
            field = fd.Function(self._phi.function_space())
            around = self._phi.to_vertices
            field.dat.data_wo[:] = around(slice(None), gaps) / around(slice(None), np.ones(len(gaps)))
            self.mismatches[f"{self._formulation.names[k]}, topological"] = gather_values(field)

    def _why_not(self, k: int, phase: str, own: np.ndarray) -> str:
        """The first of the usual mistakes that explains the model's values."""
        right = self._fields[k]
        jump = self._flips[k](polarized=False)
        opposite = self._flips[k](opposite=True)
        unpolarized = (
            "the plain jump of the Lagrangian's density, such as the energy, without the polarization of a ball"
        )
        if not np.isfinite(self._dot(phase, own, own)):
            return "is not finite."
        if not self._dot(phase, own, own):
            return "is zero. Give it for both phases: for a hole in the solid, and for a ball of material in the void."
        for wrong, text in (
            (-right, "has the wrong sign. It is the functional with the ball, less that without, per volume."),
            (jump, f"is {unpolarized}."),
            (opposite, "is the formula of the other phase."),
        ):
            if self._error(phase, own, wrong) < FIELD_TOLERANCE:
                return text
        for wrong, text in (
            (right, "the automatic one. Look at the polarization, which depends on the dimension and the contrast"),
            (jump, unpolarized),
        ):
            factor = self._dot(phase, own, wrong) / (self._dot(phase, wrong, wrong) or 1)
            if self._error(phase, own, factor * wrong) < FIELD_TOLERANCE:
                return f"is {factor:.6g} times {text}."
        return "differs from the automatic one by more than a factor. Look for a missing term, and at the adjoint."

    def _with_holes(self, phase: str, wanted: list[int]) -> None:
        if not (place := site(self._phi, phase == "solid", [self._fields[k] for k in wanted])):
            self.hints.append(
                f"No cell lies wholly in the {phase}, so the topological derivative is not checked there."
            )
            self.checks.append(Check("all", HOLES, f"in the {phase}", None, NOT_CHECKED))
            return
        centre, room = place
        balls: list[Ball] = []
        trouble = "the change is lost in rounding"
        for level in range(len(FINENESS[len(centre)])):
            try:
                balls += measure(self._formulation, centre, room, level, self._P, self._given)
            except Exception as failure:  # a model may hold what cannot be carried to another mesh
                trouble = f"the model could not be solved on a refined mesh ({shorten(repr(failure), 300)})"
                break
            if all(self._decided(k, balls) or not _clear(k, balls[-1:]) for k in wanted):
                break
        where = ", ".join(f"{x:.4g}" for x in centre)
        for k in wanted:
            unchecked = NOT_CHECKED if self._notes[k] else NOTE
            if not (clear := _clear(k, balls)):
                self._add(k, HOLES, phase, None, unchecked, f"no hole was measured: {trouble}.")
                continue
            claim = self._claim(k, clear[-1])
            error = _gap(claim, clear[-1].measured[k])
            status = OK if error < HOLE_TOLERANCE else FAILED if self._decided(k, balls) else unchecked
            found = ", ".join(f"{ball.measured[k]:.5g} (radius {ball.radius:.2g})" for ball in clear[-3:])
            whose = "automatic" if self._given[k] is None else "model's"
            hint = f"balls at ({where}) measure {found}, and the {whose} derivative is {claim:.5g}"
            hint += ". They had not settled." if status == unchecked else "."
            self._add(k, HOLES, phase, error, status, hint if status != OK or k == wanted[0] else "")

    def _claim(self, k: int, ball: Ball) -> float:
        return ball.automatic[k] if self._given[k] is None else ball.given[k]

    def _decided(self, k: int, balls: list[Ball]) -> bool:
        """The last ball agrees with the model or with an exact derivative, or has settled away from them."""
        if not (clear := _clear(k, balls)):
            return False
        last = clear[-1]
        claims = [self._claim(k, last), *([] if self._notes[k] else [last.automatic[k]])]
        gaps = [_gap(claim, last.measured[k]) for claim in claims]
        changes = [_gap(ball.measured[k], last.measured[k]) for ball in clear if ball.level < last.level]
        return min(gaps) < HOLE_TOLERANCE or (bool(changes) and 5 * changes[-1] < gaps[0])


def _clear(k: int, balls: list[Ball]) -> list[Ball]:
    """Those whose effect stands out from rounding."""
    return [ball for ball in balls if abs(ball.measured[k]) > 100 * ball.noise[k]]


def _gap(value: float, measured: float) -> float:
    return float(abs(value / measured - 1))
