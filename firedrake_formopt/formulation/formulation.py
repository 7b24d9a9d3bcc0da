"""A model's forms, asked for once and checked."""

import copy
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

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
from .equations import Equation, by_entry, describe, named_unknowns, rank, read_equations
from .functionals import Limit, read_constraint
from .measures import parts_of, pin, with_tags
from .model import Model
from .phases import blended
from .quantities import integral, is_quantity, quantities_in
from .scalars import Sampled, Scalars
from .spelling import require_values, respelled
from .tensors import Tensors, read_tensors
from .transient import StepFactor, whose_steps

# What UFL or Python says of a common slip in a model, and what helps.
_SLIPS = {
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
    if not isinstance(model, Model):
        raise InputError(f"expected an instance of a subclass of fo.Model, not {model!r}")
    space: Any = getattr(model, "space", None)
    if not isinstance(space, fd.functionspaceimpl.WithGeometry):
        raise InputError(f"{type(model).__name__} needs an attribute `space`, the states' Firedrake function space")
    require_simplices(mesh := space.mesh().unique())
    return mesh


def defines(model: Model, method: str) -> bool:
    return getattr(getattr(model, method), "__func__", None) is not getattr(Model, method)


class Formulation:
    """`functionals` are the cost and then the constraints. `degree` forces one quadrature rule on every form.

    A functional that is a quantity has an entry in `formulas`, an expression in the constants of `scalars`. Its form
    is then the sum of their integrals, which tells only what it depends on. With `raw`, a limit's formula is the
    quantity as the model wrote it, and not the C that an optimizer needs, and no eigenvalue is smoothed.

    Every form and tensor of the model passes through `rewrite`. With cut cells, a plain test of φ's sign is
    integrated by volume fractions, unless `blend` is off.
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
        phi.delta_degree = 2 * model.space.ufl_element().embedded_superdegree + 1
        entries = self._ask("pde", phi)
        self.U = [u for u in named_unknowns(entries) if isinstance(u, fd.Function)]  # for quantities in the equations
        self.states = self._equations("pde", entries, "u")
        self.U = [equation.unknown for equation in self.states]
        cost, constraints = (self._ask(method, phi, self.by_entry(self.U)) for method in ("cost", "constraint"))
        if rank(cost) != 0 and not is_quantity(cost):
            raise self._wrong("cost", "a 0-form, such as f*dx, or a quantity", cost)
        if not isinstance(constraints, list | tuple):
            raise self._wrong("constraint", "a list of 0-forms", constraints)
        read = [read_constraint(f"{type(model).__name__}.constraint", entry, self.scalars) for entry in constraints]
        given = [cost, *(entry for entry, _ in read)]
        self.senses = np.array([sense for _, sense in read], dtype=int)
        self.limits = {k: entry for k, entry in enumerate(given) if isinstance(entry, Limit)}
        self.formulas = [self._formula(entry) for entry in given]
        self.names = ["cost", *(f"constraint_{k + 1}" if k > 0 else "constraint" for k in range(len(read)))]
        self.functionals = [
            self._functional(entry) if formula is None else self._integrals_of(formula, name)
            for entry, formula, name in zip(given, self.formulas, self.names, strict=True)
        ]
        self.fixed_fields = [field for field in model.fixed_fields if field is not self.mesh.coordinates]
        if not all(isinstance(field, fd.Function) for field in self.fixed_fields):
            raise self._wrong("fixed_fields", "a list of Functions", model.fixed_fields)
        self._require_sums_in_order()

    def _require_sums_in_order(self) -> None:
        """A sum over time is found while its equation is solved, and only it may use the previous state."""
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
                *(each for other in self.states if other is not state for each in other.statements()),
                *(form for form, formula in zip(self.functionals, self.formulas, strict=True) if formula is None),
                *(scalar.form for scalar in self.scalars.all if scalar not in sums),
            ]
            if any(forms.uses(each, state.steps.previous) for each in outside):
                raise InputError(f"{name}: a Transient's previous state may stand only in its step and in fo.over_time")

    def time_variables(self) -> list[Any]:
        """All that changes from one step of a Transient to the next."""
        return [item for state in self.states if state.steps for item in (state.unknown, *state.steps.variables)]

    def by_entry(self, items: Sequence[Any]) -> list[Any]:
        """`states` and `U` have an item for each mode, and a model has a list for each Eigenproblem."""
        return by_entry(self.states, items)

    def arguments(self, P: Sequence[fd.Function]) -> tuple[Any, ...]:
        """phi, U and P, for a model's derivatives."""
        return self.phi, self.by_entry(self.U), P if self.adjoints is not None else self.by_entry(P)

    def _formula(self, entry: Any) -> ufl.core.expr.Expr | None:
        if isinstance(entry, Limit):
            return entry.value if self._raw else entry.normalized
        if isinstance(entry, ufl.Form):
            return self.scalars.formula(integral(entry)) if quantities_in(entry) else None
        return self.scalars.formula(entry)

    def _integrals_of(self, formula: ufl.core.expr.Expr, name: str) -> ufl.Form:
        if forms.is_zero(form := forms.add(scalar.form for scalar in self.scalars.within(formula))):
            raise InputError(f"the {name} of {type(self.model).__name__} is a constant, which no design can change")
        return form

    def _rewrite(self, given: Symbolic) -> Symbolic:
        return self.rewritten(self.scalars.resolved(given))

    def _expression(self, expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        return self._rewrite(respelled(expression, self.mesh, self.U))

    def _wrong(self, method: str, expected: str, got: object) -> InputError:
        return InputError(f"{type(self.model).__name__}.{method} must return {expected}; got {describe(got)}")

    def _ask(self, method: str, *arguments: Any) -> Any:
        try:
            return getattr(self.model, method)(*arguments)
        except (TypeError, ValueError) as error:
            for pattern, advice in _SLIPS.items():
                if found := re.fullmatch(pattern, str(error)):
                    message = f"{type(self.model).__name__}.{method}: {found.expand(advice)}"
                    raise InputError(message).with_traceback(error.__traceback__) from None
            raise

    def _equations(self, method: str, entries: Any, symbol: str) -> list[Equation]:
        where = f"{type(self.model).__name__}.{method}"
        equations = read_equations(where, entries, self.degree, symbol, self._rewrite, self.scalars)
        for equation in equations:
            self._require_our_mesh(equation.residual)
            data = [dirichlet_data(bc) for bc in equation.bcs]
            if any(forms.uses(each, field) for each in data for field in (self.phi, *self.phi.derived.values())):
                raise InputError("Dirichlet data that depend on phi are not supported; impose them weakly")
        return equations

    def _functional(self, form: ufl.Form) -> ufl.Form:
        self._require_our_mesh(form)
        return pin(self._rewrite(respelled(with_tags(form), self.mesh, self.U)), self.degree)

    def _require_our_mesh(self, form: ufl.Form) -> None:
        if any(integral.ufl_domain() is not self.mesh for integral in form.integrals()):
            raise InputError(f"a form of {type(self.model).__name__} is on another mesh than its `space`")
        require_values(f"a form of {type(self.model).__name__}", form)

    def data(self) -> list[Input]:
        """The constants and functions in the forms that are the user's to change."""
        sizes = [limit.size for limit in self.limits.values() if limit.measured]
        fields = (self.phi, *self.phi.derived.values(), *self.U, *self.time_variables())
        ours = set(map(id, (*fields, *self.scalars.constants(), *sizes)))
        ours.update(id(w) for scalar in self.scalars.all if isinstance(scalar, Sampled) for w in scalar.field.weights)
        return [item for item in self.inputs() if id(item) not in ours]

    def inputs(self) -> list[Input]:
        """The constants and functions of the equations and functionals."""
        formulas = [formula for formula in self.formulas if formula is not None]
        given = [each for equation in self.states for each in equation.statements()]
        return self.scalars.inputs(*self.functionals, *formulas, *given)

    def all_forms(self) -> list[ufl.Form]:
        """The residuals, the functionals, and the integrals within either."""
        given = [each for equation in self.states for each in equation.statements()]
        inner = [scalar.form for scalar in self.scalars.within(*given)]
        return [*(equation.residual for equation in self.states), *self.functionals, *inner]

    def mapped(self, change: Rewrite) -> "Formulation":
        """The same unknowns and constants, in changed forms."""
        twin = copy.copy(self)
        twin.functionals = [change(form) for form in self.functionals]
        twin.scalars = self.scalars.mapped(change)
        spectra = {e.spectrum: e.spectrum and e.spectrum.mapped(change) for e in self.states}
        twin.states = [
            replace(
                e,
                residual=change(e.residual),
                matrix=change(e.matrix),
                load=change(e.load),
                spectrum=spectra[e.spectrum],
            )
            for e in self.states
        ]
        return twin

    def admissible(self, u: fd.Function) -> bool:
        return not anywhere(self.mesh.comm, not self.model.admissible(u))

    @cached_property
    def adjoints(self) -> list[Equation] | None:
        """The model's own adjoint equations, if it has any."""
        entries = self._ask("adjoint", self.phi, self.by_entry(self.U))
        if entries is not None and self.time_variables():
            raise InputError(
                f"{type(self.model).__name__} has a Transient, whose adjoint is always derived; remove its `adjoint`"
            )
        return None if entries is None else self._equations("adjoint", entries, "p")

    def tensors(self, P: Sequence[fd.Function]) -> list[Tensors | None]:
        """Those of each functional; None where the model leaves it to automatic differentiation.

        For a limit the model gives those of its quantity.
        """
        given = self.model.derivative(*self.arguments(P))
        return [None] * len(self.functionals) if given is None else self._tensors("derivative", given, P)

    def boundary_tensors(self, P: Sequence[fd.Function]) -> list[dict[int, Tensors]]:
        """For each functional, the model's tensors on parts of the boundary, by tag."""
        given = self.model.boundary_derivative(*self.arguments(P))
        if not isinstance(given, Mapping | None):
            raise self._wrong("boundary_derivative", "a dict from parts of the boundary to their tensors", given)
        found: list[dict[int, Tensors]] = [{} for _ in self.functionals]
        for part, entry in (given or {}).items():
            tag = outer_boundary(self.mesh, part)
            for own, tensors in zip(found, self._tensors(f"boundary_derivative, for {part!r},", entry, P), strict=True):
                if tensors:
                    own[tag] = tensors
        return found

    def _tensors(self, method: str, given: object, P: Sequence[fd.Function]) -> list[Tensors | None]:
        read = read_tensors(f"{type(self.model).__name__}.{method}", given, self.names, self.dim)
        return [tensors and tensors.mapped(partial(self._tensor, k, P)) for k, tensors in enumerate(read)]

    def _tensor(self, index: int, P: Sequence[fd.Function], given: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        require_values(f"a tensor of {type(self.model).__name__}", given)
        factors = [item for item in forms.inputs(given) if isinstance(item, StepFactor)]
        if factors:
            given = ufl.replace(given, {factor: self._time_sum(factor, P) for factor in factors})
        tensor = self._rewrite(respelled(given, self.mesh))
        return tensor / self.limits[index].size if index in self.limits and not self._raw else tensor

    def _time_sum(self, factor: StepFactor, P: Sequence[fd.Function]) -> fd.Constant:
        steps = {k: state.steps for k, state in enumerate(self.states) if state.steps}
        k = whose_steps(factor.expression, {k: (self.U[k], P[k], *each.variables) for k, each in steps.items()})
        if P[k] not in steps[k].sums:
            raise InputError(
                f"{type(self.model).__name__}.derivative sums over a Transient that the cost does not depend on. P has "
                "the cost's adjoints, so give None for the tensors of a constraint that needs its own."
            )
        return steps[k].sums[P[k]]

    def boundary_terms(self, *forms_: ufl.Form) -> list[int | str]:
        """The boundary parts over which the forms integrate; by default, all of the model's."""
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
        """For the cost and each constraint, whether it depends on more than the design's geometry."""
        return np.array([any(forms.uses(form, u) for u in self.U) for form in self.functionals])

    def loaded_parts(self) -> list[int | str]:
        return self.boundary_terms(*(equation.residual for equation in self.states))

    def supported_parts(self) -> list[int | str]:
        return self._real_parts([bc.sub_domain for e in self.states for bc in e.bcs])

    def _real_parts(self, subdomains: list[Any]) -> list[int | str]:
        """A condition that lists its own nodes may name any subdomain."""
        real = {"on_boundary", *tags_of(self.mesh), *inner_tags_of(self.mesh)}
        return [part for part in dict.fromkeys(parts_of(subdomains)) if part in real]

    @cached_property
    def parts_with_data(self) -> list[int | str]:
        """Tagged facets with an integral or varying Dirichlet data. S0 and S1 cannot say how those move."""
        varying = [bc.sub_domain for e in self.states for bc in e.bcs if self._varies(dirichlet_data(bc))]
        seams = [
            integral.subdomain_id()
            for form in self.all_forms()
            for integral in form.integrals_by_type("interior_facet")
            if integral.subdomain_id() != "everywhere"
        ]
        return list(dict.fromkeys([*self.boundary_terms(), *self._real_parts([*varying, *seams])]))

    def _varies(self, data: ufl.core.expr.Expr) -> bool:
        if isinstance(data, fd.Function) and not any(data is u for u in self.U):
            return anywhere(self.mesh.comm, np.any(data.dat.data_ro))
        return bool(ufl.domain.extract_domains(data))
