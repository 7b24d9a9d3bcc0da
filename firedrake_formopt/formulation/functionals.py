"""Reading the entries of a model's `constraint`, and normalizing them for the optimizer.

An entry is a 0-form or a quantity (a scalar such as `fo.integral(form)`) that is compared with 1, or a limit such as
`q <= b`. `Formulation` calls `read_constraint` for each entry.
"""

from dataclasses import dataclass

import firedrake as fd
import ufl
from ufl import classes

from ..algebra.forms import Expr, Symbolic
from ..errors import InputError
from .equations import describe, rank
from .formulas import value_of
from .model import AtLeast, AtMost, StatedConstraint
from .quantities import Equality, is_global_scalar, is_quantity
from .scalars import Scalars

_SENSES = {classes.LE: 1, classes.LT: 1, classes.GE: -1, classes.GT: -1, classes.EQ: 0}


@dataclass(frozen=True, eq=False)
class Limit:
    """A constraint q ≤ b, q ≥ b or q = b, which an optimizer sees as C = 1 + (q − b)/size, compared with 1.

    The size is |b|, so that C = q/b for a positive bound. A bound that is zero or a quantity says nothing of the scale,
    and the size is then `measured` at the first design.
    """

    value: ufl.core.expr.Expr  # q, or q − b if b is a quantity too
    bound: ufl.core.expr.Expr
    size: ufl.core.expr.Expr
    measured: bool

    @property
    def normalized(self) -> ufl.core.expr.Expr:
        return self.value / self.size + (1 - self.bound / self.size)


def read_constraint(where: str, entry: StatedConstraint, scalars: Scalars) -> tuple[Symbolic | Limit, int]:
    """Return a constraint as a 0-form, a quantity or a Limit, together with its sense.

    The sense is 1 for an upper bound, −1 for a lower bound and 0 for an equality. `where` starts an error message.
    """
    if isinstance(entry, Equality):
        return _limit(where, entry.left, entry.right, 0, scalars)
    if type(entry) in _SENSES:
        comparison: Expr = entry
        left, right = comparison.ufl_operands
        return _limit(where, left, right, _SENSES[type(entry)], scalars)
    if isinstance(entry, AtMost):
        sense = 1
        bare = entry.value
    elif isinstance(entry, AtLeast):
        sense = -1
        bare = entry.value
    else:
        sense = 0
        bare = entry
    if rank(bare) == 0 or is_quantity(bare):
        return bare, sense
    hint = ". After a UFL function such as sqrt, == gives a bool; write ufl.eq(q, b)" if isinstance(bare, bool) else ""
    raise InputError(
        f"{where} must return a list of 0-forms, each meaning C = 1, or of limits such as fo.integral(form) <= b; "
        f"got {describe(bare)}{hint}"
    )


def _limit(where: str, left: Expr, right: Expr, sense: int, scalars: Scalars) -> tuple[Limit, int]:
    """Build the Limit for a comparison of `left` with `right`. The sense is reversed if the sides are swapped."""
    if not (is_global_scalar(left) and is_global_scalar(right) and (is_quantity(left) or is_quantity(right))):
        raise InputError(
            f"{where}: a limit compares a quantity with a number or another quantity. "
            "Make a field a quantity with fo.integral or fo.at."
        )
    if not is_quantity(left):
        left, right = right, left
        sense = -sense
    if is_quantity(right):
        left = left - right
        right = 0.0
    bound = scalars.formula(right if isinstance(right, ufl.core.expr.Expr) else float(right))
    if not abs(value_of(bound)) < float("inf"):
        raise InputError(f"{where}: the bound of a limit must be finite, not {value_of(bound)}")
    if value_of(bound) == 0:
        return Limit(scalars.formula(left), bound, fd.Constant(1.0), measured=True), sense
    return Limit(scalars.formula(left), bound, abs(bound), measured=False), sense
