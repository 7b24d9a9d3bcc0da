"""A problem's rules, as conditions on the variables of a moving boundary."""

import numpy as np
from scipy.sparse import csr_array

from ...geometry.surfaces import Surface
from ...rules.interface import Outline, Violation, displacement_rows
from .boundary import Boundary
from .conditions import Condition
from .envelope import Envelope

# Of equations and of inequalities. Two meshes of one surface never match exactly, so the first are the softer.
STIFFNESS = {False: 3000.0, True: 1e4}
NOTABLE = 0.01  # of the free boundary


def _outline(boundary: Boundary, envelope: Envelope, points: np.ndarray) -> Outline:
    skin = Surface(points, boundary.skin.facets[boundary.of_material])
    is_free = boundary.is_free[boundary.of_material]
    is_kept = boundary.is_fixed | envelope.has_solid_behind(skin)
    return Outline(skin, is_free, is_kept, envelope.cell_size(points), envelope.is_forbidden)


def rule_conditions(boundary: Boundary, envelope: Envelope) -> list[Condition]:
    if not envelope.rules:
        return []
    points = boundary.part.points
    outline = _outline(boundary, envelope, points)
    vertices = boundary.vertices[:, None]
    displacements = displacement_rows(len(points), vertices, np.ones(vertices.shape), boundary.directions).T
    found = []
    for rule in envelope.rules:
        for each in rule.conditions(outline):
            matrix = csr_array(each.matrix @ displacements)
            matrix.eliminate_zeros()
            # A row of a vertex that cannot move is given to the variable that acts on it most.
            is_variable = np.isin(each.owners, boundary.vertices)
            owners = np.where(is_variable, np.searchsorted(boundary.vertices, each.owners), abs(matrix).argmax(axis=1))
            found.append(Condition(matrix, each.offsets, owners, each.one_sided, STIFFNESS[each.one_sided]))
    return found


def rule_warnings(boundary: Boundary, envelope: Envelope) -> list[str]:
    """Sentences on what the rules have had to leave undone in this shape."""
    if not envelope.rules:
        return []
    outline = _outline(boundary, envelope, boundary.part.points)
    cramped = max(rule.violation(outline).cramped for rule in envelope.rules)
    if cramped < NOTABLE:
        return []
    return [
        f"{cramped:.0%} of the free boundary has no draft, since it is in line with a load or a support and the design "
        "space leaves it no room to taper"
    ]


def rule_errors(boundary: Boundary, envelope: Envelope, points: np.ndarray) -> dict[str, float]:
    """The history's columns for the shape with these points. Each has the figure of the worst rule."""
    if not envelope.rules:
        return {}
    outline = _outline(boundary, envelope, points)
    violations: list[Violation] = [rule.violation(outline) for rule in envelope.rules]
    return {
        "rule_error": max(each.volume for each in violations) / boundary.volume,
        "undrafted": max(each.undrafted for each in violations),
    }
