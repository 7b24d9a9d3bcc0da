"""Where the cells and vertices of a mesh were in the arrays that it was made from."""

import firedrake as fd
import numpy as np

from .arrays import search_tree


def original_numbers(mesh: fd.MeshGeometry, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of this rank's cells and vertices, ghosts included. Cells are matched first: vertices may share a place."""
    x = mesh.coordinates.dat.data_ro_with_halos
    own = mesh.coordinates.cell_node_map().values_with_halo
    found = search_tree(points[cells].mean(axis=1)).query(x[own].mean(axis=1))[1]
    vertices = np.zeros(len(x), dtype=np.int64)
    for corner in own.T:
        nearest = np.linalg.norm(points[cells[found]] - x[corner][:, None], axis=2).argmin(axis=1)
        vertices[corner] = cells[found, nearest]
    return found, vertices
