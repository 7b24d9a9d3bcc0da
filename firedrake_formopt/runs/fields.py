"""Conversion between Firedrake functions and the nodal arrays of a checkpoint.

Firedrake numbers its DOFs by the partition of the mesh. To be independent of the number of ranks, a function of any
space is stored as its values at the nodes of a Lagrange space that contains its own, along with the nodes' coordinates.
`Gatherer` makes these arrays, and `FieldLoader` reads them back by matching coordinates.
"""

from collections.abc import Hashable, Iterator, Mapping

import firedrake as fd
import numpy as np

from ..geometry.arrays import MeshArrays, search_tree
from ..geometry.cut import oriented
from ..geometry.gather import gather_mesh, gather_values
from ..geometry.periodic import is_periodic
from ..parallel.collective import anywhere
from .compression import compressed, compressed_together
from .stored import CompressedField, Field, Nodes


def parts_of(name: str, field: fd.Function) -> dict[str, fd.Function]:
    """Split a mixed function into its subfunctions, named NAME_0, NAME_1, ... Any other function keeps its name."""
    parts = field.subfunctions
    if len(parts) == 1:
        return {name: parts[0]}
    return {f"{name}_{k}": part for k, part in enumerate(parts)}


def has_values_in_cells(part: fd.Function) -> bool:
    """Whether a function is defined inside the cells, and not only on the facets as a trace element is."""
    return part.ufl_element().family() != "HDiv Trace"


def space_of(mesh: fd.MeshGeometry, shape: tuple[int, ...], family: str, degree: int) -> fd.FunctionSpace:
    """The scalar, vector or tensor function space whose values have the given shape."""
    if not shape:
        return fd.FunctionSpace(mesh, family, degree)
    if len(shape) == 1:
        return fd.VectorFunctionSpace(mesh, family, degree, dim=shape[0])
    return fd.TensorFunctionSpace(mesh, family, degree, shape=shape)


def in_space(part: fd.Function, space: fd.FunctionSpace) -> fd.Function:
    """Interpolate a function into `space`, or return it as it is if it has the same nodes in the same order."""
    present = part.function_space()
    # A space with a `boundary_set` is a RestrictedFunctionSpace, which numbers its nodes differently.
    same = present.ufl_element() == space.ufl_element() and not present.boundary_set
    return part if same else fd.Function(space).interpolate(part)


def _nodal_space(part: fd.Function) -> fd.FunctionSpace:
    """The Lagrange space in which a function is stored. It contains the function's own space.

    A continuous Lagrange function is stored in a continuous space, and any other in a discontinuous one. On a periodic
    mesh only degree 1 stays continuous, since a node can have several positions there, which are known for the vertices
    only.
    """
    element = part.ufl_element()
    mesh = part.function_space().mesh()
    continuous = element.family() == "Lagrange" and (element.degree() == 1 or not is_periodic(mesh))
    return space_of(mesh, part.ufl_shape, "CG" if continuous else "DG", element.embedded_superdegree)


def _positions(space: fd.FunctionSpace) -> fd.Function:
    """The coordinates of a Lagrange space's nodes, as a vector function with those nodes."""
    element = space.ufl_element()
    x = space.mesh().coordinates
    return in_space(x, space_of(space.mesh(), x.ufl_shape, element.family(), element.degree()))


def _is_constant(part: fd.Function) -> bool:
    return part.ufl_element().family() == "Real"


class Gatherer:
    """Gathers a mesh and its functions on rank 0, the latter compressed. Collective; other ranks get empty arrays."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.mesh = oriented(gather_mesh(mesh))
        self._nodes: dict[Hashable, Nodes | None] = {("Lagrange", 1): None}  # by family and degree

    def __call__(self, fields: Mapping[str, fd.Function]) -> dict[str, CompressedField]:
        return dict(self._parts(fields))

    def _parts(self, fields: Mapping[str, fd.Function]) -> Iterator[tuple[str, CompressedField]]:
        """Yield the name and the compressed nodal values of each subfunction. Trace elements are skipped."""
        for field_name, field in fields.items():
            for name, part in parts_of(field_name, field).items():
                if _is_constant(part):
                    yield name, CompressedField(compressed(part.dat.data_ro.reshape(1, *part.ufl_shape)))
                elif has_values_in_cells(part):
                    space = _nodal_space(part)
                    nodal = in_space(part, space)
                    # A periodic mesh is stored cut open, which repeats some of its vertices.
                    local_values = gather_values(nodal) if is_periodic(space.mesh()) else nodal.dat.data_ro
                    yield name, CompressedField(compressed_together(local_values, space.comm), self._nodes_of(space))

    def _nodes_of(self, space: fd.FunctionSpace) -> Nodes | None:
        """Gather the nodes of a Lagrange space, once for each element. None stands for the mesh's vertices."""
        key = space.ufl_element().family(), space.ufl_element().degree()
        if key not in self._nodes:
            scalar = fd.FunctionSpace(space.mesh(), *key)
            cells = scalar.dof_dset.lgmap.indices[scalar.cell_node_map().values]  # each cell's global node numbers
            cells = np.concatenate(space.comm.gather(cells) or [cells[:0]])
            self._nodes[key] = Nodes(gather_values(_positions(space)), cells)
        return self._nodes[key]


class FieldLoader:
    """Assigns stored nodal values to functions on `mesh`, however that is partitioned. All calls are collective.

    `fits` tells whether `mesh` is the `stored` one. Cells are matched by their centroids, and then nodes within their
    cell, since two nodes may have one position: on both sides of a crack, or in a discontinuous space.
    """

    def __init__(self, mesh: fd.MeshGeometry, stored: MeshArrays) -> None:
        self._mesh = mesh
        self._vertices = Nodes(stored.points, stored.cells)
        # Two points coincide within this distance. Its second term allows for rounding far from the origin.
        self._tolerance = 1e-10 * np.ptp(stored.points, axis=0).max() + 1e-14 * np.abs(stored.points).max()
        self._node_matches: dict[Hashable, np.ndarray | None] = {}
        x = mesh.coordinates
        self.fits = x.ufl_shape == (stored.dim,) and mesh.comm.allreduce(mesh.cell_set.size) == len(stored.cells)
        self._cells = np.empty(0, dtype=int)  # the stored index of each local cell, with the halo
        if self.fits:
            centres = _centres(x.dat.data_ro_with_halos, x.cell_node_map().values_with_halo)
            distances, self._cells = search_tree(_centres(stored.points, stored.cells)).query(centres)
            moved = anywhere(mesh.comm, (distances > self._tolerance).any())
            self.fits = not moved and self._stored_nodes(fd.FunctionSpace(mesh, "CG", 1), self._vertices) is not None

    def __call__(self, fields: Mapping[str, fd.Function], stored: Mapping[str, Field]) -> set[str] | None:
        """Fill each of `fields` from the `stored` field of its name, if there is one.

        Returns the names of the functions all of whose parts were stored, or None if one was stored in another space.
        """
        complete = set()
        for field_name, field in fields.items():
            parts = parts_of(field_name, field)
            if not all(self._fill(part, stored[name]) for name, part in parts.items() if name in stored):
                return None
            if parts.keys() <= stored.keys():
                complete.add(field_name)
        return complete

    def _fill(self, part: fd.Function, field: Field) -> bool:
        """Fill one unmixed function, and return whether the stored field fits its space."""
        if field.values.shape[1:] != part.ufl_shape:
            return False
        if _is_constant(part):
            part.dat.data_wo[...] = field.values[0].ravel()
            return len(field.values) == 1
        space = _nodal_space(part)
        nodes = field.nodes or self._vertices
        if len(field.values) != len(nodes.points):
            return False
        rows = self._stored_nodes(space, nodes)
        if rows is None:
            return False
        nodal = in_space(part, space)
        nodal.dat.data_wo[...] = field.values[rows].reshape(nodal.dat.data_ro.shape)
        if nodal is not part and part.ufl_element().family() in ("Lagrange", "Discontinuous Lagrange"):
            part.interpolate(nodal)
        elif nodal is not part:  # not every element can interpolate, but all can project
            solver = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14}
            part.assign(fd.project(nodal, part.function_space().collapse(), solver_parameters=solver))
        return True

    def _stored_nodes(self, space: fd.FunctionSpace, nodes: Nodes) -> np.ndarray | None:
        """The index in `nodes` of each node of `space` that this rank owns, or None if any rank has no match.

        For each node we take one cell that contains it, and choose the nearest of that cell's stored nodes.
        """
        key = space.ufl_element().family(), space.ufl_element().degree(), id(nodes)
        if key not in self._node_matches:
            cell_nodes = space.cell_node_map().values_with_halo
            stored_cell = np.empty(cell_nodes.max(initial=0) + 1, dtype=int)  # one that contains each local node
            stored_cell[cell_nodes] = self._cells[:, None]
            if key[:2] == ("Lagrange", 1):  # take the position in that cell, since a periodic vertex has several
                corners = self._mesh.coordinates
                x = np.empty((len(stored_cell), self._mesh.geometric_dimension))
                x[cell_nodes] = corners.dat.data_ro_with_halos[corners.cell_node_map().values_with_halo]
                x = x[: space.node_set.size]
            else:
                x = _positions(space).dat.data_ro
            candidates = nodes.cells[stored_cell[: len(x)]]  # shape (owned nodes, nodes of a cell)
            distances = np.linalg.norm(nodes.points[candidates] - x[:, None], axis=2)
            unmatched = cell_nodes.shape[1] != candidates.shape[1] or (distances.min(axis=1) > self._tolerance).any()
            if anywhere(self._mesh.comm, unmatched):
                self._node_matches[key] = None
            else:
                self._node_matches[key] = candidates[np.arange(len(x)), distances.argmin(axis=1)]
        return self._node_matches[key]


def _centres(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    return sum(points[column] for column in cells.T) / cells.shape[1]
