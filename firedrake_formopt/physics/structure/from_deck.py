"""The conversion of an Abaqus or CalculiX input deck to a `Structure`.

`meshes.decks` parses the file on rank 0 into a `Deck`, whose arrays cover the whole mesh. This module distributes the
mesh, picks out each rank's entries, and makes the supports, loads, masses and materials that `Setup` takes.

A deck's constraints are its boundary conditions, springs and multi-point constraints, all of which become supports. Its
`vibration` has those of its frequency step, and its `reference_node_masses` are point masses on nodes that belong to
no element.
"""

import os
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ...errors import InputError
from ...geometry.arrays import MeshArrays
from ...geometry.numbering import original_numbers
from ...meshes.decks.deck import read_deck
from ...meshes.decks.lagrange import edge_keys
from ...meshes.decks.model import (
    AtPoints,
    Deck,
    DeckCase,
    DirichletComponents,
    GroundedSprings,
    NodeConstraint,
    RigidMotion,
    TiedSurface,
)
from ...meshes.files import distribute_with_sets, reading
from ...parallel.collective import on_root
from .couplings import Equations, Rigid, Tie
from .interpolation import Points
from .loads import CellGravity, CellRotation, Load, NodalForces, VertexTemperatures
from .masses import CoupledMass, NonstructuralMass, PointMasses
from .nodes import Nodes
from .places import NodeSet
from .properties import Properties
from .setup import FromDeck, Loads, Setup
from .structure import Structure
from .supports import Fixed, PointSprings, Support

_SHELLS = "the deck's shells are taken as plane stress, so these frequencies leave out their bending"


def load_deck(path: str | os.PathLike[str], *, degree: int | None = None, comm: MPI.Comm | None = None) -> Structure:
    """The `Structure` of the .inp file at `path`, with a load case for each static step.

    `degree` is by default that of the deck's elements, and 2 for bricks. The deck's sets name the boundaries and
    regions of the part's `mesh`. All ranks of `comm`, by default MPI.COMM_WORLD, must call this.
    """
    if degree not in (None, 1, 2):
        raise InputError(f"degree must be 1 or 2, not {degree!r}")
    return Structure(_setup_of(Path(path), degree, MPI.COMM_WORLD if comm is None else comm), ())


def _setup_of(path: Path, degree: int | None, comm: MPI.Comm) -> Setup:
    """Read a deck on rank 0, and set its part up on all ranks."""

    def read() -> tuple[MeshArrays, Deck]:
        with reading(path) as files:
            arrays, deck = read_deck(path, degree)
        arrays.source.files = files
        return arrays, deck

    arrays, deck = on_root(comm, read)
    try:
        setup = _OnRanks(deck, Nodes(distribute_with_sets(arrays, comm), deck.degree)).setup()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if deck.is_degree_raised:  # release 0.2.0 gave such a deck degree 1, which resuming one of its runs needs
        absolute = path.absolute()
        setup.at_degree_1 = lambda: _setup_of(absolute, 1, comm)
    return setup


class _OnRanks:
    """A deck's arrays at this rank's cells, vertices and nodes.

    `_cells`, `_vertices` and `_numbers` have the deck's index of each of those. The deck numbers its vertices first,
    and then the midpoints of its edges, in the order of the sorted integer keys `deck.edges`.
    """

    def __init__(self, deck: Deck, nodes: Nodes) -> None:
        self._deck = deck
        self._mesh = nodes.mesh
        cells, self._vertices = original_numbers(nodes.mesh, deck.points, deck.cells)
        self._cells = cells[: len(nodes.cells)]
        # Each node lies midway between two vertices, which are the same if the node is a vertex.
        first, last = self._vertices[nodes.ends].T
        middles = len(deck.points) + np.searchsorted(deck.edges, edge_keys(first, last, len(deck.points)))
        self._numbers = np.where(first == last, first, middles)

    def setup(self) -> Setup:
        """The part with the deck's materials, supports, load cases and masses. Collective."""
        deck = self._deck
        steps = [case.constraints for case in deck.cases.values()]
        if deck.vibration is not None:
            steps.append(deck.vibration)
        common, *by_step = self._supports(steps)
        loads: Loads = {name: [*by_step[k], *self._loads(case)] for k, (name, case) in enumerate(deck.cases.items())}
        materials = deck.materials
        properties = Properties(
            Properties.of(materials.plain, materials.expansion, materials.stiffness).table[self._cells]
        )
        extras = FromDeck(
            vibration=None if deck.vibration is None else by_step[-1],
            buckled=[name for name, case in deck.cases.items() if not case.is_static],
            caveat=_SHELLS if deck.family == "shell" else "",
            summary=deck.summary,
        )
        plane = "strain" if deck.family == "strain" else "stress"
        return Setup(self._mesh, common, loads, plane, deck.degree, properties, self._masses(), extras)

    def _place(self, name: str, nodes: np.ndarray) -> NodeSet:
        return NodeSet(name, np.isin(self._numbers, nodes))

    def _loads(self, case: DeckCase) -> list[Load]:
        """The loads of one step. A step without any gets zero forces."""
        loads: list[Load] = []
        if case.accelerations is not None:
            loads.append(CellGravity(case.accelerations[self._cells]))
        if case.spins is not None:
            loads.append(CellRotation(case.spins[self._cells]))
        if case.temperatures is not None:
            loads.append(VertexTemperatures(case.temperatures[self._vertices]))
        if case.forces.any() or not loads:
            loads.append(NodalForces(case.forces[self._numbers]))
        return loads

    def _masses(self) -> list[NonstructuralMass]:
        masses: list[NonstructuralMass] = []
        if nodal_masses := self._deck.nodal_masses:
            masses.append(
                PointMasses(self._place("the deck's nodes", nodal_masses.nodes), nodal_masses.x, nodal_masses.masses)
            )
        for outer_mass in self._deck.reference_node_masses:
            motion = outer_mass.motion
            points = Points(motion.x, motion.inside)
            masses.append(
                CoupledMass(
                    self._place(motion.name, motion.nodes), outer_mass.mass, outer_mass.x, points, motion.combinations
                )
            )
        return masses

    def _supports(self, steps: list[list[NodeConstraint]]) -> list[list[Support]]:
        """A list of the supports that all steps share, followed by a list of each step's further ones."""
        known = {fixing.identity(): fixing for step in steps for fixing in step}
        supports = {identity: self._support(fixing) for identity, fixing in known.items()}
        listed = [{fixing.identity() for fixing in step} for step in steps]
        common = set.intersection(*listed)
        groups = [common, *(step - common for step in listed)]
        return [[support for identity, support in supports.items() if identity in group] for group in groups]

    def _support(self, fixing: NodeConstraint) -> Support:
        """The support that corresponds to one of the deck's boundary conditions or couplings."""
        where = self._place(fixing.name, fixing.nodes)
        if isinstance(fixing, RigidMotion):
            return Rigid(where, fixing.blocked_motions, fixing.values, fixing.coupled)
        if isinstance(fixing, TiedSurface):
            return Tie(where, self._place(fixing.opposite_name, fixing.opposite), fixing.tolerance)
        if isinstance(fixing, GroundedSprings):
            return PointSprings(where, fixing.x, fixing.matrices)
        if isinstance(fixing, AtPoints):
            return Equations(where, Points(fixing.x, fixing.inside), fixing.combinations)
        assert isinstance(fixing, DirichletComponents)
        if fixing.values is None:
            return Fixed(where, fixing.directions, fixing.words)
        values = np.zeros((len(self._numbers), fixing.values.shape[1]))
        values[where.chosen] = fixing.values[np.searchsorted(fixing.nodes, self._numbers[where.chosen])]
        return Fixed(where, fixing.directions, fixing.words, values)
