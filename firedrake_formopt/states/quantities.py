"""The values of a model's quantities, and the factors in them that are set anew between designs."""

import math
from collections.abc import Iterable, Sequence

import firedrake as fd
import ufl

from ..algebra import forms
from ..algebra.assembly import Assembler
from ..errors import SolveError
from ..formulation.formulas import by_constant, set_value, value_of
from ..formulation.formulation import Formulation
from ..formulation.scalars import AtPoint, Level, OverTime, Sampled, Scalar

CLUSTER = 0.05  # eigenvalues within this share of each other move together


class Quantities:
    """Each group of ranks assembles all that it needs, so an equation may ask while the other groups are busy."""

    def __init__(self, formulation: Formulation) -> None:
        self._formulation = formulation
        self._scalars = formulation.scalars
        self._assemblers: dict[Scalar, Assembler] = {}
        self._levels = [scalar for scalar in self._scalars.all if isinstance(scalar, Level)]
        self._adjusted = False
        self.time_totals: dict[fd.Constant, float] = {}  # by symbol; the forward sweeps leave them here

    def update(self, scalars: Iterable[Scalar] | None = None) -> None:
        """Give the scalars, by default all, their values for the present φ and states."""
        for scalar in self._scalars.all if scalars is None else scalars:
            if isinstance(scalar, Level):
                set_value(scalar.symbol, scalar.smooth()[0] + float(scalar.offset))
            elif isinstance(scalar, Sampled):
                set_value(scalar.symbol, scalar.field.value())
            elif isinstance(scalar, OverTime):
                set_value(scalar.symbol, self.time_totals.get(scalar.symbol, math.nan))
            elif not forms.is_zero(scalar.form):
                if scalar not in self._assemblers:
                    self._assemblers[scalar] = Assembler(scalar.form)
                set_value(scalar.symbol, self._assemblers[scalar]())

    def value(self, formula: ufl.core.expr.Expr) -> float:
        self.update(self._scalars.within(formula))
        return value_of(formula)

    @property
    def scale_factors(self) -> list[fd.Constant]:
        """The constants that `adjust` sets."""
        sizes = [limit.size for limit in self._formulation.limits.values() if limit.measured]
        clusters = [each for level in self._levels for each in (level.width, level.offset)]
        return [*(scale.factor for scale in self._scalars.scales), *sizes, *clusters]

    @property
    def adjusted(self) -> bool:
        return self._adjusted

    def restore(self, values: Sequence[float]) -> None:
        for constant, value in zip(self.scale_factors, values, strict=True):
            set_value(constant, value)
        self._adjusted = True

    def adjust(self) -> None:
        """Fit the scale factors to the present design, which is solved."""
        for level in self._levels:
            self.update(self._scalars.within(level.symbol))
            exact = float(level.values[level.index])
            set_value(level.width, CLUSTER * abs(exact))
            set_value(level.offset, exact - level.smooth()[0])
        for scale in self._scalars.scales:
            actual = float(scale.actual())
            smooth = self.value(scale.formula)
            if not math.isfinite(actual):
                raise SolveError(f"the actual value of a tracked quantity is not finite: {actual}")
            kept = scale.memory * self._adjusted
            if smooth and actual:  # a zero says nothing of the factor
                last = float(scale.factor)
                exact = actual / smooth
                wanted = sorted([exact, last, exact * (1 + scale.slack * self._adjusted)])[1]
                set_value(scale.factor, kept * last + (1 - kept) * wanted)
        for limit in self._formulation.limits.values():
            if limit.measured and not self._adjusted:
                set_value(limit.size, self._magnitude(limit.value))
        self._adjusted = True

    def _magnitude(self, formula: ufl.core.expr.Expr) -> float:
        """Σ |∂f/∂s| ∫|integrand of s|: how large the formula would be if nothing in it cancelled."""
        self.update(within := self._scalars.within(formula))
        size = sum(abs(value_of(by_constant(formula, s.symbol))) * self._extent(s) for s in within)
        return size if 0 < size < math.inf else 1.0

    def _extent(self, scalar: Scalar) -> float:
        form = scalar.form
        own = abs(float(scalar.symbol))
        if isinstance(scalar, AtPoint):
            form = scalar.expression / self._formulation.phi.scales.volume * fd.dx(self._formulation.mesh, degree=2)
        sizes = ufl.Form([i.reconstruct(abs(i.integrand())) for i in forms.merged(form)])
        return own if forms.is_zero(sizes) else max(own, fd.assemble(sizes))
