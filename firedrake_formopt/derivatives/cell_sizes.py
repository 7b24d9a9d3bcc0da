"""Rewriting cell sizes, such as `CellDiameter`, so that UFL's shape derivative sees them change with the mesh."""

import itertools

import ufl
from ufl import classes
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering

_SIZES = (
    classes.CellVolume,
    classes.FacetArea,
    classes.CellDiameter,
    classes.MaxCellEdgeLength,
    classes.MinCellEdgeLength,
    classes.Circumradius,
)


def with_differentiable_sizes(form: ufl.Form) -> ufl.Form:
    """Return the form with its volumes, areas and edge lengths expressed through the cell's Jacobian.

    UFL's coordinate derivative takes volumes, areas and a cell's edge vectors for constants, but differentiates the
    Jacobian.
    """
    sizes = [size for kind in _SIZES for size in ufl.algorithms.extract_type(form, kind)]
    if not sizes:
        return form
    mesh = form.ufl_domain()
    jacobian = classes.Jacobian(mesh)
    corners = [ufl.zero(mesh.geometric_dimension), *(jacobian[:, k] for k in range(mesh.topological_dimension))]
    in_ufls_order = list(itertools.combinations(corners, 2))[::-1]
    edges = {classes.CellEdgeVectors(mesh): ufl.as_tensor([end - start for start, end in in_ufls_order])}
    return ufl.replace(
        form, {size: ufl.replace(apply_geometry_lowering(size, (classes.Jacobian,)), edges) for size in sizes}
    )
