"""The steps of an Abaqus or CalculiX deck, each with the supports and loads that are in force in it."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from ..contents import note
from .amplitudes import Amplitude, Amplitudes
from .assembly import Assembly
from .cards import Card, fields, key, reals, unquoted
from .load_lines import Load, LoadLines
from .scopes import Scope
from .sets import NODES
from .sources import Line

PROCEDURES = ("STATIC", "FREQUENCY", "BUCKLE")
STEP_KEYWORDS = {"STEP", "ENDSTEP", *PROCEDURES, "BOUNDARY", "CLOAD", "DLOAD", "DSLOAD", "TEMPERATURE"}
STEP_KEYWORDS |= {"LOADCASE", "ENDLOADCASE"}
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
    value: float = 0.0
    amplitude: Amplitude | None = None


@dataclass
class Heat:
    """The temperature of some nodes."""

    nodes: np.ndarray
    value: float
    amplitude: Amplitude | None = None


Timed = TypeVar("Timed", Hold, Heat, Load)


@dataclass
class Conditions:
    """Of two holds on one freedom, or two temperatures at one node, the later counts."""

    holds: list[Hold] = field(default_factory=list)
    loads: dict[Hashable, Load] = field(default_factory=dict)
    heats: list[Heat] = field(default_factory=list)

    def followed_by(self, later: "Conditions") -> "Conditions":
        return Conditions(self.holds + later.holds, self.loads | later.loads, self.heats + later.heats)

    def at(self, step_time: float, total_time: float, *, keep_total_time: bool = False) -> "Conditions":
        """With the amplitudes' values in place of the curves."""

        def fixed(each: Timed) -> Timed:
            if each.amplitude is None or (keep_total_time and each.amplitude.is_in_total_time):
                return each
            return replace(each, value=each.value * each.amplitude.at(step_time, total_time), amplitude=None)

        loads = {place: fixed(load) for place, load in self.loads.items()}
        return Conditions(list(map(fixed, self.holds)), loads, list(map(fixed, self.heats)))

    def unloaded(self) -> "Conditions":
        return Conditions([replace(hold, value=0.0, amplitude=None) for hold in self.holds])


@dataclass
class Step:
    """As at its end. `temperatures` are each node's rise above its initial one, if the step has any."""

    name: str
    card: Card
    procedure: str
    holds: list[Hold]
    loads: dict[Hashable, Load]
    temperatures: np.ndarray | None

    def at_rest(self) -> "Step":
        return replace(self, holds=Conditions(self.holds).unloaded().holds)


@dataclass
class _OpenStep:
    card: Card
    before: Conditions
    procedure: str = ""
    period: float = 1.0
    own: Conditions = field(default_factory=Conditions)
    load_cases: list[tuple[Card, Conditions]] = field(default_factory=list)
    in_load_case: bool = False

    @property
    def current(self) -> Conditions:
        """Those that the next card adds to."""
        return self.load_cases[-1][1] if self.in_load_case else self.own


class Steps:
    """A load replaces that of an earlier step in the same place, and adds to one of the same step."""

    def __init__(self, assembly: Assembly) -> None:
        self._assembly = assembly
        self._abaqus = assembly.for_abaqus
        self._amplitudes = Amplitudes(assembly)
        self._lines = LoadLines(assembly)
        self.steps: list[Step] = []
        self._count = 0  # of *STEP cards
        self._time = 0.0
        self._carried = Conditions()  # over from earlier steps
        self._step: _OpenStep | None = None
        self._opened: set[str] = set()  # the kinds of card that the step has had
        self._renewed: set[str] = set()  # and those among them with OP=NEW
        self._renewed_cases: list[Card] = []  # the *LOAD CASE cards with a *BOUNDARY, OP=NEW
        for scope, card in _with_a_step(list(assembly.cards(*STEP_KEYWORDS))):
            self._read(card, scope)
        if self._step:
            raise self._step.card.error("has no *END STEP; is the file truncated?")

    def _read(self, card: Card, scope: Scope) -> None:
        step = self._step
        if card.keyword == "BOUNDARY":
            self._read_holds(card, scope)
        elif card.keyword == "STEP":
            if step:
                raise step.card.error("has no *END STEP")
            if card.choice("NLGEOM", "NO") != "NO":
                raise card.refusal("with NLGEOM")
            self._count += 1
            self._step = _OpenStep(card, Conditions().followed_by(self._carried))
            self._opened = set()
            self._renewed = set()
        elif step is None:
            raise card.error("stands outside a *STEP")
        elif card.keyword in PROCEDURES:
            self._read_procedure(card, step)
        elif card.keyword in ("LOADCASE", "ENDLOADCASE"):
            if step.in_load_case == (card.keyword == "LOADCASE"):
                raise card.error("does not pair up: each *LOAD CASE needs an *END LOAD CASE")
            step.in_load_case = card.keyword == "LOADCASE"
            if step.in_load_case:
                step.load_cases.append((card, Conditions()))
        elif card.keyword == "ENDSTEP":
            self._close(step)
        elif card.keyword == "TEMPERATURE":
            self._read_temperatures(card, scope, step)
        else:
            self._read_loads(card, scope, step)

    def _read_procedure(self, card: Card, step: _OpenStep) -> None:
        if others := card.options.keys() & {"RIKS", "STABILIZE", "FULLYPLASTIC", "CYCMPC", "TIMERESET"}:
            raise card.refusal(f"with {min(others)}")
        step.procedure = card.keyword
        if card.keyword == "STATIC" and card.data:
            step.period = reals(card.data[0], 2)[1] or 1.0
        if "TOTALTIMEATSTART" in card.options:
            self._time = card.number("TOTALTIMEATSTART")

    def _close(self, step: _OpenStep) -> None:
        if not step.procedure:
            raise step.card.error("has no *STATIC, *FREQUENCY or *BUCKLE")
        is_perturbation = "PERTURBATION" in step.card.options or (self._abaqus and step.procedure != "STATIC")
        is_preloaded = any(earlier.procedure == "STATIC" for earlier in self.steps)
        if is_perturbation and is_preloaded and not self._abaqus:
            raise step.card.refusal("with PERTURBATION, which stiffens the part by the step before,")
        if step.procedure == "BUCKLE" and self._abaqus and any(load.value for load in step.before.loads.values()):
            raise step.card.refusal("with *BUCKLE, on top of the loads of the step before,")
        if step.in_load_case or (step.load_cases and step.procedure != "STATIC"):
            raise step.load_cases[-1][0].error("needs a *STATIC step, and an *END LOAD CASE within that")
        base = self._carried
        if is_perturbation:
            base = base.unloaded()
        elif step.procedure == "BUCKLE":
            base = Conditions(base.holds)
        whole = base.followed_by(step.own)
        end = self._time + step.period
        for card, own in step.load_cases or [(step.card, Conditions())]:
            start = replace(whole, holds=[]) if any(card is each for each in self._renewed_cases) else whole
            # A load case adds to the loads that the step has outside its cases.
            own = replace(own, loads={(id(card), place): load for place, load in own.loads.items()})
            self._add_step(card, step.procedure, start.followed_by(own).at(step.period, end))
        if is_perturbation and self._abaqus:
            self._carried = step.before
        else:
            self._carried = whole.at(step.period, end, keep_total_time=True)
            self._time = end if step.procedure == "STATIC" else self._time
        self._step = None
        self._opened = set()
        self._renewed = set()

    def _add_step(self, card: Card, procedure: str, conditions: Conditions) -> None:
        name = unquoted(card.options.get("NAME", "")) or f"Step-{self._count}"
        if any(earlier.name == name for earlier in self.steps):
            name += f"-{len(self.steps) + 1}"
        rises = None
        if conditions.heats:
            initial = self._initial_temperatures()
            rises = np.zeros(len(initial))
            for heat in conditions.heats:
                rises[heat.nodes] = heat.value - initial[heat.nodes]
        self.steps.append(Step(name, card, procedure, conditions.holds, conditions.loads, rises))

    def _initial_temperatures(self) -> np.ndarray:
        temperatures = np.zeros(len(self._assembly.points))
        for scope, card in self._assembly.cards("INITIALCONDITIONS"):
            card.allow("TYPE")
            for heat in self._heats(card, scope):
                temperatures[heat.nodes] = heat.value
        return temperatures

    def _heats(self, card: Card, scope: Scope) -> list[Heat]:
        heats = []
        amplitude = self._amplitudes.of(card)
        for line in filter(fields, card.data):
            name, value, *gradients = fields(line, 2)
            if any(line.real(each, 0.0) for each in gradients):  # a decimal comma may have split the value
                raise card.refusal("with more than one temperature at a node", line)
            heats.append(Heat(self._assembly.find(NODES, name, scope, line), line.real(value, 0.0), amplitude))
        return heats

    def _read_temperatures(self, card: Card, scope: Scope, step: _OpenStep) -> None:
        card.allow("OP", "AMPLITUDE", "TIMEDELAY")
        if self._renews(card):
            self._carried.heats = []
        step.current.heats += self._heats(card, scope)

    def _read_holds(self, card: Card, scope: Scope) -> None:
        step = self._step
        card.allow("OP", "TYPE", "AMPLITUDE", "TIMEDELAY")
        if card.choice("TYPE", "DISPLACEMENT") != "DISPLACEMENT":
            raise card.refusal(f"with TYPE={card.choice('TYPE')}")
        if self.steps and not step:
            card.doubt("stands between two steps, where Abaqus refuses it. As in CalculiX, it holds from the next.")
        if self._renews(card):
            if step and step.in_load_case:
                self._renewed_cases.append(step.load_cases[-1][0])
            elif step or self.steps:
                self._carried.holds = []
        (step.current if step else self._carried).holds += [self._hold(card, line, scope) for line in card.data]

    def _hold(self, card: Card, line: Line, scope: Scope) -> Hold:
        name, first, last, value = fields(line, 4)[:4]
        hold = Hold(unquoted(name), self._assembly.find(NODES, name, scope, line), [], card)
        if key(first) in _NAMED:
            return replace(hold, freedoms=[int(digit) - 1 for digit in _NAMED[key(first)]])
        low = line.whole(first)
        high = line.whole(last, low)
        if not 1 <= low <= high <= 6:
            raise card.refusal(f"on the degrees of freedom {low} to {high}", line)
        card.check_commas(line, 3, 1)
        size = line.real(value, 0.0)
        amplitude = self._amplitudes.of(card) if size else None
        return replace(hold, freedoms=list(range(low - 1, high)), value=size, amplitude=amplitude)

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

    def _read_loads(self, card: Card, scope: Scope, step: _OpenStep) -> None:
        card.allow(
            "OP", "AMPLITUDE", "TIMEDELAY", "FOLLOWER", "CONSTANTRESULTANT"
        )  # a linear analysis ignores these two
        family = self._family(card)
        if self._renews(card):
            carried = self._carried.loads
            others = {load.card.title for load in carried.values() if self._family(load.card) == family}
            if others := {title for title in others if key(title)[1:] != card.keyword}:
                card.doubt(f"with OP=NEW also removes the earlier {min(others)}, as in CalculiX. Abaqus keeps those.")
            self._carried.loads = {place: load for place, load in carried.items() if self._family(load.card) != family}
        loads = step.current.loads
        amplitude = self._amplitudes.of(card)
        for line in filter(fields, card.data):
            for where, load in self._lines.read(card, line, scope):
                place: Hashable = (family, load.kind, where)
                load.amplitude = amplitude
                if earlier := loads.get(place):
                    if (earlier.through, earlier.direction) != (load.through, load.direction):
                        raise card.refusal("with CENTRIF about a second axis", line)
                    if self._abaqus and (amplitude or earlier.amplitude):
                        place = (place, line.place)
                    else:  # in CalculiX, the last amplitude counts for the sum
                        load.value += earlier.value
                loads[place] = load


def _with_a_step(cards: list[tuple[Scope, Card]]) -> list[tuple[Scope, Card]]:
    """Decks that are written for optimizers, as TopOpt.jl's, may have loads and no *STEP."""
    keywords = [card.keyword for _, card in cards]
    if {"STEP", "FREQUENCY"} & set(keywords) or "ENDSTEP" in keywords[:-1] or "LOAD" not in "".join(keywords):
        return cards
    note("the deck has no *STEP, so its loads are taken as one static step")
    scope, last = cards[-1]
    step, static, end = ((scope, Card(title, {}, last.line)) for title in ("*STEP", "*STATIC", "*END STEP"))
    return [step, static, *cards[: len(cards) - (last.keyword == "ENDSTEP")], end]
