"""The regularized cost and the constraints of a level set, as functions of the control's variables.

Near one design, the default method solves

    minimize f = s₀ (J + R)    subject to    c_k = s_k ln C_k ≤ 0 or = 0.

J is the cost, R the regularization, and each constraint C_k has the bound 1. `LevelSetObjective` computes the scales s
and the gradients. `Candidates` evaluates f and the c_k for the line search, at the level sets

    φ = φ₀ − A d + τ r,

where A d is a smooth motion of the interface and r the drift towards a reinitialized φ₀. The point x of the line search
is d followed by τ. All of it is collective.

The `control` provides A, r and φ₀, which is its `start`. R is the sum of `perimeter`, `thickness` and `rules`, whose
argument `density` is the filtered indicator of the material. A sense is 1 for C ≤ 1, −1 for C ≥ 1 and 0 for C = 1, and
s_k is negative for C ≥ 1. `design.values` has J and each C_k, and `design.by_phi` their derivatives by φ as rows.
"""

from collections.abc import Callable

import numpy as np

from ...levelset.cuts import Cuts
from ...states.system import System
from ..controls.levelset import LevelSetControl
from ..method import FEASIBLE, NEAR
from ..sqp.descent import TRIALS
from ..sqp.separable import History, Linearization, SeparableModel
from .connectivity import Connectivity
from .functionals import Functionals, Sensitivities
from .regularization import LeastThickness, Perimeter, RulePenalty
from .topology import Change

DEPENDENT = 1e-3  # the singular value, over the largest, below which constraints count as the same
LOGARITHMIC_FROM = 0.1  # below this C the tangent replaces ln C, since the constraint may well pass through zero


def log_scaled(constraints: np.ndarray) -> np.ndarray:
    """Return ln C, in which a high power of the state is about as linear as a volume; for a small C, its tangent."""
    clipped = np.maximum(constraints, LOGARITHMIC_FROM)
    return np.log(clipped) + constraints / clipped - 1


def log_derivatives(constraints: np.ndarray) -> np.ndarray:
    """Return the derivative of `log_scaled` by each C."""
    return 1 / np.maximum(constraints, LOGARITHMIC_FROM)


class LevelSetObjective:
    """The linearization of f = s₀ (J + R) and c_k = s_k ln C_k at one design.

    Each functional with the gradient g, by the control's variables, gets the scale

        s = ±1 / (ℓ Σ w |g|).

    Here w is `control.weights`, the area of the interface that belongs to each variable, and ℓ is `control.length`,
    half of the members' mean thickness. So each changes by about 1 if the whole interface moves by ℓ in the direction
    of its gradient. `control.thickens` marks the variables that thicken members, and do not shift them.
    """

    def __init__(
        self,
        control: LevelSetControl,
        design: Sensitivities,
        gradients: np.ndarray,
        senses: np.ndarray,
        perimeter: Perimeter,
        thickness: LeastThickness,
        rules: RulePenalty,
    ) -> None:
        """`gradients` has the derivatives of J and each C by the control's variables, as rows."""
        self.control = control
        self.design = design
        self.perimeter = perimeter
        self.thickness = thickness
        self.rules = rules
        comm = control.phi.comm
        regularization_by_phi = control.cuts.derivative(
            perimeter.by_material() + thickness.by_material(), perimeter.by_interface
        )
        regularization_by_phi += rules.by_phi()
        chain_factors = np.append(1, log_derivatives(design.values[1:]))[:, None]
        gradients = chain_factors * np.vstack(
            [gradients[0] + control.pulled_back(regularization_by_phi), gradients[1:]]
        )
        sizes = control.length * comm.allreduce(np.abs(gradients) @ control.weights)
        signs = np.append(1, np.where(senses, senses, 1))  # which turn C ≥ 1 into c ≤ 0
        without_interface = np.append(abs(design.values[0]) or 1, np.ones(len(senses)))
        scales = signs / np.where(sizes > 0, sizes, without_interface)
        self.by_phi = (
            scales[:, None] * chain_factors * np.vstack([design.by_phi[0] + regularization_by_phi, design.by_phi[1:]])
        )
        self.linearization = Linearization(
            constraints=scales[1:] * log_scaled(design.values[1:]),
            is_inequality=senses != 0,
            gradients=scales[:, None] * gradients,
            scales=scales,
            weights=control.weights,
            limits=control.move_limits(),
            length=control.length,
            adds_volume=control.thickens,
            comm=comm,
        )
        self._regularization = perimeter.value(control.cuts, control.density)
        self._regularization += thickness.value(control.cuts, control.density)
        self._regularization += rules.value()

    def changes(self, values: np.ndarray, regularization: float = 0.0) -> np.ndarray:
        """Return the changes of f and the c_k, from the design to a candidate with these J, C_k and R."""
        before = self.design.values
        cost = values[0] - before[0] + regularization - self._regularization
        return self.linearization.scales * np.append(cost, log_scaled(values[1:]) - log_scaled(before[1:]))


class Candidates:
    """The `Objective` of the line search from one design, with its quadratic `model`.

    `admits` puts a candidate into φ, and `values` solves it. A `change` of topology is applied on top of the step.
    `solved` has the model's own values for the last candidate.

    `continuation` rises from 0 to 1 as the volume settles. While it is low, weak members are allowed to vanish, so the
    drift does little to repair necks. `history.factors` are the variables' step lengths, with which the drift shrinks.
    NEAR is the small fraction, from `method.py`, by which a constraint counts as near its bound.
    """

    def __init__(
        self,
        objective: LevelSetObjective,
        history: History,
        continuation: float,
        system: System,
        functionals: Functionals,
        connectivity: Connectivity,
    ) -> None:
        self.objective = objective
        control = objective.control
        self._control = control
        self._system = system
        self._functionals = functionals
        self._connectivity = connectivity
        self.disconnected_load = connectivity.disconnected_load()
        self._drift = control.drift(history.factors, continuation)
        drift_changes = control.phi.comm.allreduce(objective.by_phi @ self._drift)
        self.model = SeparableModel(objective.linearization, history, drift_changes)
        # A member's stress peaks just before it vanishes. Until the continuation is complete, the line search therefore
        # sees only a limited rise of a stress constraint. Otherwise idle members stay, and the lightest bracket is
        # about 3 % heavier.
        self._largest_rises = np.where(functionals.is_stress & (continuation < 1), NEAR, np.inf)
        self.change: Change | None = None
        self.solve: Callable[[], np.ndarray] = system.evaluate
        self.solved = objective.design.values
        self._density_before_change = control.density

    def admits(self, x: np.ndarray) -> bool:
        """Put the candidate x into φ, and return whether it has material and has cut no load off."""
        control = self._control
        phi = control.phi
        values = control.start - control.motion(x[:-1]) + x[-1] * self._drift
        control.set_phi(values)
        if self.change:
            self._density_before_change = control.domain.filters.narrow(Cuts(phi).material)
            values = self.change.applied(values, control.domain.regions.rules)
            control.set_phi(values)
        self._correct(values, self.model.changes(x))
        holds_together = bool(self.disconnected_load) or not self._connectivity.disconnected_load()
        return self._system.groups.across.bcast(phi.uniform() != "void" and holds_together)

    def _correct(self, uncorrected: np.ndarray, predicted: np.ndarray) -> None:
        """Correct φ by a simplified Newton method, until the active constraints that need no solve are as predicted.

        This is a second-order correction, for constraints such as the volume. `predicted` has the linear changes of f
        and the c_k. The correction d combines one direction for each of those constraints: its gradient over the
        model's diagonal curvature. The Jacobian stays that of the design φ₀.
        """
        control = self._control
        groups = self._system.groups
        at = self.objective.linearization
        has_multiplier = groups.across.bcast(self.model.multipliers.values != 0)
        active = np.flatnonzero(self._functionals.is_geometric & has_multiplier)
        rows = 1 + active
        directions = self.model.cheapest_directions()[active]
        jacobian = at.comm.allreduce((at.gradients[rows] * at.weights) @ directions.T)
        values = self.objective.design.values.copy()
        tolerances = np.maximum(FEASIBLE / 2, NEAR * np.abs(values[rows] - 1)) * np.abs(at.scales[rows])
        d = 0 * at.limits
        if not len(active):
            return
        for _ in range(TRIALS):
            groups.broadcast(control.phi)
            control.phi.refresh()
            values[rows] = self._system.values(rows.tolist())
            errors = (self.objective.changes(values) - predicted)[rows]
            if groups.across.bcast((np.abs(errors) < tolerances).all()):
                return
            d -= np.linalg.lstsq(jacobian, errors, rcond=DEPENDENT)[0] @ directions
            control.set_phi(uncorrected - control.motion(d.clip(-at.limits, at.limits)))

    def values(self, x: np.ndarray) -> np.ndarray:
        """Solve the candidate that `admits` has put into φ, and return its f and c_k.

        They are the true changes from the design, added to the quadratic model's `values`, in which f starts at 0.
        There each c_k is clipped to what one step can make up, so that a far bound does not dominate the line search.
        """
        objective = self.objective
        self.solved = self.solve()
        cuts = Cuts(self._control.phi)
        density = self._control.domain.filters.narrow(cuts.material)
        # The thickness functional's weights belong to the old topology.
        regularization = objective.thickness.value(cuts, self._density_before_change if self.change else density)
        regularization += objective.perimeter.value(cuts, density) + objective.rules.value()
        changes = objective.changes(self._functionals.values(self.solved), regularization)
        changes[1:] = changes[1:].clip(max=self._largest_rises)  # which is finite only for stresses; see `__init__`
        return self._system.groups.across.bcast(self.model.values + changes)
