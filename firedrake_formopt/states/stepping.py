"""Load stepping, for a nonlinear equation that Newton's method does not solve from its guess."""

from collections.abc import Callable

import firedrake as fd

from ..errors import SolveError
from .fields import add, copy, norm

LEAST_STEP = 2**-12
MOST_STEPS = 120
CORRECTIONS = 10
ROUGHLY = 1e-3  # of a step's length: how near to the path it must end


class LoadSteps:
    """Follows F(u) = (1 − t) F(u₀) from t = 0, where the guess u₀ solves it, to t = 1. The Dirichlet data go from the
    guess's values to their own in the same proportion. From a body at rest, t is the share of the load.

    Each step goes along the tangent, and is corrected by full Newton steps. `residual` gives F at the present u, and
    `correct(load, step)` solves with the Jacobian there.
    """

    def __init__(
        self,
        u: fd.Function,
        bcs: list[fd.DirichletBC],
        residual: Callable[[], fd.Cofunction],
        correct: Callable[[fd.Cofunction, fd.Function], None],
    ) -> None:
        self._u = u
        self._residual = residual
        self._correct = correct
        self._gap, self._base, self._tangent, self._step = (u.copy(deepcopy=True) for _ in range(4))
        for bc in bcs:
            bc.apply(self._gap)
        add(self._gap, -1, u)
        self._offset = residual().copy()
        self._load = residual().copy()
        self.reached = 0.0

    def follow(self) -> bool:
        """Whether the end was reached. Then u is near the solution."""
        length = 0.25
        self._find_tangent()
        for _ in range(MOST_STEPS):
            length = min(length, 1 - self.reached)
            if corrections := self._advance(length):
                self.reached += length
                if self.reached > 1 - 1e-12:
                    return True
                length *= 2 if corrections <= CORRECTIONS / 2 else 1
                self._find_tangent()
            elif (length := length / 2) < LEAST_STEP:
                break
        return False

    def _find_tangent(self) -> None:
        """du/dt. How the Dirichlet data push the rest is a difference of residuals, which needs no further form."""
        u = self._u
        load = self._load
        nudge = 1e-7
        copy(u, self._base)
        copy(self._offset, load)
        add(load, -1 / nudge, self._residual())
        add(u, nudge, self._gap)
        add(load, 1 / nudge, self._residual())
        copy(self._base, u)
        self._correct(load, self._step)
        copy(self._gap, self._tangent)
        add(self._tangent, -1, self._step)

    def _advance(self, length: float) -> int:
        """The number of corrections, or 0. One that is longer than the step itself might land on another branch."""
        u = self._u
        load = self._load
        stride = length * norm(self._tangent)
        copy(self._base, u)
        add(u, length, self._tangent)
        for count in range(1, CORRECTIONS + 1):
            copy(self._residual(), load)
            add(load, self.reached + length - 1, self._offset)
            try:
                self._correct(load, self._step)
            except SolveError:
                break
            add(u, -1, self._step)
            if not (size := norm(self._step)) <= stride:
                break
            if size <= ROUGHLY * stride:
                return count
        return 0
