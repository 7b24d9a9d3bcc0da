"""What a rule offers to the two stages of a run.

A rule is placed in the design space once. On a level set it then projects the steps, or adds a penalty to the merit.
On a moving mesh it gives linear conditions on the displacements of the boundary, which become a penalty too. In both,
it measures by how much a design misses it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array

from ..geometry.probes import Locator
from ..geometry.surfaces import Surface
from ..levelset.field import LevelSet


@dataclass(frozen=True)
class Violation:
    volume: float  # that would have to be added or removed
    undrafted: float = 0.0  # the share of the free boundary's area that has too little draft
    cramped: float = 0.0  # and the further share that the design space leaves no room to taper


class LevelSetRule:
    """This one allows everything. Arrays are over this rank's own vertices, and every method is collective."""

    opens_holes = True
    has_penalty = False

    def hold(self, solid: np.ndarray, void: np.ndarray) -> None:
        """Take in the vertices that keep their phase. Raises InputError if the rule cannot be kept with them."""

    def begin(self, values: np.ndarray, lattice: bool) -> np.ndarray:
        """An allowed level set to start from, near `values`. Those may be the default `lattice` of holes."""
        return values

    def aim(self, wanted: np.ndarray) -> None:
        """Choose the active inequalities for a step that would go to the level set `wanted` without the rule."""

    def motion(self, change: np.ndarray) -> np.ndarray:
        """The allowed part of a change. It is linear in the change."""
        return change

    def pulled(self, derivative: np.ndarray) -> np.ndarray:
        """The transpose of `motion`."""
        return derivative

    def correction(self, values: np.ndarray) -> np.ndarray:
        """The change that removes what errors of interpolation have piled up."""
        return 0 * values

    def clipped(self, values: np.ndarray) -> np.ndarray:
        """The nearest level set within the rule's inequalities."""
        return values

    def after_change(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The level set `after` a change of topology, with what the rule makes follow from that."""
        return after

    def penalty(self, values: np.ndarray) -> float:
        """As a volume, for which the merit charges the price of material."""
        return 0.0

    def penalty_derivative(self, values: np.ndarray) -> np.ndarray:
        return 0 * values

    def violation(self, values: np.ndarray) -> Violation:
        """What the penalty has left. A projection leaves only the errors of interpolation, which do not count."""
        return Violation(0.0)

    def spread(self, field: np.ndarray, solid: bool) -> np.ndarray:
        """At each vertex the greatest value among the places whose being solid, or void, makes the vertex so."""
        return field

    def folded(self, points: np.ndarray) -> np.ndarray:
        """Places that always have the same phase become one."""
        return points

    def image_gaps(self, points: np.ndarray) -> np.ndarray:
        """A row for each symmetric image of the points, with its distance from them."""
        return np.zeros((0, len(points)))

    def copies(self, radius: np.ndarray) -> np.ndarray | float:
        """The volume that a ball takes along when its phase is flipped, in its own volumes."""
        return 1.0


@dataclass(frozen=True)
class Outline:
    """The boundary of a fitted design, with what the rules must know of its surroundings."""

    skin: Surface
    is_free: np.ndarray  # for each facet, whether it may move
    is_kept: np.ndarray  # for each point, whether a load or a solid region keeps material there
    cell_sizes: np.ndarray  # of the design space, at each point
    is_forbidden: Callable[[np.ndarray], np.ndarray]  # whether places are in `void` or outside the design space

    @property
    def free_vertices(self) -> np.ndarray:
        return np.unique(self.skin.facets[self.is_free])


@dataclass(frozen=True)
class Conditions:
    """matrix @ u + offsets ≤ 0, or = 0, for the displacements u of all points, one point after the other.

    Each row is a length, and is weighted by the area at the vertex that `owners` names.
    """

    matrix: csr_array
    offsets: np.ndarray
    owners: np.ndarray
    one_sided: bool


def displacement_rows(size: int, simplices: np.ndarray, weights: np.ndarray, vectors: np.ndarray) -> csr_array:
    """The matrix that takes the displacements u of `size` points to Σ_k weights_k vector · u_k for each simplex."""
    dim = vectors.shape[1]
    entries = weights[:, :, None] * vectors[:, None, :]
    columns = simplices[:, :, None] * dim + np.arange(dim)
    rows = np.broadcast_to(np.arange(len(simplices))[:, None, None], columns.shape)
    return csr_array(coo_array((entries.ravel(), (rows.ravel(), columns.ravel())), (len(simplices), size * dim)))


class PlacedRule(ABC):
    """A rule whose planes and axes have their places."""

    @abstractmethod
    def on_level_set(self, phi: LevelSet, locate: Locator) -> LevelSetRule: ...

    @abstractmethod
    def conditions(self, outline: Outline) -> list[Conditions]:
        """Linearized about this outline."""

    @abstractmethod
    def violation(self, outline: Outline) -> Violation: ...

    def anchored(self, walls: Surface) -> np.ndarray:
        """For each facet of the design space's boundary, whether material that lies on it must stay on it."""
        return np.zeros(len(walls.facets), dtype=bool)

    def images(self, points: np.ndarray) -> list[np.ndarray]:
        """The other places that have the same phase as these, if there are only a few."""
        return []
