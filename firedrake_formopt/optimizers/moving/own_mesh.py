"""Shape optimization of a model that cannot be set up on another mesh, and so moves its own.

This applies to a model that does not implement `on_fitted_mesh`. A `Shape` is a mesh as plain arrays, which every rank
has whole, with the label FREE on the facets that may move. Its `origin` has the reference coordinates of all vertices,
as the user gave them. A `MeshAnalysis` solves and differentiates the model as the vertices move.
"""

from collections.abc import Mapping
from dataclasses import replace

import firedrake as fd

from ...formulation.formulation import mesh_of
from ...formulation.model import Model
from ...geometry.arrays import search_tree
from ...geometry.boundaries import facet_nodes, tag_facets
from ...geometry.numbering import original_numbers
from ...geometry.simplices import find
from ...meshes.fitting.labelled import FREE
from ...meshes.fitting.shapes import Shape
from ...parallel.collective import anywhere
from .analysis import MeshAnalysis


def is_origin_of(mesh: fd.MeshGeometry, shape: Shape) -> bool:
    """Whether the shape was made by moving this mesh. Collective."""
    x = mesh.coordinates.dat.data_ro
    if shape.origin is None or shape.origin.shape != (mesh.comm.allreduce(len(x)), x.shape[1]):
        return False
    distances = search_tree(shape.origin).query(x)[0]
    return not anywhere(mesh.comm, distances.any())  # `origin` is a copy, so it must match exactly


def analysis_on_own_mesh(
    model: Model,
    shape: Shape,
    ensemble: fd.Ensemble | None = None,
    solver_parameters: Mapping[str, object] | None = None,
    degree: int | None = None,
) -> MeshAnalysis:
    """Tag the shape's free facets on the model's own mesh, and return the analysis that moves that mesh. Collective.

    The mesh must be at the shape's `origin`, and whoever moves it must put it back there.
    """
    assert shape.origin is not None
    mesh = mesh_of(model)
    # Translate this rank's exterior facets to the shape's vertex numbers, and tag those that the shape lists as free.
    _, vertices = original_numbers(mesh, shape.origin, shape.mesh.cells)
    facets = vertices[facet_nodes(mesh)[: mesh.exterior_facets.set.size]]
    free_facets = shape.labelled.of(FREE, shape.mesh.dim - 1)
    is_free = find(facets, free_facets) >= 0  # `find` gives −1 for a facet that is not listed
    free_tag = tag_facets(mesh, is_free)
    at_origin = replace(shape.moved(shape.origin), interface_tags=(free_tag,))
    return MeshAnalysis(model, at_origin, ensemble, solver_parameters, degree)
