"""The mesh of an Abaqus or CalculiX deck: nodes, elements, sets and surfaces, in parts and their instances."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...errors import suggestion
from ..contents import Contents, Group, note
from .cards import Card, fields, key, unquoted
from .elements import Block, face_ids, incidence
from .frames import GLOBAL, Frame, NodalSystem, cartesian, placed, read_frame
from .groups import contents_of
from .scopes import MOST_GENERATED, Scope, scopes_of
from .sets import ELEMENTS, NODE_SURFACES, NODES, SURFACES, Sets
from .shapes import BY_NODES, LINE, Shape
from .simplices import Simplices
from .sources import Line

DISCRETE_NODES = {"MASS": 1, "SPRING1": 1, "SPRING2": 2, "SPRINGA": 2, "DCOUP3D": 1, "DCOUP2D": 1}
MESH_KEYWORDS = {"NODE", "ELEMENT", "NSET", "ELSET", "SURFACE", "SYSTEM", "TRANSFORM", "ORIENTATION"}
_MAKE_A_MESH = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "PARAMETER"}
_TYPES = (
    (3, re.compile(r"(?:[DA]?C3D|F3D)(\d+)[A-Z]*")),
    (2, re.compile(r"(?:CPS|CPEG?|D?CAX|[DA]C2D|M3D|R3D|SFM3D|STRI|D?S)(\d)(?:[A-Z]*|R?5)")),
)
_LINES = re.compile(r"[TR][23]D([23])[A-Z]*|B[23]([123])[A-Z]*")


@dataclass(frozen=True)
class Discrete:
    """An element that is no cell: a mass, a spring, or the reference node of a coupling."""

    kind: str
    nodes: tuple[int, ...]


class Assembly:
    """Nodes and elements are indexed through all instances. `sets` has the groups of each kind.

    A deck is `for_abaqus` if it has keywords that CalculiX does not read. Otherwise it means what it means to CalculiX.
    """

    def __init__(self, cards: list[Card]) -> None:
        self.scopes = scopes_of(cards)
        self.for_abaqus = len(self.scopes) > 1 or any(self.cards("PREPRINT", "LOADCASE"))
        self.sets = {kind: Sets(self.for_abaqus) for kind in (NODES, ELEMENTS, SURFACES, NODE_SURFACES)}
        self.blocks: list[Block] = []
        self.kinds: list[tuple[Card, np.ndarray]] = []  # each *ELEMENT card with its elements
        self.discrete: dict[int, Discrete] = {}
        self._points: list[list[float]] = []
        self._elements = 0
        self._generated = 0
        self._highest: dict[str, int] = {}  # number of a node, and of an element
        self._off_step: list[int] = []  # elements that end a GENERATE, and that its step passes by
        for card in cards:
            if card.keyword in _MAKE_A_MESH:
                raise card.refusal()
        for scope in self.scopes.values():
            first = len(self._points)
            system = None
            for card in scope.cards:
                if card.keyword == "SYSTEM":
                    system = NodalSystem.of(card)
                elif card.keyword == "NODE":
                    self._read_nodes(card, scope, system)
            if scope.placing:
                self._points[first:] = placed(np.reshape(self._points[first:], (-1, 3)), scope.placing).tolist()
        for scope, card in self.cards("ELEMENT"):
            self._read_elements(card, scope)
        self.points = np.reshape(self._points, (-1, 3))
        self.simplices = Simplices(self.points, self.blocks)
        self._nodes_by_element = incidence(self.blocks, self._elements, len(self.points))
        for scope, card in self.cards("NSET", "ELSET"):
            self._read_set(card, scope)
        for scope, card in self.cards("SURFACE"):
            self._read_surface(card, scope)

    def cards(self, *keywords: str) -> Iterator[tuple[Scope, Card]]:
        """Those of the instances come first."""
        return ((s, card) for s in self.scopes.values() for card in s.cards if card.keyword in keywords or not keywords)

    def contents(self) -> Contents:
        """Without the sets that a preprocessor made for its own use."""
        self.simplices.report_curves()
        groups = {
            kind: [
                Group(np.unique(each.listed), name=each.name)
                for each in sets.by_key.values()
                if not each.name.rpartition(".")[2].startswith("_")
            ]
            for kind, sets in self.sets.items()
        }
        nodes = groups[NODES] + [each for each in groups[NODE_SURFACES] if not self.sets[NODES].get(each.name)]
        return contents_of(self.simplices, groups[ELEMENTS], groups[SURFACES], nodes)

    def element_card(self, element: int) -> Card:
        return next(card for card, elements in self.kinds if element in elements)

    def element_name(self, element: int) -> str:
        """Its number in the deck."""
        numbered = ((scope, *pair) for scope in self.scopes.values() for pair in scope.numbers[ELEMENTS].items())
        return next(scope.qualified(str(number)) for scope, number, index in numbered if index == element)

    def find(self, kind: str, name: str, scope: Scope, line: Line) -> np.ndarray:
        """The node or element of a number, or else the members of a set; either may follow an instance's name."""
        index = self._numbered(kind, name, scope)
        if index is None and (kind == SURFACES or not name.isdecimal()):
            return self.members(kind, name, scope, line)
        if self.sets[kind].get(scope.qualified(name)):
            note(f"{line.place}: a set's name is the number {name}, which in a line of data means the {kind} {name}")
        if index is None:
            raise line.error(f"there is no {kind} {name}")
        return np.array([index])

    def members(self, kind: str, name: str, scope: Scope, line: Line) -> np.ndarray:
        """Those of a set, whose name may be a number. CalculiX keeps a member that is listed twice."""
        found = self.sets[kind].get(scope.qualified(name))
        if found is None and kind == NODES:
            found = self.sets[NODE_SURFACES].get(scope.qualified(name))
        if found:
            return np.unique(found.listed) if self.for_abaqus else found.listed
        if kind != SURFACES and "." in name and name.rpartition(".")[2].isdecimal():
            raise line.error(f"there is no {kind} {name}")
        hint = suggestion(key(name), self.sets[kind].by_key)
        what = kind if kind == SURFACES else f"{kind} set"
        raise line.error(f"there is no {what} {unquoted(name)[:80]!r}.{hint}")

    def _numbered(self, kind: str, name: str, scope: Scope) -> int | None:
        instance, _, number = name.rpartition(".")
        owner = self.scopes.get(key(instance)) if instance else scope
        if owner is None or kind == SURFACES or not number.isdecimal() or len(number) > 18:
            return None
        return owner.numbers[kind].get(int(number))

    def _add(self, kind: str, card: Card, option: str, scope: Scope, members: np.ndarray | list[int]) -> None:
        self.sets[kind].add(scope.qualified(card.need(option)), members, card)

    def _read_nodes(self, card: Card, scope: Scope, system: NodalSystem | None) -> None:
        kind = card.choice("SYSTEM", "R")
        if kind not in ("R", "C", "S"):
            raise card.refusal(f"with SYSTEM={kind}")
        numbers = scope.numbers[NODES]
        members = []
        for line in card.data:
            if row := fields(line):
                if len(row) > 4:  # Abaqus takes a normal from the next three fields
                    card.check_commas(line, 1, 3, may_go_on=True)
                x = cartesian([line.real(value, 0.0) for value in (*row, "", "", "")[1:4]], kind, system)
                members.append(index := numbers.setdefault(line.whole(row[0]), len(self._points)))
                if index < len(self._points) and self._points[index] != x:
                    raise line.error(f"node {row[0]} is defined again, in another place")
                self._points[index : index + 1] = [x]
        if "NSET" in card.options:
            self._add(NODES, card, "NSET", scope, members)

    def _read_elements(self, card: Card, scope: Scope) -> None:
        kind = key(card.need("TYPE"))
        shape, size = shape_of(kind)
        numbers = scope.numbers[ELEMENTS]
        nodes = scope.numbers[NODES]
        rows = []
        first = self._elements
        for line, (number, *row) in _element_rows(card, size):
            if numbers.setdefault(line.whole(number), self._elements) != self._elements:
                raise line.error(f"element {number} is defined twice")
            self._elements += 1
            if size:
                try:
                    rows.append([nodes[int(node)] for node in row])
                except (KeyError, ValueError):
                    rows.append([self.find(NODES, node, scope, line)[0] for node in row])
        elements = np.arange(first, self._elements)
        self.kinds.append((card, elements))
        if shape and rows:
            self.blocks.append(Block(shape, elements, np.array(rows)[:, [0, -1] if shape is LINE else slice(None)]))
        elif size:
            self.discrete |= {element: Discrete(kind, tuple(row)) for element, row in enumerate(rows, first)}
        elif len(elements):
            note(f"{card.line.place}: the elements of type {card.need('TYPE')} are no cells, and are left out")
        if "ELSET" in card.options:
            self._add(ELEMENTS, card, "ELSET", scope, elements)

    def _read_set(self, card: Card, scope: Scope) -> None:
        kind = NODES if card.keyword == "NSET" else ELEMENTS
        within = scope
        card.allow("NSET" if kind == NODES else "ELSET", "ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED")
        if "INSTANCE" in card.options:
            if card.choice("INSTANCE") not in self.scopes:
                raise card.error(f"names the instance {card.need('INSTANCE')!r}, which the deck does not have")
            within = self.scopes[card.choice("INSTANCE")]
        numbers = within.numbers[kind]
        listed: list[int] = []
        included: list[np.ndarray] = []
        for line in card.data:
            if "GENERATE" in card.options:
                listed += [numbers[number] for number in self._range(card, line, within, kind) if number in numbers]
                continue
            for name in filter(None, fields(line)):
                if name.isdecimal():
                    listed.append(numbers.get(line.whole(name), -1))
                else:
                    included.append(self.find(kind, name, within, line))
                    self._count_generated(len(included[-1]), card, line)
        if kind == NODES and "ELSET" in card.options:
            included.append(self.nodes_of(self.members(ELEMENTS, card.need("ELSET"), within, card.line)))
        if missing := listed.count(-1):
            note(f"{card.line.place}: {missing} {kind}(s) of the set {card.need(card.keyword)!r} do not exist")
        members = np.concatenate([np.array(listed, dtype=np.int64), *included])
        self._add(kind, card, card.keyword, scope, members[members >= 0])

    def _range(self, card: Card, line: Line, scope: Scope, kind: str) -> Iterable[int]:
        first, last, step = fields(line, 3)[:3]
        start = line.whole(first)
        stop = line.whole(last)
        stride = line.whole(step, 1)
        if stop < start or not stride:
            raise card.error("with GENERATE takes a first number, a last that is no smaller, and a step above 0", line)
        numbers = range(start, stop + 1, stride)
        self._count_generated(len(numbers), card, line)
        if self.for_abaqus or stride == 1:
            return numbers
        if kind not in self._highest:
            self._highest[kind] = max(scope.numbers[kind], default=0)
        stop = min(stop, self._highest[kind])
        if stop in numbers or stop < start or stop not in scope.numbers[kind]:
            return numbers
        card.doubt(f"with GENERATE does not step onto its last {kind}, {stop}. As in CalculiX, the set has it.", line)
        if kind == ELEMENTS:
            self._off_step.append(scope.numbers[kind][stop])
        return [*numbers, stop]

    def _count_generated(self, members: int, card: Card, line: Line) -> None:
        self._generated += members
        if self._generated > MOST_GENERATED:
            how = "with GENERATE" if "GENERATE" in card.options else "of other sets"
            raise card.error(f"{how} is too large: the limit is {MOST_GENERATED} members in all", line)

    def nodes_of(self, elements: np.ndarray) -> np.ndarray:
        return np.unique(self._nodes_by_element[elements].indices).astype(np.int64)

    def nodes_on(self, faces: np.ndarray) -> np.ndarray:
        return np.unique(np.concatenate([each.nodes.ravel() for each in self.simplices.chosen(faces)]))

    def discrete_kind(self, element: int) -> str:
        return self.discrete[element].kind if element in self.discrete else ""

    @cached_property
    def frames(self) -> list[Frame]:
        """The global one, and then that of each *TRANSFORM."""
        return [GLOBAL, *(read_frame(card, scope.placing) for scope, card in self.cards("TRANSFORM"))]

    @cached_property
    def frame_of(self) -> np.ndarray:
        """For each node, an index of `frames`."""
        indices = np.zeros(len(self.points), dtype=int)
        for index, (scope, card) in enumerate(self.cards("TRANSFORM"), 1):
            indices[self.members(NODES, card.need("NSET"), scope, card.line)] = index
        return indices

    def frame_at(self, node: int) -> Frame:
        return self.frames[self.frame_of[node]]

    def orientation(self, user: Card, scope: Scope) -> Frame:
        """The one that a card names, or else the global axes, as they are placed with its instance."""
        if "ORIENTATION" not in user.options:
            origin, *ends = placed(np.eye(4, 3, -1), scope.placing)
            return Frame(np.array(ends) - origin) if scope.placing else GLOBAL
        name = key(user.need("ORIENTATION"))
        for owner in (scope, self.scopes[""]):
            for card in owner.cards:
                if card.keyword == "ORIENTATION" and card.choice("NAME") == name:
                    return read_frame(card, owner.placing)
        raise user.error(f"names the orientation {name!r}, which is missing")

    def _read_surface(self, card: Card, scope: Scope) -> None:
        kind = card.choice("TYPE", "ELEMENT")
        if kind not in ("ELEMENT", "NODE") or card.options.keys() & {"COMBINE", "CROP"}:
            return  # whatever uses it will miss it
        members = [np.arange(0)]
        for line in card.data:
            name, label, *_ = fields(line, 2)
            found = self.find(NODES if kind == "NODE" else ELEMENTS, name, scope, line)
            if kind == "ELEMENT" and len(found) > 1 and self._off_step and np.isin(found, self._off_step).any():
                what = "on a set whose GENERATE does not step onto its last element,"
                raise card.refusal(what, line)
            if kind == "NODE":
                members.append(found)
            elif not label and self.simplices.dim == 3:
                every = face_ids(found[:, None], np.arange(6)).ravel()
                members.append(every[self._is_outer_face[every]])
            else:
                members.append(self.faces(found, key(label), line))
        self._add(NODE_SURFACES if kind == "NODE" else SURFACES, card, "NAME", scope, np.concatenate(members))

    @cached_property
    def _is_outer_face(self) -> np.ndarray:
        outer = np.zeros(6 * self._elements, dtype=bool)
        for faces in self.simplices.skin:
            outer[faces.ids] = True
        return outer

    def are_shells(self, elements: np.ndarray) -> np.ndarray:
        return self._face_table[1][elements]

    def faces(self, elements: np.ndarray, label: str, line: Line) -> np.ndarray:
        """The ids of the faces that a label such as S2 means. Those that are no sides of the cells get −1."""
        if label in ("", "SPOS", "SNEG", "SP", "SN"):
            return np.full(len(elements), -1)
        if not re.fullmatch("[SE][1-6]", label):
            raise line.error(f"expected a face such as S1, not {label[:40]!r}")
        counts, shells = (values[elements] for values in self._face_table)
        # CalculiX counts a shell's two large faces first.
        face = int(label[1]) - 1 - 2 * (shells & (label[0] == "S"))
        if ((face >= counts) & (counts > 0)).any():
            raise line.error(f"an element of this type has no face {label[1]}")
        return np.where((face >= 0) & (counts > 0), face_ids(elements, face), -1)

    @cached_property
    def _face_table(self) -> tuple[np.ndarray, np.ndarray]:
        counts = np.zeros(self._elements, dtype=int)
        shells = np.zeros(self._elements, dtype=bool)
        for block in self.simplices.blocks:
            counts[block.elements] = len(block.shape.faces)
        for card, elements in self.kinds:
            shells[elements] = card.choice("TYPE").startswith(("S", "M3D"))
        return counts, shells


def shape_of(kind: str) -> tuple[Shape | None, int]:
    """With the number of nodes."""
    for dim, pattern in _TYPES:
        if (found := pattern.fullmatch(kind)) and int(found[1]) in BY_NODES[dim]:
            return BY_NODES[dim][int(found[1])], int(found[1])
    if found := _LINES.fullmatch(kind):
        return LINE, int(found[1]) if found[1] else 2 + (found[2] == "2")
    return None, DISCRETE_NODES.get(kind, 0)


def _element_rows(card: Card, size: int) -> Iterator[tuple[Line, list[str]]]:
    """An element's number and nodes may run over several lines."""
    row: list[str] = []
    for line in card.data:
        row += filter(None, fields(line))
        if size and len(row) > size + 1:
            raise line.error(f"an element of type {card.need('TYPE')} has {size} nodes, not {len(row) - 1}")
        if row and (len(row) == size + 1 if size else not line.text.endswith(",")):
            yield line, row
            row = []
    if row and size:
        raise card.data[-1].error(f"element {row[0]} has {len(row) - 1} of its {size} nodes; is the file truncated?")
