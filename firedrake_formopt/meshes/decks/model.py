"""The result of reading an Abaqus or CalculiX deck: materials, constraints, masses and load cases, as plain data.

`deck.read_deck` makes a `Deck`, and `physics/structure/from_deck.py` builds a model from it. `nodes` are indices of the
Lagrange nodes of the simplex mesh: its vertices and, at degree 2, the midpoints of its edges. Points and vectors are in
the mesh's coordinates.
"""

from dataclasses import dataclass, field

import numpy as np

from ...algebra.elimination import Combination
from .frames import LocalAxes


@dataclass(frozen=True, eq=False)
class NodeConstraint:
    """A constraint on the `nodes`, with a `name` for messages."""

    name: str
    nodes: np.ndarray

    def identity(self) -> object:
        """A hashable value that is equal for constraints of two steps that have the same effect."""
        return id(self)


def _bytes(values: np.ndarray | None) -> bytes | None:
    return None if values is None else values.tobytes()


@dataclass(frozen=True, eq=False)
class DirichletComponents(NodeConstraint):
    """A Dirichlet condition on some components of the displacement.

    `directions` is the orthogonal projector on them, of shape (dim, dim), or a function that gives it at each point.
    `words` names them for messages, as "x, y". `values` has the displacement of each node, or is None if all are zero.
    """

    words: str
    directions: np.ndarray | LocalAxes
    values: np.ndarray | None

    def identity(self) -> object:
        return self.words, self.nodes.tobytes(), _bytes(self.values)


@dataclass(frozen=True, eq=False)
class RigidMotion(NodeConstraint):
    """The nodes follow one rigid motion q, in all directions or in the `coupled` ones.

    q has the translations and then the rotations about the origin. The body's supports are the linear conditions

        blocked_motions @ q = values,

    with a row for each prescribed degree of freedom. If `values` is None, they are zero.
    """

    blocked_motions: np.ndarray
    values: np.ndarray | None
    coupled: LocalAxes | None

    def identity(self) -> object:
        return self.name, self.blocked_motions.tobytes(), _bytes(self.values)


@dataclass(frozen=True, eq=False)
class TiedSurface(NodeConstraint):
    """The nodes follow the surface with the nodes `opposite`. `tolerance` is the deck's POSITION TOLERANCE."""

    opposite_name: str
    opposite: np.ndarray
    tolerance: float | None


@dataclass(frozen=True, eq=False)
class GroundedSprings(NodeConstraint):
    """Springs to the ground, as a stiffness matrix of shape (dim, dim) at each of the points x."""

    x: np.ndarray
    matrices: np.ndarray


@dataclass(frozen=True, eq=False)
class AtPoints(NodeConstraint):
    """Linear combinations of the displacements at the points x. As a constraint, they must all be zero.

    A `Combination` is a constant plus a weighted sum of unknowns, and unknown dim · i + k is component k at point i.
    That point may lie on the border of several cells, and belongs to the one that contains `inside[i]`.
    """

    x: np.ndarray
    inside: np.ndarray
    combinations: list[Combination]

    def identity(self) -> object:
        return self.x.tobytes(), repr(self.combinations)


@dataclass(frozen=True)
class NodalMasses:
    """Point masses at the points x of the mesh, which lie at or between the `nodes`."""

    nodes: np.ndarray
    x: np.ndarray
    masses: np.ndarray


@dataclass(frozen=True)
class OuterMass:
    """A point mass at x, on a node of no cell. `motion` gives its displacement along each axis from the mesh's."""

    mass: float
    x: np.ndarray
    motion: AtPoints


@dataclass
class DeckCase:
    """A load case: the constraints and loads of one *STATIC or *BUCKLE step."""

    constraints: list[NodeConstraint]  # the constraints
    forces: np.ndarray  # at the Lagrange nodes, of shape (nodes, dim)
    accelerations: np.ndarray | None  # from gravity, of shape (cells, dim)
    spins: np.ndarray | None  # for each cell, an angular velocity and a point on its axis
    temperatures: np.ndarray | None  # the change at each vertex
    is_static: bool


@dataclass(frozen=True)
class CellMaterials:
    """The material of each cell.

    `plain` has the columns E, ν, density and thickness; ν is NaN for an anisotropic cell. `expansion`, of shape
    (cells, 6), is the thermal strain per degree, and `stiffness`, of shape (cells, 6, 6), the law of anisotropic
    cells. Both are in Voigt's notation, and are None if the deck does not need them.
    """

    plain: np.ndarray
    expansion: np.ndarray | None
    stiffness: np.ndarray | None


@dataclass
class Deck:
    """All that a deck says, on its simplex mesh.

    The Lagrange nodes of the `degree` are the `points`, and then the midpoints of the `edges`. The edge between the
    vertices a < b is given as the integer a · len(points) + b. `family` is "solid", "stress" (plane stress), "strain"
    (plane strain) or "shell".
    """

    points: np.ndarray
    cells: np.ndarray
    edges: np.ndarray
    degree: int
    family: str
    materials: CellMaterials
    is_degree_raised: bool = False  # whether the default degree is above that of the deck's elements
    cases: dict[str, DeckCase] = field(default_factory=dict)
    vibration: list[NodeConstraint] | None = None  # the constraints of the first *FREQUENCY step
    nodal_masses: NodalMasses | None = None
    reference_node_masses: list[OuterMass] = field(default_factory=list)
    summary: str = ""
