"""The tensors S0, S1 and S2 of a distributed shape derivative, and reading them from a model's `derivative`.

The distributed, or volume, form gives the derivative of a functional J along a velocity field θ as an integral over the
whole mesh. A term "on the cut" has the discrete delta function of the interface φ = 0 as a factor, and needs a
quadrature rule of its own. A "sum over time" is a term that is summed over the steps of a time-dependent equation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import ufl
from ufl.core.expr import Expr

from ..algebra import forms
from ..algebra.time_sums import with_time_sums_apart
from ..errors import InputError
from ..levelset.delta import split_at_the_cut
from .equations import describe


@dataclass(frozen=True)
class Tensors:
    """The tensors of one functional's shape derivative: a vector, a matrix, and perhaps one of rank 3.

    Along a velocity θ, the derivative is

        dJ(θ) = ∫ S0·θ + S1:Dθ + Σ S2_ijk ∂²θ_i/∂x_j∂x_k.
    """

    S0: Expr
    S1: Expr
    S2: Expr | None = None

    def listed(self) -> list[Expr]:
        return [self.S0, self.S1] if self.S2 is None else [self.S0, self.S1, self.S2]

    def mapped(self, change: Callable[[Expr], Expr]) -> "Tensors":
        return Tensors(*map(change, self.listed()))

    def form(self, velocity: Expr, measure: ufl.Measure) -> ufl.Form:
        """Return dJ(velocity) as a form over `measure`. S2 is left out for a velocity that is linear in each cell."""
        integrand = ufl.dot(self.S0, velocity) + ufl.inner(self.S1, ufl.grad(velocity))
        if self.S2 is not None and ufl.algorithms.estimate_total_polynomial_degree(velocity) > 1:
            integrand += ufl.inner(self.S2, ufl.grad(ufl.grad(velocity)))
        return ready_to_assemble(integrand * measure)

    def estimated_degree(self, velocity: Expr, mesh: ufl.Mesh) -> int:
        """Estimate the quadrature degree of dJ(velocity). Terms on the cut have their own rule, and do not count."""
        plain, _ = split_at_the_cut(self.form(velocity, ufl.dx(domain=mesh)))
        return forms.estimated_degree(integral.integrand() for integral in forms.merged(plain))


def ready_to_assemble(form: ufl.Form) -> ufl.Form:
    """Split the sums over time and the terms on the cut off into integrals of their own."""
    return forms.add(split_at_the_cut(with_time_sums_apart(form)))


def read_tensors(where: str, given: object, names: Sequence[str], dim: int) -> list[Tensors | None]:
    """Check the result of a model's `derivative`, and return the Tensors of each of the named functionals.

    An entry is None where the model leaves it to automatic differentiation. `where` starts an error message.
    """
    try:
        orders = [[cost, *constraints] for cost, constraints in given]  # type: ignore[attr-defined]
        rows = list(zip(names, *orders, strict=True))
    except (TypeError, ValueError, NotImplementedError):
        orders = []
    if len(orders) not in (2, 3):
        raise InputError(
            f"{where} must return (S0_J, [S0_C, ...]), (S1_J, [S1_C, ...]) with {len(names) - 1} tensor(s) in each "
            f"list, and may add (S2_J, [S2_C, ...]); got {describe(given)}"
        )
    return [_of_one_functional(where, name, values, dim) for name, *values in rows]


def _of_one_functional(where: str, name: str, values: Sequence[object], dim: int) -> Tensors | None:
    """Check the shapes of one functional's S0, S1 and S2. The number 0 stands for a zero tensor."""
    if all(value is None for value in values):
        return None
    tensors = []
    for order, value in enumerate(values):
        shape = (dim,) * (order + 1)
        if (isinstance(value, int | float) and value == 0) or (order == 2 and value is None):
            value = ufl.zero(*shape)
        if not isinstance(value, Expr) or value.ufl_shape != shape or ufl.algorithms.extract_arguments(value):
            raise InputError(
                f"{where} must return as S{order} of the {name} an expression of shape {shape}; got {describe(value)}"
            )
        tensors.append(value)
    return Tensors(*tensors)
