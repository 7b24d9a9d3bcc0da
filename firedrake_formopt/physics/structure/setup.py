"""A part's description resolved on one mesh: its nodes, material, masses, supports and load cases.

`Structure` and `load_deck` make a `Setup` on the design space, and `FittedPart` makes one on each body-fitted mesh. It
checks the user's input, refuses load cases that are not fully supported, and words what it understood for the report.
`mechanics` builds the forms from it. The design space is the fixed mesh of the level-set stage.

A user's supports, loads and masses know no mesh. Their methods `held`, `applied` and `attached` put them on this one,
where each acts on a `Place`: a set of nodes and boundary facets. A `Restraint` combines the supports of a load case
into boundary conditions, and a `Loading` is the case with its loads. Sets of nodes are boolean masks over this rank's
nodes.
"""

import itertools
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from types import UnionType
from typing import Any

import firedrake as fd
import numpy as np

from ...errors import InputError
from ...geometry.domain import require_simplices
from ...geometry.periodic import is_periodic
from ...parallel.collective import anywhere, total
from .cases import Loading
from .couplings import Rigid
from .loads import Force, Load, NodalForces, PlacedLoad
from .masses import NonstructuralMass
from .material import Material
from .nodes import Nodes
from .places import Place, vector_text
from .properties import Properties, Property, read_properties
from .restraint import Restraint
from .supports import Displacement, PlacedSupport, Support

LISTED = 12  # the most supports or materials that a description spells out
MARKED = 200  # the most points of one kind in a picture

Loads = Sequence[Load | Support] | Mapping[str, Sequence[Load | Support]]


@dataclass(frozen=True, eq=False)
class FromDeck:
    """The settings of a part that only an Abaqus or CalculiX input deck can give."""

    vibration: Sequence[Support] | None = None  # the supports of the natural frequencies, beside the common ones
    buckled: Collection[str] = ()  # the load cases that are there for buckling alone
    caveat: str = ""  # a warning to give if a natural frequency is asked for
    summary: str = ""  # a description of the deck, for the report


class Setup:
    """A part on one mesh. Constructing it is collective.

    `supports` are common to all load cases. `cases` has each case by its name, and `volume` is that of the fully solid
    part. `carried` has the non-structural masses as they were given, and `masses` the same on this mesh.

    `vibration` has the supports of the natural frequencies. Those are the common ones, with any that the deck adds for
    that analysis. If the deck has no such analysis and every case has supports of its own, they are the first case's.

    If a deck's linear elements were raised to degree 2 by default, `at_degree_1` rebuilds the part with degree 1, as
    release 0.2.0 had it. Otherwise it is None.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        supports: Sequence[Support],
        loads: Loads,
        plane: str,
        degree: int,
        properties: Mapping[str, Property] | Properties,
        masses: Sequence[NonstructuralMass] = (),
        deck: FromDeck | None = None,
    ) -> None:
        require_simplices(mesh)
        if is_periodic(mesh):
            raise InputError("a Structure needs a mesh that is not periodic. For a periodic cell, write a fo.Model.")
        if degree not in (1, 2):
            raise InputError(f"degree must be 1 or 2, not {degree!r}")
        deck = deck or FromDeck()
        nodes = Nodes(mesh, int(degree))
        self.nodes = nodes
        if not isinstance(properties, Properties):
            properties = read_properties(nodes, properties)
        self.material = Material(nodes, plane, properties)
        self.volume = float(f"{total(mesh.comm, self.material.volumes):.13e}")
        self.caveat = deck.caveat
        self.at_degree_1: Callable[[], Setup] | None = None
        self.carried: list[NonstructuralMass] = _checked_list(
            "masses", masses, NonstructuralMass, "[fo.Mass('motor', 2e-3)]"
        )
        self.masses = [mass.attached(nodes) for mass in self.carried]
        self._placed: dict[int, PlacedSupport] = {}
        self._restraints: dict[tuple[int, ...], Restraint] = {}
        self._probes: dict[int, tuple[Force, PlacedLoad]] = {}

        common = _checked_list("supports", supports, Support, "[fo.Clamp('wall')]")
        cases = _cases(loads, common)
        common += self._rigid_places([item for items in cases.values() for item in items])
        self.cases = {name: self._loading(name, items, common, deck) for name, items in cases.items()}
        if deck.vibration is None and self.cases:
            shared = self._restraints.get(tuple(map(id, common)))
            self.vibration = shared or next(iter(self.cases.values())).restraint
        else:
            self.vibration = self._restraint([*common, *(deck.vibration or ())])
        self._points = mesh.coordinates.dat.data_ro.copy()
        self._quantities: dict[str, Hashable] = {}
        self.facts = self._facts(common, deck.summary)

    @property
    def description(self) -> str:
        """The `facts` as text, with a line for each."""
        return "\n".join(f"{label:11}{text}" for label, text in self.facts)

    def _rigid_places(self, loads: list[Load | Support]) -> list[Support]:
        """A rigid body for each distinct place of a force with `rigid=True`.

        Such a place belongs to the part, and so is rigid in all cases.
        """
        bodies: list[tuple[Rigid, np.ndarray]] = []
        for load in loads:
            if isinstance(load, Force) and load.rigid:
                chosen = Place(self.nodes, load.where).chosen
                if all(self.nodes.any(chosen != other) for _, other in bodies):
                    bodies.append((Rigid(load.where), chosen))
        return [body for body, _ in bodies]

    def _loading(self, name: str, items: list[Load | Support], common: list[Support], deck: FromDeck) -> Loading:
        """One load case, from its own loads and supports (`items`) and the `common` supports.

        Under gravity or rotation, the weights of the attached masses are added to its loads.
        """
        nodes = self.nodes
        case_supports = [item for item in items if isinstance(item, Support)]
        restraint = self._restraint(common + case_supports)
        applied = [item.applied(nodes, self.material) for item in items if isinstance(item, Load)]
        if not applied and not restraint.is_inhomogeneous:
            raise InputError(f"the load case {name!r} has no load")
        if restraint.free_motions.free:
            raise InputError((f"in load case {name!r}, " if case_supports else "") + restraint.free_motions.sentence())
        accelerations = [load.on_masses for load in applied if load.on_masses]
        applied += [mass.weight(field) for field in accelerations for mass in self.masses if mass.weight]
        applied = applied or [NodalForces(np.zeros_like(nodes.x)).applied(nodes, self.material)]
        return Loading(nodes, restraint, applied, is_static=name not in deck.buckled)

    def _restraint(self, supports: list[Support]) -> Restraint:
        """The `Restraint` of these supports. All cases with the same supports get one, so that they share a matrix."""
        key = tuple(map(id, supports))
        if key not in self._restraints:
            for support in supports:
                if id(support) not in self._placed:
                    self._placed[id(support)] = support.held(self.nodes)
            self._restraints[key] = Restraint(
                self.nodes, [(support, self._placed[id(support)]) for support in supports]
            )
        return self._restraints[key]

    def probe(self, force: Force) -> PlacedLoad:
        """A unit force on this mesh, whose work is a displacement. The result is cached."""
        if id(force) not in self._probes:
            self._probes[id(force)] = force, force.applied(self.nodes, self.material)
        return self._probes[id(force)][1]

    def require_unmoved(self) -> None:
        """Raise InputError if the mesh's coordinates have changed since the part was made. Collective."""
        if anywhere(self.nodes.comm, not np.array_equal(self._points, self.nodes.mesh.coordinates.dat.data_ro)):
            raise InputError(
                "the mesh's coordinates have changed since the part was made, and its loads and supports are those of "
                "the old ones. Move or scale the mesh first, and then make the Structure."
            )

    def unique_name(self, text: str, identity: Hashable) -> str:
        """A name for the quantity with this `identity`: `text`, with a number if another quantity has that name."""
        names = (text if k == 1 else f"{text} ({k})" for k in itertools.count(1))
        return next(name for name in names if self._quantities.setdefault(name, identity) == identity)

    def kept(self) -> np.ndarray:
        """The nodes that need material: at loads, masses and couplings, and in the cells of a rigid body."""
        nodes = self.nodes
        rigid = np.any([restraint.rigid for restraint in self._restraints.values()], axis=0)
        kept = [nodes.marked(nodes.cells[rigid[nodes.cells].all(axis=1)]), self.vibration.nodes_always_solid]
        kept += [case.kept for case in self.cases.values()]
        kept += [mass.place.with_cells_at_points() for mass in self.masses]
        return np.any(kept, axis=0)

    def marked_points(self) -> dict[str, np.ndarray]:
        """Points for pictures: some vertices of the supports and loads that have no boundary tag in the forms.

        Those are the springs, the other supports' nodes that are on none of their facets, and the nodal loads.
        """
        nodes = self.nodes
        grounded = [placed for placed in self._placed.values() if placed.is_grounded]
        supports = [placed.place.chosen if placed.energy else placed.place.loose for placed in grounded]
        marked = {}
        for kind, sets in {"supports": supports, "loads": [case.untagged for case in self.cases.values()]}.items():
            x = nodes.gathered(nodes.x, np.any([np.zeros(nodes.size), *sets], axis=0) & nodes.is_vertex)
            marked[kind] = x[np.lexsort(x.T)][:: 1 + len(x) // MARKED]
        return marked

    def _facts(self, common: list[Support], deck: str) -> list[tuple[str, str]]:
        """The part as it was understood, as pairs of a label and a text. `deck` is the summary of its deck, if any."""
        nodes = self.nodes
        scales = nodes.scales
        size = " x ".join(f"{extent:.6g}" for extent in np.subtract(scales.high, scales.low))
        part = f"size {size} from {vector_text(np.array(scales.low))}, volume {self.volume:.6g}"
        if self.material.has_density():
            part += f", mass {total(nodes.comm, self.material.masses):.6g}"
        mesh = f"{scales.cells} {'triangles' if nodes.dim == 2 else 'tetrahedra'} of degree {nodes.degree}"
        if nodes.dim == 3 and nodes.degree == 1:
            mesh += ", which are too stiff in bending; degree 2 is truer"
        shared = [self._placed[id(support)] for support in common]
        rows = [("deck", deck)] if deck else []
        rows += [("part", part), ("mesh", mesh)]
        rows += [("material", line) for line in _abridged(self.material.described())]
        rows += [("mass", line) for line in _abridged([mass.text for mass in self.masses])]
        rows += [("support", line) for line in _abridged([placed.text for placed in shared])]
        for name, case in self.cases.items():
            rows.append(("load case", f"{name}: {case.described()}"))
            case_supports = [placed for placed in case.restraint.placed if all(placed is not other for other in shared)]
            rows += [("", f"with the support: {line}") for line in _abridged([placed.text for placed in case_supports])]
        free = self.vibration.free_motions.count
        if free:
            rows.append(("free", f"{free} rigid motion(s), which do not count among the frequencies"))
        return rows


def _cases(loads: Loads, common: list[Support]) -> dict[str, list[Load | Support]]:
    """A user's `loads` as a checked list for each case's name.

    Without loads there is no case, unless a support moves.
    """
    if not isinstance(loads, Mapping):
        has_case = loads or any(isinstance(support, Displacement) for support in common)
        loads = {"load": loads} if has_case else {}
    if len({str(name) for name in loads}) < len(loads):
        raise InputError(f"two load cases have names that read alike: {list(loads)}")
    example = "[fo.Force('tip', (0, -1))], or a dict of such lists"
    return {name: _checked_list("loads", items, Load | Support, example) for name, items in loads.items()}


def _abridged(lines: list[str]) -> list[str]:
    """The first `LISTED` lines, with a count of any others."""
    return lines if len(lines) <= LISTED else [*lines[:LISTED], f"and {len(lines) - LISTED} more"]


def _checked_list(name: str, items: object, kinds: type | UnionType, example: str) -> list[Any]:
    """A user's item or list of items as a list, all of which must be of these `kinds`."""
    items = [items] if isinstance(items, kinds) else items
    if not isinstance(items, list | tuple) or not all(isinstance(item, kinds) for item in items):
        raise InputError(f"{name} must be a list, as {example}; got {items!r}")
    return list(items)
