"""The coordinates of the nodes of a Lagrange space, for rigid-body modes, multigrid and functions of x."""

import finat.ufl
import firedrake as fd
import numpy as np

from ..algebra.multigrid.grids import NodePositions
from ..geometry.domain import scales
from ..geometry.periodic import is_periodic, positions


def node_positions(space: fd.FunctionSpace) -> np.ndarray | None:
    """Return the coordinates of this rank's nodes, of shape (nodes, dim), or None if the space is not Lagrange."""
    element = space.ufl_element()
    mesh = space.mesh()
    if len(space) > 1 or element.family() != "Lagrange":
        return None
    scalar = element.sub_elements[0] if element.sub_elements else element
    if scalar == positions(mesh).ufl_element().sub_elements[0] and not space.boundary_set:
        return positions(mesh).dat.data_ro
    nodes = fd.FunctionSpace(mesh, finat.ufl.VectorElement(scalar, dim=mesh.geometric_dimension))
    if space.boundary_set:  # a restricted space numbers its constrained nodes last
        nodes = fd.RestrictedFunctionSpace(nodes, boundary_set=space.boundary_set)
    return fd.Function(nodes).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro


def multigrid_positions(space: fd.FunctionSpace) -> NodePositions | None:
    """Return the positions and the typical spacing of the nodes, for multigrid on regular grids, or else None.

    That multigrid serves Lagrange spaces in 3D, and knows nothing of periodic sides.
    """
    mesh = space.mesh()
    if mesh.geometric_dimension != 3 or is_periodic(mesh):
        return None
    x = node_positions(space)
    if x is None:
        return None
    size = scales(mesh)
    constrained = getattr(space.node_set, "constrained_size", 0)
    # The edge of a cube that holds six tetrahedra of the mean volume, over the element's degree.
    spacing = (6 * size.volume / size.cells) ** (1 / 3) / space.ufl_element().embedded_superdegree
    return NodePositions(x[: len(x) - constrained], float(f"{spacing:.12e}"))
