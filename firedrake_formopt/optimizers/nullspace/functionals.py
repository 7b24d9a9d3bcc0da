"""The cost J and the constraints C that the default method steps by, with their derivatives by the level set φ.

They are the model's own, each C with the bound 1. If one of them is a norm of the stress, a compliance surrogate is
added. A functional counts as such a norm if its Lagrangian is not quadratic in the state's gradient.

The gradient of a high power of the stress is all in a few stress concentrations, so the rest of the design would erode
unchecked until it is overstressed too. The compliance W = Σ ℓ(u), which is the work of the loads ℓ in all load cases,
is sensitive to every member, and becomes one more inequality:

- If a moving-mesh stage follows (`is_finished_later`), it takes the place of a Structure's stress limits. It keeps the
  mean stress at a fraction of the limit, and leaves the stress concentrations to the stage that can resolve them.
- Otherwise its bound is twice the present W, so it only limits the rise of W in one step. Its multiplier vanishes once
  the design has stopped shrinking, and the run ends on the model's own problem.

If the stress is the cost, W replaces it while a constraint that needs no state, such as a bound on the volume, is still
violated by more than NEAR. Otherwise the run removes much material with no regard for the members of low stress, and
ends in a worse local optimum. `verification/ablations.py` measures what both uses of W gain.
"""

from dataclasses import dataclass

import numpy as np

from ...algebra import forms
from ...algebra.assembly import Assembler
from ...derivatives.discrete import DiscreteGradients, gradients_by_phi
from ...derivatives.lagrangian import Lagrangian
from ...derivatives.topological import POWERS, TopologicalGradient
from ...physics.model_kinds import mean_over_peak_stress, twice_the_energy
from ...states.system import System
from ..method import NEAR, excesses

# The mean stress that W aims at, over the stress limit. It is low, so that the moving mesh mostly shrinks the design.
# At 0.7 the root of a clamped beam can be too narrow for that stage to widen.
MEAN_STRESS = 0.6
FAR = 1 / 2  # the value of an inequality that is not near its bound


@dataclass(frozen=True)
class Sensitivities:
    """The cost J and each constraint C at one design, and as rows their derivatives by φ at this rank's vertices."""

    values: np.ndarray
    by_phi: np.ndarray


class Functionals:
    """Evaluates and differentiates the model's functionals, followed by the constraint on W if there is one.

    For each constraint, `senses` is 1 for C ≤ 1, −1 for C ≥ 1 and 0 for C = 1. `is_geometric` marks those that need no
    state, and `is_stress` the upper bounds on norms of stress. The methods are collective.
    """

    def __init__(self, system: System) -> None:
        formulation = system.formulation
        self._system = system
        self.gradients = gradients_by_phi(system, system.automatic)
        self._derivatives = [self.gradients]
        self._topological = [
            TopologicalGradient(lagrangian, system.groups) for lagrangian in self.gradients.lagrangians
        ]
        # A topological derivative has the note POWERS if its Lagrangian is not quadratic in the state's gradient.
        has_powers = np.array([POWERS in topological.notes for topological in self._topological])
        work = twice_the_energy(formulation)  # the form of W
        self.model_constraints = len(formulation.senses)  # their number, without W
        self.senses = formulation.senses
        self.is_geometric = ~formulation.needs_states[1:]
        self.is_stress = np.zeros(self.model_constraints, dtype=bool)
        self._minimizes_stress = has_powers[0]
        self._compliance: Assembler | None = None
        if has_powers.any() and not forms.is_zero(work):
            lagrangian = Lagrangian(formulation, work)
            self._compliance = Assembler(work)
            self._derivatives.append(DiscreteGradients(system, [lagrangian]))
            self._topological.append(TopologicalGradient(lagrangian, system.groups))
            self.is_stress = np.append(has_powers[1:] & (self.senses > 0), False)
            self.is_geometric = np.append(self.is_geometric, False)
            self.senses = np.append(self.senses, 1)
        # The matrix that takes the model's J and C, followed by W, to the functionals that the method steps by.
        self._combinations = np.eye(1 + len(self.senses))

    def linearized(self, values: np.ndarray, is_finished_later: bool) -> Sensitivities:
        """Return the sensitivities of a new design, at which the model has these `values` and solved adjoints."""
        if self._compliance:
            self._derivatives[-1].solve_adjoints()
            self._combine(values, self._compliance() or 1, is_finished_later)
        by_phi = np.vstack([derivatives.assemble() for derivatives in self._derivatives])
        return Sensitivities(self.values(values), self._combinations @ by_phi)

    def _combine(self, values: np.ndarray, work: float, is_finished_later: bool) -> None:
        """Decide for this design how the compliance is scaled, and which functionals it replaces.

        With this design's compliance W₀, which is `work`, the added constraint is v W/W₀ ≤ 1. v is the largest mean
        stress over MEAN_STRESS times its limit, among the limits that are replaced, or FAR if there are none. A
        replaced limit gets a row of zeros, and so the constant value FAR. A replaced cost becomes |J| W/W₀.
        """
        formulation = self._system.formulation
        # The mean stress over the peak, for each stress limit that W replaces, and zero for any other constraint.
        ratios = mean_over_peak_stress(formulation) * self.is_stress[:-1] if is_finished_later else 0 * values[1:]
        value = (ratios * values[1:]).max(initial=0) / MEAN_STRESS or FAR  # of the constraint on W
        is_kept = ratios == 0
        self._combinations = np.diag([1, *is_kept, value / work])
        is_far = excesses(values[1:], formulation.senses) > NEAR
        if self._minimizes_stress and (is_far & self.is_geometric[:-1]).any():
            self._combinations[0] = self._combinations[-1] * abs(values[0]) / value

    def values(self, model_values: np.ndarray) -> np.ndarray:
        """Return the functionals from the model's own values, for the design that has been solved last."""
        if not self._compliance:
            return model_values
        is_used = self._combinations.any(axis=1)
        return np.where(is_used, self._combinations @ np.append(model_values, self._compliance()), FAR)

    def topological(self, wanted: np.ndarray) -> np.ndarray:
        """Return the topological derivatives in this rank's `wanted` cells, with a row for each functional."""
        return self._combinations @ np.array([derivative(wanted) for derivative in self._topological])

    def by_fractions(self) -> np.ndarray:
        """Return the derivatives by the volume fractions of this rank's cells, with a row for each functional."""
        return self._combinations @ np.vstack([derivatives.by_fractions() for derivatives in self._derivatives])
