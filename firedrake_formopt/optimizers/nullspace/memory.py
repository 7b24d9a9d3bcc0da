"""The state that the default method carries from one design to the next, and its form in a checkpoint.

It consists of the quadratic model's `History`, the `Progress` of the stopping tests, the `Continuation` of the
regularization, and the `Schedule` of topology changes. See docs/reference/checkpoints.md.

The `History` has each variable's factor on its move limit, the last step, the Lagrangian's gradient before that step,
the last secant vectors, the multipliers, and the errors of the constraints' linearization.
"""

import firedrake as fd
import numpy as np

from ...levelset.field import LevelSet
from ..method import Json
from ..sqp.separable import SECANTS, History
from ..sqp.stopping import Progress
from .regularization import Continuation
from .topology import Schedule

_VECTORS = ("factors", "step", "gradient", "mean_gradient", *(f"secant_{k}" for k in range(SECANTS)))


class Memory:
    """The state of one run of the default method.

    Each vertex has dim + 1 design variables: one thickens the members nearby, and the others shift them along the axes.
    Vectors over them live in `fields`, as Firedrake functions, so that a run resumes on any number of ranks.
    """

    def __init__(self, phi: LevelSet, constraint_count: int, tolerance: float) -> None:
        space = fd.VectorFunctionSpace(phi.mesh, "CG", 1, dim=phi.scales.dim + 1)
        self.fields = {name: fd.Function(space) for name in _VECTORS}
        self._multipliers = np.zeros(constraint_count)
        self._errors = np.zeros(constraint_count)
        self.move = 0.0  # the mean motion of the last step, in length scales
        self.has_stepped = False  # False while the first holes are still being nucleated
        self.progress = Progress(tolerance)
        self.continuation = Continuation()
        self.schedule = Schedule()
        self._forget_steps()

    def _forget_steps(self) -> None:
        """Reset the history to that before the first step. The mean gradient is 1, which is far from stationary."""
        size = self.fields["step"].dat.data_ro.size
        self.remember(History.first(size, len(self._multipliers)), np.ones(size))

    def _vector(self, name: str) -> np.ndarray:
        """Return a flat view of a field, whose contents change with the next `remember`."""
        return self.fields[name].dat.data_ro.ravel()

    @property
    def history(self) -> History:
        factors, step, gradient, _, *secants = map(self._vector, _VECTORS)
        return History(factors, step, gradient, tuple(secants), self._multipliers, self._errors)

    @property
    def mean_gradient(self) -> np.ndarray:
        """The Lagrangian's gradient, averaged over the last designs for the stationarity test."""
        return self._vector("mean_gradient")

    def remember(self, history: History, mean_gradient: np.ndarray) -> None:
        """Store the history and the mean gradient after an accepted step."""
        vectors = history.factors, history.step, history.gradient, mean_gradient, *history.secants
        # In reverse order: the new secant k is a view of field k − 1, which must be read before it is overwritten.
        for field, vector in zip(reversed(self.fields.values()), reversed(vectors), strict=True):
            field.dat.data_wo[:] = vector.reshape(field.dat.data_ro.shape)
        self._multipliers = history.multipliers
        self._errors = history.errors

    def to_json(self) -> Json:
        """Return all but the `fields`, in JSON's types. The keys are part of the checkpoint's format."""
        progress = self.progress
        continuation = self.continuation
        return {
            "multipliers": self._multipliers.tolist(),
            "errors": self._errors.tolist(),
            "move": self.move,
            "has_stepped": self.has_stepped,
            "progress": {
                "tolerance": progress.tolerance,
                "costs": progress.lagrangians,
                "largest_gradient": progress.largest_gradient,
                "safe_steps": progress.full_steps,
                "least_violation": progress.least_violation,
                "least_cost": progress.least_cost,
                "idle": progress.idle,
                "gains": progress.gains,
            },
            "continuation": {
                "volume": continuation.volume,
                "stagnation": continuation.stagnation,
                "overdue": continuation.overdue,
            },
            "schedule": {"refusals": self.schedule.refusals, "waits": self.schedule.waits},
        }

    def restore(self, numbers: Json) -> None:
        """Read back what `to_json` gave.

        Releases 0.1 and 0.2 had another step control. Of their numbers only the stagnation count is of use.
        """
        if "continuation" not in numbers:
            self.continuation.stagnation = numbers.get("course", {}).get("calm", 0)  # its key in format 2
            self._forget_steps()
            return
        self._multipliers = np.array(numbers["multipliers"])
        self._errors = np.array(numbers["errors"])
        self.move = numbers["move"]
        self.has_stepped = numbers["has_stepped"]
        progress = numbers["progress"]
        self.progress = Progress(
            tolerance=progress["tolerance"],
            lagrangians=progress["costs"],
            largest_gradient=progress["largest_gradient"],
            full_steps=progress["safe_steps"],
            least_violation=progress["least_violation"],
            least_cost=progress["least_cost"],
            idle=progress["idle"],
            gains=progress["gains"],
        )
        continuation = numbers["continuation"]
        self.continuation = Continuation(continuation["volume"], continuation["stagnation"], continuation["overdue"])
        self.schedule = Schedule(numbers["schedule"]["refusals"], numbers["schedule"]["waits"])
