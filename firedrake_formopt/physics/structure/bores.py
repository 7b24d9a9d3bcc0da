"""A least-squares fit of a circle (2D) or cylinder (3D) to a set of boundary facets.

`Pin` supports and `Bearing` loads act on a round bore, and need its axis and radius. For a given direction of the axis,
the centre and radius follow from a linear, algebraic circle fit. In 3D the direction is found by nonlinear least
squares, starting from the one in which the facets' normals vary least.
"""

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import least_squares

from ...errors import InputError
from ...geometry.source import Cylinder
from .nodes import Nodes
from .places import Place

ROUNDNESS_TOLERANCE = 0.03  # of the radius: the most that a vertex may lie off the bore
# The least ratio of the second largest to the largest eigenvalue of ∫ n⊗n ds over the facets. A flat face has 0, and an
# arc of about 45° has this value.
LEAST_SPREAD = 0.05


def bore_of(nodes: Nodes, place: Place, user: str) -> Cylinder:
    """The cylinder that best fits the vertices of a `place`, a set of boundary facets. Collective.

    Raises InputError if the place is not round. `user` names the support or load in that message, as "a Pin".
    """
    place.require_surface(user, "Name the bore's face.")
    normals = nodes.normals[place.facets]
    # The eigenvalues of ∫ n⊗n ds, in rising order. Each of `normals` is as long as its facet's area.
    spreads, axes = np.linalg.eigh(nodes.comm.allreduce(normals.T / np.linalg.norm(normals, axis=1) @ normals))
    x = nodes.gathered(nodes.x, place.chosen & nodes.is_vertex)
    x = x[np.lexsort(x.T)]
    if spreads[-2] > LEAST_SPREAD * spreads[-1]:
        axis = np.zeros(2)
        if nodes.dim == 3:
            tilts = axes[:, 1:]  # the two directions in which the first guess of the axis is varied
            fit = least_squares(lambda tilt: _radial_errors(_fit_along(axes[:, 0] + tilts @ tilt, x), x), np.zeros(2))
            axis = axes[:, 0] + tilts @ fit.x
        bore = _fit_along(axis, x)
        if np.abs(_radial_errors(bore, x)).max() < ROUNDNESS_TOLERANCE:
            return bore
    raise InputError(f"{user} needs one round bore, or several on one axis with one radius, and {place.name} is none")


def _fit_along(axis: np.ndarray, x: np.ndarray) -> Cylinder:
    """The best cylinder through the points x with this direction of the axis, which is zero in 2D.

    For the projections y of the points across the axis, |y − c|² = r² is linear in c and r² − |c|².
    """
    if axis.any():
        axis = axis / np.linalg.norm(axis) * np.sign(axis[np.abs(axis).argmax()])
    across = null_space(axis[None])
    mean = x.mean(axis=0)
    y = (x - mean) @ across
    *centre, rest = np.linalg.lstsq(np.column_stack([2 * y, np.ones(len(y))]), (y**2).sum(axis=1), rcond=None)[0]
    return Cylinder(mean + across @ centre, axis, float(np.sqrt(rest + np.dot(centre, centre))))


def _radial_errors(bore: Cylinder, x: np.ndarray) -> np.ndarray:
    """The signed distance of each point from the cylinder, over its radius."""
    return np.linalg.norm(bore.arms(x), axis=1) / bore.radius - 1
