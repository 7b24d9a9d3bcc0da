"""The derivatives of the cost and the constraints with respect to the vertices of a body-fitted mesh.

On such a mesh the boundary itself moves, so boundary integrals and Dirichlet data contribute too, unlike in
`gradients`. S0, S1 and S2 are the tensors of the distributed shape derivative, and ξ is the test function of the
piecewise linear velocities. Functional 0 is the cost. If the ranks are split into groups, each group has the whole mesh
and assembles a share of the terms. See docs/method/moving-mesh.md.
"""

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
    """Return the shape derivative of one integral along ξ, as a list of 1-forms.

    A cell integral is differentiated through its tensors under its own quadrature rule, which is exact. One that has no
    tensors, and any facet integral, takes UFL's coordinate derivative.
    """
    form = ufl.Form([integral])
    if integral.integral_type() != "cell":
        return shape_derivative(form, [], xi)
    try:
        tensors = derive_tensors(form, [])
    except InputError:
        return shape_derivative(form, [], xi)
    return [tensors.form(xi, fd.dx(domain=integral.ufl_domain(), metadata=integral.metadata()))]


def within_tensors(lagrangian: Lagrangian, tensors: Tensors) -> ufl.Form:
    """Return the integrals of a Lagrangian whose derivative a model's `derivative` gives on a moving mesh.

    They are its integrals over cells and interior facets, except for point values, for those on the interface of two
    phases, and for the interior-penalty terms where there is an S2.
    """
    two_phases = lagrangian.formulation.phi.first_phase is not None

    def is_within(integral: ufl.Integral) -> bool:
        if integral.integral_type() == "interior_facet":
            return tensors.S2 is None and not (two_phases and integral.subdomain_id() != "everywhere")
        return integral.integral_type() == "cell"

    return ufl.Form(list(filter(is_within, lagrangian.without_point_values.integrals())))


def has_own_tensors(formulation: Formulation) -> bool:
    """Tell whether the model gives tensors of its own, in the cells or on the boundary."""
    return defines(formulation.model, "derivative") or defines(formulation.model, "boundary_derivative")


class MovingMeshGradients:
    """The derivative of each functional by the mesh's vertices.

    It is dJ(θ) = ∫ S0·θ + S1:Dθ, plus the derivatives of the terms on the boundary, of Dirichlet data and of point
    values. The tensors in the cells and on the boundary are the model's, where it has some and `automatic` is not set.
    The other terms are always derived.
    """

    def __init__(self, system: System, automatic: bool = False) -> None:
        formulation = system.formulation
        count = len(formulation.functionals)
        self._system = system
        self.xi = fd.TestFunction(velocity_space(formulation.mesh))
        self._model_adjoints: list[Adjoints] = []
        self.tensors: list[Tensors | None] = [None] * count
        self.boundary_tensors: list[dict[int, Tensors]] = [{} for _ in range(count)]
        if not automatic and has_own_tensors(formulation):
            adjoints, P = model_adjoints(system)
            self.tensors = formulation.tensors(P)
            self.boundary_tensors = formulation.boundary_tensors(P)
            self._model_adjoints.append(adjoints)
        self.lagrangians = [Lagrangian(formulation, k, moving=True) for k in range(count)]
        self.adjoints = [derived_adjoints(system, lagrangian) for lagrangian in self.lagrangians]
        self._terms = [self._assemblers_of_this_group(self._forms_of(k)) for k in range(count)]

    def _forms_of(self, index: int) -> list[ufl.Form]:
        """List the 1-forms whose sum is the derivative of functional `index`, apart from `by_nodal_data`.

        Each integral is a form of its own, so that like terms of several states share a kernel.
        """
        lagrangian = self.lagrangians[index]
        require_coordinate_derivative(lagrangian.form)
        integrals = list(lagrangian.form.integrals())
        terms = []
        if tensors := self.tensors[index]:
            terms.append(self._form_of(tensors, fd.dx))
            covered = within_tensors(lagrangian, tensors).integrals()
            integrals = [integral for integral in integrals if not any(integral is other for other in covered)]
        if on_parts := self.boundary_tensors[index]:
            terms += [self._form_of(part_tensors, fd.ds(tag)) for tag, part_tensors in on_parts.items()]
            rest = ufl.Form(integrals)
            integrals = [*forms.in_bulk(rest).integrals(), *on_facets_of(rest, on_parts, inside=False).integrals()]
        for integral in integrals:
            terms += derivative_of_integral(integral, self.xi)
        return [term for term in terms if not forms.is_zero(term)]

    def _form_of(self, tensors: Tensors, measure: ufl.Measure) -> ufl.Form:
        """Return the 1-form of a model's tensors over `measure`, with an explicit quadrature degree."""
        formulation = self._system.formulation
        degree = formulation.degree or formulation.model.derivative_degree
        if degree is None:
            degree = tensors.estimated_degree(self.xi, formulation.mesh)
        return tensors.form(self.xi, measure(domain=formulation.mesh, degree=degree))

    def _assemblers_of_this_group(self, terms: list[ufl.Form]) -> list[Callable[[], fd.Cofunction]]:
        """Return the assemblers for this group's share of the terms.

        The groups take the steady terms in turn. All take each sum over time, which is nonzero only in the group that
        solves its equation.
        """
        groups = self._system.groups
        split = [by_time_sum(term) for term in terms]
        steady = [form for form, _ in split if not forms.is_zero(form)]
        in_time = [form for _, sums in split for form in sums.values()]
        return [assembler_of(form) for form in (*steady[groups.index :: groups.size], *in_time)]

    def by_nodal_data(self, index: int) -> list[fd.Cofunction]:
        """Return the terms of the Dirichlet data and initial states that depend on x. The adjoints must be solved."""
        return [*self.adjoints[index].by_dirichlet_data(self.xi), *self.lagrangians[index].by_initial_states(self.xi)]

    def assemble(self) -> list[fd.Cofunction]:
        """Solve the adjoints for the present states, and return each functional's derivative. Collective."""
        groups = self._system.groups
        for adjoints in (*self._model_adjoints, *self.adjoints):
            adjoints.solve()
        self._system.quantities.update()  # the tensors may have quantities of their own
        vectors = []
        for index, terms in enumerate(self._terms):
            vector = fd.Cofunction(self.xi.function_space().dual())
            for term in terms:
                vector.dat.data[:] += term().dat.data_ro
            if groups.index == 0:
                for part in self.by_nodal_data(index):
                    vector.dat.data[:] += part.dat.data_ro
            groups.add_up(vector)
            vectors.append(vector)
        return vectors
