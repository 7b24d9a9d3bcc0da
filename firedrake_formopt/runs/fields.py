"""Firedrake functions of any space as values at points, which mean the same on any number of ranks."""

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
    """The parts of a mixed function, each under a name of its own."""
    parts = field.subfunctions
    if len(parts) == 1:
        return {name: parts[0]}
    return {f"{name}_{k}": part for k, part in enumerate(parts)}


def has_values_in_cells(part: fd.Function) -> bool:
    return part.ufl_element().family() != "HDiv Trace"


def space_of(mesh: fd.MeshGeometry, shape: tuple[int, ...], family: str, degree: int) -> fd.FunctionSpace:
    if len(shape) == 1:
        return fd.VectorFunctionSpace(mesh, family, degree, dim=shape[0])
    return (
        fd.TensorFunctionSpace(mesh, family, degree, shape=shape) if shape else fd.FunctionSpace(mesh, family, degree)
    )


def in_space(part: fd.Function, space: fd.FunctionSpace) -> fd.Function:
    """The function itself if it has that space's nodes in that space's order, and else its interpolant."""
    own = part.function_space()
    same = own.ufl_element() == space.ufl_element() and not own.boundary_set
    return part if same else fd.Function(space).interpolate(part)


def _nodal_space(part: fd.Function) -> fd.FunctionSpace:
    """A Lagrange space that contains the function's own, continuous only if that is a Lagrange space.

    On a periodic mesh a node can have several places, which are known for the vertices only.
    """
    element = part.ufl_element()
    mesh = part.function_space().mesh()
    continuous = element.family() == "Lagrange" and (element.degree() == 1 or not is_periodic(mesh))
    return space_of(mesh, part.ufl_shape, "CG" if continuous else "DG", element.embedded_superdegree)


def _positions(space: fd.FunctionSpace) -> fd.Function:
    element = space.ufl_element()
    x = space.mesh().coordinates
    return in_space(x, space_of(space.mesh(), x.ufl_shape, element.family(), element.degree()))


def _is_constant(part: fd.Function) -> bool:
    return part.ufl_element().family() == "Real"


class Gatherer:
    """Brings a mesh and its functions to rank 0, the latter compressed. Other ranks get empty arrays."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.mesh = oriented(gather_mesh(mesh))
        self._nodes: dict[Hashable, Nodes | None] = {("Lagrange", 1): None}

    def __call__(self, fields: Mapping[str, fd.Function]) -> dict[str, CompressedField]:
        return dict(self._parts(fields))

    def _parts(self, fields: Mapping[str, fd.Function]) -> Iterator[tuple[str, CompressedField]]:
        for whole, field in fields.items():
            for name, part in parts_of(whole, field).items():
                if _is_constant(part):
                    yield name, CompressedField(compressed(part.dat.data_ro.reshape(1, *part.ufl_shape)))
                elif has_values_in_cells(part):
                    space = _nodal_space(part)
                    nodal = in_space(part, space)
                    # A periodic mesh is stored cut open, which repeats some of its vertices.
                    share = gather_values(nodal) if is_periodic(space.mesh()) else nodal.dat.data_ro
                    yield name, CompressedField(compressed_together(share, space.comm), self._nodes_of(space))

    def _nodes_of(self, space: fd.FunctionSpace) -> Nodes | None:
        key = space.ufl_element().family(), space.ufl_element().degree()
        if key not in self._nodes:
            scalar = fd.FunctionSpace(space.mesh(), *key)
            cells = scalar.dof_dset.lgmap.indices[scalar.cell_node_map().values]
            cells = np.concatenate(space.comm.gather(cells) or [cells[:0]])
            self._nodes[key] = Nodes(gather_values(_positions(space)), cells)
        return self._nodes[key]


class Filler:
    """Gives functions their stored values.

    Cells are found by their centres, and then nodes within their cell, since two nodes may be at one place: on
    both sides of a crack, or in a discontinuous space.
    """

    def __init__(self, mesh: fd.MeshGeometry, stored: MeshArrays) -> None:
        self._mesh = mesh
        self._vertices = Nodes(stored.points, stored.cells)
        self._tolerance = 1e-10 * np.ptp(stored.points, axis=0).max() + 1e-14 * np.abs(stored.points).max()
        self._found: dict[Hashable, np.ndarray | None] = {}
        x = mesh.coordinates
        self.fits = x.ufl_shape == (stored.dim,) and mesh.comm.allreduce(mesh.cell_set.size) == len(stored.cells)
        self._cells = np.empty(0, dtype=int)
        if self.fits:
            centres = _centres(x.dat.data_ro_with_halos, x.cell_node_map().values_with_halo)
            gaps, self._cells = search_tree(_centres(stored.points, stored.cells)).query(centres)
            moved = anywhere(mesh.comm, (gaps > self._tolerance).any())
            self.fits = not moved and self._rows(fd.FunctionSpace(mesh, "CG", 1), self._vertices) is not None

    def __call__(self, fields: Mapping[str, fd.Function], stored: Mapping[str, Field]) -> set[str] | None:
        """The names of the functions that were stored whole; None if one was stored in another space."""
        found = set()
        for whole, field in fields.items():
            parts = parts_of(whole, field)
            if not all(self._fill(part, stored[name]) for name, part in parts.items() if name in stored):
                return None
            if parts.keys() <= stored.keys():
                found.add(whole)
        return found

    def _fill(self, part: fd.Function, field: Field) -> bool:
        if field.values.shape[1:] != part.ufl_shape:
            return False
        if _is_constant(part):
            part.dat.data_wo[...] = field.values[0].ravel()
            return len(field.values) == 1
        space = _nodal_space(part)
        nodes = field.nodes or self._vertices
        if len(field.values) != len(nodes.points) or (rows := self._rows(space, nodes)) is None:
            return False
        plain = in_space(part, space)
        plain.dat.data_wo[...] = field.values[rows].reshape(plain.dat.data_ro.shape)
        if plain is not part and part.ufl_element().family() in ("Lagrange", "Discontinuous Lagrange"):
            part.interpolate(plain)
        elif plain is not part:  # not every element can interpolate, and each can project
            solver = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14}
            part.assign(fd.project(plain, part.function_space().collapse(), solver_parameters=solver))
        return True

    def _rows(self, space: fd.FunctionSpace, nodes: Nodes) -> np.ndarray | None:
        """The stored node for each of this rank's own."""
        key = space.ufl_element().family(), space.ufl_element().degree(), id(nodes)
        if key not in self._found:
            mine = space.cell_node_map().values_with_halo
            cell = np.empty(mine.max(initial=0) + 1, dtype=int)
            cell[mine] = self._cells[:, None]
            if key[:2] == ("Lagrange", 1):  # as that cell sees it, since a periodic vertex has several places
                corners = self._mesh.coordinates
                x = np.empty((len(cell), self._mesh.geometric_dimension))
                x[mine] = corners.dat.data_ro_with_halos[corners.cell_node_map().values_with_halo]
                x = x[: space.node_set.size]
            else:
                x = _positions(space).dat.data_ro
            near = nodes.cells[cell[: len(x)]]
            gaps = np.linalg.norm(nodes.points[near] - x[:, None], axis=2)
            wrong = mine.shape[1] != near.shape[1] or (gaps.min(axis=1) > self._tolerance).any()
            self._found[key] = (
                None if anywhere(self._mesh.comm, wrong) else near[np.arange(len(x)), gaps.argmin(axis=1)]
            )
        return self._found[key]


def _centres(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    return sum(points[column] for column in cells.T) / cells.shape[1]
