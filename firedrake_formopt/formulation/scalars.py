"""The run-time side of a model's quantities: a Constant for each, and the form from which its value comes.

A model writes quantities such as `fo.integral(form)`, which have no values. `Scalars.resolved` replaces each by a
Constant, its "symbol", and records a `Scalar` for it. `states.quantities` sets the symbols' values for each design, and
`derivatives.lagrangian` differentiates through the forms.

A `Transient` is a time-dependent equation, and a `Spectrum` an eigenproblem a(u, v) = λ m(u, v) with its modes. A
"level" is a `SmoothedEigenvalue`, the differentiable approximation of one λ where eigenvalues are close or repeated.
"""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ..algebra import forms
from ..algebra.forms import Input, Rewrite, Symbolic
from ..algebra.internals import reconstructed
from ..errors import InputError
from . import quantities
from .clusters import smoothed_eigenvalue
from .eigenproblems import Spectrum, on_mode
from .peaks import Peak, SampledField
from .points import applies_after_evaluation, point_form, shares_of
from .transient import StepFactor, TimeIntegral, TimeSteps, whose_steps


@dataclass(frozen=True, eq=False)
class Scalar:
    """An integral. The Constant `symbol` stands in other forms for the value of the 0-form `form`."""

    symbol: fd.Constant
    form: ufl.Form
    name: str

    def inputs(self) -> list[Input]:
        """List the Functions and Constants on which the value depends directly."""
        return forms.inputs(self.form)

    def mapped(self, change: Rewrite) -> "Scalar":
        return replace(self, form=change(self.form))


@dataclass(frozen=True, eq=False)
class AtPoint(Scalar):
    """The value of `expression` at `point`, which `form` writes as an integral over the cells around it."""

    expression: ufl.core.expr.Expr
    point: tuple[float, ...]
    shares: fd.Function  # piecewise constant weights of sum 1, in the cells that contain the point


@dataclass(frozen=True, eq=False)
class SampledPeak(Scalar):
    """The peak of a sampled field. The field gives the value, and the form gives only its derivatives."""

    field: SampledField


@dataclass(frozen=True, eq=False)
class OverTime(Scalar):
    """The sum Σ_n Δt_n · form, over the steps of the Transient whose unknown is `state`."""

    state: fd.Function

    def inputs(self) -> list[Input]:
        return [*forms.inputs(self.form), self.state]


@dataclass(frozen=True, eq=False)
class Rayleigh(Scalar):
    """An eigenvalue, as the Rayleigh quotient λ = a(u, u) of a mode u with m(u, u) = 1.

    `form` is a(u, u) and `mass` is m(u, u). The derivatives of λ are those of a(u, u) − λ m(u, u) at fixed u and λ.
    """

    mode: fd.Function
    mass: ufl.Form

    @property
    def stationary(self) -> ufl.Form:
        """The form a(u, u) − λ m(u, u), whose derivative by the mode u vanishes."""
        return forms.add([self.form, -self.symbol * self.mass])

    def inputs(self) -> list[Input]:
        return [*forms.inputs(self.form), *forms.inputs(self.mass)]

    def mapped(self, change: Rewrite) -> "Scalar":
        return replace(self, form=change(self.form), mass=change(self.mass))


@dataclass(frozen=True, eq=False)
class SmoothedEigenvalue(Scalar):
    """Eigenvalue number `index` of `values` as an optimizer sees it: smoothed where others lie within `width` of it.

    The `offset` makes it exact at each accepted design. It has no integrals of its own.
    """

    values: tuple[fd.Constant, ...]
    index: int
    width: fd.Constant
    offset: fd.Constant

    def inputs(self) -> list[Input]:
        return list(self.values)

    def smooth(self) -> tuple[float, np.ndarray]:
        """Return the smoothed eigenvalue without the offset, and its derivative by each of `values`."""
        return smoothed_eigenvalue(np.array([float(value) for value in self.values]), self.index, float(self.width))


@dataclass(frozen=True, eq=False)
class TrackingFactor:
    """The `factor` by which a tracked quantity's smooth `formula` is multiplied to follow `actual()`.

    `actual()` has no derivative, as a peak has none, and the factor is updated only at accepted designs. `memory` is
    the share of its last value that it then keeps, and `slack` the share by which the product may exceed `actual()`.
    """

    factor: fd.Constant
    formula: ufl.core.expr.Expr
    actual: Callable[[], float]
    memory: float
    slack: float


class Scalars:
    """The registry of the scalars in one formulation. `all` lists each scalar after those that it uses.

    `rewrite` prepares a model's expression for assembly, and `read` a 0-form. With `clusters`, an eigenvalue in a
    formula, outside any integral, is a `SmoothedEigenvalue`. `scales` lists the factors of the tracked quantities.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        rewrite: Rewrite,
        read: Callable[[ufl.Form], ufl.Form],
        clusters: bool = False,
    ) -> None:
        self._mesh = mesh
        self._rewrite = rewrite
        self._read = read
        self.all: list[Scalar] = []
        self.scales: list[TrackingFactor] = []
        self._replacements: dict[quantities.Quantity, ufl.core.expr.Expr] = {}
        self._clusters = clusters
        self._eigenvalues: dict[fd.Function, fd.Constant] = {}  # by mode
        self._smoothed_eigenvalues: dict[fd.Constant, SmoothedEigenvalue] = {}  # by eigenvalue
        self._shares: dict[tuple[float, ...], fd.Function] = {}  # by point: the weights of the cells around it
        self._transients: list[tuple[fd.Function, TimeSteps]] = []

    def resolved(self, given: Symbolic) -> Symbolic:
        """Return a form or expression with Constants in place of its quantities, and register those that are new."""
        if isinstance(given, ufl.Form) and any(isinstance(item, StepFactor) for item in forms.inputs(given)):
            raise InputError("outside `derivative`, fo.over_time takes a whole form: write fo.over_time(f*dx)")
        used = quantities.quantities_in(given)
        if not used:
            return given
        for quantity in used:
            if quantity not in self._replacements:
                self._replacements[quantity] = self._resolve(quantity)
        return ufl.replace(given, {quantity: self._replacements[quantity] for quantity in used})

    def formula(self, expression: ufl.core.expr.Expr | float) -> ufl.core.expr.Expr:
        """Resolve a scalar expression in quantities into one that `formulas.value_of` can evaluate."""
        formula = expand_derivatives(self.resolved(ufl.as_ufl(expression)))
        levels = {
            item: self._smoothed_eigenvalues[item].symbol
            for item in forms.inputs(formula)
            if item in self._smoothed_eigenvalues
        }
        return ufl.replace(formula, levels) if levels and self._clusters else formula

    def add_spectrum(self, spectrum: Spectrum) -> tuple[fd.Constant, ...]:
        """Register the eigenvalues of an eigenproblem, and return their Constants, one for each mode."""
        values = tuple(fd.Constant(0.0) for _ in spectrum.modes)
        for k, (value, u) in enumerate(zip(values, spectrum.modes, strict=True)):
            a = on_mode(spectrum.a, u)
            m = on_mode(spectrum.m, u)
            self._eigenvalues[u] = self._add(Rayleigh(value, a, f"the eigenvalue of mode {k}", u, m))
        for k in range(spectrum.count if self._clusters else 0):
            symbol = fd.Constant(0.0)
            width = fd.Constant(0.0)
            offset = fd.Constant(0.0)
            level = SmoothedEigenvalue(symbol, ufl.Form([]), f"level {k}", values, k, width, offset)
            self._smoothed_eigenvalues[values[k]] = level
            self._add(level)
        return values

    def add_steps(self, state: fd.Function, steps: TimeSteps) -> None:
        """Register a Transient, so that sums over time can refer to it."""
        self._transients.append((state, steps))

    def over_time(self, state: fd.Function) -> list[OverTime]:
        """List the sums over the time steps of the Transient whose unknown is `state`."""
        return [scalar for scalar in self.all if isinstance(scalar, OverTime) and scalar.state is state]

    def _resolve(self, quantity: quantities.Quantity) -> ufl.core.expr.Expr:
        """Register the scalars of one quantity, and return the expression in Constants that replaces it."""
        if isinstance(quantity, TimeIntegral):
            form = self._read(quantity.form)
            variables = {k: (state, *steps.variables) for k, (state, steps) in enumerate(self._transients)}
            state, _ = self._transients[whose_steps(form, variables)]
            return self._add(OverTime(fd.Constant(0.0), form, "the sum over time", state))
        if isinstance(quantity, quantities.Integral):
            return self._add(Scalar(fd.Constant(0.0), self._read(quantity.form), quantity.name))
        if isinstance(quantity, Peak):
            return self._add(SampledPeak(fd.Constant(0.0), self._read(quantity.field.form), "the peak", quantity.field))
        if isinstance(quantity, quantities.PointValue):
            return self._at(self._rewrite(quantity.expression), quantity.point)
        if isinstance(quantity, quantities.Eigenvalue):
            if quantity.mode not in self._eigenvalues:
                raise InputError("fo.eigenvalue takes a mode of an Eigenproblem that comes earlier in `pde`")
            return self._eigenvalues[quantity.mode]
        if isinstance(quantity, quantities.Tracked):
            formula = self.formula(quantity.expression)
            scale = TrackingFactor(fd.Constant(1.0), formula, quantity.actual, quantity.memory, quantity.slack)
            self.scales.append(scale)
            return scale.factor * scale.formula
        return self.resolved(quantity.expression)  # a formula in other quantities

    def _add(self, scalar: Scalar) -> fd.Constant:
        self.all.append(scalar)
        return scalar.symbol

    def _at(self, expression: ufl.core.expr.Expr, point: tuple[float, ...]) -> ufl.core.expr.Expr:
        """Register the point values that `expression` needs, and return its value at `point` in their Constants."""
        if point not in self._shares:
            self._shares[point] = shares_of(self._mesh, point)
        if quantities.is_global_scalar(expression):
            return expression
        if any(mesh.unique() is not self._mesh for mesh in ufl.domain.extract_domains(expression)):
            raise InputError("fo.at: the expression is on another mesh than the model's `space`")
        # A root, a quotient or the like may not be finite elsewhere in the cell, so it is applied to point values.
        if applies_after_evaluation(expression):
            return reconstructed(expression, [self._at(operand, point) for operand in expression.ufl_operands])
        shares = self._shares[point]
        form = point_form(expression, point, shares)
        return self._add(AtPoint(fd.Constant(0.0), form, f"the value at {point}", expression, point, shares))

    def by_stage(self, states: Sequence[fd.Function]) -> list[list[Scalar]]:
        """Group the scalars by when they can be evaluated: entry k once the first k states are solved, no sooner."""
        stages: list[list[Scalar]] = [[] for _ in range(len(states) + 1)]
        for scalar in self.all:
            used = set(map(id, self.inputs(scalar.symbol)))
            stage = max((k + 1 for k, u in enumerate(states) if id(u) in used), default=0)
            stages[stage].append(scalar)
        return stages

    def within(self, *given: Symbolic) -> list[Scalar]:
        """List the scalars that the forms or expressions use, directly or through others, in the order of `all`."""
        if not self.all:
            return []
        used = {id(item) for symbolic in given for item in forms.inputs(symbolic)}
        needed = []
        for scalar in reversed(self.all):
            if id(scalar.symbol) in used:
                needed.append(scalar)
                used.update(map(id, scalar.inputs()))
        return needed[::-1]

    def inputs(self, *given: Symbolic) -> list[Input]:
        """List the Functions and Constants of the forms or expressions, and of the scalars within them."""
        lists = (*map(forms.inputs, given), *(scalar.inputs() for scalar in self.within(*given)))
        return [item for each in lists for item in each]

    def constants(self) -> Iterable[fd.Constant]:
        """Return the Constants that stand for scalars, and the scale factors of tracked quantities."""
        return (*(scalar.symbol for scalar in self.all), *(scale.factor for scale in self.scales))

    def mapped(self, change: Rewrite) -> "Scalars":
        """Return a copy with `change` applied to all forms. It shares the Constants."""
        changed = copy.copy(self)
        changed.all = [scalar.mapped(change) for scalar in self.all]
        return changed
