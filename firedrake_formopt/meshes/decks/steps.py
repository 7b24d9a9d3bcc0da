"""The steps of an Abaqus or CalculiX deck, each with the supports and loads that are in force in it."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from ..contents import note
from .assembly import Assembly, Scope
from .cards import Card, fields, key, unquoted
from .sets import ELEMENTS, NODES, SURFACES
from .sources import Line

STEP_KEYWORDS = {"STEP", "ENDSTEP", "STATIC", "FREQUENCY", "BOUNDARY", "CLOAD", "DLOAD", "DSLOAD"}
FORCE, PRESSURE, EDGE_LOAD, TRACTION, GRAVITY = "force", "pressure", "edge load", "traction", "gravity"
SAME_DIRECTION = 1e-10  # by which the cosine between two may miss 1, as in CalculiX
_NAMED = {
    **{"ENCASTRE": "123456", "PINNED": "123", "XSYMM": "156", "YSYMM": "246", "ZSYMM": "345"},
    **{"XASYMM": "234", "YASYMM": "135", "ZASYMM": "126"},
}


@dataclass
class Hold:
    name: str
    nodes: np.ndarray
    freedoms: list[int]  # from 0; 3 to 5 are the rotations
    card: Card


@dataclass
class Load:
    """`value` acts on a node's freedom, on a face, or on the `elements`, along a `direction` if its kind has one."""

    kind: str
    target: int
    value: float
    card: Card
    line: Line
    freedom: int = 0
    direction: tuple[float, ...] = ()
    elements: np.ndarray | None = None


@dataclass
class Step:
    name: str
    card: Card
    procedure: str = ""
    holds: list[Hold] = field(default_factory=list)
    loads: dict[Hashable, Load] = field(default_factory=dict)


class Steps:
    """A load replaces that of an earlier step in the same place, and adds to one of the same step."""

    def __init__(self, assembly: Assembly) -> None:
        self._assembly = assembly
        self._abaqus = assembly.for_abaqus
        self.steps: list[Step] = []
        self._holds: list[Hold] = []  # these two carry over from earlier steps
        self._loads: dict[Hashable, Load] = {}
        self._before: tuple[list[Hold], dict[Hashable, Load]] = ([], {})
        self._step: Step | None = None
        self._opened: set[str] = set()  # the kinds of card that the step has had
        self._renewed: set[str] = set()  # and those among them with OP=NEW
        self._directions: dict[str, list[tuple[float, ...]]] = {}  # of gravity, on each set
        for scope, card in _with_a_step(list(assembly.cards(*STEP_KEYWORDS))):
            self._read(card, scope)
        if self._step:
            raise self._step.card.error("has no *END STEP; is the file truncated?")

    def _read(self, card: Card, scope: Scope) -> None:
        step = self._step
        if card.keyword == "BOUNDARY":
            card.allow("OP", "TYPE", "AMPLITUDE")
            if card.choice("TYPE", "DISPLACEMENT") != "DISPLACEMENT":
                raise card.refusal(f"with TYPE={card.choice('TYPE')}")
            if self.steps and not step:
                card.doubt("stands between two steps, where Abaqus refuses it. As in CalculiX, it holds from the next.")
            if self._renews(card) and (step or self.steps):
                self._holds = []
            (step.holds if step else self._holds).extend(self._hold(card, line, scope) for line in card.data)
        elif card.keyword == "STEP":
            if step:
                raise step.card.error("has no *END STEP")
            if card.choice("NLGEOM", "NO") != "NO":
                raise card.refusal("with NLGEOM")
            name = unquoted(card.options.get("NAME", "")) or f"Step-{len(self.steps) + 1}"
            taken = any(earlier.name == name for earlier in self.steps)
            self._step = Step(name + f"-{len(self.steps) + 1}" * taken, card)
            self._before = list(self._holds), dict(self._loads)
            self._opened = set()
            self._renewed = set()
        elif step is None:
            raise card.error("stands outside a *STEP")
        elif card.keyword in ("STATIC", "FREQUENCY"):
            if others := card.options.keys() & {"RIKS", "STABILIZE", "FULLYPLASTIC", "CYCMPC"}:
                raise card.refusal(f"with {min(others)}")
            step.procedure = card.keyword
        elif card.keyword == "ENDSTEP":
            self._close(step)
        else:
            self._read_loads(card, scope, step)

    def _close(self, step: Step) -> None:
        if not step.procedure:
            raise step.card.error("has neither *STATIC nor *FREQUENCY")
        apart = "PERTURBATION" in step.card.options
        if apart and not self._abaqus and any(earlier.procedure == "STATIC" for earlier in self.steps):
            raise step.card.refusal("with PERTURBATION, which stiffens the part by the step before,")
        step.holds = self._holds + step.holds
        step.loads = step.loads if apart else self._loads | step.loads
        self._holds, self._loads = self._before if apart and self._abaqus else (list(step.holds), dict(step.loads))
        self.steps.append(step)
        self._step = None
        self._opened = set()
        self._renewed = set()

    def _hold(self, card: Card, line: Line, scope: Scope) -> Hold:
        name, first, last = fields(line, 3)[:3]
        if key(first) in _NAMED:
            freedoms = [int(digit) - 1 for digit in _NAMED[key(first)]]
        else:
            low, high = line.whole(first), line.whole(last, line.whole(first))
            if not 1 <= low <= high <= 6:
                raise card.refusal(f"on the degrees of freedom {low} to {high}", line)
            if any(line.real(each, 0.0) for each in fields(line)[3:5]):  # a decimal comma may have split it
                raise card.refusal("with a displacement other than zero", line)
            freedoms = list(range(low - 1, high))
        return Hold(unquoted(name), self._assembly.find(NODES, name, scope, line), freedoms, card)

    def _family(self, card: Card) -> str:
        """CalculiX keeps *DLOAD and *DSLOAD in one list."""
        return card.keyword if self._abaqus else card.keyword.replace("DSLOAD", "DLOAD")

    def _renews(self, card: Card) -> bool:
        """CalculiX heeds OP=NEW on a step's first card of a kind alone, and Abaqus wants it on all or none."""
        if card.choice("OP", "MOD") not in ("MOD", "NEW"):
            raise card.error("takes OP=MOD or OP=NEW")
        first = self._family(card) not in self._opened
        self._opened.add(self._family(card))
        if card.choice("OP") != "NEW":
            return False
        if not first and not self._abaqus and self.steps and self._family(card) not in self._renewed:
            card.doubt("is not the first of its kind in the step, so CalculiX ignores its OP=NEW, and so do we")
            return False
        if first or self._abaqus:
            self._renewed.add(self._family(card))
        return first or self._abaqus

    def _read_loads(self, card: Card, scope: Scope, step: Step) -> None:
        card.allow("OP", "FOLLOWER", "CONSTANTRESULTANT")  # which mean nothing to a linear analysis
        family = self._family(card)
        if self._renews(card):
            others = {load.card.title for load in self._loads.values() if self._family(load.card) == family}
            if others := {title for title in others if key(title)[1:] != card.keyword}:
                card.doubt(f"with OP=NEW also removes the earlier {min(others)}, as in CalculiX. Abaqus keeps those.")
            self._loads = {place: load for place, load in self._loads.items() if self._family(load.card) != family}
        for line in filter(fields, card.data):
            for where, load in (
                self._forces(card, line, scope) if family == "CLOAD" else self._spread(card, line, scope)
            ):
                place = (family, load.kind, where, load.freedom, load.direction)
                load.value += step.loads[place].value if place in step.loads else 0
                step.loads[place] = load

    def _loaded(self, kind: str, name: str, card: Card, line: Line, scope: Scope) -> np.ndarray:
        members = self._assembly.find(kind, name, scope, line)
        if len(members) > 1 and (repeats := (members >= 0).sum() - len(np.unique(members[members >= 0]))):
            what = f"acts on {unquoted(name)!r}, which lists {repeats} member(s) more than once"
            card.doubt(f"{what}. As in CalculiX, the load acts on those as often; Abaqus counts each once.", line)
        return members

    def _known_direction(self, name: str, direction: tuple[float, ...]) -> tuple[float, ...]:
        """That of an earlier gravity on the same set, if it is the same but for rounding."""
        known = self._directions.setdefault(name, [])
        for earlier in known:
            if 1 - np.dot(earlier, direction) < SAME_DIRECTION:
                return earlier
        known.append(direction)
        return direction

    def _forces(self, card: Card, line: Line, scope: Scope) -> list[tuple[Hashable, Load]]:
        name, freedom, value = fields(line, 3)[:3]
        if not 1 <= line.whole(freedom) <= 6:
            raise card.refusal(f"on the degree of freedom {freedom}", line)
        card.check_commas(line, 2, 1)
        nodes = self._loaded(NODES, name, card, line, scope).tolist()
        size = line.real(value)
        return [(node, Load(FORCE, node, size, card, line, int(freedom) - 1)) for node in nodes]

    def _spread(self, card: Card, line: Line, scope: Scope) -> list[tuple[Hashable, Load]]:
        name, label, value, *rest = fields(line, 6)
        assembly, found = self._assembly, re.fullmatch(r"(P|EDNOR|TRVEC)([1-6]?)|GRAV", key(label))
        if not found:
            raise card.refusal(f"of the kind {label[:20]!r}", line)
        kind = {"P": PRESSURE, "EDNOR": EDGE_LOAD, "TRVEC": TRACTION}.get(found[1], GRAVITY)
        size = line.real(value)
        direction: tuple[float, ...] = ()
        if kind not in (TRACTION, GRAVITY):
            card.check_commas(line, 2, 1)
        else:
            vector = np.array([line.real(entry, 0.0) for entry in rest[:3]])
            is_unit_vector = np.abs(vector).max() <= 1  # or else its first entry may be the decimals of the size
            card.check_commas(line, 2, 4 if is_unit_vector else 1, may_go_on=not is_unit_vector)
            if not vector.any():
                raise card.error(f"of the kind {label} needs a direction", line)
            direction = tuple((vector / np.linalg.norm(vector)).round(12).tolist())
        if kind == GRAVITY:
            # Unlike other loads, gravity acts once on an element that a set lists twice.
            elements = np.unique(assembly.find(ELEMENTS, name, scope, line) if name else assembly.simplices.parent)
            direction = self._known_direction(key(name), direction)
            return [(key(name), Load(kind, -1, size, card, line, direction=direction, elements=elements))]
        if found[2]:
            side = ("E" if kind == EDGE_LOAD else "S") + found[2]
            elements = self._loaded(ELEMENTS, name, card, line, scope)
            if kind == EDGE_LOAD and not assembly.are_shells(elements).all():
                raise card.refusal(f"of the kind {label} on elements that are no shells", line)
            # On a shell, CalculiX takes P1 to P6 for P.
            is_across = kind == PRESSURE and assembly.are_shells(elements).any()
            faces = np.array([-1]) if is_across else assembly.faces(elements, side, line)
        else:
            on_surface = card.keyword == "DSLOAD" or bool(assembly.sets[SURFACES].get(name))
            faces = self._loaded(SURFACES, name, card, line, scope) if on_surface else np.array([-1])
        if (faces < 0).any():
            raise card.refusal("on the face of a shell, or on elements that are no cells,", line)
        return [(face, Load(kind, face, size, card, line, direction=direction)) for face in faces.tolist()]


def _with_a_step(cards: list[tuple[Scope, Card]]) -> list[tuple[Scope, Card]]:
    """Decks that are written for optimizers, as TopOpt.jl's, may have loads and no *STEP."""
    keywords = [card.keyword for _, card in cards]
    if {"STEP", "FREQUENCY"} & set(keywords) or "ENDSTEP" in keywords[:-1] or "LOAD" not in "".join(keywords):
        return cards
    note("the deck has no *STEP, so its loads are taken as one static step")
    scope, last = cards[-1]
    step, static, end = ((scope, Card(title, {}, last.line)) for title in ("*STEP", "*STATIC", "*END STEP"))
    return [step, static, *cards[: len(cards) - (last.keyword == "ENDSTEP")], end]
