"""The directions in which a boundary vertex can slide without changing the shape of the domain."""

import firedrake as fd
import numpy as np


def tangent_projectors(mesh: fd.MeshGeometry, kink: float) -> tuple[np.ndarray, np.ndarray]:
    """This rank's own boundary vertices, and for each the projector onto the directions along the boundary.

    Those are the null space of ∫ n⊗n around the vertex: a plane on a face, a line on an edge, nothing at a corner.
    Facets whose normals differ by less than about `kink` radians count as one face.

    Returns the vertices' indices, and an array of the shape (vertices, dim, dim). Collective.
    """
    n = fd.FacetNormal(mesh)
    tensors = fd.TestFunction(fd.TensorFunctionSpace(mesh, "CG", 1))
    moments = fd.assemble(fd.inner(fd.outer(n, n), tensors) * fd.ds(degree=1)).dat.data_ro
    sizes = np.einsum("nii->n", moments)
    vertices = np.flatnonzero(sizes > 1e-9 * sizes.max(initial=0))
    values, vectors = np.linalg.eigh(moments[vertices] / sizes[vertices, None, None])
    # Two equal facets whose normals differ by the angle θ give the eigenvalue sin²(θ/2) ≈ θ²/4.
    free = vectors * (values < kink**2 / 4)[:, None, :]
    return vertices, free @ free.transpose(0, 2, 1)
