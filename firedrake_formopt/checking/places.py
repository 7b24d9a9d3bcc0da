"""The domain of integration of a model's shape-derivative tensors: the cells, or one part of the boundary.

A model gives tensors S0 and S1 for the cells in `derivative`, and on a moving mesh also for parts of the boundary in
`boundary_derivative`. A `Place` lets `diagnosis` and `wrong_terms` treat both alike.
"""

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
    """Where tensors are integrated. `own_terms` picks from a form the integrals whose derivative they are to give.

    The default is the cells, with tensors that account for the whole form.
    """

    own_terms: Callable[[ufl.Form], ufl.Form] = lambda form: form
    tag: int | None = None  # the tag of the part of the boundary, or None for the cells

    @classmethod
    def cells_alone(cls) -> "Place":
        """The cells, with tensors that account for the cell integrals only."""
        return cls(lambda form: ufl.Form(form.integrals_by_type("cell")))

    @classmethod
    def on_boundary(cls, tag: int) -> "Place":
        """One tagged part of the boundary, with tensors that account for the integrals over it."""
        return cls(lambda form: on_facets_of(form, [tag]), tag)

    @property
    def measure(self) -> ufl.Measure:
        return fd.dx if self.tag is None else fd.ds(self.tag)

    @property
    def integral_type(self) -> str:
        return self.measure.integral_type()

    def derived_tensors(self, form: ufl.Form, fixed_fields: Sequence[fd.Function]) -> Tensors:
        """Derive the correct tensors of a form at this place. `fixed_fields` are the data that stay fixed in space."""
        if self.tag is None:
            return derive_tensors(form, fixed_fields)
        terms = self.own_terms(form)
        if not on_facets_of(terms, [self.tag], inside=False).empty():
            raise InputError("the integrals over this part of the boundary cover different facets")
        integrand = sum((integral.integrand() for integral in terms.integrals()), ufl.zero())
        return tensors_of_integrand(integrand, form.ufl_domain(), fixed_fields, on_boundary=True)
