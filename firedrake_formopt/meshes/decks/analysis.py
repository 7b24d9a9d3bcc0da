"""The analysis that an Abaqus or CalculiX deck defines: its materials, sections, couplings and steps.

`deck.read_deck` builds an `Analysis` from the `Assembly`, which holds the deck's cards and its mesh. Only linear
elasticity is supported. A keyword that would change the answer and is not supported is refused, never ignored.

A card is a keyword line of the deck with its options and its lines of data. Keywords and names are compared in capitals
and without blanks (`key`), and `card.choice` gives an option's value in that form. A scope is the whole deck or one
instance of a part. `assembly.kinds` pairs each *ELEMENT card with the indices of its elements, and `assembly.simplices`
has those split into triangles or tetrahedra, with the `parent` element of each.
"""

import re
from dataclasses import dataclass

import numpy as np

from ...errors import InputError, suggestion
from ..contents import note
from .assembly import DISCRETE_NODES, MESH_KEYWORDS, Assembly, shape_of
from .bodies import read_bodies
from .cards import Card, fields, key, keywords
from .discrete import read_discrete
from .frames import GLOBAL, Frame
from .joints import read_distributing, read_equations, read_ties
from .laws import OTHER_LAWS, Law, Material
from .scopes import Scope
from .sets import ELEMENTS
from .steps import STEP_KEYWORDS, Steps

# Requests for output, which are ignored.
_OUTPUT = keywords(
    "node print, node file, node output, el print, el file, element output, output, restart, monitor, print, "
    "contact print, contact file, contact output, energy print, energy file, energy output, section print, "
    "section file, face print, file format, integrated output, integrated output section, modal print, modal file, "
    "modal output, time points"
)
# These act only through keywords or options that are refused, or not on the result of a linear analysis.
_HARMLESS = keywords(
    "heading, preprint, assembly, end assembly, amplitude, controls, solver controls, section controls, "
    "physical constants, surface interaction, surface behavior, friction, gap conductance, unit system"
)
_HARMLESS_IN_MATERIALS = keywords("conductivity, specific heat, damping, latent heat, electrical conductivity")
_JOINTS = keywords(
    "rigid body, coupling, kinematic, distributing, kinematic coupling, distributing coupling, equation, tie, mass, "
    "spring"
)
_SECTIONS = {"SOLIDSECTION", "SHELLSECTION", "MEMBRANESECTION"}
# The element types of each family: solid, plane stress, plane strain, and flat shell or membrane.
_FAMILIES = {
    "solid": r"C3D(4|5|6|8|10|15|20)(R|I|M|S|R?H|IH|MH|HS|T)?",
    "stress": r"CPS[3468][RIM]?",
    "strain": r"CPE[3468][RIM]?H?",
    "shell": r"(S|M3D)[3468](R|R5|RS)?|STRI3|STRI65",
}


@dataclass(frozen=True)
class Section:
    """A section card: the material of some elements, and their thickness, which is 1 for solids."""

    card: Card
    material: Material
    law: Law
    frame: Frame  # the material's own axes
    thickness: float


class Analysis:
    """Everything in a deck except its mesh, checked and in terms of the deck's own nodes and elements.

    `section_of` has each element's index in `sections`, or -1. `family` is "solid", "stress", "strain" or "shell".

    `bodies` are the rigid bodies and kinematic couplings, `distributing` the distributing couplings, and `steps` the
    supports and loads of each step. `equations`, `ties`, `masses` and `springs` come from the keywords of those names.
    """

    def __init__(self, assembly: Assembly) -> None:
        self._assembly = assembly
        self._materials: dict[str, Material] = {}
        self._sort_cards()
        self._require_sound_elements()
        self.sections: list[Section] = []
        self._laws: dict[tuple[str, str], Law] = {}
        self.section_of = np.full(sum(len(elements) for _, elements in assembly.kinds), -1)
        covered = [
            (scope, card, assembly.members(ELEMENTS, card.require("ELSET"), scope, card.line))
            for scope, card in assembly.cards(*_SECTIONS)
        ]
        self.family = self._family(np.concatenate([np.arange(0), *(elements for _, _, elements in covered)]))
        for scope, card, elements in covered:
            self.section_of[elements] = len(self.sections)
            self.sections.append(self._section(card, scope))
        self.bodies = read_bodies(assembly)
        self.distributing = read_distributing(assembly)
        self.equations = read_equations(assembly)
        self.ties = read_ties(assembly)
        self.masses, self.springs = read_discrete(assembly)
        self.steps = Steps(assembly).steps
        if not self.steps:
            raise InputError(
                "the deck has no *STEP with *STATIC, *FREQUENCY or *BUCKLE. fo.load_mesh reads its mesh alone."
            )
        if not self.sections and len(self._materials) == 1 and self.family != "shell":
            self._one_section(*self._materials.values())
        lacks_section = np.zeros(len(self.section_of), dtype=bool)
        lacks_section[assembly.simplices.parent] = self.section_of[assembly.simplices.parent] < 0
        for card, elements in assembly.kinds:
            count = lacks_section[elements].sum()
            if count:
                raise card.error(f"has {count} element(s) without a *SOLID SECTION or *SHELL SECTION")

    def _require_sound_elements(self) -> None:
        """Refuse elements that overlap, or that are joined to another at a mid-side node."""
        assembly = self._assembly
        pair = assembly.simplices.overlapping()
        if len(pair):
            first, second = map(assembly.element_name, pair)
            raise assembly.element_card(pair[1]).error(
                f"has the element {second}, which overlaps the element {first} on the same nodes. A solver adds the "
                "stiffness of both; give one element their joint thickness, or delete the duplicate."
            )
        if (element := assembly.simplices.joined_at_a_middle()) is not None:
            what = f"whose element {assembly.element_name(element)} has a mid-side node that is the corner of another"
            raise assembly.element_card(element).refusal(what)

    def _sort_cards(self) -> None:
        """Collect each material's cards, and refuse unknown keywords and model data after a step.

        A law that is not supported matters only if a section uses its material, so it is not refused here.
        """
        material = None
        known = MESH_KEYWORDS | STEP_KEYWORDS | _SECTIONS | _OUTPUT | _HARMLESS | _JOINTS
        has_had_a_step = False
        for _, card in self._assembly.cards():
            has_had_a_step |= card.keyword == "ENDSTEP"
            if has_had_a_step and card.keyword in _SECTIONS | _JOINTS | {"TRANSFORM"}:
                raise card.error("belongs to the model, and must come before the first *STEP")
            if card.keyword == "MATERIAL":
                material = Material(card)
                if self._materials.setdefault(key(card.require("NAME")), material) is not material:
                    card.warn_once(
                        f"repeats the name {material.name!r}. As in CalculiX, the first of that name counts."
                    )
            elif card.keyword in {"ELASTIC", "DENSITY", "EXPANSION"} | OTHER_LAWS | _HARMLESS_IN_MATERIALS:
                if material is None:
                    raise card.error("comes before any *MATERIAL")
                material.cards.append(card)
            elif card.keyword == "RESTART" and "READ" in card.options:
                raise card.refusal("with READ")
            elif card.keyword not in known:
                is_initial_temperature = card.keyword == "INITIALCONDITIONS" and card.choice("TYPE") == "TEMPERATURE"
                if not is_initial_temperature:
                    raise card.refusal()

    def _section(self, card: Card, scope: Scope) -> Section:
        """Read a section card. Its orientation matters only if the material is anisotropic."""
        card.allow("ELSET", "MATERIAL", "ORIENTATION", "CONTROLS", "OFFSET", "SECTIONINTEGRATION", "STACKDIRECTION")
        if card.choice("OFFSET", "0").strip("+-0.E"):  # nothing is left of any spelling of zero
            raise card.refusal("with OFFSET")
        name = key(card.require("MATERIAL"))
        material = self._materials.get(name)
        if material is None:
            raise card.error(f"names the material {name!r}, which is missing.{suggestion(name, self._materials)}")
        thickness = 1.0
        if self._assembly.simplices.dim == 2 and card.data:
            thickness = card.data[0].real(fields(card.data[0], 1)[0], 1.0)
            card.check_commas(card.data[0], 0, 1, may_go_on=card.keyword == "SHELLSECTION")
        if thickness <= 0 or (card.keyword == "SHELLSECTION" and not card.data):
            raise card.error("needs a thickness above 0")
        # A material that is isotropic in its first two axes acts as an isotropic one on plane elements, unless an
        # orientation turns its third axis into the plane. The family "solid" rules out that simplification.
        family = "solid" if "ORIENTATION" in card.options else self.family
        if (name, family) not in self._laws:
            self._laws[name, family] = material.law(family)
        law = self._laws[name, family]
        # An orthotropic or anisotropic thermal expansion needs the axes too.
        is_anisotropic = law.stiffness is not None or any(
            material_card.choice("TYPE")[:3] in ("ORT", "ANI") for material_card in material.cards
        )
        frame = self._assembly.orientation(card, scope) if is_anisotropic else GLOBAL
        return Section(card, material, law, frame, thickness)

    def _one_section(self, material: Material) -> None:
        """Give all elements the only material of a deck that has no section."""
        self.sections.append(Section(material.card, material, material.law(self.family), GLOBAL, 1.0))
        self.section_of[self._assembly.simplices.parent] = 0
        thick = ", and 1 thick" if self._assembly.simplices.dim == 2 else ""
        note(f"the deck has no *SOLID SECTION, so all elements are of {material.name!r}{thick}")

    def _family(self, with_section: np.ndarray) -> str:
        """The one family that all cells must share. `with_section` lists the elements that have a section.

        Meshers also write elements on the boundary, which are ignored unless they have a section.
        """
        families: set[str] = set()
        has_section = np.isin(np.arange(len(self.section_of)), with_section)
        for card, elements in self._assembly.kinds:
            kind = card.choice("TYPE")
            shape, _ = shape_of(kind)
            is_lower_dimensional = shape is not None and shape.dim < self._assembly.simplices.dim
            if (
                not len(elements)
                or kind in DISCRETE_NODES
                or (is_lower_dimensional and not has_section[elements].any())
            ):
                continue
            family = next((name for name, pattern in _FAMILIES.items() if re.fullmatch(pattern, kind)), None)
            if family is None:
                raise card.refusal(f"with TYPE={kind}")
            if is_lower_dimensional or families - {family}:
                raise card.refusal(f"with TYPE={kind} beside elements of another kind")
            families.add(family)
        return families.pop()
