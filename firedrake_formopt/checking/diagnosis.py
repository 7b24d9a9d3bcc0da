"""Where to look when tensors are wrong."""

from contextlib import suppress

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..algebra import forms
from ..algebra.time_sums import time_sums_in
from ..derivatives.analysis import Analysis
from ..derivatives.lagrangian import shape_derivative, without_coordinate_derivative
from ..errors import InputError
from ..formulation.scalars import Rayleigh
from ..formulation.spelling import StandIn
from ..formulation.tensors import Tensors
from ..states.fields import copy
from .adjoints import SAME, AdjointPair, adjoint_pairs, pairings
from .directions import Velocities
from .moved import preserved
from .places import Place
from .report import off_by
from .second_order import pulled_back
from .wrong_terms import WrongTerms

MOST_LISTED = 8  # terms, beside a mistake in a whole tensor


def moving_data(analysis: Analysis, form: ufl.Form) -> list[fd.Function]:
    """The user's Functions in a form that move with the mesh."""
    known = {
        analysis.phi,
        *analysis.phi.derived.values(),
        *analysis.formulation.U,
        *analysis.formulation.time_variables(),
        *(adjoint for lagrangian in analysis.lagrangians for adjoint in lagrangian.P),
        *analysis.formulation.fixed_fields,
    }
    return [g for g in form.coefficients() if g not in known and not isinstance(g, StandIn)]


def reference_derivative(analysis: Analysis, form: ufl.Form) -> np.ndarray:
    """UFL's, or for elements that UFL cannot move, that of the pulled-back integrals over the cells."""
    if without_coordinate_derivative(form):
        return analysis.vector(pulled_back(form, analysis.formulation.fixed_fields, analysis.xi))
    return analysis.derivative_of(form)


class Diagnosis:
    """Tries the usual repairs on one functional's tensors at one place, and names the first that makes them `right`."""

    def __init__(
        self,
        analysis: Analysis,
        directions: Velocities,
        index: int,
        tensors: Tensors,
        place: Place,
        right: np.ndarray,
        tolerance: float,
    ) -> None:
        self._analysis = analysis
        self._directions = directions
        self._index = index
        self._place = place
        self._right = right
        self._tolerance = tolerance
        self._lagrangian = analysis.lagrangians[index]
        self._S0 = tensors.S0
        self._S1 = tensors.S1
        self._parts = [self._assembled(S0=self._S0), self._assembled(S1=self._S1)]

    def _assembled(self, S0: Expr | None = None, S1: Expr | None = None) -> np.ndarray:
        return self._analysis.assembled(S0, S1, self._place.measure)

    def _derivative_of(self, form: ufl.Form) -> np.ndarray:
        return reference_derivative(self._analysis, self._place.own_terms(form))

    @property
    def is_right(self) -> bool:
        return self._agrees(self._parts[0] + self._parts[1])

    def hint(self) -> str:
        found = self._adjoint() or self._fixed_data() or self._in_the_tensors()
        return f"{found}. {self._location()}"

    def _in_the_tensors(self) -> str:
        """What is wrong with a tensor as a whole, and with which terms."""
        whole = self._factors() or self._transpose() or self._without_S0() or self._other_mode() or self._chain_rule()
        error = self._parts[0] + self._parts[1] - self._right
        terms = WrongTerms(self._analysis, self._directions, self._index, self._place).explain(error, self._tolerance)
        sentence = "; ".join(terms)
        if whole and 0 < sentence.count("the contribution of") <= MOST_LISTED:
            return f"{whole}. That is, {sentence}"
        if whole or terms:
            return whole or sentence
        return f"{self._pointwise()}. No term of the forms explains the difference"

    def _adjoint(self) -> str | None:
        for pairs in pairings(self._analysis):
            wrong = [pair for pair in pairs if pair.gap > SAME]
            if wrong and self._agrees_with(pairs):
                faults = [
                    off_by(f"P[{pair.index}]", pair.factor)
                    if pair.factor
                    else f"P[{pair.index}] solves another equation"
                    for pair in wrong
                ]
                return f"look at the adjoint, since the tensors are right with the derived one: {'; '.join(faults)}"
        return None

    def _agrees_with(self, pairs: list[AdjointPair]) -> bool:
        with preserved(self._analysis.P):
            for pair in pairs:
                copy(pair.derived, pair.own)
            return self._agrees(self._assembled(self._S0, self._S1))

    def _agrees(self, vector: np.ndarray) -> bool:
        return self._directions.norm(vector - self._right) < self._tolerance

    def _weights(self, parts: list[np.ndarray]) -> np.ndarray | None:
        """The combination of the parts that is right, if one is."""
        weights = self._fitted(parts, self._right)
        return weights if self._agrees(np.tensordot(weights, parts, 1)) else None

    def _fitted(self, parts: list[np.ndarray], target: np.ndarray) -> np.ndarray:
        dot = self._directions.dot
        projected = [self._directions.project(part) for part in parts]
        sizes = np.array([dot(part, part) ** 0.5 or 1 for part in projected])
        gram = np.array([[dot(a, b) for b in projected] for a in projected]) / np.outer(sizes, sizes)
        return np.linalg.lstsq(gram, np.array([dot(a, target) for a in projected]) / sizes)[0] / sizes

    def _factors(self) -> str | None:
        if (weights := self._weights([self._parts[0] + self._parts[1]])) is not None and weights[0]:
            subject = "the whole derivative, S0 and S1 alike," if self._directions.norm(self._parts[0]) else "S1"
            return off_by(subject, 1 / weights[0])
        if (weights := self._weights(self._parts)) is None:
            return None
        return "; ".join(
            off_by(f"S{k}", 1 / w) if abs(w) > 1e-7 else f"S{k} should vanish"
            for k, w in enumerate(weights)
            if abs(w - 1) > 1e-7 and self._directions.norm(self._parts[k])
        )

    def _transpose(self) -> str | None:
        if self._agrees(self._parts[0] + self._assembled(S1=self._S1.T)):
            return "S1 is transposed: it pairs with Dθ, whose entry (i, j) is ∂θ_i/∂x_j"
        return None

    def _without_S0(self) -> str | None:
        if self._directions.norm(self._parts[0]):
            return None
        with suppress(InputError):
            if self._agrees(self._assembled(S0=self._derived().S0) + self._parts[1]):
                return "S0 is missing, and S1 is right"
        return None

    def _derived(self) -> Tensors:
        return self._place.derived_tensors(self._lagrangian.spread, self._analysis.formulation.fixed_fields)

    def _other_mode(self) -> str | None:
        own = self._parts[0] + self._parts[1]
        for scalar in self._analysis.formulation.scalars.all:
            if isinstance(scalar, Rayleigh):
                slope = self._derivative_of(scalar.stationary)
                if self._agrees(self._right + own - self._fitted([slope], own)[0] * slope):
                    return f"the derivative is, up to a factor, that of {scalar.name} alone"
        return None

    def _chain_rule(self) -> str | None:
        """Whether the tensors are those of the right integrals, combined with wrong factors."""
        if len(terms := self._lagrangian.terms) < 2:
            return None
        parts = [self._derivative_of(term) for _, term in terms]
        weights = self._fitted(parts, own := self._parts[0] + self._parts[1])
        if not self._agrees(self._right + own - np.tensordot(weights, parts, 1)):
            return None
        faults = [
            off_by(f"the term of {name}", weight) if abs(weight) > 1e-7 else f"the term of {name} is missing"
            for (name, _), weight, part in zip(terms, weights, parts, strict=True)
            if abs(weight - 1) > 1e-6 and self._directions.norm(part)
        ]
        return f"look at the chain rule: {'; '.join(faults)}" if faults else None

    def _fixed_data(self) -> str | None:
        analysis = self._analysis
        form = self._place.own_terms(self._lagrangian.form)
        if analysis.moving or without_coordinate_derivative(form):
            return None
        others = [g for g in moving_data(analysis, form) if g.ufl_element().embedded_superdegree > 0]
        extra = shape_derivative(form, others, analysis.xi)[1:]
        if extra and self._agrees(self._parts[0] + self._parts[1] - analysis.vector(*extra)):
            return (
                f"the tensors are right if {', '.join(g.name() for g in others)} stays put in space; "
                "if so, list it in the model's `fixed_fields`"
            )
        return None

    def _pointwise(self) -> str:
        """Tensors are not unique, so a difference from the derived ones is only a hint."""
        analysis = self._analysis
        try:
            derived = self._derived()
        except InputError as error:
            return f"no simple repair helps, and {error}"
        if self._agrees(self._assembled(S0=derived.S0) + self._parts[1]):
            return "S0 is wrong, and S1 is right"
        blamed = (
            "S1 is wrong, and S0 is right"
            if self._agrees(self._parts[0] + self._assembled(S1=derived.S1))
            else "both S0 and S1 differ from the derived tensors"
        )
        if self._is_isotropic(self._S1 - derived.S1):
            blamed += "; S1 differs by a multiple of the identity, so look at the terms that multiply I"
        if any(pair.gap > SAME for pair in adjoint_pairs(analysis)):
            blamed += "; the adjoint differs from the derived one too"
        return blamed

    def _is_isotropic(self, tensor: Expr) -> bool:
        return not time_sums_in(tensor) and self._squared(fd.dev(tensor)) < 1e-14 * self._squared(tensor)

    def _squared(self, tensor: Expr) -> float:
        form = fd.inner(tensor, tensor) * self._place.measure(domain=self._analysis.mesh, degree=self._analysis.degree)
        return 0.0 if forms.is_zero(form) else fd.assemble(form)

    def _location(self) -> str:
        mesh = self._analysis.mesh
        gap = np.linalg.norm(self._directions.project(self._parts[0] + self._parts[1] - self._right), axis=1)
        worst = (gap.max(), self._analysis.phi.points[gap.argmax()].tolist()) if len(gap) else (0.0, [])
        return f"The mismatch is largest near ({', '.join(f'{c:.3g}' for c in max(mesh.comm.allgather(worst))[1])})."
