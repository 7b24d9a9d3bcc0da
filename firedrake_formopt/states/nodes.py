"""Where the nodes of a space are."""

import finat.ufl
import firedrake as fd
import numpy as np

from ..algebra.multigrid.grids import Places
from ..geometry.domain import scales
from ..geometry.periodic import is_periodic, positions


def node_positions(space: fd.FunctionSpace) -> np.ndarray | None:
    """Where this rank's nodes of a Lagrange space are; None for other spaces."""
    element = space.ufl_element()
    mesh = space.mesh()
    if len(space) > 1 or element.family() != "Lagrange":
        return None
    scalar = element.sub_elements[0] if element.sub_elements else element
    if scalar == positions(mesh).ufl_element().sub_elements[0] and not space.boundary_set:
        return positions(mesh).dat.data_ro
    nodes = fd.FunctionSpace(mesh, finat.ufl.VectorElement(scalar, dim=mesh.geometric_dimension))
    if space.boundary_set:  # a restricted space numbers its held nodes last
        nodes = fd.RestrictedFunctionSpace(nodes, boundary_set=space.boundary_set)
    return fd.Function(nodes).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro


def places_of(space: fd.FunctionSpace) -> Places | None:
    """For multigrid on regular grids, which serves in 3D and knows nothing of periodic sides."""
    mesh = space.mesh()
    if mesh.geometric_dimension != 3 or is_periodic(mesh) or (x := node_positions(space)) is None:
        return None
    size = scales(mesh)
    held = getattr(space.node_set, "constrained_size", 0)
    spacing = (6 * size.volume / size.cells) ** (1 / 3) / space.ufl_element().embedded_superdegree
    return Places(x[: len(x) - held], float(f"{spacing:.12e}"))
