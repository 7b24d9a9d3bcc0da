"""Finding the mistake in hand-derived tensors that have failed the check.

The tensors give a shape derivative dJ(θ) = ∫ S0·θ + S1:Dθ, assembled as an array (owned vertices, dim). `Diagnosis`
tries a repair for each common mistake, and names the first that gives the correct array:

1. a wrong adjoint;
2. data that are fixed in space, but not listed in `fixed_fields`;
3. a wrong factor, a transposed S1, a missing S0, another eigenvalue's derivative, or a wrong chain rule;
4. single wrong terms, which `wrong_terms` finds.

If none does, it compares the tensors with the derived ones. `comparison` and `moving` call it.
"""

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
from ..formulation.aliases import StandIn
from ..formulation.scalars import Rayleigh
from ..formulation.tensors import Tensors
from ..states.fields import copy
from .adjoints import ADJOINT_TOLERANCE, AdjointPair, adjoint_pairs, pairings
from .directions import Velocities
from .moved import preserved
from .places import Place
from .report import off_by
from .second_order import pulled_back
from .wrong_terms import WrongTerms

MAX_LISTED_TERMS = 8  # the most terms that a hint lists beside a mistake in a whole tensor


def moving_data(analysis: Analysis, form: ufl.Form) -> list[fd.Function]:
    """The user's coefficient Functions in a form that move with the mesh, since they are not in `fixed_fields`."""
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
    """The shape derivative of a form by UFL, as an array (owned vertices, dim).

    For elements without a coordinate derivative in UFL, it is that of the pulled-back integrals over the cells.
    """
    if without_coordinate_derivative(form):
        return analysis.vector(pulled_back(form, analysis.formulation.fixed_fields, analysis.xi))
    return analysis.derivative_of(form)


class Diagnosis:
    """Explains why the `tensors` of functional `index`, integrated over `place`, do not give the `reference` vector.

    `analysis` has the solved states and adjoints. `place` is the cells or one part of the boundary, and its `own_terms`
    picks the integrals of a form that the tensors are to account for. Two vectors agree if their difference, projected
    onto the velocities `directions`, has a norm below `tolerance`. The method of each repair returns a description of
    the mistake if the repair works, and else None. All methods are collective.
    """

    def __init__(
        self,
        analysis: Analysis,
        directions: Velocities,
        index: int,
        tensors: Tensors,
        place: Place,
        reference: np.ndarray,
        tolerance: float,
    ) -> None:
        self._analysis = analysis
        self._directions = directions
        self._index = index
        self._place = place
        self._reference = reference
        self._tolerance = tolerance
        self._lagrangian = analysis.lagrangians[index]
        self._S0 = tensors.S0
        self._S1 = tensors.S1
        self._S0_vector = self._assembled(S0=self._S0)
        self._S1_vector = self._assembled(S1=self._S1)
        self._derivative = self._S0_vector + self._S1_vector

    def _assembled(self, S0: Expr | None = None, S1: Expr | None = None) -> np.ndarray:
        return self._analysis.assembled(S0, S1, self._place.measure)

    def _derivative_of(self, form: ufl.Form) -> np.ndarray:
        return reference_derivative(self._analysis, self._place.own_terms(form))

    @property
    def is_right(self) -> bool:
        return self._agrees(self._derivative)

    def hint(self) -> str:
        """Describe the mistake, and say where on the mesh the error is largest."""
        mistake = self._wrong_adjoint() or self._fixed_data() or self._in_the_tensors()
        return f"{mistake}. {self._location()}"

    def _in_the_tensors(self) -> str:
        """Describe what is wrong with a tensor as a whole, and which of its terms are wrong."""
        whole = (
            self._wrong_factors() or self._transpose() or self._without_S0() or self._other_mode() or self._chain_rule()
        )
        error = self._derivative - self._reference
        terms = WrongTerms(self._analysis, self._directions, self._index, self._place).explain(error, self._tolerance)
        sentence = "; ".join(terms)
        if whole and 0 < sentence.count("the contribution of") <= MAX_LISTED_TERMS:
            return f"{whole}. That is, {sentence}"
        if whole or terms:
            return whole or sentence
        return f"{self._against_derived()}. No term of the forms explains the difference"

    def _wrong_adjoint(self) -> str | None:
        """Test whether the tensors are right with the derived adjoints in place of the model's."""
        for pairs in pairings(self._analysis):
            wrong = [pair for pair in pairs if pair.error > ADJOINT_TOLERANCE]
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
                copy(pair.derived, pair.given)
            return self._agrees(self._assembled(self._S0, self._S1))

    def _agrees(self, vector: np.ndarray) -> bool:
        return self._directions.norm(vector - self._reference) < self._tolerance

    def _weights(self, parts: list[np.ndarray]) -> np.ndarray | None:
        """The weights with which the vectors `parts` add up to the reference, or None if there are none."""
        weights = self._least_squares(parts, self._reference)
        return weights if self._agrees(np.tensordot(weights, parts, 1)) else None

    def _least_squares(self, parts: list[np.ndarray], target: np.ndarray) -> np.ndarray:
        """The least-squares weights of `parts` for `target`, from the normal equations with normalized columns."""
        dot = self._directions.dot
        projected = [self._directions.project(part) for part in parts]
        sizes = np.array([dot(part, part) ** 0.5 or 1 for part in projected])
        gram = np.array([[dot(a, b) for b in projected] for a in projected]) / np.outer(sizes, sizes)
        return np.linalg.lstsq(gram, np.array([dot(a, target) for a in projected]) / sizes)[0] / sizes

    def _wrong_factors(self) -> str | None:
        """Test whether the whole derivative, or each of S0 and S1, is off by a constant factor."""
        weights = self._weights([self._derivative])
        if weights is not None and weights[0]:
            subject = "the whole derivative, S0 and S1 alike," if self._directions.norm(self._S0_vector) else "S1"
            return off_by(subject, 1 / weights[0])
        parts = [self._S0_vector, self._S1_vector]
        weights = self._weights(parts)
        if weights is None:
            return None
        return "; ".join(
            off_by(f"S{k}", 1 / w) if abs(w) > 1e-7 else f"S{k} should vanish"
            for k, w in enumerate(weights)
            if abs(w - 1) > 1e-7 and self._directions.norm(parts[k])
        )

    def _transpose(self) -> str | None:
        """Test whether the transpose of S1 is right."""
        if self._agrees(self._S0_vector + self._assembled(S1=self._S1.T)):
            return "S1 is transposed: it pairs with Dθ, whose entry (i, j) is ∂θ_i/∂x_j"
        return None

    def _without_S0(self) -> str | None:
        """Test whether S0 is zero, and the derived S0 is all that is missing."""
        if self._directions.norm(self._S0_vector):
            return None
        with suppress(InputError):
            if self._agrees(self._assembled(S0=self._derived().S0) + self._S1_vector):
                return "S0 is missing, and S1 is right"
        return None

    def _derived(self) -> Tensors:
        return self._place.derived_tensors(
            self._lagrangian.without_point_values, self._analysis.formulation.fixed_fields
        )

    def _other_mode(self) -> str | None:
        """Test whether the tensors give a multiple of the derivative of a single eigenvalue."""
        for scalar in self._analysis.formulation.scalars.all:
            if isinstance(scalar, Rayleigh):
                gradient = self._derivative_of(scalar.stationary)
                factor = self._least_squares([gradient], self._derivative)[0]
                if self._agrees(self._reference + self._derivative - factor * gradient):  # the fit leaves nothing over
                    return f"the derivative is, up to a factor, that of {scalar.name} alone"
        return None

    def _chain_rule(self) -> str | None:
        """Test whether the tensors are those of the right integrals, combined with wrong factors."""
        terms = self._lagrangian.terms
        if len(terms) < 2:
            return None
        parts = [self._derivative_of(term) for _, term in terms]
        weights = self._least_squares(parts, self._derivative)
        # The reference cancels within `_agrees`, so this tests whether the fit reproduces the model's derivative.
        if not self._agrees(self._reference + self._derivative - np.tensordot(weights, parts, 1)):
            return None
        faults = [
            off_by(f"the term of {name}", weight) if abs(weight) > 1e-7 else f"the term of {name} is missing"
            for (name, _), weight, part in zip(terms, weights, parts, strict=True)
            if abs(weight - 1) > 1e-6 and self._directions.norm(part)
        ]
        return f"look at the chain rule: {'; '.join(faults)}" if faults else None

    def _fixed_data(self) -> str | None:
        """Test whether the tensors would be right if the model's data Functions were fixed in space."""
        analysis = self._analysis
        form = self._place.own_terms(self._lagrangian.form)
        if analysis.moving or without_coordinate_derivative(form):
            return None
        others = [g for g in moving_data(analysis, form) if g.ufl_element().embedded_superdegree > 0]
        # The first part is the derivative with all Functions moving. The second is what fixing `others` adds.
        extra = shape_derivative(form, others, analysis.xi)[1:]
        if extra and self._agrees(self._derivative - analysis.vector(*extra)):
            return (
                f"the tensors are right if {', '.join(g.name() for g in others)} stays put in space; "
                "if so, list it in the model's `fixed_fields`"
            )
        return None

    def _against_derived(self) -> str:
        """Tell which tensor differs from the derived one. Tensors are not unique, so this is only a hint."""
        analysis = self._analysis
        try:
            derived = self._derived()
        except InputError as error:
            return f"no simple repair helps, and {error}"
        if self._agrees(self._assembled(S0=derived.S0) + self._S1_vector):
            return "S0 is wrong, and S1 is right"
        if self._agrees(self._S0_vector + self._assembled(S1=derived.S1)):
            blamed = "S1 is wrong, and S0 is right"
        else:
            blamed = "both S0 and S1 differ from the derived tensors"
        if self._is_isotropic(self._S1 - derived.S1):
            blamed += "; S1 differs by a multiple of the identity, so look at the terms that multiply I"
        if any(pair.error > ADJOINT_TOLERANCE for pair in adjoint_pairs(analysis)):
            blamed += "; the adjoint differs from the derived one too"
        return blamed

    def _is_isotropic(self, tensor: Expr) -> bool:
        """Whether a tensor field is a scalar field times the identity, up to rounding."""
        return not time_sums_in(tensor) and self._squared(fd.dev(tensor)) < 1e-14 * self._squared(tensor)

    def _squared(self, tensor: Expr) -> float:
        """The squared L² norm of a tensor field over the place."""
        form = fd.inner(tensor, tensor) * self._place.measure(domain=self._analysis.mesh, degree=self._analysis.degree)
        return 0.0 if forms.is_zero(form) else fd.assemble(form)

    def _location(self) -> str:
        """A sentence with the vertex at which the error is largest."""
        errors = np.linalg.norm(self._directions.project(self._derivative - self._reference), axis=1)
        worst = (errors.max(), self._analysis.phi.points[errors.argmax()].tolist()) if len(errors) else (0.0, [])
        _, point = max(self._analysis.mesh.comm.allgather(worst))
        return f"The mismatch is largest near ({', '.join(f'{c:.3g}' for c in point)})."
