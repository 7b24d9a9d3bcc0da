"""Changes of topology: their schedule, and the removal of small features.

Shrinking a member away smoothly can pass through designs of very high cost, so it is also tried in one go.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...geometry.arrays import quotient
from ...levelset.islands import islands, pieces
from ...parallel.collective import anywhere, total
from ...rules.combined import LevelSetRules
from ..controls.filters import NO_INTERFACE
from ..controls.levelset import LevelSetControl

THIN = 1.1  # least thicknesses, below which a member may be removed
# The share of its material's price that a member may fail to earn. Without removals, the lightest beam under a stress
# limit is 4 to 5 % heavier.
IDLE = 0.15
LARGEST_MEMBER = 0.2  # of the design; a larger piece of thin material is many members


@dataclass(frozen=True)
class Change:
    """φ is clipped to these bounds. One that `is_required` need not gain anything."""

    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf
    is_required: bool = False

    def applied(self, values: np.ndarray, rules: LevelSetRules) -> np.ndarray:
        return rules.after_change(values, values.clip(self.lower, self.upper))


Finder = Callable[[int], Change | None]  # its argument is the number of refusals in a row


def to_try(found: int, refusals: int) -> np.ndarray:
    """Which of the changes that were found, from the best: half as many after each refusal, and then one by one."""
    first = max(refusals + 1 - found.bit_length(), 0)
    return (first + np.arange(max(found >> refusals, 1))) % found


@dataclass
class Schedule:
    """For each kind of change. One is sought at every other design, and each refusal doubles that wait."""

    refusals: dict[str, int] = field(default_factory=dict)
    waits: dict[str, int] = field(default_factory=dict)

    def next_change(self, finders: dict[str, Finder]) -> tuple[str, Change | None]:
        """One kind at a time, so that a refusal has one cause."""
        self.waits = {kind: self.waits.get(kind, 0) - 1 for kind in finders}
        for kind, find in finders.items():
            if self.waits[kind] < 0:
                self.waits[kind] = 1
                if change := find(self.refusals.get(kind, 0)):
                    return kind, change
        return "", None

    def record(self, kind: str, has_paid: bool) -> None:
        self.refusals[kind] = 0 if has_paid else self.refusals.get(kind, 0) + 1
        self.waits[kind] = 2 ** self.refusals[kind] - 1


def _removal(control: LevelSetControl, removed: np.ndarray, *, is_required: bool) -> Change | None:
    """With the void that is nearer to them than to other material, since the step may shift them there."""
    phi = control.phi
    if not anywhere(phi.comm, removed.any()):
        return None
    solid = control.start < 0
    own = control.domain.filters.close(removed * phi.masses)
    other = control.domain.filters.close((solid & ~removed) * phi.masses)
    around = ~solid & (own > np.maximum(other, NO_INTERFACE))
    return Change(lower=np.where(removed | around, phi.length_scale / 2, -np.inf), is_required=is_required)


def island_removal(control: LevelSetControl) -> Change | None:
    """All small pieces that touch nothing, which no design should keep."""
    return _removal(control, islands(control.phi, control.domain.held), is_required=True)


def member_removal(control: LevelSetControl, ratios: np.ndarray, terms: np.ndarray, refusals: int) -> Change | None:
    """Members at the least thickness that do not earn their material, with what hangs on them.

    `ratios` are thicknesses over the least one. `terms` has what each vertex's material adds to each term of the
    Lagrangian. A member that is far too thin counts as idle whatever it earns, since the mesh flatters it.
    """
    phi = control.phi
    held = control.domain.held
    solid = control.start < 0
    thin = solid & ~held & (ratios < THIN)
    labels, count = pieces(phi, thin)
    sums = [np.bincount(labels[thin], row[thin], count) for row in (solid, ratios, phi.tie_breaks, *terms)]
    sizes, thickness, places, *shares = phi.comm.allreduce(np.array(sums))
    losses = quotient(np.sum(shares, axis=0), np.abs(shares).sum(axis=0))
    losses = np.maximum(losses, IDLE + 1 / 2 - thickness / sizes)
    is_idle = (losses > IDLE) & (sizes > 1) & (sizes < LARGEST_MEMBER * total(phi.comm, solid))
    order = np.lexsort([places / sizes, -losses.astype(np.float32)])  # so that rounding does not decide
    order = order[is_idle[order]]
    if not len(order):
        return None
    removed = np.isin(labels, order[to_try(len(order), refusals)])
    return _removal(control, removed | islands(phi, held, solid=solid & ~removed), is_required=False)
