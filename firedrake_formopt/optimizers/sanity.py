"""Checks, before or at the first design, for problems that no design can solve.

The stages call them so that such a problem fails at once, and with its cause. Constraints C are normalized so that
their bound is 1, and their sense is 1 for C ≤ 1, −1 for C ≥ 1 and 0 for C = 1. Functional 0 is the cost, and functional
k is the k-th constraint. A limit is a constraint that the user has written as a bound on a quantity, and a
`Formulation` holds a model's UFL forms for the level set φ.
"""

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
from ..physics.model_kinds import limit_in_words, why_trivial
from ..rules.regions import Regions
from .method import FEASIBLE, excesses

FAR_OFF = 100  # a limit that is missed by this factor or more may have been given in other units


def require_a_task(model: Model) -> None:
    """Refuse a model that leaves nothing to optimize."""
    if cause := why_trivial(model):
        raise InputError(f"there is nothing to optimize, because {cause}")


def require_reachable_limits(formulation: Formulation, regions: Regions) -> None:
    """Refuse a limit on a volume, a mass or the like that the solid and void regions rule out. Collective.

    A constraint that is linear in the volume fractions has its extremes where each designable cell is full or empty.
    """
    phi = formulation.phi
    corners = phi.cell_node_map().values
    surely_solid = phi.with_halo(regions.solid)[corners].all(axis=1)
    surely_void = phi.with_halo(regions.void)[corners].all(axis=1)
    is_designable = ~surely_solid & ~surely_void
    if not regions.active:
        return
    for k, sense in enumerate(formulation.senses, 1):
        linear = _as_linear(formulation, k)
        if linear is None:
            continue
        constant, weights = linear
        kept = constant + total(phi.comm, weights[surely_solid])
        least = kept + total(phi.comm, weights[is_designable].clip(max=0))
        most = kept + total(phi.comm, weights[is_designable].clip(min=0))
        limit = limit_in_words(formulation.model, k - 1)
        if sense >= 0 and least > 1 + FEASIBLE:
            raise InputError(
                f"{limit} cannot be met: the solid region, with what stays at the loads, is already {least:.3g} times "
                "what it allows"
            )
        if sense <= 0 and most < 1 - FEASIBLE and total(phi.comm, surely_void):
            raise InputError(f"{limit} cannot be met: the void region leaves room for {most:.3g} times what it asks")


def _as_linear(formulation: Formulation, k: int) -> tuple[float, np.ndarray] | None:
    """Write functional k as C = c + Σ w χ in the cells' volume fractions χ, and return c and this rank's w.

    C is either a form, or a scalar formula in the values of integrals. Such a formula must be affine in a single
    integral I, as C = offset + factor · I. The weights w come from the derivative of the form by χ.

    Returns None if C depends on anything else that changes, or is not linear. Collective.
    """
    phi = formulation.phi
    chi = phi.derived.get(fractions)
    form = formulation.functionals[k]
    formula = formulation.formulas[k]
    changing = {phi, *formulation.U, *phi.derived.values()}
    if changing.intersection(form.coefficients()) != {chi}:
        return None
    assert chi is not None
    factor = 1.0
    offset = 0.0
    if formula is not None:
        integral, *others = formulation.scalars.within(formula)
        measured = [limit.size for limit in formulation.limits.values() if limit.measured]
        derivative = by_constant(formula, integral.symbol)
        if others or {*formulation.scalars.constants(), *measured}.intersection(forms.inputs(derivative)):
            return None
        set_value(integral.symbol, 0.0)
        factor = value_of(derivative)
        offset = value_of(formula)
    gradient = ufl.algorithms.expand_derivatives(fd.derivative(form, chi))
    if forms.is_zero(gradient) or forms.uses(gradient, chi) or _has_conditions(form):
        return None
    phi.refresh()
    rows = chi.cell_node_map().values[:, 0]
    weights = fd.assemble(gradient).dat.data_ro[rows]
    rest = fd.assemble(form) - total(phi.comm, weights * chi.dat.data_ro[rows])
    return offset + factor * rest, factor * weights


def _has_conditions(form: ufl.Form) -> bool:
    return bool(ufl.algorithms.extract_type(form, ufl.classes.Conditional))


def hint_at_units(formulation: Formulation, constraints: Sequence[float]) -> None:
    """Warn of each limit that the fully solid part, which has these `constraints`, misses by FAR_OFF or more.

    The factor is C for an upper bound, 1/C for a lower one, and the larger of the two for an equation. A limit whose
    scale is `measured` at the first design is skipped, since its C is no ratio to a bound.
    """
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
