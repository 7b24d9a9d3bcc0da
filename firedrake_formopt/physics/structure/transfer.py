"""Places and nodal forces of one mesh, carried over to another of the same part."""

from typing import Any

import numpy as np
from scipy.sparse import coo_array, diags_array, vstack
from scipy.sparse.linalg import lsqr, splu

from ...geometry.arrays import MeshArrays
from ...geometry.cut import facing_outwards
from ...geometry.motions import resultant, rigid_motions
from ...geometry.quadratic import Numbering, basis, quadrature
from ...geometry.simplices import components, distinct, faces, find, locate, measures, normals, unit

Extent = list[np.ndarray]  # a place's vertices, edges, ... and cells, each as rows of vertices


def extent_of(mesh: MeshArrays, numbering: Numbering, facets: np.ndarray, chosen: np.ndarray) -> Extent:
    """The boundary `facets`, and for the other `chosen` nodes the largest simplices that are chosen whole."""
    left = chosen.copy()
    found = []
    left[numbering.on(facets)] = False
    near = mesh.cells[left[numbering.on(mesh.cells)].any(axis=1)]
    for corners in range(mesh.dim + 1, 0, -1):
        nodes = numbering.on(rows := distinct(faces(near, corners)))
        whole = chosen[nodes].all(axis=1) & left[nodes].any(axis=1)
        left[nodes[whole]] = False
        found.append(np.concatenate([rows[whole], facets]) if corners == mesh.dim else rows[whole])
    return found[::-1]


class Spread:
    """The density on an extent that gives certain nodal forces: a pressure where one does, and else a traction."""

    def __init__(self, mesh: MeshArrays, numbering: Numbering, extent: Extent, forces: np.ndarray) -> None:
        self._numbering = numbering
        self._forces = forces
        size = len(forces)
        dim = mesh.dim
        skin = mesh.skin()
        x = mesh.points
        self._extent = [facing_outwards(rows, skin) if k == dim - 1 else rows for k, rows in enumerate(extent)]
        # Where simplices of two dimensions meet, they share a node's force in a way that does not depend on units.
        self._units = [1 / measures(x, rows).mean() if len(rows) else 1.0 for rows in extent]
        self._pressure = np.zeros(size)
        self._traction = np.zeros_like(forces)
        mass: Any = sum(
            self._mass(rows, np.full(len(rows), own)) for rows, own in zip(extent, self._units, strict=True)
        )
        used = np.flatnonzero(mass.diagonal())
        rest = forces.copy()
        if len(outer := self._extent[-2]) and (find(outer, skin) >= 0).all():
            pushes = vstack([self._mass(outer, n) for n in self._units[-2] * unit(normals(x, outer)).T]).tocsr()
            scale = diags_array(1 / np.sqrt(pushes.multiply(pushes).sum(axis=0)).clip(1e-150))
            pressure = scale @ lsqr(pushes @ scale, forces.T.ravel(), atol=1e-12, btol=1e-12)[0]
            patch = components(np.column_stack(mass.nonzero()), size)
            errors = (pushes @ pressure).reshape(dim, size).T - forces
            error, whole = (np.bincount(patch, (each**2).sum(axis=1))[patch] for each in (errors, forces))
            fits = error < 1e-8 * whole
            self._pressure[fits] = pressure[fits]
            rest[fits] = 0
        self._traction[used] = splu(mass.tocsr()[used][:, used].tocsc()).solve(rest[used])

    def _mass(self, rows: np.ndarray, factors: np.ndarray) -> coo_array:
        places, weights = quadrature(rows.shape[1])
        nodes = self._numbering.on(rows)
        values = basis(places, self._numbering.degree)
        local = (factors * measures(self._numbering.points, rows))[:, None, None] * ((values.T * weights) @ values)
        i, j = np.broadcast_arrays(nodes[:, :, None], nodes[:, None])
        return coo_array((local.ravel(), (i.ravel(), j.ravel())), shape=(len(self._forces),) * 2)

    def onto(self, mesh: MeshArrays, numbering: Numbering, extent: Extent) -> np.ndarray:
        """The forces at another mesh's nodes, with the same resultant and moment."""
        forces = np.zeros_like(numbering.points)
        old = self._numbering
        for k, rows in enumerate(extent):
            if not len(rows):
                continue
            rows = facing_outwards(rows, mesh.skin()) if k == mesh.dim - 1 else rows
            places, weights = quadrature(k + 1)
            # Edges inside a solid have become their vertices.
            source = self._extent[k] if k else np.concatenate([each.reshape(-1, 1) for each in self._extent])
            found, where = locate(old.points, source, (places @ mesh.points[rows]).reshape(-1, mesh.dim))
            nodes = old.on(source)[found]
            shares = basis(where, old.degree)
            density = np.einsum("nk,nki->ni", shares, self._traction[nodes]).reshape(len(rows), len(places), -1)
            if k == mesh.dim - 1:
                pressure = (shares * self._pressure[nodes]).sum(axis=1).reshape(len(rows), -1, 1)
                density += pressure * unit(normals(mesh.points, rows))[:, None]
            sizes = self._units[k] * measures(mesh.points, rows)
            hats = basis(places, numbering.degree)
            amounts = np.einsum("r,q,qk,rqi->rki", sizes, weights, hats, density, optimize=True)
            np.add.at(forces, numbering.on(rows), amounts)
        forces[np.abs(forces) < 1e-11 * np.abs(forces).max()] = 0
        return self._balanced(forces, numbering.points)

    def _balanced(self, forces: np.ndarray, points: np.ndarray) -> np.ndarray:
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
