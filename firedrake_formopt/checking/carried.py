"""A model's forms, data and boundary conditions, carried to a refined copy of its mesh."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from ..algebra import forms
from ..algebra.forms import Expr, Symbolic
from ..algebra.internals import dirichlet_data, held_components
from ..algebra.kernels import Kernel
from ..derivatives.densities import on_interface
from ..errors import InputError
from ..formulation.eigenproblems import Eigenproblem, Spectrum, eigenvalue
from ..formulation.equations import Equation
from ..formulation.formulation import Formulation
from ..formulation.measures import parts_of
from ..formulation.model import EquationTuple, Model, StatedConstraint, StatedEquation
from ..formulation.quantities import at, integral
from ..formulation.scalars import AtPoint, Rayleigh, Scalar
from ..geometry.arrays import search_tree
from ..geometry.boundaries import tags_of
from ..geometry.periodic import shifts
from ..levelset.field import LevelSet
from ..parallel.collective import anywhere


class Carried(Model):
    """What `source` says, on `mesh`, which covers the same domain with the same tags.

    `expressions` are in the source's φ, states and `P`, and `topological_derivative` gives them back in the new ones.
    Linear elements become quadratic, since they would need ten times the cells to resolve a ball. Nonlinear
    equations start from the source's present solution. The size of the interface is left out, as in the derivative.
    """

    def __init__(
        self, source: Formulation, mesh: fd.MeshGeometry, P: Sequence[fd.Function], expressions: Sequence[Expr]
    ) -> None:
        self._source = source
        self._mesh = mesh
        self._P = P
        self._expressions = expressions
        self._known: dict[Expr, Expr] = {}
        self._scalars = {scalar.symbol: scalar for scalar in source.scalars.all}
        self.space = self._space(source.model.space)

    def pde(self, phi: LevelSet) -> list[StatedEquation]:
        self._known[self._source.phi] = phi
        for rule, field in self._source.phi.derived.items():
            self._known[field] = ufl.zero() if on_interface(rule, self._source.dim) else phi.per_cell(rule)
        entries = self._source.by_entry(self._source.states)
        return [self._eigenproblem(e[0].spectrum) if isinstance(e, list) else self._equation(e) for e in entries]

    def cost(self, phi: fd.Function, U: Sequence[fd.Function]) -> Symbolic:
        return self._functional(0)

    def constraint(self, phi: fd.Function, U: Sequence[fd.Function]) -> list[StatedConstraint]:
        return [self._functional(k) for k in range(1, len(self._source.functionals))]

    def _functional(self, k: int) -> Symbolic:
        formula = self._source.formulas[k]
        return self._form(self._source.functionals[k]) if formula is None else self._expression(formula)

    def _quantity(self, scalar: Scalar) -> Expr:
        if isinstance(scalar, AtPoint):
            return at(self._expression(scalar.expression), scalar.point)
        if isinstance(scalar, Rayleigh):
            return eigenvalue(self._known[scalar.mode])
        return integral(self._form(scalar.form))

    def adjoint(self, phi: fd.Function, U: Sequence[fd.Function]) -> list[EquationTuple] | None:
        return None if self._source.adjoints is None else [self._equation(e) for e in self._source.adjoints]

    def topological_derivative(self, phi: fd.Function, U: Sequence[fd.Function], P: Sequence[fd.Function]) -> Any:
        for old, new in zip(self._source.arguments(self._P)[2], P, strict=True):
            self._known.update(zip(old, new, strict=True) if isinstance(old, list) else [(old, new)])
        cost, *constraints = (None if each is None else self._expression(each) for each in self._expressions)
        return cost, constraints

    def admissible(self, u: fd.Function) -> bool:
        return self._source.model.admissible(u)

    def _equation(self, equation: Equation) -> EquationTuple:
        if equation.steps:
            raise InputError("a hand-derived topological derivative cannot be checked for a model with a Transient")
        space = self._space(equation.unknown.function_space())
        bcs = [self._condition(bc, space) for bc in equation.bcs]
        if equation.load is not None:
            self._known[equation.unknown] = u = fd.Function(space)
            return self._form(forms.add([equation.matrix, -equation.load])), bcs, u
        self._known[equation.unknown] = u = self._interpolated(equation.unknown, space)
        return self._form(equation.residual), bcs, None, u, u.copy(deepcopy=True)

    def _eigenproblem(self, spectrum: Spectrum) -> Eigenproblem:
        """The source's modes are the start, and give the new ones their signs."""
        space = self._space(spectrum.modes[0].function_space())
        bcs = [self._condition(bc, space) for bc in spectrum.bcs]
        problem = Eigenproblem(self._form(spectrum.a), self._form(spectrum.m), bcs, spectrum.count)
        for old, new in zip(spectrum.modes, problem.modes, strict=False):
            self._known[old] = new.assign(self._interpolated(old, space))
        return problem

    def _condition(self, bc: fd.DirichletBC, space: fd.FunctionSpace) -> fd.DirichletBC:
        if isinstance(bc, Kernel):
            return Kernel(space, [self._interpolated(field, space) for field in bc.fields], bc.where)
        for index in held_components(bc):
            space = space.sub(index)
        # As an expression, since a bare Function would have to be in the condition's own space.
        old = bc.function_space()
        data = fd.Constant(1.0) * self._expression(dirichlet_data(bc))
        if set(parts_of(bc.sub_domain)) <= {"on_boundary", *tags_of(self._source.mesh)}:
            plain = fd.DirichletBC(old, 0, bc.sub_domain).nodes
            if not anywhere(old.comm, set(plain) != set(bc.nodes)):
                return fd.DirichletBC(space, data, bc.sub_domain)
        # The condition lists its own nodes, or lies inside the domain.
        held = np.concatenate(old.comm.allgather(_node_positions(old)[bc.nodes]))
        gaps = search_tree(np.concatenate(held + shifts(self._mesh)[:, None])).query(_node_positions(space))[0]
        carried = fd.DirichletBC(space, data, 0)
        carried.nodes = np.flatnonzero(gaps < 1e-10 * self._source.phi.scales.length).astype(bc.nodes.dtype)
        return carried

    def _space(self, space: fd.FunctionSpace, raised: bool = True) -> fd.FunctionSpace:
        elements = [part.ufl_element() for part in space]
        if raised and all(e.family() in ("Lagrange", "Nedelec 1st kind H(curl)") and e.degree() == 1 for e in elements):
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
        if isinstance(old, ufl.Argument):
            return fd.Argument(self._space(old.function_space()), old.number())
        if isinstance(old, ufl.classes.GeometricQuantity):
            return type(old)(self._mesh)
        if scalar := self._scalars.get(old):
            if old not in self._known:
                self._known[old] = self._quantity(scalar)
            return self._known[old]
        if isinstance(old, fd.Function) and old not in self._known:
            self._known[old] = self._interpolated(old, self._space(old.function_space(), raised=False))
        return self._known[old] if isinstance(old, fd.Function) else old

    def _expression(self, expr: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        # Carrying a field is collective, so all ranks must take the fields in one order.
        fields = forms.inputs(expr)
        pairs = [(old, self._terminal(old)) for old in (*fields, *traverse_unique_terminals(expr))]
        return ufl.replace(expr, {old: new for old, new in pairs if new is not old})

    def _form(self, form: ufl.Form) -> ufl.Form:
        return ufl.Form(
            [
                ufl.Integral(self._expression(i.integrand()), i.integral_type(), self._mesh, _where(i), {}, None)
                for i in form.integrals()
            ]
        )


def _where(term: ufl.Integral) -> Any:
    return "everywhere" if parts_of(term.subdomain_id()) == ["on_boundary"] else term.subdomain_id()


def _node_positions(space: fd.FunctionSpace) -> np.ndarray:
    """With the halo."""
    mesh = space.mesh().unique()
    element = space.ufl_element()
    nodes = fd.VectorFunctionSpace(mesh, element.family(), element.degree())
    return fd.Function(nodes).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro_with_halos
