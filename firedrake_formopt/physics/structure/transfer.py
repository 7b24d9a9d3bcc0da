"""The transfer of places and nodal forces from one mesh of a part to another.

Nodal forces belong to their mesh. `ConsistentDensity` recovers the force density that has them as its consistent nodal
forces, and integrates it against the shape functions of the other mesh. A last, small correction restores the resultant
force and moment. Everything works on whole meshes as arrays, without communication.

A place is where a support or load acts, and its extent is that set as simplices. A `Numbering` has a mesh's Lagrange
nodes: `points` are their coordinates, and `on(rows)` gives the nodes of the simplices with these rows of vertices.
"""

import numpy as np
from scipy.sparse import coo_array, diags_array, sparray, vstack
from scipy.sparse.linalg import lsqr, splu

from ...geometry.arrays import MeshArrays
from ...geometry.cut import facing_outwards
from ...geometry.motions import resultant, rigid_motions
from ...geometry.quadratic import Numbering, basis, quadrature
from ...geometry.simplices import components, distinct, faces, find, locate, measures, normals, unit

Extent = list[np.ndarray]  # a place's vertices, edges, ... and cells, each as rows of vertices


def extent_of(mesh: MeshArrays, numbering: Numbering, facets: np.ndarray, chosen: np.ndarray) -> Extent:
    """The simplices of a place: its boundary `facets`, and the largest that cover its other `chosen` nodes.

    `chosen` is a mask over the nodes of `numbering`. A simplex is taken only if all its nodes are chosen.
    """
    uncovered = chosen.copy()
    extent = []
    uncovered[numbering.on(facets)] = False
    near = mesh.cells[uncovered[numbering.on(mesh.cells)].any(axis=1)]
    for corners in range(mesh.dim + 1, 0, -1):
        rows = distinct(faces(near, corners))
        nodes = numbering.on(rows)
        is_taken = chosen[nodes].all(axis=1) & uncovered[nodes].any(axis=1)
        uncovered[nodes[is_taken]] = False
        extent.append(np.concatenate([rows[is_taken], facets]) if corners == mesh.dim else rows[is_taken])
    return extent[::-1]


class ConsistentDensity:
    """The force density on an extent that has the consistent nodal `forces`, given as [node, component].

    On each connected patch of boundary facets, a normal traction p n is fitted to the forces f by least squares. If it
    reproduces them, the density is that "pressure" p (positive outwards), which then follows the normals n of the other
    mesh. Elsewhere it is a vector field t, from M t = f with the extent's mass matrix M.
    """

    def __init__(self, mesh: MeshArrays, numbering: Numbering, extent: Extent, forces: np.ndarray) -> None:
        self._numbering = numbering
        self._forces = forces
        size = len(forces)
        dim = mesh.dim
        boundary = mesh.boundary_facets()
        x = mesh.points
        self._extent = [facing_outwards(rows, boundary) if k == dim - 1 else rows for k, rows in enumerate(extent)]
        # The measure of each dimension is divided by its mean simplex's. So where simplices of two dimensions meet,
        # they share a node's force in a way that does not depend on the unit of length.
        self._units = [1 / measures(x, rows).mean() if len(rows) else 1.0 for rows in extent]
        self._pressure = np.zeros(size)
        self._traction = np.zeros_like(forces)
        mass: sparray = sum(
            self._mass(rows, np.full(len(rows), factor)) for rows, factor in zip(extent, self._units, strict=True)
        )
        used = np.flatnonzero(mass.diagonal())
        remaining_forces = forces.copy()
        facets = self._extent[-2]
        if len(facets) and (find(facets, boundary) >= 0).all():
            # This matrix takes a nodal pressure to nodal forces, one component after the other.
            pressure_to_forces = vstack(
                [self._mass(facets, n) for n in self._units[-2] * unit(normals(x, facets)).T]
            ).tocsr()
            # The columns are scaled to the length 1 for the iterative solver.
            scale = diags_array(1 / np.sqrt(pressure_to_forces.multiply(pressure_to_forces).sum(axis=0)).clip(1e-150))
            pressure = scale @ lsqr(pressure_to_forces @ scale, forces.T.ravel(), atol=1e-12, btol=1e-12)[0]
            patch = components(np.column_stack(mass.nonzero()), size)
            errors = (pressure_to_forces @ pressure).reshape(dim, size).T - forces
            squared_error = np.bincount(patch, (errors**2).sum(axis=1))[patch]
            squared_force = np.bincount(patch, (forces**2).sum(axis=1))[patch]
            fits = squared_error < 1e-8 * squared_force
            self._pressure[fits] = pressure[fits]
            remaining_forces[fits] = 0
        self._traction[used] = splu(mass.tocsr()[used][:, used].tocsc()).solve(remaining_forces[used])

    def _mass(self, rows: np.ndarray, factors: np.ndarray) -> coo_array:
        """The scalar mass matrix of the simplices `rows`, each weighted by one of `factors`."""
        quadrature_points, weights = quadrature(rows.shape[1])
        nodes = self._numbering.on(rows)
        values = basis(quadrature_points, self._numbering.degree)
        local = (factors * measures(self._numbering.points, rows))[:, None, None] * ((values.T * weights) @ values)
        i, j = np.broadcast_arrays(nodes[:, :, None], nodes[:, None])
        return coo_array((local.ravel(), (i.ravel(), j.ravel())), shape=(len(self._forces),) * 2)

    def onto(self, mesh: MeshArrays, numbering: Numbering, extent: Extent) -> np.ndarray:
        """The consistent forces at the nodes of another mesh, where the place has this `extent`.

        They have the same resultant force and moment as the given ones.
        """
        forces = np.zeros_like(numbering.points)
        old = self._numbering
        for k, rows in enumerate(extent):
            if not len(rows):
                continue
            rows = facing_outwards(rows, mesh.boundary_facets()) if k == mesh.dim - 1 else rows
            quadrature_points, weights = quadrature(k + 1)
            # The mesher moves the label of an interior edge to its vertices, so a new vertex may stem from any old one.
            source = self._extent[k] if k else np.concatenate([simplices.reshape(-1, 1) for simplices in self._extent])
            old_simplices, barycentric = locate(
                old.points, source, (quadrature_points @ mesh.points[rows]).reshape(-1, mesh.dim)
            )
            nodes = old.on(source)[old_simplices]
            old_basis = basis(barycentric, old.degree)
            density = np.einsum("nk,nki->ni", old_basis, self._traction[nodes]).reshape(
                len(rows), len(quadrature_points), -1
            )
            if k == mesh.dim - 1:
                pressure = (old_basis * self._pressure[nodes]).sum(axis=1).reshape(len(rows), -1, 1)
                density += pressure * unit(normals(mesh.points, rows))[:, None]
            sizes = self._units[k] * measures(mesh.points, rows)
            new_basis = basis(quadrature_points, numbering.degree)
            # ∫ density · shape function, with the indices r: simplex, q: quadrature point, k: node, i: component.
            amounts = np.einsum("r,q,qk,rqi->rki", sizes, weights, new_basis, density, optimize=True)
            np.add.at(forces, numbering.on(rows), amounts)
        forces[np.abs(forces) < 1e-11 * np.abs(forces).max()] = 0
        return self._balanced(forces, numbering.points)

    def _balanced(self, forces: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Correct the nodal forces f_i in place, so that they have the original resultant force and moment.

        The correction at node i is |f_i| r(x_i), with the rigid motion r that supplies the missing resultant.
        """
        loaded = np.flatnonzero(forces.any(axis=1))
        centre = points[loaded].mean(axis=0)
        size = np.ptp(self._numbering.points, axis=0).max()
        arms = (points[loaded] - centre) / size
        weights = np.linalg.norm(forces[loaded], axis=1)
        missing = resultant((self._numbering.points - centre) / size, self._forces) - resultant(arms, forces[loaded])
        if np.abs(missing).max() > 1e-10 * weights.sum():
            motions = rigid_motions(arms)
            amounts = np.linalg.lstsq(np.einsum("n,nia,nib->ab", weights, motions, motions), missing, rcond=1e-10)[0]
            forces[loaded] += weights[:, None] * (motions @ amounts)
        return forces
