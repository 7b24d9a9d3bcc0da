"""A part's supports, loads and masses as `Symbol`s: the facets, points and arrows that a drawing shows.

Each acts on a `Place`, which has boundary `facets` and `loose` nodes on none of them. A body load has no place. A
`Restraint` lists the supports of one analysis in `placed`; those that only join nodes to each other are drawn as
couplings.
"""

import numpy as np

from ..reported import Symbol
from .loads import PlacedLoad
from .places import Place
from .setup import Setup

ARROWS_PER_LENGTH = 8  # the number of grid boxes along the part's longest side; the forces in a box make one arrow


def symbols_of(setup: Setup) -> list[Symbol]:
    """The symbols of all supports, masses and loads but temperatures. Collective; every rank gets them all."""
    restraints = [setup.vibration, *(case.restraint for case in setup.cases.values())]
    supports = {id(placed): placed for restraint in restraints for placed in restraint.placed}
    symbols = [
        _place_symbol(setup, "support" if placed.is_grounded else "coupling", placed.text, placed.place)
        for placed in supports.values()
    ]
    for mass in setup.masses:
        symbols.append(_place_symbol(setup, "mass", f"mass {mass.text}", mass.place))
        symbols[-1].points = np.vstack([symbols[-1].points, *(remote.x for remote in mass.remote)])
    for name, case in setup.cases.items():
        symbols += [
            _load_symbol(setup, str(name), load) for load in case.loads if load.place or load.temperature is None
        ]
    return symbols


def _place_symbol(setup: Setup, kind: str, text: str, place: Place) -> Symbol:
    """The symbol of a place, with its facets and its other vertices, and without arrows."""
    nodes = setup.nodes
    facets = np.concatenate(nodes.comm.allgather(nodes.x[nodes.facets[place.facets, : nodes.dim]]))
    points = nodes.gathered(nodes.x, place.loose & nodes.is_vertex)
    return Symbol(kind, text, facets, points, points[:0], points[:0])


def _load_symbol(setup: Setup, case: str, load: PlacedLoad) -> Symbol:
    """The symbol of a load, whose nodal forces are summed into one arrow for each box of a coarse grid.

    An arrow starts at the centroid of its forces, weighted by their sizes. A body load gets few arrows.
    """
    nodes = setup.nodes
    forces = nodes.forces_of(load.work)
    is_loaded = forces.any(axis=1)
    x = nodes.gathered(nodes.x, is_loaded)
    forces = nodes.gathered(forces, is_loaded)
    symbol = Symbol("load", case, np.zeros((0, nodes.dim, nodes.dim)), x[:0], x[:0], x[:0])
    if load.place:
        symbol = _place_symbol(setup, "load", case, load.place)
    if len(x):
        extent = np.subtract(nodes.scales.high, nodes.scales.low).max()
        side = extent / (ARROWS_PER_LENGTH if load.place else 2)
        # The grid covers the bounding box of the loaded nodes, with `counts` boxes along each axis.
        counts = np.maximum(np.ptp(x, axis=0) / side, 1 if load.place is None else 2).round()
        boxes = np.floor((x - x.min(axis=0)) / (np.ptp(x, axis=0) + 1e-9 * extent) * counts)
        box = np.unique(boxes, axis=0, return_inverse=True)[1].ravel()
        magnitudes = np.linalg.norm(forces, axis=1)
        symbol.arrow_points = np.column_stack(
            [np.bincount(box, magnitudes * component) / np.bincount(box, magnitudes) for component in x.T]
        )
        symbol.forces = np.column_stack([np.bincount(box, component) for component in forces.T])
    return symbol
