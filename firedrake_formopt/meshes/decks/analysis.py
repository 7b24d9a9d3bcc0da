"""What an Abaqus or CalculiX deck asks for: materials, sections, rigid bodies and steps, or else a refusal."""

import re
from dataclasses import dataclass, field

import numpy as np

from ...errors import InputError, suggestion
from ..contents import note
from .assembly import MESH_KEYWORDS, Assembly, shape_of
from .bodies import read_bodies
from .cards import Card, fields, key, unquoted
from .sets import ELEMENTS
from .steps import STEP_KEYWORDS, Steps


def _keywords(text: str) -> set[str]:
    return set(map(key, text.split(",")))


_OUTPUT = _keywords(
    "node print, node file, node output, el print, el file, element output, output, restart, monitor, print, "
    "contact print, contact file, contact output, energy print, energy file, energy output, section print, "
    "section file, face print, file format, integrated output, integrated output section, modal print, modal file, "
    "modal output, time points"
)
# These act only through keywords or options that are refused, or not on the result of a linear analysis.
_IDLE = _keywords(
    "heading, preprint, assembly, end assembly, amplitude, controls, solver controls, section controls, orientation, "
    "physical constants, surface interaction, surface behavior, friction, gap conductance, unit system"
)
_IDLE_IN_MATERIALS = _keywords("expansion, conductivity, specific heat, damping, latent heat, electrical conductivity")
_OTHER_LAWS = _keywords(
    "plastic, cyclic hardening, deformation plasticity, hyperelastic, hyperfoam, creep, viscoelastic, user material, "
    "depvar, damage initiation, damage evolution, rate dependent"
)
_SECTIONS = {"SOLIDSECTION", "SHELLSECTION", "MEMBRANESECTION"}
_FAMILIES = {
    "solid": r"C3D(4|5|6|8|10|15|20)(R|I|M|S|R?H|IH|MH|HS|T)?",
    "stress": r"CPS[3468][RIM]?",
    "strain": r"CPE[3468][RIM]?H?",
    "shell": r"(S|M3D)[3468](R|R5|RS)?|STRI3|STRI65",
}


@dataclass
class Material:
    card: Card
    cards: list[Card] = field(default_factory=list)

    @property
    def name(self) -> str:
        return unquoted(self.card.need("NAME"))

    def constants(self, family: str) -> tuple[float, float, float]:
        """Young's modulus, Poisson's ratio, and the density or NaN, in elements of one of the `_FAMILIES`."""
        found = {"DENSITY": [np.nan]}
        for card in self.cards:
            if card.keyword in _OTHER_LAWS:
                raise card.refusal()
            if card.keyword == "ELASTIC" and (pair := _isotropic_in_plane(card, family)):
                found["ELASTIC"] = pair
            elif card.keyword in ("ELASTIC", "DENSITY"):
                if card.choice("TYPE", "ISO") not in ("ISO", "ISOTROPIC"):
                    raise card.refusal(f"with TYPE={card.choice('TYPE')}")
                card.allow("TYPE", "MODULI")
                size = 1 + (card.keyword == "ELASTIC")
                for line in card.data:
                    card.check_commas(line, 0, size, may_go_on=True)
                rows = {tuple(line.real(value, 0.0) for value in fields(line, 2)[:size]) for line in card.data}
                if len(rows) != 1:
                    raise card.refusal("that depends on temperature") if rows else card.error("has no data")
                found[card.keyword] = values = list(min(rows))
                if size == 2 and not (values[0] > 0 and -1 < values[1] < 0.5):
                    raise card.error("needs a modulus above 0, and a Poisson ratio between -1 and 0.5")
                if values[0] < 0:
                    raise card.error("must not be negative")
        if "ELASTIC" not in found:
            raise self.card.error(f"{self.name!r} has no *ELASTIC")
        return found["ELASTIC"][0], found["ELASTIC"][1], found["DENSITY"][0]


def _isotropic_in_plane(card: Card, family: str) -> list[float] | None:
    """E and ν of engineering constants that act on plane elements as isotropic ones, as in the decks that we export."""
    if card.choice("TYPE") != "ENGINEERINGCONSTANTS" or len(card.data) != 2 or family not in ("stress", "strain"):
        return None
    E, E2, E3, nu, nu13, nu23, G = (card.data[0].real(value, 0.0) for value in fields(card.data[0], 7)[:7])
    if family == "strain" and (E3, nu13, nu23) != (E, nu, nu):
        return None
    return [E, nu] if E == E2 > 0 and -1 < nu < 0.5 and abs(2 * G * (1 + nu) / E - 1) < 1e-9 else None


@dataclass(frozen=True)
class Section:
    material: str
    young: float
    poisson: float
    density: float
    thickness: float


class Analysis:
    """`section_of` has each element's index in `sections`, and `family` is a key of `_FAMILIES`."""

    def __init__(self, assembly: Assembly) -> None:
        self._assembly = assembly
        self._materials: dict[str, Material] = {}
        self._sort_cards()
        self._require_sound_elements()
        self._sections: dict[Section, int] = {}
        self._constants: dict[tuple[str, str], tuple[float, float, float]] = {}
        self.section_of = np.full(sum(len(elements) for _, elements in assembly.kinds), -1)
        covered = [
            (card, assembly.members(ELEMENTS, card.need("ELSET"), scope, card.line))
            for scope, card in assembly.cards(*_SECTIONS)
        ]
        self.family = self._family(np.concatenate([np.arange(0), *(elements for _, elements in covered)]))
        for card, elements in covered:
            self.section_of[elements] = self._sections.setdefault(self._section(card), len(self._sections))
        self.bodies = read_bodies(assembly)
        self.steps = Steps(assembly).steps
        if not self.steps:
            raise InputError("the deck has no *STEP with *STATIC or *FREQUENCY. fo.load_mesh reads its mesh alone.")
        if not self._sections and len(self._materials) == 1 and self.family != "shell":
            self._one_section(*self._materials.values())
        self.sections = list(self._sections)
        is_bare = np.zeros(len(self.section_of), dtype=bool)
        is_bare[assembly.simplices.parent] = self.section_of[assembly.simplices.parent] < 0
        for card, elements in assembly.kinds:
            if bare := is_bare[elements].sum():
                raise card.error(f"has {bare} element(s) without a *SOLID SECTION or *SHELL SECTION")

    def _require_sound_elements(self) -> None:
        assembly = self._assembly
        if len(pair := assembly.simplices.overlapping()):
            first, second = map(assembly.element_name, pair)
            raise assembly.element_card(pair[1]).error(
                f"has the element {second}, which overlaps the element {first} on the same nodes. A solver adds the "
                "stiffness of both; give one element their joint thickness, or delete the duplicate."
            )
        if (element := assembly.simplices.joined_at_a_middle()) is not None:
            what = f"whose element {assembly.element_name(element)} has a mid-side node that is the corner of another"
            raise assembly.element_card(element).refusal(what)

    def _sort_cards(self) -> None:
        """A law that is not supported matters only if a section uses its material."""
        material = None
        known = MESH_KEYWORDS | STEP_KEYWORDS | _SECTIONS | _OUTPUT | _IDLE | {"RIGIDBODY"}
        has_had_a_step = False
        for _, card in self._assembly.cards():
            has_had_a_step |= card.keyword == "ENDSTEP"
            if has_had_a_step and card.keyword in (*_SECTIONS, "RIGIDBODY"):
                raise card.error("belongs to the model, and must come before the first *STEP")
            if card.keyword == "MATERIAL":
                material = Material(card)
                if self._materials.setdefault(key(card.need("NAME")), material) is not material:
                    card.doubt(f"repeats the name {material.name!r}. As in CalculiX, the first of that name counts.")
            elif card.keyword in {"ELASTIC", "DENSITY"} | _OTHER_LAWS | _IDLE_IN_MATERIALS:
                if material is None:
                    raise card.error("comes before any *MATERIAL")
                material.cards.append(card)
            elif card.keyword == "RESTART" and "READ" in card.options:
                raise card.refusal("with READ")
            elif card.keyword not in known and (card.keyword, card.choice("TYPE")) != (
                "INITIALCONDITIONS",
                "TEMPERATURE",
            ):
                raise card.refusal()

    def _section(self, card: Card) -> Section:
        card.allow("ELSET", "MATERIAL", "ORIENTATION", "CONTROLS", "OFFSET", "SECTIONINTEGRATION", "STACKDIRECTION")
        if card.choice("OFFSET", "0").strip("+-0.E"):
            raise card.refusal("with OFFSET")
        if (material := self._materials.get(name := key(card.need("MATERIAL")))) is None:
            raise card.error(f"names the material {name!r}, which is missing.{suggestion(name, self._materials)}")
        thickness = 1.0
        if self._assembly.simplices.dim == 2 and card.data:
            thickness = card.data[0].real(fields(card.data[0], 1)[0], 1.0)
            card.check_commas(card.data[0], 0, 1, may_go_on=card.keyword == "SHELLSECTION")
        if thickness <= 0 or (card.keyword == "SHELLSECTION" and not card.data):
            raise card.error("needs a thickness above 0")
        # An orientation could turn a material's odd direction into the plane.
        family = "solid" if "ORIENTATION" in card.options else self.family
        if (name, family) not in self._constants:
            self._constants[name, family] = material.constants(family)
        return Section(material.name, *self._constants[name, family], thickness)

    def _one_section(self, material: Material) -> None:
        self._sections[Section(material.name, *material.constants(self.family), 1.0)] = 0
        self.section_of[:] = 0
        thick = ", and 1 thick" if self._assembly.simplices.dim == 2 else ""
        note(f"the deck has no *SOLID SECTION, so all elements are of {material.name!r}{thick}")

    def _family(self, with_section: np.ndarray) -> str:
        """Meshers also write the boundary's elements, which count for nothing without a section."""
        found: set[str] = set()
        has_section = np.isin(np.arange(len(self.section_of)), with_section)
        for card, elements in self._assembly.kinds:
            shape = shape_of(kind := card.choice("TYPE"))[0]
            lower = shape is not None and shape.dim < self._assembly.simplices.dim
            if not len(elements) or (lower and not has_section[elements].any()):
                continue
            family = next((name for name, pattern in _FAMILIES.items() if re.fullmatch(pattern, kind)), None)
            if family is None or lower or found - {family}:
                raise card.refusal(f"with TYPE={kind}" + " beside elements of another kind" * (family is not None))
            found.add(family)
        return found.pop()
