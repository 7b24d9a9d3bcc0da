"""A part's supports, loads and masses, as a drawing shows them."""

import numpy as np

from ..fitting import Symbol
from .loads import Applied
from .places import Place
from .setup import Setup

ARROWS_PER_LENGTH = 8  # the forces within a box of that share of the part's size make one arrow


def symbols_of(setup: Setup) -> list[Symbol]:
    """The same on all ranks."""
    restraints = [setup.vibration, *(case.restraint for case in setup.cases.values())]
    supports = {id(held): held for restraint in restraints for held in restraint.held}
    symbols = [
        _at(setup, "support" if held.is_grounded else "coupling", held.text, held.place) for held in supports.values()
    ]
    for mass in setup.masses:
        symbols.append(_at(setup, "mass", f"mass {mass.text}", mass.place))
        symbols[-1].points = np.vstack([symbols[-1].points, *(remote.x for remote in mass.remote)])
    for name, case in setup.cases.items():
        symbols += [_load(setup, str(name), load) for load in case.loads if load.place or load.temperature is None]
    return symbols


def _at(setup: Setup, kind: str, text: str, place: Place) -> Symbol:
    nodes = setup.nodes
    facets = np.concatenate(nodes.comm.allgather(nodes.x[nodes.facets[place.facets, : nodes.dim]]))
    points = nodes.gathered(nodes.x, place.loose & nodes.is_vertex)
    return Symbol(kind, text, facets, points, points[:0], points[:0])


def _load(setup: Setup, case: str, load: Applied) -> Symbol:
    """One that acts on all the material gets few arrows."""
    nodes = setup.nodes
    forces = nodes.forces_of(load.work)
    is_loaded = forces.any(axis=1)
    x = nodes.gathered(nodes.x, is_loaded)
    forces = nodes.gathered(forces, is_loaded)
    symbol = Symbol("load", case, np.zeros((0, nodes.dim, nodes.dim)), x[:0], x[:0], x[:0])
    if load.place:
        symbol = _at(setup, "load", case, load.place)
    if len(x):
        extent = np.subtract(nodes.scales.high, nodes.scales.low).max()
        side = extent / (ARROWS_PER_LENGTH if load.place else 2)
        counts = np.maximum(np.ptp(x, axis=0) / side, 1 if load.place is None else 2).round()
        boxes = np.floor((x - x.min(axis=0)) / (np.ptp(x, axis=0) + 1e-9 * extent) * counts)
        box = np.unique(boxes, axis=0, return_inverse=True)[1].ravel()
        sizes = np.linalg.norm(forces, axis=1)
        symbol.feet = np.column_stack([np.bincount(box, sizes * each) / np.bincount(box, sizes) for each in x.T])
        symbol.forces = np.column_stack([np.bincount(box, each) for each in forces.T])
    return symbol
