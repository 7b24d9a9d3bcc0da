"""What a deck comes to on the Lagrange nodes of a simplex mesh: supports, couplings, masses and load cases."""

from dataclasses import dataclass, field

import numpy as np

from ...algebra.elimination import Combination
from .frames import LocalAxes


@dataclass(frozen=True, eq=False)
class Fixing:
    """Something that holds or joins the `nodes`."""

    name: str
    nodes: np.ndarray

    def identity(self) -> object:
        """Equal for those of two steps that do the same."""
        return id(self)


def _bytes(values: np.ndarray | None) -> bytes | None:
    return None if values is None else values.tobytes()


@dataclass(frozen=True, eq=False)
class HeldDirections(Fixing):
    """`directions` projects on them. `values` has the displacement of each node, unless all are zero."""

    words: str
    directions: np.ndarray | LocalAxes
    values: np.ndarray | None

    def identity(self) -> object:
        return self.words, self.nodes.tobytes(), _bytes(self.values)


@dataclass(frozen=True, eq=False)
class RigidMotion(Fixing):
    """The nodes follow a motion q about the origin, with `stops` q = `values`, in all or the `coupled` directions."""

    stops: np.ndarray
    values: np.ndarray | None
    coupled: LocalAxes | None

    def identity(self) -> object:
        return self.name, self.stops.tobytes(), _bytes(self.values)


@dataclass(frozen=True, eq=False)
class TiedSurface(Fixing):
    opposite_name: str
    opposite: np.ndarray
    tolerance: float | None


@dataclass(frozen=True, eq=False)
class GroundedSprings(Fixing):
    """A stiffness matrix at each of the points x."""

    x: np.ndarray
    matrices: np.ndarray


@dataclass(frozen=True, eq=False)
class AtPoints(Fixing):
    """Combinations of the displacements at the points x. Each point belongs to the cell that holds its `inside`.

    As a fixing, they are all zero.
    """

    x: np.ndarray
    inside: np.ndarray
    combinations: list[Combination]

    def identity(self) -> object:
        return self.x.tobytes(), repr(self.combinations)


@dataclass(frozen=True)
class Lumps:
    """Masses at the points x of the mesh, which lie at these nodes."""

    nodes: np.ndarray
    x: np.ndarray
    masses: np.ndarray


@dataclass(frozen=True)
class OuterMass:
    """At a node of no cell, whose `motion` along each axis follows the mesh."""

    mass: float
    x: np.ndarray
    motion: AtPoints


@dataclass
class DeckCase:
    fixings: list[Fixing]
    forces: np.ndarray
    accelerations: np.ndarray | None  # of each cell
    spins: np.ndarray | None  # for each cell, an angular velocity and a point on its axis
    temperatures: np.ndarray | None  # the change at each vertex
    is_static: bool


@dataclass(frozen=True)
class CellMaterials:
    """`plain` has each cell's E, ν, density and thickness. The others are in Voigt's notation, if any cell has one."""

    plain: np.ndarray
    expansion: np.ndarray | None
    stiffness: np.ndarray | None


@dataclass
class Deck:
    """The nodes are the `points`, and then the `edges` by their keys."""

    points: np.ndarray
    cells: np.ndarray
    edges: np.ndarray
    degree: int
    family: str
    materials: CellMaterials
    is_degree_raised: bool = False  # by default, above that of the elements
    cases: dict[str, DeckCase] = field(default_factory=dict)
    vibration: list[Fixing] | None = None
    lumps: Lumps | None = None
    outer_masses: list[OuterMass] = field(default_factory=list)
    summary: str = ""
