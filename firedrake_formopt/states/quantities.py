"""Computing the values of a model's quantities, and the scale factors that are updated between designs.

A quantity is an integral, a point value, an eigenvalue or a formula in those. `formulation.scalars` gives each such
scalar a Constant, its "symbol", and `Quantities.update` sets those from the present φ and states.

The scale factors stay fixed while the optimizer seeks a step. There are three kinds:

- A tracked quantity is a smooth formula, such as a p-norm, times a `factor` that makes it follow an `actual` value
  without a derivative, such as a peak.
- A limit q ≤ b is normalized as 1 + (q − b)/size. If b is zero or is itself a quantity, the `size` is `measured` at the
  first design.
- A `SmoothedEigenvalue` is smoothed over the eigenvalues within a `width` of it, since a repeated eigenvalue has no
  derivative. An `offset` makes it exact at the design where it is adjusted.
"""

import math
from collections.abc import Iterable, Sequence

import firedrake as fd
import ufl

from ..algebra import forms
from ..algebra.assembly import Assembler
from ..errors import SolveError
from ..formulation.formulas import by_constant, set_value, value_of
from ..formulation.formulation import Formulation
from ..formulation.scalars import AtPoint, OverTime, SampledPeak, Scalar, SmoothedEigenvalue

CLUSTER = 0.05  # eigenvalues within this relative distance of each other are smoothed as one cluster


class Quantities:
    """Evaluates the scalars of a formulation, and keeps its scale factors.

    Each group of ranks assembles all that it needs, so an equation may ask while the other groups are busy.
    """

    def __init__(self, formulation: Formulation) -> None:
        self._formulation = formulation
        self._scalars = formulation.scalars
        self._assemblers: dict[Scalar, Assembler] = {}
        # The smoothed eigenvalues. Each is number `index` of the exact `values`; `smooth()[0]` is its smoothed value.
        self._smoothed_eigenvalues = [scalar for scalar in self._scalars.all if isinstance(scalar, SmoothedEigenvalue)]
        self._adjusted = False
        self.time_totals: dict[fd.Constant, float] = {}  # the sums over time, by symbol; the time steppers set them

    def update(self, scalars: Iterable[Scalar] | None = None) -> None:
        """Give the scalars, by default all, their values for the present φ and states."""
        for scalar in self._scalars.all if scalars is None else scalars:
            if isinstance(scalar, SmoothedEigenvalue):
                set_value(scalar.symbol, scalar.smooth()[0] + float(scalar.offset))
            elif isinstance(scalar, SampledPeak):
                set_value(scalar.symbol, scalar.field.value())
            elif isinstance(scalar, OverTime):
                set_value(scalar.symbol, self.time_totals.get(scalar.symbol, math.nan))
            elif not forms.is_zero(scalar.form):
                if scalar not in self._assemblers:
                    self._assemblers[scalar] = Assembler(scalar.form)
                set_value(scalar.symbol, self._assemblers[scalar]())

    def value(self, formula: ufl.core.expr.Expr) -> float:
        """Evaluate a formula, after updating the scalars that it uses."""
        self.update(self._scalars.within(formula))
        return value_of(formula)

    @property
    def scale_factors(self) -> list[fd.Constant]:
        """The constants that `adjust` sets."""
        sizes = [limit.size for limit in self._formulation.limits.values() if limit.measured]
        clusters = [constant for level in self._smoothed_eigenvalues for constant in (level.width, level.offset)]
        return [*(scale.factor for scale in self._scalars.scales), *sizes, *clusters]

    @property
    def adjusted(self) -> bool:
        return self._adjusted

    def restore(self, values: Sequence[float]) -> None:
        """Set the scale factors to saved values, in the order of `scale_factors`."""
        for constant, value in zip(self.scale_factors, values, strict=True):
            set_value(constant, value)
        self._adjusted = True

    def adjust(self) -> None:
        """Fit the scale factors to the present design, whose states must be solved.

        A tracked quantity's factor moves only as far as needed to keep the quantity between its actual value and
        1 + `slack` times that. It is then blended with the last factor, which has the weight `memory`.
        """
        for level in self._smoothed_eigenvalues:
            self.update(self._scalars.within(level.symbol))
            exact = float(level.values[level.index])
            set_value(level.width, CLUSTER * abs(exact))
            set_value(level.offset, exact - level.smooth()[0])
        for scale in self._scalars.scales:
            actual = float(scale.actual())
            smooth = self.value(scale.formula)
            if not math.isfinite(actual):
                raise SolveError(f"the actual value of a tracked quantity is not finite: {actual}")
            # The first design has no earlier factor to keep.
            memory = scale.memory if self._adjusted else 0.0
            slack = scale.slack if self._adjusted else 0.0
            if smooth and actual:  # a zero says nothing of the factor
                last = float(scale.factor)
                exact = actual / smooth
                # The median: the last factor, clipped to the range that the slack allows.
                wanted = sorted([exact, last, exact * (1 + slack)])[1]
                set_value(scale.factor, memory * last + (1 - memory) * wanted)
        for limit in self._formulation.limits.values():
            if limit.measured and not self._adjusted:
                set_value(limit.size, self._magnitude(limit.value))
        self._adjusted = True

    def _magnitude(self, formula: ufl.core.expr.Expr) -> float:
        """Estimate how large a formula f would be if nothing in it cancelled: Σ_s |∂f/∂s| ∫|integrand of s|.

        The sum is over the scalars s that f uses.
        """
        within = self._scalars.within(formula)
        self.update(within)
        size = sum(abs(value_of(by_constant(formula, s.symbol))) * self._absolute_integral(s) for s in within)
        return size if 0 < size < math.inf else 1.0

    def _absolute_integral(self, scalar: Scalar) -> float:
        """Return the integral of the absolute value of a scalar's integrand, or its own size if that is larger.

        For a point value it is the mean of the expression's absolute value over the mesh.
        """
        form = scalar.form
        absolute_value = abs(float(scalar.symbol))
        if isinstance(scalar, AtPoint):
            form = scalar.expression / self._formulation.phi.scales.volume * fd.dx(self._formulation.mesh, degree=2)
        absolute_form = ufl.Form([i.reconstruct(abs(i.integrand())) for i in forms.merged(form)])
        return absolute_value if forms.is_zero(absolute_form) else max(absolute_value, fd.assemble(absolute_form))
