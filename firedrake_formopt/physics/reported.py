"""What a model gives to a run's report and summary: its figures, and the symbols of its supports and loads.

A `fitting.Fitter` computes the figures of a solved design. A part, which is the model of a `Structure`, also has some
for each of its load cases.
"""

from dataclasses import dataclass, field
from typing import NotRequired, TypedDict

import numpy as np

from .structure.solution import Solution


@dataclass
class Symbol:
    """A "support", "coupling", "mass" or "load" in a drawing. A load's `text` is the name of its case."""

    kind: str
    text: str
    facets: np.ndarray  # [facet, corner, coordinate]
    points: np.ndarray  # the vertices where it acts that are in none of the facets
    arrow_points: np.ndarray  # the points of application of its arrows
    forces: np.ndarray  # the force that each arrow stands for


class Reaction(TypedDict):
    """The force and moment that a support exerts on the part. The moment is `about` the middle of the support."""

    support: str
    force: list[float]
    moment: list[float]
    about: list[float]


class CaseFigures(TypedDict):
    """The results of one load case, under the names that summary.json has for them."""

    compliance: float
    stress: float
    stress_at: list[float]
    buckling: NotRequired[float]
    reactions: NotRequired[list[Reaction]]


@dataclass
class Figures:
    """The results that are reported for a solved design, with `values` by name.

    A part also has each load case's figures in `cases`, and at the end of a run its `solution`.
    """

    values: dict[str, float]
    cases: dict[str, CaseFigures] = field(default_factory=dict)
    solution: Solution | None = None
    remarks: dict[str, str] = field(default_factory=dict)  # on some of the values, by their names
    warnings: list[str] = field(default_factory=list)
