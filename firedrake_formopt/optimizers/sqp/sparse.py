"""The local model of the moving mesh: a limited-memory BFGS Hessian B, and many sparse linear conditions.

A step s from the point x minimizes, within the move limits,

    g·s + ½ s·Bs + P(x + s) + ρ/2 Σ_k (c_k + a_k·s + λ_k/ρ)₊²,

where g and a_k are the gradients of the cost f and the constraints c_k, λ and ρ their multipliers and penalty weight,
and P the penalty on the linear conditions. `subproblem` solves this, and `descent` searches along the step. If the
objective does not admit the step, as when a cell would flatten, cutting planes are added and it is solved again.

The variables x are the normal displacements of the boundary's vertices. A `Penalty` is ½ Σ w r² for linear residuals
r = G x + offset, of which a one-sided one counts only where it is positive. Arrays named `values` hold f and each c_k.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from .descent import Multipliers, Objective, Step
from .penalties import Penalty
from .quasi_newton import Hessian
from .subproblem import Subproblem

CORRECTIONS = 4  # the most times that cutting planes are added for one step
FIRST_EXPECTED = 0.3  # an overestimate of the first step's decrease; f has the scale 1


class Differentiable(Objective, Protocol):
    """An objective that also gives its gradients, and says why it does not admit a point."""

    def gradients(self) -> np.ndarray:
        """Return a row for f and for each c_k, at the x of the last call of `values`."""

    def cutting_planes(self, x: np.ndarray, start: np.ndarray) -> Penalty:
        """Return linear conditions that separate an x which is not admitted from a `start` which is."""


@dataclass
class MoveLimits:
    """Bounds on |x|, which the subproblem sees as a penalty with this `stiffness`."""

    bounds: np.ndarray
    stiffness: np.ndarray

    def penalty(self) -> Penalty:
        identity = eye_array(len(self.bounds))
        matrix = csr_array(vstack([identity, -identity]))
        return Penalty.of(matrix, -np.tile(self.bounds, 2), np.tile(self.stiffness, 2), one_sided=True)


class SparseModel:
    """The quasi-Newton `LocalModel` for the line search. It starts at x = 0, and every rank has all variables."""

    def __init__(
        self,
        objective: Differentiable,
        multipliers: Multipliers,
        penalty: Penalty,
        limits: MoveLimits,
        hessian: Hessian,
    ) -> None:
        self._objective = objective
        self.multipliers = multipliers
        self._penalty = penalty.within(limits.bounds)
        self._limits = limits
        self._hessian = hessian
        self._planes: list[Penalty] = []
        self.x = np.zeros(len(limits.bounds))
        self.values = objective.values(self.x)
        self._gradients = objective.gradients()
        self._expected = FIRST_EXPECTED  # an overestimate of the next decrease, which sets the subproblem's start

    def penalty(self, x: np.ndarray) -> float:
        return self._penalty.value(x)

    def step(self) -> Step:
        """Return the step to the model's minimum. The cutting planes that it adds are kept for later steps."""
        bounds = self._limits.bounds
        constraints = self._linearized_constraints()
        for corrections in range(CORRECTIONS + 1):
            penalty = Penalty.stacked([self._penalty, self._limits.penalty(), *self._planes]).about(self.x)
            model = Subproblem(self._gradients[0], self._hessian, penalty, constraints)
            x = (self.x + model.solve(bounds, self._expected)).clip(-bounds, bounds)
            if corrections == CORRECTIONS or self._objective.admits(x):
                break
            self._planes.append(self._objective.cutting_planes(x, self.x))
        step = x - self.x
        # The planes' penalty is no part of the line search's merit, so its decrease is left out of the prediction.
        relieved = sum(planes.value(self.x) - planes.value(x) for planes in self._planes)
        predicted = model.value(0 * step) - model.value(step) - relieved
        self._expected = min(10 * predicted, 3 * self._expected)
        return Step(step, predicted)

    def _linearized_constraints(self) -> Penalty:
        """Return the constraints' term of the augmented Lagrangian, as a penalty on the step."""
        multipliers = self.multipliers
        offsets = self.values[1:] + multipliers.values / multipliers.weight
        weights = np.full(len(offsets), multipliers.weight)
        return Penalty(csr_array(self._gradients[1:]), offsets, weights, multipliers.is_inequality)

    def move_to(self, x: np.ndarray, values: np.ndarray) -> None:
        """Accept the point x, and update the Hessian with the change of the Lagrangian's gradient."""
        gradients = self._objective.gradients()
        changes = gradients - self._gradients
        self._hessian.update(x - self.x, changes[0] + self.multipliers.updated(values[1:]) @ changes[1:])
        self.x = x
        self.values = values
        self._gradients = gradients
