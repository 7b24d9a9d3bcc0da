"""The derivatives of the cost and the constraints by the vertices of a body-fitted mesh."""

from collections.abc import Callable

import firedrake as fd
import ufl

from ..algebra import forms
from ..algebra.time_sums import assembler_of, by_time_sum
from ..errors import InputError
from ..formulation.formulation import Formulation, defines
from ..formulation.measures import on_facets_of
from ..formulation.tensors import Tensors
from ..states.system import System
from .adjoints import Adjoints, derived_adjoints
from .gradients import model_adjoints
from .lagrangian import Lagrangian, require_coordinate_derivative, shape_derivative, velocity_space
from .tensors import derive_tensors


def derivative_of_integral(integral: ufl.Integral, xi: ufl.Argument) -> list[ufl.Form]:
    """By its tensors under its own quadrature rule, which is exact, or else by UFL's coordinate derivative."""
    form = ufl.Form([integral])
    if integral.integral_type() != "cell":
        return shape_derivative(form, [], xi)
    try:
        tensors = derive_tensors(form, [])
    except InputError:
        return shape_derivative(form, [], xi)
    return [tensors.form(xi, fd.dx(domain=integral.ufl_domain(), metadata=integral.metadata()))]


def within_tensors(lagrangian: Lagrangian, tensors: Tensors) -> ufl.Form:
    """The integrals whose derivative a model's `derivative` gives on a moving mesh.

    Those on the interface of two phases are not among them, nor the interior-penalty terms where there is an S2.
    """
    two_phases = lagrangian.formulation.phi.first_phase is not None

    def is_within(integral: ufl.Integral) -> bool:
        if integral.integral_type() == "interior_facet":
            return tensors.S2 is None and not (two_phases and integral.subdomain_id() != "everywhere")
        return integral.integral_type() == "cell"

    return ufl.Form(list(filter(is_within, lagrangian.spread.integrals())))


def has_own_tensors(formulation: Formulation) -> bool:
    return defines(formulation.model, "derivative") or defines(formulation.model, "boundary_derivative")


class MovingMeshGradients:
    """dJ(θ) = ∫ S0·θ + S1:Dθ, plus the derivatives of the terms on the boundary, of Dirichlet data and of point values.

    The tensors in the cells and on the boundary are the model's, where it has some and `automatic` is not set.
    The other terms are always derived.
    """

    def __init__(self, system: System, automatic: bool = False) -> None:
        formulation = system.formulation
        count = len(formulation.functionals)
        self._system = system
        self.xi = fd.TestFunction(velocity_space(formulation.mesh))
        self._own_adjoints: list[Adjoints] = []
        self.tensors: list[Tensors | None] = [None] * count
        self.boundary_tensors: list[dict[int, Tensors]] = [{} for _ in range(count)]
        if not automatic and has_own_tensors(formulation):
            adjoints, P = model_adjoints(system)
            self.tensors = formulation.tensors(P)
            self.boundary_tensors = formulation.boundary_tensors(P)
            self._own_adjoints.append(adjoints)
        self.lagrangians = [Lagrangian(formulation, k, moving=True) for k in range(count)]
        self.adjoints = [derived_adjoints(system, lagrangian) for lagrangian in self.lagrangians]
        self._terms = [self._my_turn_of(self._forms_of(k)) for k in range(count)]

    def _forms_of(self, index: int) -> list[ufl.Form]:
        """Each integral is a form of its own, so that like terms of several states share a kernel."""
        lagrangian = self.lagrangians[index]
        require_coordinate_derivative(lagrangian.form)
        integrals = list(lagrangian.form.integrals())
        terms = []
        if tensors := self.tensors[index]:
            terms.append(self._form_of(tensors, fd.dx))
            given = within_tensors(lagrangian, tensors).integrals()
            integrals = [integral for integral in integrals if not any(integral is other for other in given)]
        if on_parts := self.boundary_tensors[index]:
            terms += [self._form_of(each, fd.ds(tag)) for tag, each in on_parts.items()]
            rest = ufl.Form(integrals)
            integrals = [*forms.in_bulk(rest).integrals(), *on_facets_of(rest, on_parts, inside=False).integrals()]
        for integral in integrals:
            terms += derivative_of_integral(integral, self.xi)
        return [term for term in terms if not forms.is_zero(term)]

    def _form_of(self, tensors: Tensors, measure: ufl.Measure) -> ufl.Form:
        formulation = self._system.formulation
        degree = formulation.degree or formulation.model.derivative_degree
        if degree is None:
            degree = tensors.estimated_degree(self.xi, formulation.mesh)
        return tensors.form(self.xi, measure(domain=formulation.mesh, degree=degree))

    def _my_turn_of(self, terms: list[ufl.Form]) -> list[Callable[[], fd.Cofunction]]:
        """A sum over time is nonzero only in the group that solves its equation."""
        groups = self._system.groups
        split = [by_time_sum(term) for term in terms]
        steady = [form for form, _ in split if not forms.is_zero(form)]
        in_time = [form for _, sums in split for form in sums.values()]
        return [assembler_of(form) for form in (*steady[groups.index :: groups.size], *in_time)]

    def by_nodal_data(self, index: int) -> list[fd.Cofunction]:
        """Once the adjoints are solved: the terms of the Dirichlet data and the initial states that depend on x."""
        return [*self.adjoints[index].by_dirichlet_data(self.xi), *self.lagrangians[index].by_initial_states(self.xi)]

    def assemble(self) -> list[fd.Cofunction]:
        """For the present states. It solves the adjoints."""
        groups = self._system.groups
        for adjoints in (*self._own_adjoints, *self.adjoints):
            adjoints.solve()
        self._system.quantities.update()  # the tensors may have quantities of their own
        vectors = []
        for index, terms in enumerate(self._terms):
            vector = fd.Cofunction(self.xi.function_space().dual())
            for term in terms:
                vector.dat.data[:] += term().dat.data_ro
            for part in self.by_nodal_data(index) if groups.index == 0 else ():
                vector.dat.data[:] += part.dat.data_ro
            groups.add_up(vector)
            vectors.append(vector)
        return vectors
