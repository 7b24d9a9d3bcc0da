"""`read_deck`: an Abaqus or CalculiX deck as a simplex mesh, with its materials, constraints and loads.

The deck's elements are split into triangles or tetrahedra, and its loads and supports are transferred to the Lagrange
nodes of those, of degree 1 or 2. `physics/structure/from_deck.py` builds a model from the result.

- The `Assembly` has the deck's nodes, elements and sets. In its `simplices`, `parent` is the element of each cell.
- The `Analysis` has the materials, sections and steps. Its `family` is the kind of the elements, such as "shell".
- A flat mesh has its own 2D coordinates. Its point x lies at `origin + x @ axes` in space, and `frame` is those axes
  with the normal.
- Strains and stiffnesses are in Voigt's notation, with the components xx, yy, zz, xy, xz, yz.
"""

from collections import Counter
from pathlib import Path

import numpy as np

from ...algebra import voigt
from ...geometry.arrays import MeshArrays
from ...geometry.source import Plane
from ..contents import Group, tagged_mesh
from .analysis import Analysis
from .assembly import Assembly
from .cards import read_cards
from .lagrange import LagrangeNodes
from .loading import Loading
from .model import CellMaterials, Deck

MAX_LISTED = 12  # materials or element sets that a summary names
MATERIAL = "material {}"  # the name of the cell region that has a given material


def read_deck(path: Path, degree: int | None) -> tuple[MeshArrays, Deck]:
    """Read a deck on this rank, and return its mesh and its data on the Lagrange nodes of the given `degree`.

    By default the degree is 2 if any element is quadratic, or is a solid that must be split into tetrahedra, else 1.
    """
    assembly = Assembly(read_cards(path))
    analysis = Analysis(assembly)
    simplices = assembly.simplices
    is_quadratic = any(block.quadratic for block in simplices.blocks)
    has_split_solids = simplices.dim == 3 and any(block.shape.corners > 4 for block in simplices.blocks)
    default_degree = 2 if is_quadratic or has_split_solids else 1
    nodes = LagrangeNodes(simplices, degree or default_degree)
    contents = assembly.contents()
    deck = Deck(
        contents.points, contents.cells, nodes.edges, nodes.degree, analysis.family, _materials(assembly, analysis)
    )
    deck.is_degree_raised = degree is None and has_split_solids and not is_quadratic
    deck.summary = _summary(assembly, analysis, [region.name for region in contents.regions])
    names = np.array([section.material.name for section in analysis.sections])[analysis.section_of[simplices.parent]]
    contents.regions += [Group(np.flatnonzero(names == name), name=MATERIAL.format(name)) for name in np.unique(names)]
    contents.may_have_cracks = bool(analysis.ties or analysis.equations)

    loading = Loading(assembly, analysis, nodes)
    frequency_steps = [step for step in analysis.steps if step.procedure == "FREQUENCY"]
    deck.cases = {step.name: loading.case(step) for step in analysis.steps if step.procedure != "FREQUENCY"}
    deck.nodal_masses = loading.nodal_masses()
    # Point masses on nodes of no cell, such as a rigid body's reference node. Their motion depends on a step's
    # supports.
    deck.reference_node_masses = loading.reference_node_masses((frequency_steps or analysis.steps)[0])
    for step in frequency_steps:
        constraints = loading.constraints.of(step.at_rest())
        if deck.vibration is None:
            deck.vibration = constraints
        elif {c.identity() for c in constraints} != {c.identity() for c in deck.vibration}:
            step.card.warn_once(
                "has a *FREQUENCY with other supports than the first. Only the supports of the first are used."
            )
    if analysis.family == "shell":
        contents.source.plane = Plane(simplices.origin, simplices.axes)
    return tagged_mesh(contents), deck


def _materials(assembly: Assembly, analysis: Analysis) -> CellMaterials:
    """Each cell's material constants, in the mesh's axes. A cylindrical orientation is taken at the cell's centre."""
    simplices = assembly.simplices
    section_of = analysis.section_of[simplices.parent]
    sections = analysis.sections
    constants = np.array([(s.law.young, s.law.poisson, s.law.density, s.thickness) for s in sections])[section_of]
    is_heated = any(step.temperatures is not None for step in analysis.steps)
    expansion = np.zeros((len(constants), 6)) if is_heated else None
    is_anisotropic = np.isnan(constants[:, 1]).any()  # such a law has no Poisson ratio
    stiffness = np.zeros((len(constants), 6, 6)) if is_anisotropic else None
    if not is_heated and not is_anisotropic:
        return CellMaterials(constants, expansion, stiffness)
    for k, section in enumerate(sections):
        cells = np.flatnonzero(section_of == k)
        centres = simplices.origin + simplices.points[simplices.cells[cells]].mean(axis=1) @ simplices.axes
        # The material's axes as rows, in the mesh's coordinates. Only a cylindrical frame, which has a centre, varies.
        axes = section.frame.axes(centres[:1] if section.frame.centre is None else centres) @ simplices.frame.T
        if expansion is not None:
            unit_strain = section.material.expansion(assembly.for_abaqus)
            is_isotropic = not np.ptp(unit_strain[:3]) and not unit_strain[3:].any()
            expansion[cells] = unit_strain if is_isotropic else voigt.rotated_strain(unit_strain, axes)
        if stiffness is not None and section.law.stiffness is not None:
            rotated = voigt.rotated_stiffness(section.law.stiffness, axes)
            stiffness[cells] = rotated
            # Whether the transverse shears xz and yz are coupled to the other components.
            is_tilted = np.abs(rotated[:, :4, 4:]).sum() > 1e-6 * np.abs(rotated).sum()
            # axes[:, 2, 2] is the cosine between the material's third axis and the plane's normal.
            if simplices.dim == 2 and (is_tilted or (analysis.family == "shell" and (axes[:, 2, 2] ** 2 < 0.99).any())):
                raise section.card.refusal("with a material whose third axis is not normal to the plane")
    return CellMaterials(constants, expansion, stiffness)


def _summary(assembly: Assembly, analysis: Analysis, sets: list[str]) -> str:
    """One line with the counts of the element types, the materials and the element `sets`."""
    counts: Counter[str] = Counter()
    is_used = np.bincount(assembly.simplices.parent, minlength=len(analysis.section_of)) > 0
    for card, elements in assembly.kinds:
        counts[card.choice("TYPE")] += int(is_used[elements].sum())
    kinds = ", ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    text = f"{kinds} of {_first_names(list(dict.fromkeys(section.material.name for section in analysis.sections)))}"
    return f"{text}; element sets {_first_names(sets)}" if sets else text


def _first_names(names: list[str]) -> str:
    """The first few names, quoted and separated by commas."""
    listed = ", ".join(map(repr, names[:MAX_LISTED]))
    return f"{listed}, ..." if len(names) > MAX_LISTED else listed
