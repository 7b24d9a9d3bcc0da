"""A problem's symmetry and manufacturing rules, as conditions on the normal displacements d of a moving boundary.

A rule states linear conditions on the displacements of the vertices of an `Outline`. This module rewrites them in d for
`MeshControl`, and measures for the history by how much a shape misses the rules.

An `Outline` is the material's surface, with masks of what may move. d has an entry for each of `boundary.vertices`,
which moves by d times its row of `boundary.directions`. A `Condition` is matrix @ d + offsets ≤ 0 if it is one-sided,
and else = 0, and each row belongs to a vertex, its owner. Draft is the taper that lets a casting leave its mould.
"""

import numpy as np
from scipy.sparse import csr_array

from ...geometry.surfaces import Surface
from ...rules.interface import Outline, Violation, displacement_rows
from .boundary import Boundary
from .conditions import Condition
from .envelope import Envelope

# The penalty weight, by whether a condition is one-sided. Two meshes of one surface never match exactly, so equations
# are the softer.
STIFFNESS = {False: 3000.0, True: 1e4}
NOTABLE = 0.01  # the share of the free boundary without room for draft, from which a run warns


def _outline(boundary: Boundary, envelope: Envelope, points: np.ndarray) -> Outline:
    """Describe the material's boundary to the rules, with its vertices at these points."""
    surface = Surface(points, boundary.surface.facets[boundary.of_material])
    is_free = boundary.is_free[boundary.of_material]
    is_kept = boundary.is_fixed | envelope.has_solid_behind(surface)
    return Outline(surface, is_free, is_kept, envelope.cell_size(points), envelope.is_forbidden)


def rule_conditions(boundary: Boundary, envelope: Envelope) -> list[Condition]:
    """Return the conditions of all rules, linearized about the current shape."""
    if not envelope.rules:
        return []
    points = boundary.part.points
    outline = _outline(boundary, envelope, points)
    vertices = boundary.vertices[:, None]
    # The matrix that takes d to the displacements of all points.
    displacements = displacement_rows(len(points), vertices, np.ones(vertices.shape), boundary.directions).T
    conditions = []
    for rule in envelope.rules:
        for stated in rule.conditions(outline):
            matrix = csr_array(stated.matrix @ displacements)
            matrix.eliminate_zeros()
            # A row of a vertex that cannot move is given to the variable that acts on it most.
            is_variable = np.isin(stated.owners, boundary.vertices)
            owners = np.where(
                is_variable, np.searchsorted(boundary.vertices, stated.owners), abs(matrix).argmax(axis=1)
            )
            conditions.append(Condition(matrix, stated.offsets, owners, stated.one_sided, STIFFNESS[stated.one_sided]))
    return conditions


def rule_warnings(boundary: Boundary, envelope: Envelope) -> list[str]:
    """Return sentences on what the rules have had to leave undone in this shape."""
    if not envelope.rules:
        return []
    outline = _outline(boundary, envelope, boundary.part.points)
    share = max(rule.violation(outline).without_room_for_draft for rule in envelope.rules)
    if share < NOTABLE:
        return []
    return [
        f"{share:.0%} of the free boundary has no draft, since it is in line with a load or a support and the design "
        "space leaves it no room to taper"
    ]


def rule_errors(boundary: Boundary, envelope: Envelope, points: np.ndarray) -> dict[str, float]:
    """Return the history's columns for the shape with these points. Each has the figure of the worst rule.

    "rule_error" is the fraction of the volume that would have to be added or removed, and "undrafted" the fraction of
    the free boundary that has too little draft.
    """
    if not envelope.rules:
        return {}
    outline = _outline(boundary, envelope, points)
    violations: list[Violation] = [rule.violation(outline) for rule in envelope.rules]
    return {
        "rule_error": max(violation.volume for violation in violations) / boundary.volume,
        "undrafted": max(violation.undrafted for violation in violations),
    }
