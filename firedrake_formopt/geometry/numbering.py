"""Matching the cells and vertices of a distributed Firedrake mesh to the arrays that it was made from."""

import firedrake as fd
import numpy as np

from .arrays import search_tree


def original_numbers(mesh: fd.MeshGeometry, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices in `cells` of this rank's cells, and in `points` of its vertices, ghosts included.

    Cells are matched first, by their centres, because distinct vertices may have the same coordinates.
    """
    x = mesh.coordinates.dat.data_ro_with_halos
    local_cells = mesh.coordinates.cell_node_map().values_with_halo
    cell_numbers = search_tree(points[cells].mean(axis=1)).query(x[local_cells].mean(axis=1))[1]
    vertices = np.zeros(len(x), dtype=np.int64)
    for corner in local_cells.T:
        nearest = np.linalg.norm(points[cells[cell_numbers]] - x[corner][:, None], axis=2).argmin(axis=1)
        vertices[corner] = cells[cell_numbers, nearest]
    return cell_numbers, vertices
