"""Reading the entries of a model's `pde` or `adjoint` into checked `Equation`s.

`Formulation` calls `read_equations` with what the model returned. An entry is one of:

    (form, bcs)                    a linear residual in trial and test function
    (form, bcs, u)                 the same with its solution in the Function u, or a residual in u itself
    (F, bcs, jacobian, u, guess)   a nonlinear residual, for Newton's method
    an Eigenproblem                which gives one Equation for each mode
    a Transient                    which gives the Equation of one time step

Throughout, `where` names the entry in error messages, `degree` is a quadrature degree to force on all integrals or
None, and `scalars` holds the constants that stand for the model's quantities, such as integrals.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity

from ..algebra import forms
from ..algebra.bordered import is_real
from ..algebra.forms import Rewrite, Symbolic
from ..algebra.internals import dirichlet_data
from ..algebra.kernels import Kernel, NullBasis
from ..algebra.subspaces import Subspace
from ..algebra.time_sums import TimeSum
from ..errors import InputError
from ..geometry.boundaries import Where, boundary
from ..parallel.collective import anywhere
from ..parallel.notices import warn
from .eigenproblems import Eigenproblem, Spectrum
from .measures import parts_of, with_explicit_quadrature, with_tags
from .scalars import Scalars
from .spelling import without_aliases
from .transient import TimeSteps, Transient

Item = TypeVar("Item")

_EXPECTED = (
    "(form, bcs) with a residual in trial and test function, (form, bcs, u) to have its solution in the Function u, "
    "(F, bcs, jacobian, u, initial_guess) for a nonlinear equation, an Eigenproblem or a Transient"
)


@dataclass(frozen=True, eq=False)
class BackwardProblem:
    """The data for solving the adjoint of a time-dependent state backwards in time.

    ℓ is one time step's term of the Lagrangian, and u_{n−1} the state at the start of that step.
    """

    state: fd.Function
    step: "Equation"  # for one step's adjoint; the next step gives its source
    by_previous: ufl.Form  # ∂ℓ/∂u_{n−1}
    by_initial: fd.Cofunction  # after a sweep, the Lagrangian's derivative by the initial state
    time_sum: TimeSum


@dataclass
class Equation:
    """A state or adjoint equation: find `unknown`, within `bcs`, at which the 1-form `residual` vanishes.

    A linear equation has a `load`, and reads matrix · unknown = load + source. A nonlinear one has none: its `matrix`
    is the Jacobian, and `guess` is where Newton's method starts.
    """

    unknown: fd.Function
    bcs: list[fd.DirichletBC]
    residual: ufl.Form
    matrix: ufl.Form
    load: ufl.Form | None = None
    guess: object = None  # anything that `states.guesses.assign_guess` takes
    transposed: bool = False  # the equation's matrix is the transpose of `matrix`
    source: fd.Cofunction | None = None  # a load that no form gives
    spectrum: Spectrum | None = None  # the eigenproblem, if the unknown is one of its modes
    # For the adjoint of a mode u: that mode, and the Lagrange multiplier of its normalization m(u, u) = 1.
    of_mode: tuple[fd.Function, fd.Constant] | None = None
    written: ufl.Form | None = None  # as the model gave it; splitting it into matrix and load loses its notation
    steps: TimeSteps | None = None  # if this is one step of a Transient
    backward: BackwardProblem | None = None  # if this is the adjoint of a Transient

    @classmethod
    def linear(
        cls, matrix: ufl.Form, load: ufl.Form, bcs: list[fd.DirichletBC], unknown: fd.Function, transposed: bool = False
    ) -> "Equation":
        """Build the equation matrix · unknown = load, or that with the transposed matrix."""
        action = fd.action(fd.adjoint(matrix) if transposed else matrix, unknown)
        return cls(unknown, bcs, forms.add([action, -load]), matrix, load, transposed=transposed)

    def defining_expressions(self) -> list[Symbolic]:
        """List all that the solution depends on: the residual, then the Dirichlet data and the initial state."""
        if self.spectrum:
            return [forms.add([self.spectrum.a, self.spectrum.m])]
        initial = [self.steps.initial_data] if self.steps else []
        return [self.residual, *map(dirichlet_data, self.bcs), *initial]

    def homogeneous_bcs(self) -> list[fd.DirichletBC]:
        """Return the boundary conditions with zero data, as an adjoint needs them.

        Firedrake's `homogenize` trips over data in arrays, and forgets nodes that a condition lists itself.
        """
        zeros = [fd.DirichletBC(bc.function_space(), 0, bc.sub_domain) for bc in self.bcs]
        for zero, bc in zip(zeros, self.bcs, strict=True):
            zero.nodes = bc.nodes
        return [
            bc.homogeneous() if isinstance(bc, Subspace) else zero for zero, bc in zip(zeros, self.bcs, strict=True)
        ]

    def exact_jacobian(self) -> ufl.Form:
        """Return the derivative of the residual by the unknown.

        A model's own Jacobian may be an approximation, which Newton's method forgives and an adjoint does not.
        """
        if self.load is not None or self.spectrum:
            return self.matrix
        return ufl.algorithms.expand_derivatives(fd.derivative(self.residual, self.unknown))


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
    # The paper writes a nonlinear unknown as a bare ufl.Coefficient, which holds no values.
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
        form, given_bcs, *rest = (entry.residual, entry.bcs, entry.u) if isinstance(entry, Transient) else entry
        form = read(where, form)
        bcs = [_with_rewritten_data(bc, read_data) for bc in _conditions(where, given_bcs)]
        null_bases = _null_bases(given_bcs)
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
        equation.bcs[:0] = _conditions(where, _restrictions(space))
        if null_bases:
            equation.bcs.append(Kernel.of(space, null_bases, where))
        _check_conditions(where, equation)
    _check_order(method, equations, scalars)
    return equations


def _add_steps(equation: Equation, entry: Transient, read: Rewrite, scalars: Scalars) -> None:
    """Attach a Transient's times and initial state to the equation of its step, and register it in `scalars`."""
    initial = entry.initial
    if isinstance(initial, ufl.core.expr.Expr | list | tuple) and (given := forms.expression(initial)) is not None:
        initial = read(_broadcast(given, entry.u.ufl_shape))
    equation.steps = TimeSteps(entry.previous, entry.t, entry.dt, entry.times, initial, entry.memory)
    if equation.load is None:
        equation.guess = entry.previous
    scalars.add_steps(equation.unknown, equation.steps)


def _broadcast(given: ufl.core.expr.Expr, shape: tuple[int, ...]) -> ufl.core.expr.Expr:
    """Broadcast a scalar expression to all components of `shape`. Any other is returned unchanged."""
    return given * forms.expression(np.ones(shape)) if shape and not given.ufl_shape else given


def by_entry(equations: Sequence[Equation], items: Sequence[Item]) -> list[Item | list[Item]]:
    """Regroup `items`, one for each equation, into one for each entry of the model's `pde`.

    The item of an Eigenproblem is a list, for the `count` modes that the model asked for.
    """
    entries: list[Item | list[Item]] = []
    for k, equation in enumerate(equations):
        if not equation.spectrum:
            entries.append(items[k])
        elif equation.unknown is equation.spectrum.modes[0]:
            entries.append(list(items[k : k + equation.spectrum.count]))
    return entries


def _bilinear(where: str, form: ufl.Form, degree: int | None) -> ufl.Form:
    """Check that a form is bilinear, and give it an explicit quadrature degree."""
    try:
        check_form_arity(ufl.algorithms.preprocess_form(form, False), form.arguments())
    except ArityMismatch as error:
        raise InputError(f"{where}: each term of a and m must be linear in trial and test function ({error})") from None
    return with_explicit_quadrature(form, degree)


def _modes(where: str, problem: Eigenproblem, a: ufl.Form, m: ufl.Form, scalars: Scalars) -> list[Equation]:
    """Return one Equation (a − λ m) u = 0 for each mode of an Eigenproblem.

    There are as many modes beyond the model's as there are dimensions, which is how often symmetry repeats one.
    """
    if _null_bases(problem.bcs):
        raise InputError(
            f"{where}: an Eigenproblem takes no null space. Its zero eigenvalues come first; raise `count`."
        )
    space = problem.modes[0].function_space()
    bcs = _conditions(where, [_restrictions(space), problem.bcs])
    extra_modes = [fd.Function(space) for _ in range(a.ufl_domain().geometric_dimension)]
    spectrum = Spectrum(a, m, bcs, [*problem.modes, *extra_modes], len(problem.modes), problem.outer_products)
    equations = []
    for mode, value in zip(spectrum.modes, scalars.add_spectrum(spectrum), strict=True):
        matrix = forms.add([a, -value * m])
        equations.append(Equation(mode, bcs, fd.action(matrix, mode), matrix, spectrum=spectrum))
    _check_conditions(where, equations[0])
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


def _with_rewritten_data(bc: fd.DirichletBC, read: Rewrite) -> fd.DirichletBC:
    """Return the condition with `read` applied to its data, or the condition itself if that changes nothing."""
    data = dirichlet_data(bc)
    if data is None:
        return bc
    new = read(data)
    if new is data:
        return bc
    rewritten = fd.DirichletBC(bc.function_space(), new, bc.sub_domain)
    rewritten.nodes = bc.nodes
    return rewritten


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


def _conditions(where: str, bcs: object) -> list[fd.DirichletBC]:
    """Flatten nested lists of Dirichlet conditions, and put tags in place of their boundaries' names."""
    if isinstance(bcs, fd.DirichletBC):
        if not _lists_its_nodes(bcs):
            bcs.sub_domain = _tags(bcs.function_space().mesh(), bcs.sub_domain)
        return [bcs]
    if isinstance(bcs, list | tuple):
        return [bc for item in bcs for bc in _conditions(where, item)]
    if bcs is None or isinstance(bcs, NullBasis):
        return []
    raise InputError(f"{where}: bcs must be a list of DirichletBC and VectorSpaceBasis, not {describe(bcs)}")


def _null_bases(bcs: object) -> list[NullBasis]:
    """Collect the bases of null spaces that a model lists among its boundary conditions."""
    if isinstance(bcs, list | tuple):
        return [basis for item in bcs for basis in _null_bases(item)]
    return [bcs] if isinstance(bcs, NullBasis) else []


def _restrictions(space: fd.FunctionSpace) -> list[fd.DirichletBC]:
    """Return the zero Dirichlet conditions that a restricted space implies. A later condition may set other values."""
    parts = [space.sub(k) for k in range(len(space))] if len(space) > 1 else [space]
    return [fd.DirichletBC(part, 0, sorted(part.boundary_set, key=str)) for part in parts if part.boundary_set]


def _lists_its_nodes(bc: fd.DirichletBC) -> bool:
    """Tell whether a condition chooses its own nodes, as is usual for constraining single points.

    Such a condition may name any subdomain. Collective.
    """
    if type(bc).nodes is not fd.DirichletBC.nodes:
        return True
    if "nodes" not in vars(bc):
        return False
    tags = {"on_boundary", *bc.function_space().mesh().exterior_facets.unique_markers}
    return not tags & set(parts_of(bc.sub_domain)) and anywhere(bc.function_space().comm, len(bc.nodes))


def _tags(mesh: fd.MeshGeometry, where: Where) -> int | str | tuple:
    """Check a condition's subdomain, and put tags in place of names and predicates. Nested tuples mean corners."""
    if isinstance(where, str) and where == "on_boundary":
        return where
    if isinstance(where, list | tuple | np.ndarray) and len(where):
        return tuple(_tags(mesh, part) for part in where)
    return boundary(mesh, where)


def _check_conditions(where: str, equation: Equation) -> None:
    """Refuse a Dirichlet condition on another space, and warn of one that constrains no node."""
    for bc in equation.bcs:
        space = bc.function_space()
        while space.parent is not None:
            space = space.parent
        if space != equation.unknown.function_space():
            raise InputError(f"{where}: a DirichletBC is on another space than the equation")
        if not anywhere(space.comm, len(bc.nodes)) and not isinstance(bc, Subspace):
            warn(space.comm, f"{where}: the DirichletBC on {bc.sub_domain} holds no node of its space")


def rank(form: object) -> int | None:
    """Count the test and trial functions of a form. Anything but a form gives None."""
    return len(form.arguments()) if isinstance(form, ufl.Form) else None


def describe(value: object) -> str:
    """Describe what a model returned in a few words, for an error message."""
    if isinstance(value, ufl.Form):
        return f"a form with {rank(value)} test or trial function(s)"
    if isinstance(value, ufl.core.expr.Expr):
        return f"an expression of shape {value.ufl_shape} without a measure"
    if isinstance(value, list | tuple):
        return f"a {type(value).__name__} of {len(value)}"
    return "None" if value is None else f"a {type(value).__name__}"
