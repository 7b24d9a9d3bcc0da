"""The cost and the constraints that the level set steps by: the model's, and under a norm of stress the compliance.

The gradient of a high power of the stress is all in a few hot spots, so the rest of the design would erode blindly
until it is hot too. The compliance W = Σ ℓ(u) tells every member's worth, and becomes one more inequality:

- Before a moving mesh, it takes the place of a part's stress limits. It keeps the mean stress at a share of the limit,
  and leaves the hot spots to the stage that can resolve them.
- Otherwise it is never near its bound, so it only holds W to the pace of one step. Its multiplier vanishes once the
  design has stopped shrinking, and the run ends on the model's own problem.

A stress that is the cost gives way to W while a bound on the volume is still far. Without that, the eighth power of
the bracket's least stress ends at 0.49 to 0.99, and not at 0.39 to 0.51. Without W at all, the lightest beam under a
stress limit is 12 to 19 % heavier.
"""

from dataclasses import dataclass

import numpy as np

from ...algebra import forms
from ...algebra.assembly import Assembler
from ...derivatives.discrete import DiscreteGradients, gradients_by_phi
from ...derivatives.lagrangian import Lagrangian
from ...derivatives.topological import POWERS, TopologicalGradient
from ...physics.fitting import mean_over_peak_stress, twice_the_energy
from ...states.system import System
from ..method import NEAR, excesses

# Of a stress limit, so that the moving mesh mostly shrinks the design. At 0.7 the root of a clamped beam can be too
# narrow for it to widen.
MEAN_STRESS = 0.6
FAR = 1 / 2  # the value of an inequality that is not near its bound


@dataclass(frozen=True)
class Sensitivities:
    """The cost J and each constraint C at one design, and their derivatives by φ."""

    values: np.ndarray
    by_phi: np.ndarray


class Functionals:
    """Arrays have the model's functionals first. `is_stress` marks the upper bounds on norms of stress."""

    def __init__(self, system: System) -> None:
        formulation = system.formulation
        self._system = system
        self.gradients = gradients_by_phi(system, system.automatic)
        self._derivatives = [self.gradients]
        self._topological = [
            TopologicalGradient(lagrangian, system.groups) for lagrangian in self.gradients.lagrangians
        ]
        has_powers = np.array([POWERS in each.notes for each in self._topological])
        work = twice_the_energy(formulation)
        self.own = len(formulation.senses)
        self.senses = formulation.senses
        self.is_geometric = ~formulation.needs_states[1:]
        self.is_stress = np.zeros(self.own, dtype=bool)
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
        # Each row gives one of these functionals, from the model's and W.
        self._combinations = np.eye(1 + len(self.senses))

    def linearized(self, values: np.ndarray, is_finished_later: bool) -> Sensitivities:
        """At a new design, for which the model has these `values` and its adjoints are solved."""
        if self._compliance:
            self._derivatives[-1].solve_adjoints()
            self._combine(values, self._compliance() or 1, is_finished_later)
        by_phi = np.vstack([each.assemble() for each in self._derivatives])
        return Sensitivities(self.values(values), self._combinations @ by_phi)

    def _combine(self, values: np.ndarray, work: float, is_finished_later: bool) -> None:
        formulation = self._system.formulation
        ratios = mean_over_peak_stress(formulation) * self.is_stress[:-1] if is_finished_later else 0 * values[1:]
        value = (ratios * values[1:]).max(initial=0) / MEAN_STRESS or FAR
        self._combinations = np.diag([1, *(ratios == 0), value / work])
        is_far = excesses(values[1:], formulation.senses) > NEAR
        if self._minimizes_stress and (is_far & self.is_geometric[:-1]).any():
            self._combinations[0] = self._combinations[-1] * abs(values[0]) / value

    def values(self, own: np.ndarray) -> np.ndarray:
        """From the model's own, for the design that has been solved last."""
        if not self._compliance:
            return own
        return np.where(self._combinations.any(axis=1), self._combinations @ np.append(own, self._compliance()), FAR)

    def topological(self, wanted: np.ndarray) -> np.ndarray:
        """The topological derivatives in the `wanted` ones of this rank's cells, with a row for each functional."""
        return self._combinations @ np.array([each(wanted) for each in self._topological])

    def by_fractions(self) -> np.ndarray:
        """Likewise, the derivatives by the cells' volume fractions."""
        return self._combinations @ np.vstack([each.by_fractions() for each in self._derivatives])
