"""Transferring a model to a refined copy of its mesh, on which small inclusions test its topological derivative.

A user's model is bound to its own mesh, and need not offer a way to build it on another. So its UFL forms are rewritten
instead: each terminal (test function, coefficient, coordinate) is replaced by its counterpart on the new mesh, and the
data and the boundary conditions are interpolated.

A `Formulation` holds a model's checked forms. In those, a Constant stands for each "scalar": an integral, a point value
or an eigenvalue that is used within a formula. Here it is turned back into the quantity that a model would write.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from ..algebra import forms
from ..algebra.forms import Expr, Symbolic
from ..algebra.internals import constrained_components, dirichlet_data
from ..algebra.kernels import Kernel
from ..derivatives.densities import on_interface
from ..errors import InputError
from ..formulation.eigenproblems import Eigenproblem, Spectrum, eigenvalue
from ..formulation.equations import Equation
from ..formulation.formulation import Formulation
from ..formulation.measures import parts_of
from ..formulation.model import EquationTuple, Model, PerFunctional, StatedConstraint, StatedEquation
from ..formulation.quantities import at, integral
from ..formulation.scalars import AtPoint, Rayleigh, Scalar
from ..geometry.boundaries import tags_of
from ..levelset.field import LevelSet
from ..parallel.collective import anywhere


class RefinedModel(Model):
    """The equations and functionals of the formulation `source`, on a `mesh` of the same domain with the same tags.

    `expressions` are topological derivatives in the source's φ, states and adjoints `P`, and `topological_derivative`
    returns them in those of the new mesh. Linear elements become quadratic, since they would need ten times the cells
    to resolve a ball. Nonlinear equations start from the source's present solution. Perimeter terms are left out, as
    they are in the topological derivative.
    """

    def __init__(
        self, source: Formulation, mesh: fd.MeshGeometry, P: Sequence[fd.Function], expressions: Sequence[Expr]
    ) -> None:
        self._source = source
        self._mesh = mesh
        self._P = P
        self._expressions = expressions
        self._counterparts: dict[Expr, Expr] = {}
        self._scalars = {scalar.symbol: scalar for scalar in source.scalars.all}
        self.space = self._space(source.model.space)

    def pde(self, phi: LevelSet) -> list[StatedEquation]:
        self._counterparts[self._source.phi] = phi
        # Fields that are computed from φ cell by cell, such as volume fractions, are computed anew by the same rule.
        for rule, field in self._source.phi.derived.items():
            self._counterparts[field] = ufl.zero() if on_interface(rule, self._source.dim) else phi.per_cell(rule)
        entries = self._source.by_entry(self._source.states)  # that of an eigenproblem is the list of its modes
        return [self._eigenproblem(e[0].spectrum) if isinstance(e, list) else self._equation(e) for e in entries]

    def cost(self, phi: fd.Function, U: Sequence[fd.Function]) -> Symbolic:
        return self._functional(0)

    def constraint(self, phi: fd.Function, U: Sequence[fd.Function]) -> list[StatedConstraint]:
        return [self._functional(k) for k in range(1, len(self._source.functionals))]

    def _functional(self, k: int) -> Symbolic:
        """Transfer functional `k`, which is the cost for 0: its form, or its formula in scalar quantities."""
        formula = self._source.formulas[k]
        return self._form(self._source.functionals[k]) if formula is None else self._expression(formula)

    def _quantity(self, scalar: Scalar) -> Expr:
        """Transfer a scalar quantity: a point value, an eigenvalue or an integral."""
        if isinstance(scalar, AtPoint):
            return at(self._expression(scalar.expression), scalar.point)
        if isinstance(scalar, Rayleigh):
            return eigenvalue(self._counterparts[scalar.mode])
        return integral(self._form(scalar.form))

    def adjoint(self, phi: fd.Function, U: Sequence[fd.Function]) -> list[EquationTuple] | None:
        return None if self._source.adjoints is None else [self._equation(e) for e in self._source.adjoints]

    def topological_derivative(
        self, phi: fd.Function, U: Sequence[fd.Function], P: Sequence[fd.Function]
    ) -> PerFunctional:
        _, _, old_adjoints = self._source.arguments(self._P)
        for old, new in zip(old_adjoints, P, strict=True):
            if isinstance(old, list):  # the adjoints of an eigenproblem's modes
                self._counterparts.update(zip(old, new, strict=True))
            else:
                self._counterparts[old] = new
        cost, *constraints = (None if expr is None else self._expression(expr) for expr in self._expressions)
        return cost, constraints

    def admissible(self, u: fd.Function) -> bool:
        return self._source.model.admissible(u)

    def _equation(self, equation: Equation) -> EquationTuple:
        """Transfer a state or adjoint equation, as the tuple that a model would give for it."""
        if equation.steps:
            raise InputError("a hand-derived topological derivative cannot be checked for a model with a Transient")
        space = self._space(equation.unknown.function_space())
        bcs = [self._condition(bc, space) for bc in equation.bcs]
        if equation.load is not None:
            u = fd.Function(space)
            self._counterparts[equation.unknown] = u
            return self._form(forms.add([equation.matrix, -equation.load])), bcs, u
        u = self._interpolated(equation.unknown, space)
        self._counterparts[equation.unknown] = u
        return self._form(equation.residual), bcs, None, u, u.copy(deepcopy=True)

    def _eigenproblem(self, spectrum: Spectrum) -> Eigenproblem:
        """Transfer an eigenproblem. The source's modes are the initial guess, and give the new ones their signs."""
        space = self._space(spectrum.modes[0].function_space())
        bcs = [self._condition(bc, space) for bc in spectrum.bcs]
        problem = Eigenproblem(self._form(spectrum.a), self._form(spectrum.m), bcs, spectrum.count)
        for old, new in zip(spectrum.modes, problem.modes, strict=False):
            self._counterparts[old] = new.assign(self._interpolated(old, space))
        return problem

    def _condition(self, bc: fd.DirichletBC, space: fd.FunctionSpace) -> fd.DirichletBC:
        """Transfer a Dirichlet condition to `space`: by its tags if possible, and else by its nodes."""
        if isinstance(bc, Kernel):  # orthogonality to a null space
            return Kernel(space, [self._interpolated(field, space) for field in bc.fields], bc.where)
        for index in constrained_components(bc):
            space = space.sub(index)
        old = bc.function_space()
        # The factor makes the data an expression, since a bare Function would have to be in the condition's own space.
        data = fd.Constant(1.0) * self._expression(dirichlet_data(bc))
        if set(parts_of(bc.sub_domain)) <= {"on_boundary", *tags_of(self._source.mesh)}:
            tagged_nodes = fd.DirichletBC(old, 0, bc.sub_domain).nodes
            if not anywhere(old.comm, set(tagged_nodes) != set(bc.nodes)):
                return fd.DirichletBC(space, data, bc.sub_domain)
        # The condition lists its own nodes, or lies inside the domain. The sum of their basis functions is 1 at those
        # nodes, and on each edge or facet that has no others. The new nodes there are constrained.
        is_constrained = fd.Function(_scalar_space(old))
        is_constrained.dat.data_wo[bc.nodes[bc.nodes < len(is_constrained.dat.data_ro)]] = 1  # without the halo
        at_new_nodes = self._interpolated(is_constrained, _scalar_space(space)).dat.data_ro_with_halos
        listed = fd.DirichletBC(space, data, 0)  # the tag 0 is a placeholder, since the nodes are replaced
        listed.nodes = np.flatnonzero(np.abs(at_new_nodes - 1) < 1e-8).astype(bc.nodes.dtype)
        return listed

    def _space(self, space: fd.FunctionSpace, raise_degree: bool = True) -> fd.FunctionSpace:
        """The same function space on the new mesh. With `raise_degree`, one of linear elements becomes quadratic."""
        elements = [part.ufl_element() for part in space]
        if raise_degree and all(
            e.family() in ("Lagrange", "Nedelec 1st kind H(curl)") and e.degree() == 1 for e in elements
        ):
            elements = [element.reconstruct(degree=2) for element in elements]
        parts = [fd.FunctionSpace(self._mesh, element) for element in elements]
        return fd.MixedFunctionSpace(parts) if len(parts) > 1 else parts[0]

    def _interpolated(self, field: fd.Function, space: fd.FunctionSpace) -> fd.Function:
        result = fd.Function(space, name=field.name())
        for old, new in zip(field.subfunctions, result.subfunctions, strict=True):
            if old.ufl_element().family() == "Real":
                new.dat.data_wo[...] = old.dat.data_ro
            else:
                new.interpolate(old)
        return result

    def _terminal(self, old: Expr) -> Expr:
        """The counterpart of a UFL terminal on the new mesh. A function is interpolated when it is first met."""
        if isinstance(old, ufl.Argument):
            return fd.Argument(self._space(old.function_space()), old.number())
        if isinstance(old, ufl.classes.GeometricQuantity):
            return type(old)(self._mesh)
        if scalar := self._scalars.get(old):
            if old not in self._counterparts:
                self._counterparts[old] = self._quantity(scalar)
            return self._counterparts[old]
        if isinstance(old, fd.Function) and old not in self._counterparts:
            self._counterparts[old] = self._interpolated(old, self._space(old.function_space(), raise_degree=False))
        return self._counterparts[old] if isinstance(old, fd.Function) else old

    def _expression(self, expr: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        """Replace each terminal of an expression by its counterpart. Collective."""
        # Interpolating a field is collective, so all ranks must take the fields in one order.
        fields = forms.inputs(expr)
        pairs = [(old, self._terminal(old)) for old in (*fields, *traverse_unique_terminals(expr))]
        return ufl.replace(expr, {old: new for old, new in pairs if new is not old})

    def _form(self, form: ufl.Form) -> ufl.Form:
        return ufl.Form(
            [
                ufl.Integral(self._expression(i.integrand()), i.integral_type(), self._mesh, _subdomain(i), {}, None)
                for i in form.integrals()
            ]
        )


def _subdomain(term: ufl.Integral) -> str | int | tuple[int, ...]:
    """The subdomain of an integral on the new mesh, where "on_boundary" becomes "everywhere"."""
    return "everywhere" if parts_of(term.subdomain_id()) == ["on_boundary"] else term.subdomain_id()


def _scalar_space(space: fd.FunctionSpace) -> fd.FunctionSpace:
    """The space of scalar functions with the same nodes."""
    element = space.ufl_element()
    return fd.FunctionSpace(space.mesh().unique(), element.family(), element.degree())
