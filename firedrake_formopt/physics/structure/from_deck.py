"""The part of an Abaqus or CalculiX deck."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ...errors import InputError
from ...geometry.arrays import MeshArrays
from ...geometry.numbering import original_numbers
from ...meshes.decks.deck import Deck, Fixing, read_deck
from ...meshes.decks.lagrange import edge_keys
from ...meshes.files import reading, with_vertex_sets
from ...parallel.collective import on_root
from .loads import CellGravity, NodalForces
from .nodes import Nodes
from .places import NodeSet
from .setup import FromDeck
from .structure import Structure
from .supports import Fixed, Rigid, Support

_SHELLS = "the deck's shells are taken as plane stress, so these frequencies leave out their bending"


def load_deck(path: str | os.PathLike[str], *, degree: int | None = None, comm: MPI.Comm | None = None) -> Structure:
    """The `Structure` of an .inp file, with a load case for each static step.

    `degree` is by default that of the deck's elements. The deck's sets name the boundaries and regions of `mesh`.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    if degree not in (None, 1, 2):
        raise InputError(f"degree must be 1 or 2, not {degree!r}")

    def read() -> tuple[MeshArrays, Deck]:
        with reading(Path(path)) as files:
            arrays, deck = read_deck(Path(path), degree)
        arrays.source.files = files
        return arrays, deck

    arrays, deck = on_root(comm, read)
    mesh = with_vertex_sets(arrays, comm)
    cells, vertices = original_numbers(mesh, deck.points, deck.cells)
    cells, (a, b) = cells[: mesh.cell_set.size], vertices[Nodes(mesh, deck.degree).ends].T
    numbers = np.where(a == b, a, len(deck.points) + np.searchsorted(deck.edges, edge_keys(a, b, len(deck.points))))
    common, own, vibrating = _supports(deck, numbers)
    loads: dict[str, list[Any]] = {}
    for name, case in deck.cases.items():
        weight = [] if case.accelerations is None else [CellGravity(case.accelerations[cells])]
        loads[name] = [
            *own[name],
            *weight,
            *[NodalForces(case.forces[numbers])] * bool(case.forces.any() or not weight),
        ]
    properties = {name: values[cells] for name, values in deck.properties.items()}
    supports = [*common, FromDeck(vibrating, _SHELLS * (deck.family == "shell"), deck.summary)]
    plane = "strain" if deck.family == "strain" else "stress"
    try:
        return Structure(mesh, supports, loads, plane=plane, degree=deck.degree, **properties)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _supports(deck: Deck, numbers: np.ndarray) -> tuple[list[Support], dict[str, list[Support]], list[Support] | None]:
    """Those of all steps, each case's own, and the frequency step's own."""
    steps = [*(case.fixings for case in deck.cases.values()), *([] if deck.vibration is None else [deck.vibration])]
    known = {fixing.identity(): fixing for step in steps for fixing in step}
    made = {identity: _support(fixing, numbers) for identity, fixing in known.items()}
    listed = [{fixing.identity() for fixing in step} for step in steps]
    common = set.intersection(*listed)
    own = [[support for identity, support in made.items() if identity in step - common] for step in listed]
    shared = [support for identity, support in made.items() if identity in common]
    return shared, dict(zip(deck.cases, own, strict=False)), None if deck.vibration is None else own[-1]


def _support(fixing: Fixing, numbers: np.ndarray) -> Support:
    where = NodeSet(fixing.name, np.isin(numbers, fixing.nodes))
    if fixing.stops is not None:
        return Rigid(where, fixing.stops)
    assert fixing.directions is not None
    return Fixed(where, fixing.directions, fixing.words)
