"""The mesh of an Abaqus or CalculiX deck: nodes, elements, sets and surfaces, in parts and their instances.

`Assembly` takes the deck's cards, each a keyword with its options and data. The readers of materials, couplings and
steps then use it to look up names and numbers. These are valid in a scope, which is the whole deck or one instance.
Internally, nodes and elements have indices from 0 through all instances, and face k of element e has the id 6 e + k.

The `kind` of a set is NODES, ELEMENTS, SURFACES (of element faces) or NODE_SURFACES. `scope.numbers[kind]` maps the
deck's numbers to indices, and `scope.placing` has the lines that translate and rotate an instance. Names are compared
in capitals and without blanks (`key`), and `card.choice` gives an option's value in that form. A cell is an element of
the highest dimension, and a `Block` has elements of one shape with a row of nodes for each.
"""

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
from .scopes import MAX_GENERATED, Scope, scopes_of
from .sets import ELEMENTS, NODE_SURFACES, NODES, SURFACES, Sets
from .shapes import BY_NODES, LINE, Shape
from .simplices import Simplices
from .sources import Line

# The number of nodes of each element type that is no cell.
DISCRETE_NODES = {"MASS": 1, "SPRING1": 1, "SPRING2": 2, "SPRINGA": 2, "DCOUP3D": 1, "DCOUP2D": 1}
MESH_KEYWORDS = {"NODE", "ELEMENT", "NSET", "ELSET", "SURFACE", "SYSTEM", "TRANSFORM", "ORIENTATION"}
# Keywords that generate, move or import nodes and elements, or that define parameters. They are refused.
_MAKE_A_MESH = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "PARAMETER"}
# For each dimension, the pattern of its element types. Its group is the number of nodes.
_TYPES = (
    (3, re.compile(r"(?:[DA]?C3D|F3D)(\d+)[A-Z]*")),
    (2, re.compile(r"(?:CPS|CPEG?|D?CAX|[DA]C2D|M3D|R3D|SFM3D|STRI|D?S)(\d)(?:[A-Z]*|R?5)")),
)
# The types of line elements: trusses and rigid links, such as T3D2, and beams, such as B31.
_LINES = re.compile(r"[TR][23]D([23])[A-Z]*|B[23]([123])[A-Z]*")


@dataclass(frozen=True)
class Discrete:
    """An element that is no cell: a mass, a spring, or the reference node of a coupling."""

    kind: str
    nodes: tuple[int, ...]


class Assembly:
    """A deck's cards, with the mesh and the sets that they define.

    `points` has the nodes' coordinates, of shape (nodes, 3), `simplices` the elements split into triangles or
    tetrahedra, and `sets` the named sets of each kind.

    A deck is `for_abaqus` if it has keywords that CalculiX does not read. Otherwise it is read as CalculiX reads it.
    """

    def __init__(self, cards: list[Card]) -> None:
        self.scopes = scopes_of(cards)
        self.for_abaqus = len(self.scopes) > 1 or any(self.cards("PREPRINT", "LOADCASE"))
        self.sets = {kind: Sets(self.for_abaqus) for kind in (NODES, ELEMENTS, SURFACES, NODE_SURFACES)}
        self.blocks: list[Block] = []
        self.kinds: list[tuple[Card, np.ndarray]] = []  # each *ELEMENT card with its elements
        self.discrete: dict[int, Discrete] = {}
        self._points: list[list[float]] = []
        self._element_count = 0
        self._generated = 0  # set members that come from GENERATE or from other sets
        self._highest: dict[str, int] = {}  # the highest number of a node, and of an element
        self._off_step: list[int] = []  # elements that end a GENERATE range, although its step does not reach them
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
        self._nodes_by_element = incidence(self.blocks, self._element_count, len(self.points))
        for scope, card in self.cards("NSET", "ELSET"):
            self._read_set(card, scope)
        for scope, card in self.cards("SURFACE"):
            self._read_surface(card, scope)

    def cards(self, *keywords: str) -> Iterator[tuple[Scope, Card]]:
        """Yield the cards with these keywords, or all cards, each with its scope. The instances' cards come first."""
        return ((s, card) for s in self.scopes.values() for card in s.cards if card.keyword in keywords or not keywords)

    def contents(self) -> Contents:
        """The simplex mesh with the sets as groups, except a preprocessor's own, whose names begin with "_"."""
        self.simplices.report_curves()
        groups = {
            kind: [
                Group(np.unique(named.listed), name=named.name)
                for named in sets.by_key.values()
                if not named.name.rpartition(".")[2].startswith("_")
            ]
            for kind, sets in self.sets.items()
        }
        nodes = groups[NODES] + [named for named in groups[NODE_SURFACES] if not self.sets[NODES].get(named.name)]
        return contents_of(self.simplices, groups[ELEMENTS], groups[SURFACES], nodes)

    def element_card(self, element: int) -> Card:
        """The *ELEMENT card that defines an element."""
        return next(card for card, elements in self.kinds if element in elements)

    def element_name(self, element: int) -> str:
        """An element's number in the deck, after the name of its instance, for messages."""
        numbered = ((scope, *pair) for scope in self.scopes.values() for pair in scope.numbers[ELEMENTS].items())
        return next(scope.qualified(str(number)) for scope, number, index in numbered if index == element)

    def find(self, kind: str, name: str, scope: Scope, line: Line) -> np.ndarray:
        """The indices that a field of data refers to: the node or element of a number, or else a set's members.

        Either may follow an instance's name and a dot. `line` is for error messages.
        """
        index = self._numbered(kind, name, scope)
        if index is None and (kind == SURFACES or not name.isdecimal()):
            return self.members(kind, name, scope, line)
        if self.sets[kind].get(scope.qualified(name)):
            note(f"{line.place}: a set's name is the number {name}, which in a line of data means the {kind} {name}")
        if index is None:
            raise line.error(f"there is no {kind} {name}")
        return np.array([index])

    def members(self, kind: str, name: str, scope: Scope, line: Line) -> np.ndarray:
        """The indices in the set of this `kind` and name, which may be a number.

        CalculiX keeps a member that is listed twice, and Abaqus does not.
        """
        named_set = self.sets[kind].get(scope.qualified(name))
        if named_set is None and kind == NODES:
            named_set = self.sets[NODE_SURFACES].get(scope.qualified(name))
        if named_set:
            return np.unique(named_set.listed) if self.for_abaqus else named_set.listed
        if kind != SURFACES and "." in name and name.rpartition(".")[2].isdecimal():
            raise line.error(f"there is no {kind} {name}")
        hint = suggestion(key(name), self.sets[kind].by_key)
        what = kind if kind == SURFACES else f"{kind} set"
        raise line.error(f"there is no {what} {unquoted(name)[:80]!r}.{hint}")

    def _numbered(self, kind: str, name: str, scope: Scope) -> int | None:
        """The index of the node or element that `name` gives by its number, or None."""
        instance, _, number = name.rpartition(".")
        owner = self.scopes.get(key(instance)) if instance else scope
        if owner is None or kind == SURFACES or not number.isdecimal() or len(number) > 18:
            return None
        return owner.numbers[kind].get(int(number))

    def _add(self, kind: str, card: Card, option: str, scope: Scope, members: np.ndarray | list[int]) -> None:
        """Add members to the set that the card's `option` names."""
        self.sets[kind].add(scope.qualified(card.require(option)), members, card)

    def _read_nodes(self, card: Card, scope: Scope, system: NodalSystem | None) -> None:
        """Read a *NODE card, whose coordinates are in the nodal `system`, or else global."""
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
                index = numbers.setdefault(line.integer(row[0]), len(self._points))
                members.append(index)
                if index < len(self._points) and self._points[index] != x:
                    raise line.error(f"node {row[0]} is defined again, in another place")
                # This appends a new node, and leaves a repeated one as it is.
                self._points[index : index + 1] = [x]
        if "NSET" in card.options:
            self._add(NODES, card, "NSET", scope, members)

    def _read_elements(self, card: Card, scope: Scope) -> None:
        """Read an *ELEMENT card into a block of elements, or into discrete elements."""
        kind = key(card.require("TYPE"))
        shape, node_count = shape_of(kind)
        numbers = scope.numbers[ELEMENTS]
        nodes = scope.numbers[NODES]
        rows = []
        first = self._element_count
        for line, (number, *row) in _element_rows(card, node_count):
            if numbers.setdefault(line.integer(number), self._element_count) != self._element_count:
                raise line.error(f"element {number} is defined twice")
            self._element_count += 1
            if node_count:
                try:
                    rows.append([nodes[int(node)] for node in row])
                except (KeyError, ValueError):
                    rows.append([self.find(NODES, node, scope, line)[0] for node in row])
        elements = np.arange(first, self._element_count)
        self.kinds.append((card, elements))
        if shape and rows:
            element_nodes = np.array(rows)
            if shape is LINE:  # only its two ends are kept
                element_nodes = element_nodes[:, [0, -1]]
            self.blocks.append(Block(shape, elements, element_nodes))
        elif node_count:
            self.discrete |= {element: Discrete(kind, tuple(row)) for element, row in enumerate(rows, first)}
        elif len(elements):
            note(f"{card.line.place}: the elements of type {card.require('TYPE')} are no cells, and are left out")
        if "ELSET" in card.options:
            self._add(ELEMENTS, card, "ELSET", scope, elements)

    def _read_set(self, card: Card, scope: Scope) -> None:
        """Read an *NSET or *ELSET card. Numbers that do not exist are dropped with a warning."""
        kind = NODES if card.keyword == "NSET" else ELEMENTS
        within = scope
        card.allow("NSET" if kind == NODES else "ELSET", "ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED")
        if "INSTANCE" in card.options:
            if card.choice("INSTANCE") not in self.scopes:
                raise card.error(f"names the instance {card.require('INSTANCE')!r}, which the deck does not have")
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
                    listed.append(numbers.get(line.integer(name), -1))
                else:
                    included.append(self.find(kind, name, within, line))
                    self._count_generated(len(included[-1]), card, line)
        if kind == NODES and "ELSET" in card.options:
            included.append(self.nodes_of(self.members(ELEMENTS, card.require("ELSET"), within, card.line)))
        if missing := listed.count(-1):
            note(f"{card.line.place}: {missing} {kind}(s) of the set {card.require(card.keyword)!r} do not exist")
        members = np.concatenate([np.array(listed, dtype=np.int64), *included])
        self._add(kind, card, card.keyword, scope, members[members >= 0])

    def _range(self, card: Card, line: Line, scope: Scope, kind: str) -> Iterable[int]:
        """The numbers of a GENERATE line. CalculiX includes the last even if the step does not reach it."""
        first, last, step = fields(line, 3)[:3]
        start = line.integer(first)
        stop = line.integer(last)
        stride = line.integer(step, 1)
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
        card.warn_once(
            f"with GENERATE does not step onto its last {kind}, {stop}. As in CalculiX, the set has it.", line
        )
        if kind == ELEMENTS:
            self._off_step.append(scope.numbers[kind][stop])
        return [*numbers, stop]

    def _count_generated(self, members: int, card: Card, line: Line) -> None:
        """Count further generated members, and refuse a deck that would exhaust the memory with them."""
        self._generated += members
        if self._generated > MAX_GENERATED:
            how = "with GENERATE" if "GENERATE" in card.options else "of other sets"
            raise card.error(f"{how} is too large: the limit is {MAX_GENERATED} members in all", line)

    def nodes_of(self, elements: np.ndarray) -> np.ndarray:
        """The distinct nodes of some elements."""
        return np.unique(self._nodes_by_element[elements].indices).astype(np.int64)

    def nodes_on(self, faces: np.ndarray) -> np.ndarray:
        """The distinct nodes on the faces with these ids."""
        return np.unique(np.concatenate([chosen.nodes.ravel() for chosen in self.simplices.chosen(faces)]))

    def discrete_kind(self, element: int) -> str:
        """The type of a discrete element, such as "MASS", or "" for any other element."""
        return self.discrete[element].kind if element in self.discrete else ""

    @cached_property
    def frames(self) -> list[Frame]:
        """The coordinate frames of the nodes' degrees of freedom: the global one, and then each *TRANSFORM's."""
        return [GLOBAL, *(read_frame(card, scope.placing) for scope, card in self.cards("TRANSFORM"))]

    @cached_property
    def frame_of(self) -> np.ndarray:
        """The index in `frames` of each node's frame."""
        indices = np.zeros(len(self.points), dtype=int)
        for index, (scope, card) in enumerate(self.cards("TRANSFORM"), 1):
            indices[self.members(NODES, card.require("NSET"), scope, card.line)] = index
        return indices

    def frame_at(self, node: int) -> Frame:
        return self.frames[self.frame_of[node]]

    def orientation(self, user: Card, scope: Scope) -> Frame:
        """The *ORIENTATION that the card `user` names, or else the global axes, as placed with its instance."""
        if "ORIENTATION" not in user.options:
            # Place the origin and the ends of the three unit vectors.
            origin, *ends = placed(np.eye(4, 3, -1), scope.placing)
            return Frame(np.array(ends) - origin) if scope.placing else GLOBAL
        name = key(user.require("ORIENTATION"))
        for owner in (scope, self.scopes[""]):
            for card in owner.cards:
                if card.keyword == "ORIENTATION" and card.choice("NAME") == name:
                    return read_frame(card, owner.placing)
        raise user.error(f"names the orientation {name!r}, which is missing")

    def _read_surface(self, card: Card, scope: Scope) -> None:
        """Read a *SURFACE card, as face ids or as nodes. An element without a face label gives its outer faces."""
        kind = card.choice("TYPE", "ELEMENT")
        if kind not in ("ELEMENT", "NODE") or card.options.keys() & {"COMBINE", "CROP"}:
            return  # a card that uses this surface will report it as missing
        members = [np.arange(0)]
        for line in card.data:
            name, label, *_ = fields(line, 2)
            listed = self.find(NODES if kind == "NODE" else ELEMENTS, name, scope, line)
            if kind == "ELEMENT" and len(listed) > 1 and self._off_step and np.isin(listed, self._off_step).any():
                what = "on a set whose GENERATE does not step onto its last element,"
                raise card.refusal(what, line)
            if kind == "NODE":
                members.append(listed)
            elif not label and self.simplices.dim == 3:
                all_faces = face_ids(listed[:, None], np.arange(6)).ravel()
                members.append(all_faces[self._is_outer_face[all_faces]])
            else:
                members.append(self.faces(listed, key(label), line))
        self._add(NODE_SURFACES if kind == "NODE" else SURFACES, card, "NAME", scope, np.concatenate(members))

    @cached_property
    def _is_outer_face(self) -> np.ndarray:
        """A mask over all face ids of the faces on the boundary."""
        outer = np.zeros(6 * self._element_count, dtype=bool)
        for faces in self.simplices.boundary_faces:
            outer[faces.ids] = True
        return outer

    def are_shells(self, elements: np.ndarray) -> np.ndarray:
        """A mask of the shells and membranes among the `elements`."""
        return self._face_table[1][elements]

    def faces(self, elements: np.ndarray, label: str, line: Line) -> np.ndarray:
        """The id of each element's face with a label such as S2, or −1 where that is no side of a cell."""
        if label in ("", "SPOS", "SNEG", "SP", "SN"):  # no label, or the top or bottom of a shell
            return np.full(len(elements), -1)
        if not re.fullmatch("[SE][1-6]", label):
            raise line.error(f"expected a face such as S1, not {label[:40]!r}")
        face_counts, is_shell = self._face_table
        counts = face_counts[elements]
        face = np.full(len(elements), int(label[1]) - 1)
        if label[0] == "S":  # CalculiX counts a shell's two large faces first
            face[is_shell[elements]] -= 2
        if ((face >= counts) & (counts > 0)).any():
            raise line.error(f"an element of this type has no face {label[1]}")
        return np.where((face >= 0) & (counts > 0), face_ids(elements, face), -1)

    @cached_property
    def _face_table(self) -> tuple[np.ndarray, np.ndarray]:
        """Each element's number of faces, which is 0 if it is no cell, and whether it is a shell."""
        counts = np.zeros(self._element_count, dtype=int)
        shells = np.zeros(self._element_count, dtype=bool)
        for block in self.simplices.blocks:
            counts[block.elements] = len(block.shape.faces)
        for card, elements in self.kinds:
            shells[elements] = card.choice("TYPE").startswith(("S", "M3D"))
        return counts, shells


def shape_of(kind: str) -> tuple[Shape | None, int]:
    """The shape and the number of nodes of an element type. A discrete one has no shape, and an unknown one 0 nodes."""
    for dim, pattern in _TYPES:
        if (match := pattern.fullmatch(kind)) and int(match[1]) in BY_NODES[dim]:
            return BY_NODES[dim][int(match[1])], int(match[1])
    if match := _LINES.fullmatch(kind):
        if match[1]:  # a truss or a rigid link, whose name has the number of nodes
            return LINE, int(match[1])
        return LINE, 3 if match[2] == "2" else 2  # a beam, whose name has the order
    return None, DISCRETE_NODES.get(kind, 0)


def _element_rows(card: Card, size: int) -> Iterator[tuple[Line, list[str]]]:
    """Yield each element's last line, and its number and nodes as fields, which may run over several lines.

    `size` is the number of nodes. If it is 0, for an unknown type, a line that ends in a comma is continued.
    """
    row: list[str] = []
    for line in card.data:
        row += filter(None, fields(line))
        if size and len(row) > size + 1:
            raise line.error(f"an element of type {card.require('TYPE')} has {size} nodes, not {len(row) - 1}")
        is_complete = len(row) == size + 1 if size else not line.text.endswith(",")
        if row and is_complete:
            yield line, row
            row = []
    if row and size:
        raise card.data[-1].error(f"element {row[0]} has {len(row) - 1} of its {size} nodes; is the file truncated?")
