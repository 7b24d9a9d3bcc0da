"""The augmented Lagrangian of a model on a moving mesh.

With the cost J, constraints C_k whose bound is 1, and scales S, one iteration minimizes

    f + ρ/2 Σ_k (c_k + λ_k/ρ)₊²,    f = J/S₀ + the penalties of the pointwise limits,    c_k = ±(C_k − 1)/S_k.

A pointwise limit, such as one on the stress, has a multiplier at every sample (`sqp.pointwise`). The other constraints
are called dense, and have one multiplier λ_k each. `Lagrangian` is a function of the mesh's points, and `MeshObjective`
makes it one of the boundary's displacements for the line search. Evaluations are collective.

The sign in c_k is − for C_k ≥ 1, and + otherwise. `MeshAnalysis` solves the model and differentiates it by the mesh's
points, and its `fields` are the sampled fields. `MeshControl` maps the boundary's normal displacements to those points.
`Memory` has the scales, multipliers and weight ρ that are carried from one iteration to the next.
"""

import numpy as np

from ..controls.boundary import Boundary
from ..controls.mesh import MeshControl
from ..controls.smoothness import growth_at_notches
from ..sqp.descent import Multipliers
from ..sqp.penalties import Penalty
from ..sqp.pointwise import PointwiseLimit
from ..stopwatch import Stopwatch
from .analysis import MeshAnalysis
from .memory import Memory
from .schedule import AT_KINKS, FIRST_WEIGHT, MARGIN

# The penalty weight of the dense constraints, over that of the pointwise limits. The subproblem has the exact curvature
# of a single constraint's penalty, so that can be stiffer than a field's.
DENSE_WEIGHT = 10.0
SMALLEST_VALUE = 0.1  # the lower bound on the |C_k| by which a constraint's scale is divided
SCALE_RANGE = (0.01, 100)  # the bounds on a constraint's scale


def scales_of(analysis: MeshAnalysis, control: MeshControl) -> np.ndarray:
    """Return the scales S: the largest linear change of each functional if every vertex moves by half a thickness.

    For the cost that is ℓ Σ_i |∂J/∂d_i|, with the normal displacements d and the ratio ℓ of volume to surface area. It
    is the mass itself if the cost is the mass. A constraint's scale is also divided by its value, which may still be
    far from 1.
    """
    values = analysis.exact_values(control.boundary.part.points)
    gradients = np.array([control.pulled_back(gradient) for gradient in analysis.gradients()])
    scales = control.boundary.depth * np.abs(gradients).sum(axis=1)
    scales[0] = scales[0] or abs(values[0]) or 1
    scales[1:] = (scales[1:] / np.abs(values[1:]).clip(SMALLEST_VALUE)).clip(*SCALE_RANGE)
    return scales


class Lagrangian:
    """The functions f and c_k of the mesh's points, with the multipliers of one iteration.

    Making one replaces the peaks of `analysis` by their smooth forms, until its next `exact_values`.
    """

    def __init__(self, analysis: MeshAnalysis, memory: Memory, boundary: Boundary | None) -> None:
        """Without a `boundary`, ρ is FIRST_WEIGHT and the samples have no multipliers, so that two meshes compare."""
        assert memory.scales is not None
        self.analysis = analysis
        self._scales = memory.scales
        weight = memory.schedule.weight if boundary else FIRST_WEIGHT
        self._signs = np.where(analysis.formulation.senses, analysis.formulation.senses, 1)
        self._pointwise = analysis.pointwise_limits()
        self._dense = [k for k in range(1, len(memory.scales)) if k not in self._pointwise]
        # The rows of f and of each c, as combinations of the cost and of each C − 1.
        self._combinations = np.diag(np.append(1, self._signs) / memory.scales)[[0, *self._dense]]
        self._combinations[0, list(self._pointwise)] = 1
        is_inequality = np.append(0, analysis.formulation.senses)[self._dense] != 0
        values = np.zeros(len(self._dense)) if memory.multipliers is None else memory.multipliers
        self.multipliers = Multipliers(values, is_inequality, DENSE_WEIGHT * weight)
        self._limits = []
        for k, field in enumerate(analysis.fields):
            where = field.where()
            sample_multipliers = np.zeros(where.counted.shape)
            if memory.fields and boundary:
                sample_multipliers = memory.fields[k].at(where)
            # Each sample aims at a fraction of the bound, which leaves room for what a finer mesh would add. At a
            # concave kink a finer mesh adds more.
            aims = np.full(where.counted.shape, 1 - MARGIN[analysis.formulation.dim])
            if boundary:
                at_kinks = AT_KINKS / growth_at_notches(boundary, where.points)
                aims = np.minimum(aims, at_kinks, out=aims, where=where.counted)
            limit = PointwiseLimit(where, sample_multipliers, weight, field.bound, aims)
            field.aggregate = limit
            self._limits.append(limit)

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return f and each c_k for the mesh with these points."""
        values = self.analysis.values(points)
        return self._combinations @ np.append(values[0], values[1:] - 1)

    def gradients(self) -> np.ndarray:
        """Return the derivatives of the last `values` by the coordinates, shaped (function, vertex, axis)."""
        return np.tensordot(self._combinations, self.analysis.gradients(), axes=1)

    def merit(self, values: np.ndarray) -> float:
        """Return the augmented Lagrangian for these f and c_k, without the geometric penalties."""
        return float(values[0] + self.multipliers.term(values[1:]))

    def peaks_hold(self) -> bool:
        """Whether there are pointwise limits, and the last design meets them all."""
        fields = self._pointwise.values()
        holds = bool(fields) and all(field.peak()[0] <= (field.bound or 0) for field in fields)
        return self.analysis.groups.world.bcast(holds)

    def update(self, values: np.ndarray, memory: Memory) -> np.ndarray:
        """Give `memory` the next multipliers, and return each constraint's λ in J + Σ λ (C − 1)."""
        fields = self.analysis.fields
        memory.multipliers = self.multipliers.updated(values[1:])
        memory.fields = [
            limit.updated(f.samples(), f.where().points) for limit, f in zip(self._limits, fields, strict=True)
        ]
        totals = np.zeros(len(self._scales))
        totals[self._dense] = memory.multipliers / self._scales[self._dense]
        for index, field in self._pointwise.items():
            totals[index] = (memory.fields[fields.index(field)].values * field.where().weights).sum()
        return self._scales[0] * self._signs * totals[1:]


class MeshObjective:
    """The Lagrangian's f and c_k as functions of the control's variables, for the line search.

    f also gets the part of the bending energy that the control's quadratic penalty lacks.
    """

    def __init__(self, lagrangian: Lagrangian, control: MeshControl, stopwatch: Stopwatch) -> None:
        self._lagrangian = lagrangian
        self._control = control
        self._stopwatch = stopwatch
        self._x = np.zeros(len(control.cell_sizes))

    def values(self, x: np.ndarray) -> np.ndarray:
        with self._stopwatch("states"):
            values = self._lagrangian.values(self._control.points(x))
        self._x = x
        values[0] += self._control.remainder(x)
        return values

    def gradients(self) -> np.ndarray:
        with self._stopwatch("derivative"):
            gradients = np.array([self._control.pulled_back(gradient) for gradient in self._lagrangian.gradients()])
        gradients[0] += self._control.remainder_gradient(self._x)
        return gradients

    def admits(self, x: np.ndarray) -> bool:
        return self._control.quality.admits(x)

    def cutting_planes(self, x: np.ndarray, start: np.ndarray) -> Penalty:
        return self._control.quality.conditions(x, start, self._control.move_limits.stiffness)
