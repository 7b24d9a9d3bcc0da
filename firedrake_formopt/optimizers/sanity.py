"""Problems that no design can solve, found before the run."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from ..algebra import forms
from ..errors import InputError
from ..formulation.formulas import by_constant, set_value, value_of
from ..formulation.formulation import Formulation
from ..formulation.model import Model
from ..levelset.fractions import fractions
from ..parallel.collective import total
from ..parallel.notices import warn
from ..physics.fitting import limit_in_words, why_trivial
from ..rules.regions import Regions
from .method import FEASIBLE, excesses

FAR_OFF = 100  # the factor by which a limit is missed, from which its unit is in doubt


def require_a_task(model: Model) -> None:
    if cause := why_trivial(model):
        raise InputError(f"there is nothing to optimize, because {cause}")


def require_reachable_limits(formulation: Formulation, regions: Regions) -> None:
    """Refuse a limit on a volume, a mass or the like that the solid and void regions rule out."""
    phi = formulation.phi
    corners = phi.cell_node_map().values
    surely_solid = phi.with_halo(regions.solid)[corners].all(axis=1)
    surely_void = phi.with_halo(regions.void)[corners].all(axis=1)
    is_open = ~surely_solid & ~surely_void
    for k, sense in enumerate(formulation.senses if regions.active else (), 1):
        if (linear := _as_linear(formulation, k)) is None:
            continue
        constant, weights = linear
        kept = constant + total(phi.comm, weights[surely_solid])
        least = kept + total(phi.comm, weights[is_open].clip(max=0))
        most = kept + total(phi.comm, weights[is_open].clip(min=0))
        limit = limit_in_words(formulation.model, k - 1)
        if sense >= 0 and least > 1 + FEASIBLE:
            raise InputError(
                f"{limit} cannot be met: the solid region, with what stays at the loads, is already {least:.3g} times "
                "what it allows"
            )
        if sense <= 0 and most < 1 - FEASIBLE and total(phi.comm, surely_void):
            raise InputError(f"{limit} cannot be met: the void region leaves room for {most:.3g} times what it asks")


def _as_linear(formulation: Formulation, k: int) -> tuple[float, np.ndarray] | None:
    """c and w, if a constraint is C = c + Σ w χ over the volume fractions χ of this rank's cells, and no more."""
    phi = formulation.phi
    chi = phi.derived.get(fractions)
    form = formulation.functionals[k]
    formula = formulation.formulas[k]
    changing = {phi, *formulation.U, *phi.derived.values()}
    if changing.intersection(form.coefficients()) != {chi}:
        return None
    assert chi is not None
    slope = 1.0
    offset = 0.0
    if formula is not None:
        integral, *others = formulation.scalars.within(formula)
        measured = [each.size for each in formulation.limits.values() if each.measured]
        derivative = by_constant(formula, integral.symbol)
        if others or {*formulation.scalars.constants(), *measured}.intersection(forms.inputs(derivative)):
            return None
        set_value(integral.symbol, 0.0)
        slope = value_of(derivative)
        offset = value_of(formula)
    gradient = ufl.algorithms.expand_derivatives(fd.derivative(form, chi))
    if forms.is_zero(gradient) or forms.uses(gradient, chi) or _has_conditions(form):
        return None
    phi.refresh()
    rows = chi.cell_node_map().values[:, 0]
    weights = fd.assemble(gradient).dat.data_ro[rows]
    rest = fd.assemble(form) - total(phi.comm, weights * chi.dat.data_ro[rows])
    return offset + slope * rest, slope * weights


def _has_conditions(form: ufl.Form) -> bool:
    return bool(ufl.algorithms.extract_type(form, ufl.classes.Conditional))


def hint_at_units(formulation: Formulation, constraints: Sequence[float]) -> None:
    """`constraints` are those of the solid part."""
    logarithms = np.log(np.where(np.greater(constraints, 0), constraints, 1))
    factors = np.exp(excesses(1 + logarithms, formulation.senses))
    for k in np.flatnonzero(factors >= FAR_OFF).tolist():
        limit = formulation.limits.get(k + 1)
        if not (limit and limit.measured):
            warn(
                formulation.phi.comm,
                f"the solid part misses {limit_in_words(formulation.model, k)} by a factor of {factors[k]:.3g}. "
                "Are the mesh, the material, the loads and the limit in the same units?",
            )
