"""`Formulation`: the equations, cost and constraints of a `Model`, as checked forms that are ready to assemble.

Each method of the model is called once, with the level set φ and the Functions of the states. The forms see later
designs through the values of those. `states.System` solves a Formulation, and `derivatives` differentiates it.

`U` lists the states and `P` their adjoints. A functional is the cost (number 0) or a constraint. A quantity is a scalar
such as `fo.integral(form)`, or a formula in several. A limit is a constraint that bounds a quantity, and the optimizer
sees it normalized to a value C that is compared with 1. A `Transient` is a time-dependent equation, and `fo.over_time`
a sum over its steps. S0, S1 and S2 are the tensors of the distributed shape derivative along a velocity θ,

    dJ(θ) = ∫ S0·θ + S1:Dθ + S2⋮D²θ.
"""

import copy
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import firedrake as fd
import numpy as np
import ufl

from ..algebra import forms
from ..algebra.forms import Input, Rewrite, Symbolic
from ..algebra.internals import dirichlet_data
from ..errors import InputError
from ..geometry.boundaries import inner_tags_of, outer_boundary, tags_of
from ..geometry.domain import require_simplices
from ..levelset.field import LevelSet
from ..parallel.collective import anywhere
from .aliases import require_values, without_aliases
from .entries import named_unknowns, read_equations
from .equations import Equation, by_entry, describe, rank
from .functionals import Limit, read_constraint
from .measures import parts_of, with_explicit_quadrature, with_tags
from .model import Model
from .phases import blended
from .quantities import integral, is_quantity, quantities_in
from .scalars import SampledPeak, Scalars
from .tensors import Tensors, read_tensors
from .transient import StepFactor, whose_steps

# Patterns of the errors that UFL or Python raises for common mistakes in a model, each with advice to give instead.
_COMMON_MISTAKES = {
    r"Invalid subdomain_id (.*?)\.?": (
        r"a measure takes a tag, a name or a tuple of them, not \1. "
        "For a predicate or a list, write ds(fo.boundary(mesh, ...))."
    ),
    r".*(not supported between|unsupported operand type|bad operand type).*'Form'.*": (
        r"\g<0>. To compute with an integral or to bound it, write fo.integral(form)."
    ),
    r"UFL conditions cannot be evaluated as bool.*": (
        "Python cannot decide a comparison of fields or quantities. Write a <= q <= b as two limits, and use UFL's "
        "conditional, And, max_value and min_value for if, and, max and min."
    ),
}


def mesh_of(model: Model) -> fd.MeshGeometry:
    """Return the mesh of a model's `space`, after checking the model's type and that the cells are simplices."""
    if not isinstance(model, Model):
        raise InputError(f"expected an instance of a subclass of fo.Model, not {model!r}")
    space: fd.FunctionSpace = getattr(model, "space", None)
    if not isinstance(space, fd.functionspaceimpl.WithGeometry):
        raise InputError(f"{type(model).__name__} needs an attribute `space`, the states' Firedrake function space")
    mesh = space.mesh().unique()
    require_simplices(mesh)
    return mesh


def defines(model: Model, method: str) -> bool:
    """Tell whether a model overrides one of the methods of `Model`."""
    return getattr(getattr(model, method), "__func__", None) is not getattr(Model, method)


class Formulation:
    """The forms of `model` for the level set `phi`. Constructing it is collective.

    `states` has the equations, and `U` their unknowns. `functionals` are the cost and then the constraints. `senses`
    has for each constraint 1 for C ≤ 1, −1 for C ≥ 1 and 0 for C = 1. `limits` has the limits, by functional number.
    `degree` forces one quadrature rule on every form.

    `scalars` gives each integral, point value or eigenvalue within a quantity a Constant that holds its value. A
    functional that is a quantity has an entry in `formulas`, an expression in those Constants; for a plain 0-form the
    entry is None. The quantity's entry in `functionals` is the sum of the scalars' forms, which is not its value and
    tells only what it depends on. With `raw`, a limit's formula is the quantity as the model wrote it, and not the C
    that an optimizer needs, and close eigenvalues are not replaced by their smooth approximation.

    Every form and tensor of the model passes through `rewrite`. If `phi` has `cut_cells` and `blend` is on, a plain
    `conditional(phi < 0, a, b)` first becomes χ a + (1 − χ) b, with χ each cell's volume fraction of material.
    """

    def __init__(
        self,
        model: Model,
        phi: LevelSet,
        degree: int | None = None,
        rewrite: Rewrite = lambda form: form,
        blend: bool = True,
        raw: bool = False,
    ) -> None:
        self.rewritten = (lambda form: rewrite(blended(form, phi))) if blend and phi.cut_cells else rewrite
        self._raw = raw
        self.model = model
        self.phi = phi
        self.mesh = phi.mesh
        self.degree = degree
        self.dim = self.mesh.geometric_dimension
        for method in ("pde", "cost"):
            if not defines(model, method):
                raise InputError(f"{type(model).__name__} must define the method {method}")
        self.scalars = Scalars(self.mesh, self._expression, self._functional, clusters=not raw)
        # Integrals over the interface are to be exact for polynomials up to this degree.
        phi.delta_degree = 2 * model.space.ufl_element().embedded_superdegree + 1
        entries = self._call_model("pde", phi)
        self.U = [u for u in named_unknowns(entries) if isinstance(u, fd.Function)]  # for quantities in the equations
        self.states = self._equations("pde", entries, "u")
        self.U = [equation.unknown for equation in self.states]
        cost = self._call_model("cost", phi, self.by_entry(self.U))
        constraints = self._call_model("constraint", phi, self.by_entry(self.U))
        if rank(cost) != 0 and not is_quantity(cost):
            raise self._wrong_return("cost", "a 0-form, such as f*dx, or a quantity", cost)
        if not isinstance(constraints, list | tuple):
            raise self._wrong_return("constraint", "a list of 0-forms", constraints)
        entries_and_senses = [
            read_constraint(f"{type(model).__name__}.constraint", entry, self.scalars) for entry in constraints
        ]
        given = [cost, *(entry for entry, _ in entries_and_senses)]
        self.senses = np.array([sense for _, sense in entries_and_senses], dtype=int)
        self.limits = {k: entry for k, entry in enumerate(given) if isinstance(entry, Limit)}
        self.formulas = [self._formula(entry) for entry in given]
        self.names = [
            "cost",
            *(f"constraint_{k + 1}" if k > 0 else "constraint" for k in range(len(entries_and_senses))),
        ]
        self.functionals = [
            self._functional(entry) if formula is None else self._integrals_of(formula, name)
            for entry, formula, name in zip(given, self.formulas, self.names, strict=True)
        ]
        self.fixed_fields = [field for field in model.fixed_fields if field is not self.mesh.coordinates]
        if not all(isinstance(field, fd.Function) for field in self.fixed_fields):
            raise self._wrong_return("fixed_fields", "a list of Functions", model.fixed_fields)
        self._require_sums_in_order()

    def _require_sums_in_order(self) -> None:
        """Check what the sums over time depend on, and where a Transient's previous state appears.

        A sum over time is accumulated while its equation is solved, so it can use nothing that is solved later. Beside
        the time step itself, only such a sum may use the previous state.
        """
        name = type(self.model).__name__
        for k, state in enumerate(self.states):
            if not state.steps:
                continue
            sums = self.scalars.over_time(state.unknown)
            inner = [scalar.symbol for each in sums for scalar in self.scalars.within(each.form)]
            later = [forms.uses(each.form, u) for each in sums for u in self.U[k + 1 :]]
            if any(later) or any(item is u for item in self.scalars.inputs(*inner) for u in self.U[k:]):
                raise InputError(
                    f"{name}: a form in fo.over_time may use its Transient's state and earlier entries of `pde`, but "
                    "no later entry, and no quantity of that state"
                )
            outside = [
                *(each for other in self.states if other is not state for each in other.defining_expressions()),
                *(form for form, formula in zip(self.functionals, self.formulas, strict=True) if formula is None),
                *(scalar.form for scalar in self.scalars.all if scalar not in sums),
            ]
            if any(forms.uses(each, state.steps.previous) for each in outside):
                raise InputError(f"{name}: a Transient's previous state may stand only in its step and in fo.over_time")

    def time_variables(self) -> list[Input]:
        """List the Functions and Constants that change from one step of a Transient to the next."""
        return [item for state in self.states if state.steps for item in (state.unknown, *state.steps.variables)]

    def by_entry(self, items: Sequence[object]) -> list:
        """Regroup `items`, one for each of `states`, as the model knows them: with a list for each Eigenproblem."""
        return by_entry(self.states, items)

    def arguments(self, P: Sequence[fd.Function]) -> tuple[LevelSet, list[fd.Function], Sequence[fd.Function]]:
        """Return the arguments (phi, U, P) of a model's `derivative` and its like.

        Derived adjoints are grouped as the states are. Those of the model's own `adjoint` stay as it listed them.
        """
        return self.phi, self.by_entry(self.U), P if self.adjoints is not None else self.by_entry(P)

    def _formula(self, entry: Limit | Symbolic) -> ufl.core.expr.Expr | None:
        """Return a functional as a formula in the scalars' constants, or None if it is a plain 0-form."""
        if isinstance(entry, Limit):
            return entry.value if self._raw else entry.normalized
        if isinstance(entry, ufl.Form):
            return self.scalars.formula(integral(entry)) if quantities_in(entry) else None
        return self.scalars.formula(entry)

    def _integrals_of(self, formula: ufl.core.expr.Expr, name: str) -> ufl.Form:
        """Sum the forms of all scalars that a formula uses, and refuse a formula that has none."""
        form = forms.add(scalar.form for scalar in self.scalars.within(formula))
        if forms.is_zero(form):
            raise InputError(f"the {name} of {type(self.model).__name__} is a constant, which no design can change")
        return form

    def _rewrite(self, given: Symbolic) -> Symbolic:
        """Replace the quantities in a form or expression by their constants, and apply the rewriting."""
        return self.rewritten(self.scalars.resolved(given))

    def _expression(self, expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        """Prepare an expression of the model, such as the argument of `fo.at`."""
        return self._rewrite(without_aliases(expression, self.mesh, self.U))

    def _wrong_return(self, method: str, expected: str, got: object) -> InputError:
        """Build the error for a method of the model that returned something unexpected."""
        return InputError(f"{type(self.model).__name__}.{method} must return {expected}; got {describe(got)}")

    def _call_model(self, method: str, *arguments: object) -> object:
        """Call a method of the model, and turn the errors of common mistakes into advice."""
        try:
            return getattr(self.model, method)(*arguments)
        except (TypeError, ValueError) as error:
            for pattern, advice in _COMMON_MISTAKES.items():
                if mistake := re.fullmatch(pattern, str(error)):
                    message = f"{type(self.model).__name__}.{method}: {mistake.expand(advice)}"
                    raise InputError(message).with_traceback(error.__traceback__) from None
            raise

    def _equations(self, method: str, entries: object, symbol: str) -> list[Equation]:
        """Read the entries of the model's `pde` or `adjoint`. Unnamed unknowns are named after `symbol`."""
        where = f"{type(self.model).__name__}.{method}"
        equations = read_equations(where, entries, self.degree, symbol, self._rewrite, self.scalars)
        for equation in equations:
            self._require_our_mesh(equation.residual)
            data = [dirichlet_data(bc) for bc in equation.bcs]
            if any(forms.uses(each, field) for each in data for field in (self.phi, *self.phi.derived.values())):
                raise InputError("Dirichlet data that depend on phi are not supported; impose them weakly")
        return equations

    def _functional(self, form: ufl.Form) -> ufl.Form:
        """Prepare a 0-form of the model: check it, rewrite it, and fix its quadrature degree."""
        self._require_our_mesh(form)
        return with_explicit_quadrature(self._rewrite(without_aliases(with_tags(form), self.mesh, self.U)), self.degree)

    def _require_our_mesh(self, form: ufl.Form) -> None:
        if any(integral.ufl_domain() is not self.mesh for integral in form.integrals()):
            raise InputError(f"a form of {type(self.model).__name__} is on another mesh than its `space`")
        require_values(f"a form of {type(self.model).__name__}", form)

    def data(self) -> list[Input]:
        """List the Constants and Functions in the forms that belong to the user, and that no solve sets."""
        sizes = [limit.size for limit in self.limits.values() if limit.measured]
        fields = (self.phi, *self.phi.derived.values(), *self.U, *self.time_variables())
        internal = set(map(id, (*fields, *self.scalars.constants(), *sizes)))
        internal.update(
            id(w) for scalar in self.scalars.all if isinstance(scalar, SampledPeak) for w in scalar.field.weights
        )
        return [item for item in self.inputs() if id(item) not in internal]

    def inputs(self) -> list[Input]:
        """List all Constants and Functions of the equations and functionals."""
        formulas = [formula for formula in self.formulas if formula is not None]
        statements = [statement for equation in self.states for statement in equation.defining_expressions()]
        return self.scalars.inputs(*self.functionals, *formulas, *statements)

    def all_forms(self) -> list[ufl.Form]:
        """List the residuals, the functionals, and the integrals within either."""
        statements = [statement for equation in self.states for statement in equation.defining_expressions()]
        inner = [scalar.form for scalar in self.scalars.within(*statements)]
        return [*(equation.residual for equation in self.states), *self.functionals, *inner]

    def mapped(self, change: Rewrite) -> "Formulation":
        """Return a copy with `change` applied to all forms. It shares the unknowns and constants."""
        changed = copy.copy(self)
        changed.functionals = [change(form) for form in self.functionals]
        changed.scalars = self.scalars.mapped(change)
        spectra = {state.spectrum: state.spectrum and state.spectrum.mapped(change) for state in self.states}
        changed.states = [
            replace(
                state,
                residual=change(state.residual),
                matrix=change(state.matrix),
                load=change(state.load),
                spectrum=spectra[state.spectrum],
            )
            for state in self.states
        ]
        return changed

    def admissible(self, u: fd.Function) -> bool:
        """Tell whether the model accepts `u` as the solution of a nonlinear equation on all ranks. Collective."""
        return not anywhere(self.mesh.comm, not self.model.admissible(u))

    @cached_property
    def adjoints(self) -> list[Equation] | None:
        """The model's own adjoint equations, if it has any."""
        entries = self._call_model("adjoint", self.phi, self.by_entry(self.U))
        if entries is not None and self.time_variables():
            raise InputError(
                f"{type(self.model).__name__} has a Transient, whose adjoint is always derived; remove its `adjoint`"
            )
        return None if entries is None else self._equations("adjoint", entries, "p")

    def tensors(self, P: Sequence[fd.Function]) -> list[Tensors | None]:
        """Return the model's tensors S0, S1 and S2 of the shape derivative, for each functional.

        An entry is None where the model leaves the functional to automatic differentiation. For a limit the model gives
        the tensors of its quantity, which are normalized here as the limit is.
        """
        given = self.model.derivative(*self.arguments(P))
        return [None] * len(self.functionals) if given is None else self._tensors("derivative", given, P)

    def boundary_tensors(self, P: Sequence[fd.Function]) -> list[dict[int, Tensors]]:
        """Return the model's tensors on parts of the boundary: a dict by tag for each functional."""
        given = self.model.boundary_derivative(*self.arguments(P))
        if not isinstance(given, Mapping | None):
            raise self._wrong_return("boundary_derivative", "a dict from parts of the boundary to their tensors", given)
        per_functional: list[dict[int, Tensors]] = [{} for _ in self.functionals]
        for part, entry in (given or {}).items():
            tag = outer_boundary(self.mesh, part)
            for by_tag, tensors in zip(
                per_functional, self._tensors(f"boundary_derivative, for {part!r},", entry, P), strict=True
            ):
                if tensors:
                    by_tag[tag] = tensors
        return per_functional

    def _tensors(self, method: str, given: object, P: Sequence[fd.Function]) -> list[Tensors | None]:
        """Check and prepare the tensors that the model's `method` returned."""
        read = read_tensors(f"{type(self.model).__name__}.{method}", given, self.names, self.dim)
        return [tensors and tensors.mapped(partial(self._tensor, k, P)) for k, tensors in enumerate(read)]

    def _tensor(self, index: int, P: Sequence[fd.Function], given: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        """Prepare one tensor of functional number `index`: resolve its sums over time, rewrite and normalize it."""
        require_values(f"a tensor of {type(self.model).__name__}", given)
        factors = [item for item in forms.inputs(given) if isinstance(item, StepFactor)]
        if factors:
            given = ufl.replace(given, {factor: self._time_sum(factor, P) for factor in factors})
        tensor = self._rewrite(without_aliases(given, self.mesh))
        return tensor / self.limits[index].size if index in self.limits and not self._raw else tensor

    def _time_sum(self, factor: StepFactor, P: Sequence[fd.Function]) -> fd.Constant:
        """Return the `TimeSum` that replaces `factor`, the placeholder that `fo.over_time` has left in a tensor.

        It is a Constant that marks a term as summed over the steps of one Transient, during its adjoint's solve.
        """
        steps = {k: state.steps for k, state in enumerate(self.states) if state.steps}
        k = whose_steps(factor.expression, {k: (self.U[k], P[k], *each.variables) for k, each in steps.items()})
        if P[k] not in steps[k].sums:
            raise InputError(
                f"{type(self.model).__name__}.derivative sums over a Transient that the cost does not depend on. P has "
                "the cost's adjoints, so give None for the tensors of a constraint that needs its own."
            )
        return steps[k].sums[P[k]]

    def boundary_terms(self, *forms_: ufl.Form) -> list[int | str]:
        """List the boundary parts over which the given forms integrate, or by default all of the model's forms."""
        chosen = forms_ or self.all_forms()
        return list(
            dict.fromkeys(
                part
                for form in chosen
                for integral in forms.on_boundary(form).integrals()
                for part in parts_of(integral.subdomain_id())
            )
        )

    @cached_property
    def needs_states(self) -> np.ndarray:
        """A boolean for each functional: whether it depends on a state, and not only on the design's geometry."""
        return np.array([any(forms.uses(form, u) for u in self.U) for form in self.functionals])

    def loaded_parts(self) -> list[int | str]:
        """List the boundary parts over which the state equations integrate, as for a traction."""
        return self.boundary_terms(*(equation.residual for equation in self.states))

    def supported_parts(self) -> list[int | str]:
        """List the tagged facets that have a Dirichlet condition."""
        return self._existing_parts([bc.sub_domain for e in self.states for bc in e.bcs])

    def _existing_parts(self, subdomains: Sequence[object]) -> list[int | str]:
        """Keep the subdomains' tags that the mesh has. A condition that lists its own nodes may name any."""
        existing = {"on_boundary", *tags_of(self.mesh), *inner_tags_of(self.mesh)}
        return [part for part in dict.fromkeys(parts_of(subdomains)) if part in existing]

    @cached_property
    def parts_with_data(self) -> list[int | str]:
        """The tags of facets with an integral or varying Dirichlet data. S0 and S1 cannot say how those move."""
        varying = [bc.sub_domain for e in self.states for bc in e.bcs if self._varies(dirichlet_data(bc))]
        inner_facets = [
            integral.subdomain_id()
            for form in self.all_forms()
            for integral in form.integrals_by_type("interior_facet")
            if integral.subdomain_id() != "everywhere"
        ]
        return list(dict.fromkeys([*self.boundary_terms(), *self._existing_parts([*varying, *inner_facets])]))

    def _varies(self, data: ufl.core.expr.Expr) -> bool:
        """Tell whether Dirichlet data may vary in space. A Function of zeros that is no state does not. Collective."""
        if isinstance(data, fd.Function) and not any(data is u for u in self.U):
            return anywhere(self.mesh.comm, np.any(data.dat.data_ro))
        return bool(ufl.domain.extract_domains(data))
