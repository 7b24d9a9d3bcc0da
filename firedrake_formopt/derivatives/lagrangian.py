"""The Lagrangian of one functional under a model's equations, its adjoint equations, and its shape derivative.

`Lagrangian` only builds forms. `adjoints.derived_adjoints` solves for its multipliers, and then the derivative of the
functional by the design is the partial derivative of `Lagrangian.form`, at fixed states and multipliers.

A scalar is an integral, a point value or an eigenvalue that the model uses inside a formula or another form. A
Constant, its "symbol", stands for it there. u_k are the states, F_k their residuals, and p_k their adjoints. A
`Transient` is a time-dependent equation, and a `TimeSum` a Constant factor that marks a term as summed over its steps.
"""

import itertools
from dataclasses import dataclass

import firedrake as fd
import ufl
from finat.physically_mapped import PhysicallyMappedElement
from ufl.algorithms import expand_derivatives

from ..algebra import forms
from ..algebra.forms import Input, Symbolic
from ..algebra.internals import dirichlet_data
from ..algebra.time_sums import TimeSum, by_time_sum
from ..errors import InputError
from ..formulation.eigenproblems import on_mode
from ..formulation.equations import BackwardProblem, Equation
from ..formulation.formulas import by_constant
from ..formulation.formulation import Formulation
from ..formulation.scalars import AtPoint, OverTime, Rayleigh, Scalar, SmoothedEigenvalue
from .cell_sizes import with_differentiable_sizes
from .reactions import NodalData, depends_on_x

ONE = ufl.as_ufl(1)
# Eigenvalues count as repeated below this relative gap, where no difference quotient stays on the branch of one.
REPEATED = 1e-7
WEIGHT_TOLERANCE = 1e-4  # the relative difference up to which two eigenvalues count as having the same weight


@dataclass
class Weight:
    """The Lagrange multiplier w of one scalar, which is the derivative by its `symbol` of all that uses it.

    It is stored in `value`. `formula` is the derivative of the functional's formula by the symbol, and `form` that of
    the Lagrangian's integrals. If the scalar is an eigenvalue, `smoothed_eigenvalues` lists the smoothed eigenvalues
    that are computed from it, each with its own weight.
    """

    value: fd.Constant
    symbol: fd.Constant
    formula: ufl.core.expr.Expr
    form: ufl.Form
    smoothed_eigenvalues: list[tuple[SmoothedEigenvalue, fd.Constant]]


@dataclass
class Reaction:
    """Marks a state whose Dirichlet data depend on earlier states, on scalars or on a moving x.

    The residual of its adjoint equation at the Dirichlet nodes is ∂L/∂u there, which is passed on to those.
    """

    state: Equation
    adjoint: Equation


@dataclass(frozen=True)
class PrintedTerm:
    """One term of a Lagrangian in the model's own notation, for printing.

    The term is `weight` times the form `given`. `where` names its origin, such as "the cost" or "state 0".
    """

    where: str
    given: ufl.Form
    weight: ufl.core.expr.Expr
    arguments: tuple[fd.Function, ...] = ()  # for the test function and the trial function

    def form(self) -> ufl.Form:
        """Return the term as a 0-form, with the adjoint and the state in place of test and trial function."""
        return ufl.replace(self.given, dict(zip(self.given.arguments(), self.arguments, strict=False)))


class Lagrangian:
    """The Lagrangian of a functional that is a formula f in the values s of the integrals I.

        L = f(s) + Σ w_i (I_i − s_i) + Σ F_k(u_k; p_k).

    The weights w and the adjoints p make ∂L/∂s and ∂L/∂u vanish, and then df(θ) is the shape derivative of `form`,
    which is Σ w_i I_i + Σ F_k. `steps` find them, from the last state backwards, with one adjoint for each state. A
    functional that is a plain 0-form needs no weight of its own.

    An eigenvalue λ of a(u, v) = λ m(u, v) adds w (a(u, u) − λ m(u, u)), which is stationary in its mode u, and so needs
    no adjoint. A mode that is used otherwise has one, and adds μ m(u, u)/2 with a multiplier μ for its normalization.
    The terms of a Transient, and those of the sums over its steps, have a `TimeSum` as a factor.

    `form` is the sum of `points`, the terms of point values, and `without_point_values`, all other integrals. `P` lists
    the p_k.
    """

    def __init__(self, formulation: Formulation, index: int | ufl.Form, moving: bool = False) -> None:
        """`index` is the number of one of the formulation's functionals, or a form in its states.

        On a `moving` boundary, Dirichlet data that depend on x have a reaction too.
        """
        self.moving = moving
        is_form = isinstance(index, ufl.Form)
        self.formulation = formulation
        self._formula = None if is_form else formulation.formulas[index]
        form: ufl.Form = index if is_form else formulation.functionals[index]
        self.form = form if self._formula is None else ufl.Form([])
        self.without_point_values = self.form
        self.points = ufl.Form([])
        self.terms: list[
            tuple[str, ufl.Form]
        ] = []  # those that were added to `without_point_values`, each with its name
        self.written: list[PrintedTerm] = []
        if self._formula is None:
            self.written.append(PrintedTerm("the cost" if is_form or index == 0 else "the constraint", form, ONE))
        self.P = [fd.Function(u.function_space(), name=f"p{k}") for k, u in enumerate(formulation.U)]
        self.adjoints: dict[int, Equation] = {}  # by state, in the order of solution; the other adjoints are zero
        self.steps: list[Weight | Reaction | NodalData | int] = []  # a number is a key of `adjoints`
        self.initial_states: list[NodalData] = []
        self._time_sums = {state.unknown: TimeSum() for state in formulation.states if state.steps}
        self._smoothed_eigenvalues: list[tuple[SmoothedEigenvalue, fd.Constant]] = []
        self._stationary: dict[fd.Function, ufl.Form] = {}  # by mode
        self._nodal_data: list[ufl.core.expr.Expr] = []  # the Dirichlet data and initial states that have reactions
        # Reverse the order of evaluation, in which the scalars of stage k follow the first k states.
        for k, scalars in reversed(list(enumerate(formulation.scalars.by_stage(formulation.U)))):
            for scalar in reversed(scalars):
                self._add_scalar(scalar)
            if k:
                self._add_state(k - 1)

    def repeated_eigenvalue(self) -> str | None:
        """Return a warning if the functional treats modes of a repeated eigenvalue differently, or else None.

        It then has no derivative. The adjoints must be solved.
        """
        weights = {step.symbol: float(step.value) for step in self.steps if isinstance(step, Weight)}
        values = {s.mode: s.symbol for s in self.formulation.scalars.all if isinstance(s, Rayleigh)}
        with_adjoint = {adjoint.of_mode[0] for adjoint in self.adjoints.values() if adjoint.of_mode}
        for spectrum in dict.fromkeys(state.spectrum for state in self.formulation.states if state.spectrum):
            for k, pair in enumerate(itertools.pairwise(spectrum.modes)):
                first = values[pair[0]]
                second = values[pair[1]]
                a = float(first)
                b = float(second)
                is_repeated = abs(a - b) <= REPEATED * max(abs(a), abs(b))
                weight_a = weights.get(first, 0.0)
                weight_b = weights.get(second, 0.0)
                weights_differ = abs(weight_a - weight_b) > WEIGHT_TOLERANCE * abs(weight_a + weight_b)
                uses_one_mode = len(with_adjoint.intersection(pair)) == 1
                if is_repeated and (weights_differ or uses_one_mode):
                    return (
                        f"The eigenvalue {a:.6g} of mode {k} is repeated, and has no derivative here: only symmetric "
                        "functions of all its copies have one, such as their sum. Try a design with less symmetry."
                    )
        return None

    def _add(self, name: str, term: ufl.Form, spread: bool = True) -> None:
        """Add a term to `form`, and to `without_point_values` or else to `points`."""
        self.form = forms.add([self.form, term])
        if spread:
            self.without_point_values = forms.add([self.without_point_values, term])
            self.terms.append((name, term))
        else:
            self.points = forms.add([self.points, term])

    def _add_scalar(self, scalar: Scalar) -> None:
        """Add a scalar's weight to the steps and its weighted integral to the form, if anything so far uses it."""
        formula = ufl.zero() if self._formula is None else self._formula
        symbol = scalar.symbol
        smoothed_eigenvalues = [
            (level, weight)
            for level, weight in self._smoothed_eigenvalues
            if any(symbol is each for each in level.values)
        ]
        if not smoothed_eigenvalues and not _appears_in(symbol, formula, self.form, *self._nodal_data):
            return
        form = by_constant(self.form, symbol) if _appears_in(symbol, self.form) else ufl.Form([])
        weight = Weight(fd.Constant(0.0), symbol, by_constant(formula, symbol), form, smoothed_eigenvalues)
        # A weight that needs no adjoint comes first, so that it does not separate sweeps that could run side by side.
        is_known_at_once = (
            self._time_sums
            and forms.is_zero(form)
            and not smoothed_eigenvalues
            and not _appears_in(symbol, *self._nodal_data)
        )
        self.steps.insert(0 if is_known_at_once else len(self.steps), weight)
        if isinstance(scalar, SmoothedEigenvalue):
            self._smoothed_eigenvalues.append((scalar, weight.value))
        elif isinstance(scalar, Rayleigh):
            self._stationary[scalar.mode] = weight.value * scalar.stationary
            self._add(scalar.name, self._stationary[scalar.mode])
            self.written.append(PrintedTerm(scalar.name, scalar.stationary, weight.value))
        elif isinstance(scalar, OverTime):
            factor = self._time_sums[scalar.state] * weight.value
            self._add(scalar.name, factor * scalar.form)
            self.written.append(PrintedTerm(scalar.name, scalar.form, factor))
        else:
            self._add(scalar.name, weight.value * scalar.form, spread=not isinstance(scalar, AtPoint))
            if not isinstance(scalar, AtPoint):
                self.written.append(PrintedTerm(scalar.name, scalar.form, weight.value))

    def _add_state(self, k: int) -> None:
        """Add the adjoint equation of state `k` and the term F_k(u_k; p_k), if anything so far uses that state."""
        state = self.formulation.states[k]
        is_in_nodal_data = _appears_in(state.unknown, *self._nodal_data)
        form = self.form
        # The term of a mode's eigenvalue is stationary, and adds nothing to the load of the mode's adjoint.
        if eigenvalue_term := self._stationary.get(state.unknown):
            form = ufl.Form(
                [i for i in form.integrals() if not any(i is other for other in eigenvalue_term.integrals())]
            )
        time_sum = self._time_sums.get(state.unknown)
        if not (
            is_in_nodal_data
            or forms.uses(form, state.unknown)
            or (time_sum is not None and _appears_in(time_sum, form))
        ):
            return
        # Terms that are summed over this state's own steps go into `_backward`, and not into this load.
        steady, in_time = by_time_sum(form)
        others = [part for each, part in in_time.items() if each is not time_sum]
        adjoint = self._adjoint_of(k, forms.add([steady, *others]), is_in_nodal_data)
        self.adjoints[k] = adjoint
        self.steps.append(k)
        term = ufl.replace(state.residual, {state.residual.arguments()[0]: self.P[k]})
        self._add(f"the equation of state {k}", term if time_sum is None else time_sum * term)
        written = state.matrix if state.written is None else state.written
        factor = ONE if time_sum is None else time_sum
        self.written.append(PrintedTerm(f"state {k}", written, factor, (self.P[k], state.unknown)))
        if state.spectrum:
            multiplier = fd.Constant(0.0)
            adjoint.of_mode = state.unknown, multiplier
            squared_norm = on_mode(state.spectrum.m, state.unknown)
            self._add(f"the norm of state {k}", multiplier / 2 * squared_norm)
            self.written.append(PrintedTerm(f"the norm of state {k}", squared_norm, multiplier / 2))
        if time_sum is not None:
            sums = ufl.replace(in_time[time_sum], {time_sum: ONE}) if time_sum in in_time else ufl.Form([])
            adjoint.backward = self._backward(k, sums, term)
        self._add_reactions(state, adjoint)

    def _adjoint_of(self, k: int, later_terms: ufl.Form, has_source: bool) -> Equation:
        """Build (∂F_k/∂u_k)ᵀ p_k = −∂(later_terms)/∂u_k, with room for a source from reactions if `has_source`."""
        state = self.formulation.states[k]
        load = -_derivative(later_terms, state.unknown)
        adjoint = Equation.linear(state.exact_jacobian(), load, state.homogeneous_bcs(), self.P[k], transposed=True)
        adjoint.source = fd.Cofunction(state.unknown.function_space().dual()) if has_source else None
        return adjoint

    def _backward(self, k: int, sums: ufl.Form, equation: ufl.Form) -> BackwardProblem:
        """Build the data of the backward sweep of the Transient `k`.

        One time step's term of the Lagrangian is `sums`, from the sums over time, plus `equation`, F(u; p).
        """
        state = self.formulation.states[k]
        assert state.steps
        time_sum = self._time_sums[state.unknown]
        state.steps.sums[self.P[k]] = time_sum
        by_previous = _derivative(forms.add([sums, equation]), state.steps.previous)
        by_initial = fd.Cofunction(state.unknown.function_space().dual())
        return BackwardProblem(state.unknown, self._adjoint_of(k, sums, True), by_previous, by_initial, time_sum)

    def _add_reactions(self, state: Equation, adjoint: Equation) -> None:
        """Add the steps that pass derivatives on through a state's Dirichlet data and its initial state."""
        earlier = (*self.formulation.U, *self.formulation.scalars.constants())
        data = [dirichlet_data(bc) for bc in state.bcs]
        if any(_appears_in(item, *data) for item in earlier) or (self.moving and any(map(depends_on_x, data))):
            self.steps.append(Reaction(state, adjoint))
            self._nodal_data += data
        if state.steps and adjoint.backward:
            initial = NodalData(state.steps.initial_data, adjoint.backward.by_initial)
            self.initial_states.append(initial)
            if any(_appears_in(item, initial.data) for item in earlier):
                self.steps.append(initial)
                self._nodal_data.append(initial.data)

    def by_initial_states(self, xi: ufl.Argument) -> list[fd.Cofunction]:
        """Return the shape derivative's terms from initial states that depend on x. The adjoints must be solved."""
        return [each.by_position(xi) for each in self.initial_states if depends_on_x(each.data)]


def _derivative(form: ufl.Form, field: fd.Function) -> ufl.Form:
    """Return the Gateaux derivative of a form by a field, which is an empty form if it does not use the field."""
    return forms.add([expand_derivatives(fd.derivative(form, field))] if forms.uses(form, field) else [])


def velocity_space(mesh: fd.MeshGeometry) -> fd.FunctionSpace:
    """Return the space of velocity fields, on which shape derivatives are assembled: piecewise linear vectors."""
    return fd.VectorFunctionSpace(mesh, "CG", 1)


def without_coordinate_derivative(form: ufl.Form) -> str | None:
    """Name the family of an element in the form that UFL cannot differentiate by the coordinates, or return None.

    The basis of such a physically mapped element depends on the cell's shape in a way that UFL cannot see.
    """
    for field in form.coefficients():
        for part in field.function_space():
            element = getattr(part.finat_element, "base_element", part.finat_element)
            if isinstance(element, PhysicallyMappedElement):
                return str(part.ufl_element().family())
    return None


def require_coordinate_derivative(form: ufl.Form) -> None:
    """Raise InputError if UFL cannot differentiate the form's elements by the coordinates."""
    if family := without_coordinate_derivative(form):
        raise InputError(
            f"UFL has no coordinate derivative for {family} elements, so their mesh cannot move. Use the default "
            "method on a level set, or an interior-penalty form with Lagrange elements."
        )


def _appears_in(item: Input, *given: Symbolic) -> bool:
    """Tell whether a Function or Constant appears in any of the forms or expressions."""
    return any(item is other for each in given for other in forms.inputs(each))


def shape_derivative(form: ufl.Form, fixed_fields: list[fd.Function], xi: ufl.Argument) -> list[ufl.Form]:
    """Return UFL's derivative of a 0-form as the mesh moves along ξ, in parts that are assembled separately.

    UFL lets every Function move with the mesh. Each g of `fixed_fields` is fixed in space instead, so its material
    derivative is Dg ξ. The form's derivative by g in that direction is added.
    """
    if forms.is_zero(form):
        return []
    require_coordinate_derivative(form)
    parts = [fd.derivative(with_differentiable_sizes(form), fd.SpatialCoordinate(form.ufl_domain()), xi)]
    corrections = []
    for g in fixed_fields:
        if forms.uses(form, g):
            change = fd.Function(g.function_space())
            varied = expand_derivatives(ufl.derivative(form, g, change))
            corrections.append(ufl.replace(varied, {change: fd.dot(fd.grad(g), xi)}))
    return [part for part in (*parts, ufl.Form(forms.merged(forms.add(corrections)))) if not forms.is_zero(part)]
