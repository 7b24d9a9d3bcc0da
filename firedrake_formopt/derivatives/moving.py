"""The derivatives of the cost and the constraints by the vertices of a body-fitted mesh."""

import firedrake as fd
import ufl

from ..algebra import forms
from ..algebra.assembly import Assembler
from ..errors import InputError
from ..formulation.formulation import Tensors, defines
from ..states.system import System
from .adjoints import Adjoints, derived_adjoints
from .gradients import model_adjoints, velocity_space
from .lagrangian import Lagrangian, shape_derivative
from .tensors import derive_tensors


def distributed_form(tensors: Tensors, measure: ufl.Measure, xi: ufl.Argument) -> ufl.Form:
    """∫ S0·ξ + S1:Dξ."""
    return (fd.dot(tensors[0], xi) + fd.inner(tensors[1], fd.grad(xi))) * measure


def derivative_of_integral(integral: ufl.Integral, xi: ufl.Argument) -> list[ufl.Form]:
    """By its tensors under its own quadrature rule, which is exact, or else by UFL's coordinate derivative."""
    form = ufl.Form([integral])
    if integral.integral_type() != "cell":
        return shape_derivative(form, [], xi)
    try:
        tensors = derive_tensors(form, [])
    except InputError:
        return shape_derivative(form, [], xi)
    return [distributed_form(tensors, fd.dx(domain=integral.ufl_domain(), metadata=integral.metadata()), xi)]


class MovingMeshGradients:
    """dJ(θ) = ∫ S0·θ + S1:Dθ, plus the derivatives of the terms on the boundary, of Dirichlet data and of point values.

    The tensors are the model's, unless it has none or `automatic` is set. The other terms are always derived.
    """

    def __init__(self, system: System, automatic: bool = False) -> None:
        formulation = system.formulation
        self._system = system
        self.xi = fd.TestFunction(velocity_space(formulation.mesh))
        self._own_adjoints: list[Adjoints] = []
        self.tensors: list[Tensors | None] = [None] * len(formulation.functionals)
        if not automatic and defines(formulation.model, "derivative"):
            adjoints, P = model_adjoints(system)
            self.tensors = formulation.tensors(P)
            self._own_adjoints.append(adjoints)
        self.lagrangians = [Lagrangian(formulation, k, moving=True) for k in range(len(self.tensors))]
        self.adjoints = [derived_adjoints(system, lagrangian) for lagrangian in self.lagrangians]
        self._terms = [self._terms_of(*pair) for pair in zip(self.lagrangians, self.tensors, strict=True)]

    def _terms_of(self, lagrangian: Lagrangian, tensors: Tensors | None) -> list[Assembler]:
        """This group's turn of them. Each integral is a term, so that like terms of several states share a kernel."""
        integrals = lagrangian.form.integrals()
        terms = []
        if tensors:
            formulation = self._system.formulation
            degree = formulation.degree or formulation.model.derivative_degree
            if degree is None:
                degree = forms.estimated_degree([fd.dot(tensors[0], self.xi), fd.inner(tensors[1], fd.grad(self.xi))])
            terms.append(distributed_form(tensors, fd.dx(domain=formulation.mesh, degree=degree), self.xi))
            on_facets = filter(self._is_on_a_boundary, lagrangian.spread.integrals())
            integrals = [*on_facets, *lagrangian.points.integrals()]
        for integral in integrals:
            terms += derivative_of_integral(integral, self.xi)
        groups = self._system.groups
        return [Assembler(term) for term in terms[groups.index :: groups.size] if not forms.is_zero(term)]

    def _is_on_a_boundary(self, integral: ufl.Integral) -> bool:
        """On the mesh's, or on the interface of two phases. Terms on all inner facets belong to the tensors."""
        two_phases = self._system.formulation.phi.first_phase is not None
        if integral.integral_type() == "interior_facet":
            return two_phases and integral.subdomain_id() != "everywhere"
        return integral.integral_type() == "exterior_facet"

    def assemble(self) -> list[fd.Cofunction]:
        """For the present states. It solves the adjoints."""
        groups = self._system.groups
        for adjoints in (*self._own_adjoints, *self.adjoints):
            adjoints.solve()
        self._system.quantities.update()  # the tensors may have quantities of their own
        vectors = []
        for terms, adjoints in zip(self._terms, self.adjoints, strict=True):
            vector = fd.Cofunction(self.xi.function_space().dual())
            for term in terms:
                vector.dat.data[:] += term().dat.data_ro
            for part in adjoints.by_dirichlet_data(self.xi) if groups.index == 0 else ():
                vector.dat.data[:] += part.dat.data_ro
            groups.add_up(vector)
            vectors.append(vector)
        return vectors
