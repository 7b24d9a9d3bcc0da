"""Reading the entries of a model's `pde` or `adjoint` into checked `Equation`s.

`Formulation` calls `read_equations` with what the model returned. An entry is one of:

    (form, bcs)                    a linear residual in trial and test function
    (form, bcs, u)                 the same with its solution in the Function u, or a residual in u itself
    (F, bcs, jacobian, u, guess)   a nonlinear residual, for Newton's method
    an Eigenproblem                which gives one Equation for each mode
    a Transient                    which gives the Equation of one time step

Throughout, `where` names the entry in error messages, `degree` is a quadrature degree to force on all integrals or
None, and `scalars` holds the constants that stand for the model's quantities: design-dependent scalars, such as
integrals. The `bcs` may include bases of a null space. Those become a `Kernel`, the constraint that the solution is
orthogonal to them, which is kept among the Dirichlet conditions.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity

from ..algebra import forms
from ..algebra.bordered import is_real
from ..algebra.forms import Rewrite
from ..algebra.kernels import Kernel
from ..errors import InputError
from ..parallel.collective import anywhere
from .aliases import without_aliases
from .conditions import (
    check_conditions,
    conditions_of_restriction,
    dirichlet_conditions,
    null_space_bases,
    with_rewritten_data,
)
from .eigenproblems import Eigenproblem, Spectrum
from .equations import Equation, by_entry, describe, rank
from .measures import with_explicit_quadrature, with_tags
from .scalars import Scalars
from .transient import TimeSteps, Transient

_EXPECTED = (
    "(form, bcs) with a residual in trial and test function, (form, bcs, u) to have its solution in the Function u, "
    "(F, bcs, jacobian, u, initial_guess) for a nonlinear equation, an Eigenproblem or a Transient"
)


def named_unknowns(entries: object) -> list[ufl.Coefficient]:
    """List the unknowns that a model's entries name, and that its later entries may therefore use."""
    unknowns = []
    for entry in entries if isinstance(entries, Sequence) else ():
        if isinstance(entry, Eigenproblem):
            unknowns += entry.modes
        elif isinstance(entry, Transient):
            unknowns.append(entry.u)
        elif isinstance(entry, Sequence) and len(entry) in (3, 5):
            unknowns.append(entry[2 if len(entry) == 3 else 3])
    return unknowns


def read_equations(
    method: str,
    entries: object,
    degree: int | None,
    symbol: str,
    rewrite: Rewrite = lambda form: form,
    scalars: Scalars | None = None,
) -> list[Equation]:
    """Check the `entries` that a model's `pde` or `adjoint` returned, and convert them to Equations.

    Each form passes through `rewrite` and gets an explicit quadrature degree. `method` is the method's name for error
    messages. An unknown that the model does not supply is named `symbol` plus its entry's number. Collective.
    """
    scalars = scalars or Scalars(None, rewrite, rewrite)
    if not isinstance(entries, Sequence) or any(isinstance(entry, ufl.Form) for entry in entries):
        raise InputError(f"{method} must return a list whose entries are {_EXPECTED}; got {describe(entries)}")
    for k, entry in enumerate(entries):
        if isinstance(entry, Eigenproblem | Transient):
            continue
        if not isinstance(entry, Sequence) or len(entry) not in (2, 3, 5) or not isinstance(entry[0], ufl.Form):
            raise InputError(f"{method}: entry {k} must be {_EXPECTED}; got {describe(entry)}")
        if len(entry) == 5 and not isinstance(entry[3], ufl.Coefficient):
            raise InputError(f"{method}: the fourth item of entry {k} must be the unknown, a Function")
        if len(entry) == 3 and not isinstance(entry[2], fd.Function):
            raise InputError(f"{method}: the third item of entry {k} must be the unknown, a Function")
    # Scripts for FormOpt, the DOLFINx code that `paper` mimics, write a nonlinear unknown as a bare ufl.Coefficient.
    # That holds no values, so a Function takes its place.
    stored = {
        entry[3]: fd.Function(entry[3].ufl_function_space(), name=f"{symbol}{k}")
        for k, entry in enumerate(entries)
        if isinstance(entry, Sequence) and len(entry) == 5 and not isinstance(entry[3], fd.Function)
    }
    unknowns = [stored.get(u, u) for u in named_unknowns(entries)]
    unknowns += [entry.previous for entry in entries if isinstance(entry, Transient)]
    if len(set(map(id, unknowns))) < len(unknowns):
        raise InputError(f"{method}: two entries have the same Function as their unknown; give each its own")

    def read(where: str, form: ufl.Form) -> ufl.Form:
        form = _with_firedrake_terminals(where, with_tags(form), stored)
        return rewrite(without_aliases(form, form.ufl_domains()[0], unknowns)) if form.integrals() else form

    def read_data(data: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        return scalars.resolved(without_aliases(ufl.replace(data, stored) if stored else data, None, unknowns))

    equations = []
    for k, entry in enumerate(entries):
        where = f"{method}: entry {k}"
        if isinstance(entry, Eigenproblem):
            a, m = (_bilinear(where, read(where, form), degree) for form in (entry.a, entry.m))
            equations += _modes(where, entry, a, m, scalars)
            continue
        # `rest` is [], [u], or [jacobian, u, guess], as in the table at the top.
        form, given_bcs, *rest = (entry.residual, entry.bcs, entry.u) if isinstance(entry, Transient) else entry
        form = read(where, form)
        bcs = [with_rewritten_data(bc, read_data) for bc in dirichlet_conditions(where, given_bcs)]
        null_bases = null_space_bases(given_bcs)
        if len(rest) == 1 and rank(form) == 1:
            form, rest = _in_trial_function(form, rest[0])
        if len(rest) == 3:
            jacobian, unknown, guess = rest
            if rank(jacobian) == 2:
                jacobian = read(where, jacobian)
            equation = _nonlinear(where, form, bcs, jacobian, stored.get(unknown, unknown), guess, degree)
        else:
            equation = _linear(where, form, bcs, degree, rest[0] if rest else f"{symbol}{k}")
        equations.append(equation)
        equation.written = form
        if isinstance(entry, Transient):
            _add_steps(equation, entry, read_data, scalars)
        space = equation.unknown.function_space()
        equation.bcs[:0] = dirichlet_conditions(where, conditions_of_restriction(space))
        if null_bases:
            equation.bcs.append(Kernel.of(space, null_bases, where))
        check_conditions(where, equation)
    _check_order(method, equations, scalars)
    return equations


def _add_steps(equation: Equation, entry: Transient, read: Rewrite, scalars: Scalars) -> None:
    """Attach a Transient's times and initial state to the equation of its step, and register it in `scalars`."""
    initial = entry.initial
    if isinstance(initial, ufl.core.expr.Expr | list | tuple) and (given := forms.expression(initial)) is not None:
        initial = read(_broadcast(given, entry.u.ufl_shape))
    equation.steps = TimeSteps(entry.previous, entry.t, entry.dt, entry.times, initial, entry.memory)
    # A nonlinear step starts Newton's method from the previous state.
    if equation.load is None:
        equation.guess = entry.previous
    scalars.add_steps(equation.unknown, equation.steps)


def _broadcast(given: ufl.core.expr.Expr, shape: tuple[int, ...]) -> ufl.core.expr.Expr:
    """Broadcast a scalar expression to all components of `shape`. Any other is returned unchanged."""
    return given * forms.expression(np.ones(shape)) if shape and not given.ufl_shape else given


def _bilinear(where: str, form: ufl.Form, degree: int | None) -> ufl.Form:
    """Check that a form is bilinear, and give it an explicit quadrature degree."""
    try:
        check_form_arity(ufl.algorithms.preprocess_form(form, False), form.arguments())
    except ArityMismatch as error:
        raise InputError(f"{where}: each term of a and m must be linear in trial and test function ({error})") from None
    return with_explicit_quadrature(form, degree)


def _modes(where: str, problem: Eigenproblem, a: ufl.Form, m: ufl.Form, scalars: Scalars) -> list[Equation]:
    """Return one Equation (a − λ m) u = 0 for each mode of an Eigenproblem.

    The modes that the model asks for are followed by one more for each space dimension, since that is how often
    symmetry may repeat an eigenvalue.
    """
    if null_space_bases(problem.bcs):
        raise InputError(
            f"{where}: an Eigenproblem takes no null space. Its zero eigenvalues come first; raise `count`."
        )
    space = problem.modes[0].function_space()
    bcs = dirichlet_conditions(where, [conditions_of_restriction(space), problem.bcs])
    extra_modes = [fd.Function(space) for _ in range(a.ufl_domain().geometric_dimension)]
    spectrum = Spectrum(a, m, bcs, [*problem.modes, *extra_modes], len(problem.modes), problem.outer_products)
    equations = []
    for mode, value in zip(spectrum.modes, scalars.add_spectrum(spectrum), strict=True):
        matrix = forms.add([a, -value * m])
        equations.append(Equation(mode, bcs, fd.action(matrix, mode), matrix, spectrum=spectrum))
    check_conditions(where, equations[0])
    data = fd.Function(space)
    for bc in bcs:
        bc.apply(data)
    if anywhere(space.comm, any(part.data_ro.any() for part in data.dat)):
        raise InputError(f"{where}: an Eigenproblem's Dirichlet data must be zero")
    return equations


def _check_order(method: str, equations: list[Equation], scalars: Scalars) -> None:
    """Check that the equations can be solved one by one: none uses a later unknown, or its own as data."""
    for k, entry in enumerate(by_entry(equations, range(len(equations)))):
        first = int(np.min(entry))
        equation = equations[first]
        used = set(map(id, scalars.inputs(*equation.defining_expressions())))
        # The forms of an eigenproblem may not use its own modes either.
        unsolved = equations[first:] if equation.spectrum else equations[first + 1 :]
        if any(id(later.unknown) in used for later in unsolved):
            raise InputError(
                f"{method}: entry {k} uses the unknown of a later entry, but they are solved in order. "
                "Reorder them, or write one equation on a mixed space."
            )
        residual, *data = equation.defining_expressions()
        # What must be known before the solve: the coefficients of a linear equation, the data, and the quantities.
        known_data = [equation.matrix, equation.load] if equation.load is not None else []
        known_data += [*data, *(scalar.symbol for scalar in scalars.within(residual))]
        if equation.steps and any(item is equation.steps.previous for item in scalars.inputs(*data)):
            raise InputError(f"{method}: entry {k} has its previous state in its Dirichlet data; impose them weakly")
        if any(item is equation.unknown for item in scalars.inputs(*known_data)):
            raise InputError(
                f"{method}: entry {k} has its own unknown in its coefficients, its Dirichlet data or a quantity. Write "
                "a nonlinear equation as (F, bcs, jacobian, u, initial_guess), and an integral of u as an unknown in "
                "a Real space."
            )


def _in_trial_function(form: ufl.Form, u: fd.Function) -> tuple[ufl.Form, list[fd.Function | None]]:
    """Expand the short entry (residual in the Function u, bcs, u) into a full one.

    Returns the form and the items that follow the conditions: `[u]` with the form in a trial function if it is affine
    in u, and otherwise `[jacobian, u, guess]` for a nonlinear equation.
    """
    if forms.uses(form, u) and not forms.uses(ufl.algorithms.expand_derivatives(fd.derivative(form, u)), u):
        return ufl.replace(form, {u: fd.TrialFunction(u.function_space())}), [u]
    return form, [None, u, None]


def _with_firedrake_terminals(where: str, form: ufl.Form, stored: dict[ufl.Coefficient, fd.Function]) -> ufl.Form:
    """Return the form with Firedrake's arguments, and the `stored` Functions, in place of bare UFL's."""
    if ufl.algorithms.analysis.has_type(form, ufl.classes.CoefficientDerivative):
        form = ufl.algorithms.expand_derivatives(form)
    try:
        arguments = form.arguments()
    except ValueError:
        raise InputError(f"{where} mixes test or trial functions of different spaces") from None
    if any(is_real(part) and part.value_shape for a in arguments for part in a.ufl_function_space()):
        raise InputError(f"{where}: Firedrake cannot solve for a vector in a Real space. Write V * R * R for V * R².")
    bare = {a: fd.Argument(a.ufl_function_space(), a.number()) for a in arguments if not isinstance(a, fd.Argument)}
    return ufl.replace(form, {**bare, **stored}) if bare or stored else form


def _linear(
    where: str, form: ufl.Form, bcs: list[fd.DirichletBC], degree: int | None, unknown: fd.Function | str
) -> Equation:
    """Split a linear residual into matrix and load. `unknown` is a Function, or the name for a new one."""
    arguments = form.arguments()
    if len(arguments) != 2 or arguments[0].function_space() != arguments[1].function_space():
        raise InputError(f"{where} must be {_EXPECTED}; its form lacks a trial and a test function of one space")
    try:
        matrix, load = fd.system(form)
        check_form_arity(ufl.algorithms.preprocess_form(matrix, False), arguments)
    except (ValueError, ArityMismatch) as error:
        raise InputError(
            f"{where} must be linear in the trial and the test function ({error}). Write a nonlinear "
            "equation as (F, bcs, jacobian, u, initial_guess), with a Function u."
        ) from None
    load = ufl.Form([]) if forms.is_zero(load) else with_explicit_quadrature(load, degree)
    if isinstance(unknown, str):
        unknown = fd.Function(arguments[0].function_space(), name=unknown)
    elif unknown.function_space() != arguments[0].function_space():
        raise InputError(f"{where}: its unknown is on another space than its trial function")
    return Equation.linear(with_explicit_quadrature(matrix, degree), load, bcs, unknown)


def _nonlinear(
    where: str,
    form: ufl.Form,
    bcs: list[fd.DirichletBC],
    jacobian: ufl.Form | None,
    unknown: fd.Function,
    guess: object,
    degree: int | None,
) -> Equation:
    """Build a nonlinear Equation. Without a `jacobian` it is derived, and without a `guess` the unknown is copied."""
    if len(form.arguments()) != 1 or not forms.uses(form, unknown):
        raise InputError(f"{where}: F must be a form in the unknown u and a test function, without a trial function")
    residual = with_explicit_quadrature(form, degree)
    equation = Equation(unknown, bcs, residual, residual, guess=unknown.copy(deepcopy=True) if guess is None else guess)
    if jacobian is None:
        equation.matrix = equation.exact_jacobian()
    elif rank(jacobian) == 2:
        equation.matrix = with_explicit_quadrature(jacobian, degree, like=residual)
    else:
        raise InputError(f"{where}: the Jacobian must be a form in trial and test function, or None to derive it")
    return equation
