"""The steps of an Abaqus or CalculiX deck, each with the supports, loads and temperatures in force at its end.

Conditions carry over from one step to the next, unless a card with OP=NEW removes those of its kind. `Steps` replays
these rules card by card, for `analysis.Analysis`. Where the two solvers differ, it follows Abaqus if the deck has
keywords that only Abaqus reads, and CalculiX otherwise. Each *LOAD CASE becomes a step of its own.
"""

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
# The degrees of freedom, from 1, that each named boundary condition constrains.
_NAMED = {
    "ENCASTRE": "123456",
    "PINNED": "123",
    "XSYMM": "156",
    "YSYMM": "246",
    "ZSYMM": "345",
    "XASYMM": "234",
    "YASYMM": "135",
    "ZASYMM": "126",
}


@dataclass
class Support:
    """A Dirichlet condition from one line of *BOUNDARY: these degrees of freedom of the `nodes` have the `value`."""

    name: str
    nodes: np.ndarray
    dofs: list[int]  # from 0; 3 to 5 are the rotations
    card: Card
    value: float = 0.0
    amplitude: Amplitude | None = None


@dataclass
class Temperature:
    """A prescribed temperature of some nodes."""

    nodes: np.ndarray
    value: float
    amplitude: Amplitude | None = None


Timed = TypeVar("Timed", Support, Temperature, Load)


@dataclass
class Conditions:
    """Supports, loads and temperatures. The loads' keys say where they act.

    Of two supports on one degree of freedom, or two temperatures at one node, the later counts.
    """

    supports: list[Support] = field(default_factory=list)
    loads: dict[Hashable, Load] = field(default_factory=dict)
    temperatures: list[Temperature] = field(default_factory=list)

    def followed_by(self, later: "Conditions") -> "Conditions":
        """These conditions together with `later` ones, which take precedence."""
        return Conditions(
            self.supports + later.supports, self.loads | later.loads, self.temperatures + later.temperatures
        )

    def at(self, step_time: float, total_time: float, *, keep_total_time: bool = False) -> "Conditions":
        """The conditions at a time, with each value multiplied by its amplitude there.

        With `keep_total_time`, curves in total time are kept, since they go on in later steps.
        """

        def fixed(condition: Timed) -> Timed:
            if condition.amplitude is None or (keep_total_time and condition.amplitude.is_in_total_time):
                return condition
            return replace(
                condition, value=condition.value * condition.amplitude.at(step_time, total_time), amplitude=None
            )

        loads = {place: fixed(load) for place, load in self.loads.items()}
        return Conditions(list(map(fixed, self.supports)), loads, list(map(fixed, self.temperatures)))

    def unloaded(self) -> "Conditions":
        """The supports alone, with their prescribed displacements set to zero."""
        return Conditions([replace(support, value=0.0, amplitude=None) for support in self.supports])


@dataclass
class Step:
    """A step's conditions at its end. `temperatures` has each node's rise above its initial one, if any is given."""

    name: str
    card: Card
    procedure: str
    supports: list[Support]
    loads: dict[Hashable, Load]
    temperatures: np.ndarray | None

    def at_rest(self) -> "Step":
        """The step with its prescribed displacements set to zero."""
        return replace(self, supports=Conditions(self.supports).unloaded().supports)


@dataclass
class _OpenStep:
    """A step that is being read. `before` has the conditions at its start, and `own` those that it adds."""

    card: Card
    before: Conditions
    procedure: str = ""
    period: float = 1.0
    own: Conditions = field(default_factory=Conditions)
    load_cases: list[tuple[Card, Conditions]] = field(default_factory=list)
    in_load_case: bool = False

    @property
    def current(self) -> Conditions:
        """The conditions that the next card adds to: the open load case's, or else the step's."""
        return self.load_cases[-1][1] if self.in_load_case else self.own


class Steps:
    """Reads all steps into the list `steps`.

    A load replaces one of an earlier step in the same place, and adds to one of the same step.
    """

    def __init__(self, assembly: Assembly) -> None:
        self._assembly = assembly
        self._abaqus = assembly.for_abaqus
        self._amplitudes = Amplitudes(assembly)
        self._lines = LoadLines(assembly)
        self.steps: list[Step] = []
        self._count = 0  # of *STEP cards
        self._time = 0.0
        self._carried = Conditions()  # those that carry over from earlier steps
        self._step: _OpenStep | None = None
        self._opened: set[str] = set()  # the kinds of card that the step has had
        self._renewed: set[str] = set()  # and those among them with OP=NEW
        self._renewed_cases: list[Card] = []  # the *LOAD CASE cards with a *BOUNDARY, OP=NEW
        for scope, card in _with_a_step(list(assembly.cards(*STEP_KEYWORDS))):
            self._read(card, scope)
        if self._step:
            raise self._step.card.error("has no *END STEP; is the file truncated?")

    def _read(self, card: Card, scope: Scope) -> None:
        """Process the next card."""
        step = self._step
        if card.keyword == "BOUNDARY":
            self._read_supports(card, scope)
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
        """Read *STATIC, *FREQUENCY or *BUCKLE, with the step's duration."""
        if others := card.options.keys() & {"RIKS", "STABILIZE", "FULLYPLASTIC", "CYCMPC", "TIMERESET"}:
            raise card.refusal(f"with {min(others)}")
        step.procedure = card.keyword
        if card.keyword == "STATIC" and card.data:
            step.period = reals(card.data[0], 2)[1] or 1.0
        if "TOTALTIMEATSTART" in card.options:
            self._time = card.number("TOTALTIMEATSTART")

    def _close(self, step: _OpenStep) -> None:
        """At *END STEP, add the step or its load cases to `steps`, and work out what carries over to the next."""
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
        inherited = self._carried
        if is_perturbation:
            inherited = inherited.unloaded()
        elif step.procedure == "BUCKLE":
            inherited = Conditions(inherited.supports)
        combined = inherited.followed_by(step.own)
        end = self._time + step.period
        for card, case_conditions in step.load_cases or [(step.card, Conditions())]:
            is_renewed = any(card is renewed for renewed in self._renewed_cases)
            start = replace(combined, supports=[]) if is_renewed else combined
            # A load case adds to the loads that the step has outside its cases.
            case_conditions = replace(
                case_conditions, loads={(id(card), place): load for place, load in case_conditions.loads.items()}
            )
            self._add_step(card, step.procedure, start.followed_by(case_conditions).at(step.period, end))
        if is_perturbation and self._abaqus:
            self._carried = step.before
        else:
            self._carried = combined.at(step.period, end, keep_total_time=True)
            if step.procedure == "STATIC":
                self._time = end
        self._step = None
        self._opened = set()
        self._renewed = set()

    def _add_step(self, card: Card, procedure: str, conditions: Conditions) -> None:
        """Add a step under a name of its own, with its temperatures as rises above the initial ones."""
        name = unquoted(card.options.get("NAME", "")) or f"Step-{self._count}"
        if any(earlier.name == name for earlier in self.steps):
            name += f"-{len(self.steps) + 1}"
        rises = None
        if conditions.temperatures:
            initial = self._initial_temperatures()
            rises = np.zeros(len(initial))
            for temperature in conditions.temperatures:
                rises[temperature.nodes] = temperature.value - initial[temperature.nodes]
        self.steps.append(Step(name, card, procedure, conditions.supports, conditions.loads, rises))

    def _initial_temperatures(self) -> np.ndarray:
        """Each node's temperature from *INITIAL CONDITIONS, or zero."""
        temperatures = np.zeros(len(self._assembly.points))
        for scope, card in self._assembly.cards("INITIALCONDITIONS"):
            card.allow("TYPE")
            for temperature in self._parse_temperatures(card, scope):
                temperatures[temperature.nodes] = temperature.value
        return temperatures

    def _parse_temperatures(self, card: Card, scope: Scope) -> list[Temperature]:
        """Parse a card's lines of a node or a set, and a temperature."""
        temperatures = []
        amplitude = self._amplitudes.of(card)
        for line in filter(fields, card.data):
            name, value, *gradients = fields(line, 2)
            if any(line.real(gradient, 0.0) for gradient in gradients):  # a decimal comma may have split the value
                raise card.refusal("with more than one temperature at a node", line)
            temperatures.append(
                Temperature(self._assembly.find(NODES, name, scope, line), line.real(value, 0.0), amplitude)
            )
        return temperatures

    def _read_temperatures(self, card: Card, scope: Scope, step: _OpenStep) -> None:
        """Read a *TEMPERATURE card into the open step or load case."""
        card.allow("OP", "AMPLITUDE", "TIMEDELAY")
        if self._renews(card):
            self._carried.temperatures = []
        step.current.temperatures += self._parse_temperatures(card, scope)

    def _read_supports(self, card: Card, scope: Scope) -> None:
        """Read a *BOUNDARY card, inside or outside a step."""
        step = self._step
        card.allow("OP", "TYPE", "AMPLITUDE", "TIMEDELAY")
        if card.choice("TYPE", "DISPLACEMENT") != "DISPLACEMENT":
            raise card.refusal(f"with TYPE={card.choice('TYPE')}")
        if self.steps and not step:
            card.warn_once("stands between two steps, where Abaqus refuses it. As in CalculiX, it holds from the next.")
        if self._renews(card):
            if step and step.in_load_case:
                self._renewed_cases.append(step.load_cases[-1][0])
            elif step or self.steps:
                self._carried.supports = []
        conditions = step.current if step else self._carried
        conditions.supports += [self._parse_support(card, line, scope) for line in card.data]

    def _parse_support(self, card: Card, line: Line, scope: Scope) -> Support:
        """Parse a line of *BOUNDARY: nodes, and a named condition or a range of degrees of freedom with a value."""
        name, first, last, value = fields(line, 4)[:4]
        support = Support(unquoted(name), self._assembly.find(NODES, name, scope, line), [], card)
        if key(first) in _NAMED:
            return replace(support, dofs=[int(digit) - 1 for digit in _NAMED[key(first)]])
        low = line.integer(first)
        high = line.integer(last, low)
        if not 1 <= low <= high <= 6:
            raise card.refusal(f"on the degrees of freedom {low} to {high}", line)
        card.check_commas(line, 3, 1)
        displacement = line.real(value, 0.0)
        amplitude = self._amplitudes.of(card) if displacement else None
        return replace(support, dofs=list(range(low - 1, high)), value=displacement, amplitude=amplitude)

    def _family(self, card: Card) -> str:
        """The kind of card, within which OP=NEW acts. CalculiX keeps *DLOAD and *DSLOAD in one list."""
        return card.keyword if self._abaqus else card.keyword.replace("DSLOAD", "DLOAD")

    def _renews(self, card: Card) -> bool:
        """Record a card, and tell whether its OP=NEW removes the earlier conditions of its kind.

        CalculiX heeds OP=NEW only on a step's first card of a kind, and Abaqus wants it on all or none.
        """
        if card.choice("OP", "MOD") not in ("MOD", "NEW"):
            raise card.error("takes OP=MOD or OP=NEW")
        first = self._family(card) not in self._opened
        self._opened.add(self._family(card))
        if card.choice("OP") != "NEW":
            return False
        if not first and not self._abaqus and self.steps and self._family(card) not in self._renewed:
            card.warn_once("is not the first of its kind in the step, so CalculiX ignores its OP=NEW, and so do we")
            return False
        if first or self._abaqus:
            self._renewed.add(self._family(card))
        return first or self._abaqus

    def _read_loads(self, card: Card, scope: Scope, step: _OpenStep) -> None:
        """Read a *CLOAD, *DLOAD or *DSLOAD card into the open step or load case."""
        # A linear analysis ignores the last two options.
        card.allow("OP", "AMPLITUDE", "TIMEDELAY", "FOLLOWER", "CONSTANTRESULTANT")
        family = self._family(card)
        if self._renews(card):
            carried = self._carried.loads
            titles = {load.card.title for load in carried.values() if self._family(load.card) == family}
            others = {title for title in titles if key(title)[1:] != card.keyword}
            if others:
                card.warn_once(
                    f"with OP=NEW also removes the earlier {min(others)}, as in CalculiX. Abaqus keeps those."
                )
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
    """The cards, wrapped in one static step if they have loads and no *STEP.

    Decks that are written for optimizers, as TopOpt.jl's, may be like that.
    """
    keywords = [card.keyword for _, card in cards]
    if {"STEP", "FREQUENCY"} & set(keywords) or "ENDSTEP" in keywords[:-1] or "LOAD" not in "".join(keywords):
        return cards
    note("the deck has no *STEP, so its loads are taken as one static step")
    scope, last = cards[-1]
    if last.keyword == "ENDSTEP":
        cards = cards[:-1]
    step = Card("*STEP", {}, last.line)
    static = Card("*STATIC", {}, last.line)
    end = Card("*END STEP", {}, last.line)
    return [(scope, step), (scope, static), *cards, (scope, end)]
