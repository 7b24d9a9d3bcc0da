"""Changes of topology in the default method: their form, their schedule, and the removal of small features.

A change clips the level set φ, which is negative in the material, from below to remove material or from above to add
some. The stepper tries it together with a step, and refuses it if the merit does not fall. Shrinking a member
away smoothly can pass through designs of very high cost, so it is also removed in one go. `nucleation` proposes the
changes that add features. Arrays are over this rank's vertices, and the removals are collective.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...geometry.arrays import quotient
from ...levelset.islands import islands, pieces
from ...parallel.collective import anywhere, total
from ...rules.combined import LevelSetRules
from ...states.helmholtz import NO_INTERFACE
from ..controls.levelset import LevelSetControl

THIN = 1.1  # least thicknesses, below which a member may be removed
# The relative gain in the Lagrangian from which a member is removed. Without removals, the lightest beam under a stress
# limit is 4 to 5 % heavier.
LEAST_GAIN = 0.15
LARGEST_MEMBER = 0.2  # of the design; a larger piece of thin material is many members


@dataclass(frozen=True)
class Change:
    """A change of topology, as bounds to which φ is clipped. One that `is_required` need not gain anything."""

    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf
    is_required: bool = False

    def applied(self, values: np.ndarray, rules: LevelSetRules) -> np.ndarray:
        return rules.after_change(values, values.clip(self.lower, self.upper))


Finder = Callable[[int], Change | None]  # its argument is the number of refusals in a row


def to_try(proposed: int, refusals: int) -> np.ndarray:
    """Return the indices to try of so many `proposed` changes: half as many after each refusal, then one by one."""
    first = max(refusals + 1 - proposed.bit_length(), 0)
    return (first + np.arange(max(proposed >> refusals, 1))) % proposed


@dataclass
class Schedule:
    """When each kind of change is sought again.

    That is at the next design if it was accepted, after two if none was found, and after 2ⁿ after n refusals in a row.
    """

    refusals: dict[str, int] = field(default_factory=dict)
    waits: dict[str, int] = field(default_factory=dict)

    def next_change(self, finders: dict[str, Finder]) -> tuple[str, Change | None]:
        """Return the first change that is due and found, with its kind. Only one, so that a refusal has one cause.

        A kind that is left out of `finders` loses its wait, and is due as soon as it is offered again.
        """
        self.waits = {kind: self.waits.get(kind, 0) - 1 for kind in finders}
        for kind, find in finders.items():
            if self.waits[kind] < 0:
                self.waits[kind] = 1
                change = find(self.refusals.get(kind, 0))
                if change:
                    return kind, change
        return "", None

    def record(self, kind: str, is_accepted: bool) -> None:
        """Note whether a change was accepted, and set the wait for its kind."""
        self.refusals[kind] = 0 if is_accepted else self.refusals.get(kind, 0) + 1
        self.waits[kind] = 2 ** self.refusals[kind] - 1


def _removal(control: LevelSetControl, removed: np.ndarray, *, is_required: bool) -> Change | None:
    """Return the change that makes void of the `removed` vertices, or None if there are none.

    It includes the void that is nearer to them than to other material, since the step may shift them there.
    """
    phi = control.phi
    if not anywhere(phi.comm, removed.any()):
        return None
    solid = control.start < 0
    removed_nearby = control.domain.filters.narrow(removed * phi.masses)
    kept_nearby = control.domain.filters.narrow((solid & ~removed) * phi.masses)
    around = ~solid & (removed_nearby > np.maximum(kept_nearby, NO_INTERFACE))
    return Change(lower=np.where(removed | around, phi.length_scale / 2, -np.inf), is_required=is_required)


def island_removal(control: LevelSetControl) -> Change | None:
    """Propose removing all small pieces that touch nothing, which no design should keep."""
    return _removal(control, islands(control.phi, control.domain.fixed), is_required=True)


def member_removal(control: LevelSetControl, ratios: np.ndarray, terms: np.ndarray, refusals: int) -> Change | None:
    """Propose removing the members at the least thickness that raise the Lagrangian, with what hangs on them.

    `ratios` are thicknesses over the least one. `terms` has what each vertex's material adds to each term of the
    Lagrangian. A member is a connected piece of thin material. With T_k its sum of term k, it is proposed if

        Σ T_k / Σ |T_k| > LEAST_GAIN,

    or if its mean ratio is below ½, since the mesh overrates the stiffness of so thin a member.
    """
    phi = control.phi
    fixed = control.domain.fixed
    solid = control.start < 0
    thin = solid & ~fixed & (ratios < THIN)
    labels, count = pieces(phi, thin)
    sums = [np.bincount(labels[thin], row[thin], count) for row in (solid, ratios, phi.tie_breaks, *terms)]
    vertex_counts, ratio_sums, tie_break_sums, *term_sums = phi.comm.allreduce(np.array(sums))
    # What each piece adds to the Lagrangian, over the sizes of the terms: from −1 to 1.
    gains = quotient(np.sum(term_sums, axis=0), np.abs(term_sums).sum(axis=0))
    gains = np.maximum(gains, LEAST_GAIN + 1 / 2 - ratio_sums / vertex_counts)
    is_proposed = (gains > LEAST_GAIN) & (vertex_counts > 1) & (vertex_counts < LARGEST_MEMBER * total(phi.comm, solid))
    order = np.lexsort([tie_break_sums / vertex_counts, -gains.astype(np.float32)])  # so that rounding does not decide
    order = order[is_proposed[order]]
    if not len(order):
        return None
    removed = np.isin(labels, order[to_try(len(order), refusals)])
    return _removal(control, removed | islands(phi, fixed, solid=solid & ~removed), is_required=False)
