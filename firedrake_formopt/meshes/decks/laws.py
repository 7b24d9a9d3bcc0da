"""The *MATERIAL of an Abaqus or CalculiX deck, as the constants of linear elasticity, for `analysis.Analysis`.

Stiffnesses and strains are in Voigt's notation, with the components xx, yy, zz, xy, xz, yz and engineering shears.

A card is a keyword line with its options and its lines of data. The families of elements are "solid", "stress" (plane
stress), "strain" (plane strain) and "shell".
"""

from dataclasses import dataclass, field

import numpy as np

from ...algebra import voigt
from .cards import Card, fields, keywords, reals, unquoted

# Keywords of nonlinear or inelastic behaviour. A material that has one is refused if it is used.
OTHER_LAWS = keywords(
    "plastic, cyclic hardening, deformation plasticity, hyperelastic, hyperfoam, creep, viscoelastic, user material, "
    "depvar, damage initiation, damage evolution, rate dependent"
)
_SPELLINGS = {"ISOTROPIC": "ISO", "ORTHOTROPIC": "ORTHO", "ANISOTROPIC": "ANISO"}
# The number of constants of each TYPE.
_ELASTIC_SIZES = {"ISO": 2, "ENGINEERINGCONSTANTS": 9, "ORTHO": 9, "ANISO": 21, "LAMINA": 6}
_EXPANSION_SIZES = {"ISO": 1, "ORTHO": 3, "ANISO": 6}
_PER_LINE = 8  # numbers; a row with more goes on in the next line


@dataclass(frozen=True, eq=False)
class Law:
    """A linear elastic law with its `density`, which is NaN if unknown.

    An anisotropic law has a 6 × 6 `stiffness` in its own axes. Its `poisson` is NaN, and `young` is the modulus along
    its first axis.
    """

    young: float
    poisson: float
    density: float
    stiffness: np.ndarray | None = None


@dataclass
class Material:
    """A *MATERIAL card, and the `cards` of its properties. Of several with one keyword, the last counts."""

    card: Card
    cards: list[Card] = field(default_factory=list)

    @property
    def name(self) -> str:
        return unquoted(self.card.require("NAME"))

    def _last(self, keyword: str) -> Card | None:
        return next((card for card in reversed(self.cards) if card.keyword == keyword), None)

    def law(self, family: str) -> Law:
        """The elastic law in elements of a `family`: "solid", "stress", "strain" or "shell".

        The caller passes "solid" also if an orientation may turn any direction into the plane.
        """
        for card in self.cards:
            if card.keyword in OTHER_LAWS:
                raise card.refusal()
        density = np.nan
        if density_card := self._last("DENSITY"):
            (density,) = _constants(density_card, {"ISO": 1})[1]
            if density < 0:
                raise density_card.error("must not be negative")
        elastic = self._last("ELASTIC")
        if elastic is None:
            raise self.card.error(f"{self.name!r} has no *ELASTIC")
        kind, constants = _constants(elastic, _ELASTIC_SIZES)
        if kind == "ISO" or (kind == "ENGINEERINGCONSTANTS" and _is_isotropic_in_plane(constants, family)):
            young = constants[0]
            poisson = constants[1] if kind == "ISO" else constants[3]
            if not (young > 0 and -1 < poisson < 0.5):
                raise elastic.error("needs a modulus above 0, and a Poisson ratio between -1 and 0.5")
            return Law(young, poisson, density)
        with np.errstate(all="ignore"):
            stiffness = _stiffness(kind, constants)
        if not voigt.is_stable(stiffness):
            raise elastic.error("is not stable: some strain would store no energy. Are its constants in order?")
        return Law(1 / np.linalg.inv(stiffness)[0, 0], np.nan, density, stiffness)

    def expansion(self, for_abaqus: bool) -> np.ndarray:
        """The thermal strain per degree, in the material's own axes.

        The shear coefficients are tensor components in CalculiX, and engineering shears, twice as large, in Abaqus.
        """
        card = self._last("EXPANSION")
        if card is None:
            return np.zeros(6)
        kind, constants = _constants(card, _EXPANSION_SIZES)
        if kind == "ANISO":
            return constants * (1 if for_abaqus else voigt.ENGINEERING)
        return np.append(np.broadcast_to(constants, 3), np.zeros(3))


def _constants(card: Card, sizes: dict[str, int]) -> tuple[str, np.ndarray]:
    """The card's TYPE and its constants, as many as `sizes` says. Rows for several temperatures must agree."""
    card.allow("TYPE", "MODULI", "ZERO")
    kind = card.choice("TYPE", "ISO")
    kind = _SPELLINGS.get(kind, kind)
    if kind not in sizes:
        raise card.refusal(f"with TYPE={kind}")
    size = sizes[kind]
    # A row has the constants and then a temperature.
    lines_per_row = 1 + size // _PER_LINE
    for line in card.data if kind == "ISO" else ():
        card.check_commas(line, 0, size, may_go_on=True)
    lines = [line for line in card.data if fields(line)]
    if not lines or len(lines) % lines_per_row:
        raise card.error(f"of the type {kind} needs {size} numbers, at most 8 to a line" if lines else "has no data")
    numbers = np.array([reals(line, min(size, _PER_LINE)) for line in lines]).reshape(len(lines) // lines_per_row, -1)
    if (numbers[:, :size] != numbers[0, :size]).any():
        raise card.refusal("that depends on temperature")
    return kind, numbers[0, :size]


def _stiffness(kind: str, constants: np.ndarray) -> np.ndarray:
    """The 6 × 6 stiffness for the constants of an anisotropic *ELASTIC. It is zero if a modulus is not positive.

    The constants of each `kind` are:

    - ENGINEERINGCONSTANTS: E1, E2, E3, ν12, ν13, ν23, G12, G13, G23.
    - LAMINA: E1, E2, ν12, G12, G13, G23, where the last two default to G12.
    - ORTHO: the lower triangle of the 3 × 3 block of normal components, row by row, and then the three shear moduli.
    - ANISO: the lower triangle of the whole matrix, row by row.
    """
    if kind == "LAMINA":  # in plane stress, the third direction does not matter
        E1, E2, nu, *shear = constants
        constants = np.array([E1, E2, E2, nu, 0, 0, shear[0], *(modulus or shear[0] for modulus in shear[1:])])
    if kind in ("LAMINA", "ENGINEERINGCONSTANTS"):
        young, poisson, moduli = np.split(constants, 3)
        return voigt.orthotropic_stiffness(young, poisson, moduli) if min(*young, *moduli) > 0 else np.zeros((6, 6))
    lower = np.zeros((6, 6))
    if kind == "ORTHO":
        lower[np.tril_indices(3)] = constants[:6]
        lower[3:, 3:] = np.diag(constants[6:])
    else:
        lower[np.tril_indices(6)] = constants
    return lower + np.tril(lower, -1).T


def _is_isotropic_in_plane(constants: np.ndarray, family: str) -> bool:
    """Whether engineering constants act on plane elements as isotropic ones, as in the decks that we export."""
    E, E2, E3, nu, nu13, nu23, G = constants[:7]
    if family not in ("stress", "strain") or (family == "strain" and (E3, nu13, nu23) != (E, nu, nu)):
        return False
    return E == E2 > 0 and -1 < nu < 0.5 and abs(2 * G * (1 + nu) / E - 1) < 1e-9
