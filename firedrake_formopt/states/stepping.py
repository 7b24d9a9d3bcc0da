"""Load stepping, for a nonlinear equation F(u) = 0 that Newton's method does not solve from its guess u₀.

This is predictor-corrector continuation along the Newton homotopy

    F(u) = (1 − t) F(u₀),

from t = 0, where the guess solves it, to t = 1. The Dirichlet data go from the guess's values to their own in the same
proportion. From a body at rest, t is the fraction of the load. `solvers.NonlinearEquation` falls back on it.
"""

from collections.abc import Callable

import firedrake as fd

from ..errors import SolveError
from .fields import add, copy, norm

MIN_STEP_LENGTH = 2**-12  # in t
MAX_STEPS = 120
MAX_CORRECTIONS = 10  # at most, in one step
CORRECTOR_TOLERANCE = 1e-3  # the last correction's norm, relative to that of the step


class LoadSteps:
    """Follows the homotopy from the present `u`. `reached` is the last t that was solved for.

    Each step goes along the tangent, and is corrected by full Newton steps. Its length doubles after a quick
    correction, and halves after a failed one. `residual` gives F at the present u, and `correct(load, step)` solves
    with the Jacobian there.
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
        # This becomes the Dirichlet data minus the guess, and zero at the other DOFs.
        self._dirichlet_change = u.copy(deepcopy=True)
        self._base = u.copy(deepcopy=True)
        self._tangent = u.copy(deepcopy=True)
        self._step = u.copy(deepcopy=True)
        for bc in bcs:
            bc.apply(self._dirichlet_change)
        add(self._dirichlet_change, -1, u)
        self._initial_residual = residual().copy()
        self._load = residual().copy()
        self.reached = 0.0

    def follow(self) -> bool:
        """Step towards t = 1, and tell whether it was reached. Then u is near the solution."""
        length = 0.25
        self._find_tangent()
        for _ in range(MAX_STEPS):
            length = min(length, 1 - self.reached)
            corrections = self._advance(length)
            if corrections:
                self.reached += length
                if self.reached > 1 - 1e-12:
                    return True
                if corrections <= MAX_CORRECTIONS / 2:
                    length *= 2
                self._find_tangent()
            else:
                length /= 2
                if length < MIN_STEP_LENGTH:
                    break
        return False

    def _find_tangent(self) -> None:
        """Compute the tangent du/dt at the present u, and keep that u as the base of the next step.

        With the Jacobian J and the change d of the Dirichlet values from t = 0 to 1,

            du/dt = d − J⁻¹ (F(u₀) + J d),

        where the solve is for the free DOFs. J d is a finite difference of residuals, which needs no further form.
        """
        u = self._u
        load = self._load
        epsilon = 1e-7
        copy(u, self._base)
        copy(self._initial_residual, load)
        add(load, -1 / epsilon, self._residual())
        add(u, epsilon, self._dirichlet_change)
        add(load, 1 / epsilon, self._residual())
        copy(self._base, u)
        self._correct(load, self._step)
        copy(self._dirichlet_change, self._tangent)
        add(self._tangent, -1, self._step)

    def _advance(self, length: float) -> int:
        """Try a step of `length` in t, and return the number of Newton corrections that it took, or 0 if it failed.

        A correction that is longer than the step itself fails, since it might land on another branch.
        """
        u = self._u
        load = self._load
        predictor_norm = length * norm(self._tangent)
        copy(self._base, u)
        add(u, length, self._tangent)
        for count in range(1, MAX_CORRECTIONS + 1):
            copy(self._residual(), load)
            add(load, self.reached + length - 1, self._initial_residual)
            try:
                self._correct(load, self._step)
            except SolveError:
                break
            add(u, -1, self._step)
            correction_norm = norm(self._step)
            if not correction_norm <= predictor_norm:
                break
            if correction_norm <= CORRECTOR_TOLERANCE * predictor_norm:
                return count
        return 0
