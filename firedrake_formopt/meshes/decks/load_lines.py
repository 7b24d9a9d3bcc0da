"""The data lines of *CLOAD, *DLOAD and *DSLOAD in an Abaqus or CalculiX deck, parsed into `Load`s for `steps`.

*CLOAD gives concentrated forces and moments. The other two give distributed loads, whose label is P (pressure), EDNOR
(normal load on a shell's edge), TRVEC (traction), GRAV (gravity) or CENTRIF (centrifugal load).
"""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from .amplitudes import Amplitude
from .assembly import Assembly
from .cards import Card, fields, key, unquoted
from .scopes import Scope
from .sets import ELEMENTS, NODES, SURFACES
from .sources import Line

FORCE = "force"
PRESSURE = "pressure"
EDGE_LOAD = "edge load"
TRACTION = "traction"
GRAVITY = "gravity"
CENTRIFUGAL = "centrifugal"
SAME_DIRECTION = 1e-10  # two directions are the same if their cosine is this near to 1, as in CalculiX
_KINDS = {"P": PRESSURE, "EDNOR": EDGE_LOAD, "TRVEC": TRACTION, "GRAV": GRAVITY, "CENTRIF": CENTRIFUGAL}


@dataclass
class Load:
    """One load of magnitude `value`, along a unit `direction` if its kind has one.

    A force acts on the degree of freedom `dof`, from 0, of the node `target`. A surface load acts on the face with
    the id `target`, and a body load on the `elements`. A centrifugal load's value is the square of the angular speed,
    about the axis with that direction `through` a point.
    """

    kind: str
    target: int
    value: float
    card: Card
    line: Line
    dof: int = 0
    direction: tuple[float, ...] = ()
    elements: np.ndarray | None = None
    through: tuple[float, ...] = ()
    amplitude: Amplitude | None = None


class LoadLines:
    """Parses lines of loads, and gives each load a key that says where it acts.

    A later load with the same key replaces it, or within a step adds to it.
    """

    def __init__(self, assembly: Assembly) -> None:
        self._assembly = assembly
        self._directions: dict[str, list[tuple[float, ...]]] = {}  # of gravity, on each set

    def read(self, card: Card, line: Line, scope: Scope) -> list[tuple[Hashable, Load]]:
        """The loads of one data line, each with its key."""
        return self._forces(card, line, scope) if card.keyword == "CLOAD" else self._distributed(card, line, scope)

    def _loaded(self, kind: str, name: str, card: Card, line: Line, scope: Scope) -> np.ndarray:
        """The nodes, elements or faces that `name` refers to, with a warning if any is listed twice."""
        members = self._assembly.find(kind, name, scope, line)
        valid = members[members >= 0]
        repeats = len(valid) - len(np.unique(valid)) if len(members) > 1 else 0
        if repeats:
            what = f"acts on {unquoted(name)!r}, which lists {repeats} member(s) more than once"
            card.warn_once(f"{what}. As in CalculiX, the load acts on those as often; Abaqus counts each once.", line)
        return members

    def _known_direction(self, name: str, direction: tuple[float, ...]) -> tuple[float, ...]:
        """The direction of an earlier gravity on the same set if it is the same but for rounding, else this one."""
        known = self._directions.setdefault(name, [])
        for earlier in known:
            if 1 - np.dot(earlier, direction) < SAME_DIRECTION:
                return earlier
        known.append(direction)
        return direction

    def _forces(self, card: Card, line: Line, scope: Scope) -> list[tuple[Hashable, Load]]:
        """Parse a line of *CLOAD: a node or a set, a degree of freedom, and a magnitude."""
        name, dof, value = fields(line, 3)[:3]
        if not 1 <= line.integer(dof) <= 6:
            raise card.refusal(f"on the degree of freedom {dof}", line)
        card.check_commas(line, 2, 1)
        nodes = self._loaded(NODES, name, card, line, scope).tolist()
        magnitude = line.real(value)
        return [((node, int(dof)), Load(FORCE, node, magnitude, card, line, int(dof) - 1)) for node in nodes]

    def _distributed(self, card: Card, line: Line, scope: Scope) -> list[tuple[Hashable, Load]]:
        """Parse a line of *DLOAD or *DSLOAD: a set or a surface, a label, a magnitude, and any vectors."""
        name, label, value, *rest = fields(line, 9)
        match = re.fullmatch(r"(P|EDNOR|TRVEC)([1-6]?)|GRAV|CENTRIF", key(label))
        if not match:
            raise card.refusal(f"of the kind {label[:20]!r}", line)
        load = Load(_KINDS[match[1] or match[0]], -1, line.real(value), card, line)
        if load.kind in (PRESSURE, EDGE_LOAD):
            card.check_commas(line, 2, 1)
        elif load.kind == CENTRIFUGAL:
            card.check_commas(line, 2, 7)
            load.through = tuple(line.real(entry, 0.0) for entry in rest[:3])
            load.direction = _direction(card, line, label, rest[3:6])
        else:
            load.direction = _direction(card, line, label, rest[:3])
            # Unless the vector is a unit one, its first entry may be the decimals of the magnitude.
            is_unit_vector = max(abs(line.real(entry, 0.0)) for entry in rest[:3]) <= 1
            card.check_commas(line, 2, 4 if is_unit_vector else 1, may_go_on=not is_unit_vector)
        if load.kind in (GRAVITY, CENTRIFUGAL):
            return [self._on_elements(load, name, scope)]
        faces = self._faces(load, name, label, match[2], scope).tolist()
        return [
            ((face, load.direction), Load(load.kind, face, load.value, card, line, 0, load.direction)) for face in faces
        ]

    def _on_elements(self, load: Load, name: str, scope: Scope) -> tuple[Hashable, Load]:
        """Give a body load its elements, which are all if no set is named, and return it with its key.

        Unlike other loads, it acts once on an element that a set lists twice.
        """
        assembly = self._assembly
        all_elements = np.append(assembly.simplices.parent, list(assembly.discrete)).astype(int)
        load.elements = np.unique(assembly.find(ELEMENTS, name, scope, load.line) if name else all_elements)
        if load.kind == CENTRIFUGAL:
            return key(name), load
        load.direction = self._known_direction(key(name), load.direction)
        return (key(name), load.direction), load

    def _faces(self, load: Load, name: str, label: str, number: str, scope: Scope) -> np.ndarray:
        """The ids of the loaded faces: face `number` of each element of a set, or else the faces of a surface."""
        assembly = self._assembly
        card = load.card
        line = load.line
        faces = np.array([-1])
        if number:
            elements = self._loaded(ELEMENTS, name, card, line, scope)
            if load.kind == EDGE_LOAD and not assembly.are_shells(elements).all():
                raise card.refusal(f"of the kind {label} on elements that are no shells", line)
            # On a shell, CalculiX takes P1 to P6 for P.
            if load.kind != PRESSURE or not assembly.are_shells(elements).any():
                faces = assembly.faces(elements, ("E" if load.kind == EDGE_LOAD else "S") + number, line)
        elif card.keyword == "DSLOAD" or assembly.sets[SURFACES].get(name):
            faces = self._loaded(SURFACES, name, card, line, scope)
        if (faces < 0).any():
            raise card.refusal("on the face of a shell, or on elements that are no cells,", line)
        return faces


def _direction(card: Card, line: Line, label: str, entries: list[str]) -> tuple[float, ...]:
    """The unit vector along three fields, rounded so that equal directions compare equal."""
    vector = np.array([line.real(entry, 0.0) for entry in entries])
    if not vector.any():
        raise card.error(f"of the kind {label} needs a direction", line)
    return tuple((vector / np.linalg.norm(vector)).round(12).tolist())
