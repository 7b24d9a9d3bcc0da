"""Where a model's tensors are integrated: over the cells, or over one part of the boundary."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import firedrake as fd
import ufl

from ..derivatives.tensors import derive_tensors, tensors_of_integrand
from ..errors import InputError
from ..formulation.measures import on_facets_of
from ..formulation.tensors import Tensors


@dataclass(frozen=True)
class Place:
    """`own_terms` picks from a form the integrals whose derivative the tensors are to give."""

    own_terms: Callable[[ufl.Form], ufl.Form] = lambda form: form
    tag: int | None = None  # of the part of the boundary

    @classmethod
    def cells_alone(cls) -> "Place":
        return cls(lambda form: ufl.Form(form.integrals_by_type("cell")))

    @classmethod
    def on_boundary(cls, tag: int) -> "Place":
        return cls(lambda form: on_facets_of(form, [tag]), tag)

    @property
    def measure(self) -> ufl.Measure:
        return fd.dx if self.tag is None else fd.ds(self.tag)

    @property
    def integral_type(self) -> str:
        return self.measure.integral_type()

    def derived_tensors(self, form: ufl.Form, fixed_fields: Sequence[fd.Function]) -> Tensors:
        if self.tag is None:
            return derive_tensors(form, fixed_fields)
        own = self.own_terms(form)
        if not on_facets_of(own, [self.tag], inside=False).empty():
            raise InputError("the integrals over this part of the boundary cover different facets")
        integrand = sum((integral.integrand() for integral in own.integrals()), ufl.zero())
        return tensors_of_integrand(integrand, form.ufl_domain(), fixed_fields, on_boundary=True)
