"""The nodes of a part's displacement space (Lagrange elements of degree 1 or 2), and NumPy operations on them.

Supports, loads and masses are resolved node by node, and `Nodes` hides the parallel layout from that code. An array
over nodes has this rank's `owned` nodes first and then its ghosts, and agrees between ranks. A set of nodes, `chosen`,
is a boolean mask of that kind. The methods are collective, except `scattered` and `own_vertices`.
"""

import math
from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from FIAT import create_quadrature
from pyadjoint import stop_annotating

from ...geometry.boundaries import facet_nodes
from ...geometry.domain import scales
from ...parallel.collective import anywhere


class Nodes:
    """The nodes of the vector Lagrange `space` of this degree on a simplex mesh.

    There are `size` on this rank, with the ghosts. `x` has their coordinates and `numbers` their global numbers.
    `cells` has the nodes of this rank's own cells, as [cell, node]. `ends` has the two mesh vertices that each node
    lies midway between, which are the same if the node `is_vertex`. `scales` has the mesh's bounding box and typical
    lengths.
    """

    def __init__(self, mesh: fd.MeshGeometry, degree: int) -> None:
        self.mesh = mesh
        self.degree = degree
        self.comm = mesh.comm
        self.scales = scales(mesh)
        self.dim = self.scales.dim
        self.space = fd.VectorFunctionSpace(mesh, "CG", degree)
        self._scalars = fd.FunctionSpace(mesh, "CG", degree)
        self.owned = self._scalars.node_set.size
        self.size = self._scalars.node_set.total_size
        self.numbers = self._scalars.dof_dset.lgmap.indices.astype(np.int64)
        self.cells = self._scalars.cell_node_map().values
        element = self._scalars.finat_element
        at_corners = [node for (node,) in element.entity_dofs()[0].values()]
        self._closures = {  # a cell's nodes on each of its vertices, edges, ..., those at the corners first
            dim: np.array([sorted(by_entity[k], key=lambda node: node not in at_corners) for k in sorted(by_entity)])
            for dim, by_entity in element.entity_closure_dofs().items()
        }
        self.ends = np.zeros((self.size, 2), dtype=int)
        cells = self._scalars.cell_node_map()
        vertices = mesh.coordinates.cell_node_map()
        for dim in range(degree):
            for entity, (node,) in element.entity_dofs()[dim].items():
                corners = element.cell.get_topology()[dim][entity]
                self.ends[cells.values_with_halo[:, node]] = vertices.values_with_halo[:, [corners[0], corners[-1]]]
        self.x = mesh.coordinates.dat.data_ro_with_halos[self.ends].mean(axis=1)
        self.is_vertex = self.ends[:, 0] == self.ends[:, 1]

    def summed(self, nodes: np.ndarray, amounts: np.ndarray | float) -> np.ndarray:
        """The sum at each node of the `amounts` that all ranks list for it.

        `nodes` is an array of local indices, and there is an amount, or a row of them, for each of its entries.
        """
        amounts = np.broadcast_to(amounts, nodes.shape + np.shape(amounts)[nodes.ndim :])
        result = np.zeros((self.size, math.prod(amounts.shape[nodes.ndim :])))
        for column, values in zip(result.T, amounts.reshape(nodes.size, result.shape[1]).T, strict=True):
            sums = fd.Function(self._scalars).dat
            sums.data_wo_with_halos[:] = np.bincount(nodes.ravel(), values, self.size)
            sums.local_to_global_begin(fd.op2.INC)
            sums.local_to_global_end(fd.op2.INC)
            column[: self.owned] = sums.data_ro
            column[:] = self.shared(column)
        return result.reshape(self.size, *amounts.shape[nodes.ndim :])

    def assembled(self, work: ufl.Form) -> np.ndarray:
        """The nodal forces of a linear form, as [node, component]."""
        with stop_annotating():
            owned_forces = fd.assemble(work).dat.data_ro
        return self.summed(np.arange(len(owned_forces)), owned_forces)

    def forces_of(self, work: Callable[[float, ufl.core.expr.Expr], ufl.Form]) -> np.ndarray:
        """The nodal forces of a load's `work(χ, v)` on the fully solid part, χ = 1."""
        return self.assembled(work(1, fd.TestFunction(self.space)))

    def shared(self, values: np.ndarray) -> np.ndarray:
        """A copy of scalar nodal values in which each ghost has its owner's value."""
        buffer = fd.Function(self._scalars).dat
        buffer.data_wo[:] = values[: self.owned]
        return buffer.data_ro_with_halos.copy()

    def marked(self, nodes: np.ndarray) -> np.ndarray:
        """The mask of the nodes that any rank lists, by their local indices."""
        return self.summed(nodes, 1.0) > 0

    def any(self, chosen: np.ndarray) -> bool:
        """Whether a mask is true anywhere, on any rank."""
        return anywhere(self.comm, chosen.any())

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum of nodal values over all ranks, with each node counted once."""
        return self.comm.allreduce(values[: self.owned].sum(axis=0))

    def gathered(self, values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The values at the chosen nodes of all ranks, in the order of their global numbers."""
        return np.concatenate(self.comm.allgather(values[: self.owned][chosen[: self.owned]]))

    def looked_up(self, values: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """The values at the nodes with these global numbers. All ranks give the same numbers."""
        # Each rank owns a contiguous range of the global numbers.
        indices = numbers - (self.comm.exscan(self.owned) or 0)
        is_own = (indices >= 0) & (indices < self.owned)
        result = np.zeros((len(numbers), *values.shape[1:]), dtype=values.dtype)
        result[is_own] = values[indices[is_own]]
        return self.comm.allreduce(result)

    def scattered(self, numbers: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """The sum at each node of the amounts that are listed for its global number. All ranks give the same lists."""
        distinct, which = np.unique(numbers, return_inverse=True)
        sums = np.zeros((len(distinct) + 1, *amounts.shape[1:]))  # the last row stays zero, for the nodes not listed
        np.add.at(sums, which, amounts)
        return sums[np.where(np.isin(self.numbers, distinct), np.searchsorted(distinct, self.numbers), -1)]

    def around(self, chosen: np.ndarray) -> np.ndarray:
        """The mask of all nodes of the cells that have a chosen node."""
        return self.marked(self.cells[chosen[self.cells].any(axis=1)])

    def own_vertices(self, chosen: np.ndarray) -> np.ndarray:
        """Convert a mask over the nodes to one over this rank's own vertices."""
        result = np.zeros(self.mesh.coordinates.node_set.total_size, dtype=bool)
        result[self.ends[chosen & self.is_vertex, 0]] = True
        return result[: self.mesh.coordinates.node_set.size]

    def tagged(self, tag: int) -> np.ndarray:
        """The mask of the nodes on the boundary with this tag."""
        return self.marked(self._scalars.boundary_nodes(tag))

    @cached_property
    def facets(self) -> np.ndarray:
        """The nodes of this rank's own boundary facets, as [facet, node], with the vertices first in each row."""
        table = self._closures[self.dim - 1]
        cells = self._scalars.exterior_facet_node_map().values
        return np.take_along_axis(cells, table[self.mesh.exterior_facets.local_facet_dat.data_ro.ravel()], axis=1)

    @cached_property
    def behind_facets(self) -> np.ndarray:
        """The centre of the cell behind each of `facets`."""
        coordinates = self.mesh.coordinates
        return coordinates.dat.data_ro_with_halos[coordinates.exterior_facet_node_map().values].mean(axis=1)

    @cached_property
    def normals(self) -> np.ndarray:
        """The outward normal of each of `facets`, as long as the facet's area."""
        x = self.mesh.coordinates.dat.data_ro_with_halos
        corners = x[facet_nodes(self.mesh)[: len(self.facets)]]
        first = corners[:, 1] - corners[:, 0]
        normals = np.cross(first, corners[:, 2] - corners[:, 0]) / 2 if self.dim == 3 else first[:, ::-1] * (1, -1)
        return normals * np.sign(((corners[:, 0] - self.behind_facets) * normals).sum(axis=1, keepdims=True))

    def shares(self, chosen: np.ndarray) -> np.ndarray:
        """The consistent nodal weights, with the sum 1, of a uniform load on the chosen nodes.

        The load lies on the simplices of the highest dimension that cover all those nodes: cells, faces or edges. If
        none do, the nodes have equal weights.
        """
        for dim in range(self.dim, 0, -1):
            rows = self.cells[:, self._closures[dim]].reshape(-1, len(self._closures[dim][0]))
            rows = rows[chosen[rows].all(axis=1)]
            if not anywhere(self.comm, len(rows)):
                continue
            # Take each simplex once, of all the cells and ranks that have it.
            keys = self.comm.allgather(np.sort(self.numbers[rows[:, : dim + 1]], axis=1))
            offset = sum(map(len, keys[: self.comm.rank]))
            first = np.unique(np.concatenate(keys), axis=0, return_index=True)[1] - offset
            rows = rows[first[(first >= 0) & (first < len(rows))]]
            edges = self.x[rows[:, 1 : dim + 1]] - self.x[rows[:, :1]]
            # The integrals of the shape functions of the corners and the midpoints are in this ratio.
            corner, middle = (1, 0) if self.degree == 1 else (2 - dim, 4)
            parts = np.where(np.arange(rows.shape[1]) <= dim, corner, middle)
            # The root of the Gram determinant of its edges is proportional to a simplex's length, area or volume.
            weights = self.summed(rows, np.outer(np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))), parts))
            if not self.any(chosen & ~self.marked(rows)):
                return weights / self.total(weights)
        return chosen / self.total(chosen)

    def density_of_nodal_forces(self, forces: np.ndarray) -> ufl.core.expr.Expr:
        """A field g with ∫ g·v dx = Σ f_i·v(x_i) for the nodal `forces` f_i, which stays so when the mesh moves.

        The cells at a node share its force equally. In each cell, g is a polynomial divided by |det J|, where J is the
        Jacobian of the map from the reference cell. The integral is then one over the reference cell, whatever the
        cell's shape. With the mass matrix M of that cell, the polynomial's coefficients are M⁻¹ times the cell's
        forces.
        """
        space = fd.VectorFunctionSpace(self.mesh, "DG", self.degree)
        continuous = self._scalars.finat_element.fiat_equivalent
        discontinuous = space.sub(0).finat_element.fiat_equivalent
        rule = create_quadrature(continuous.get_reference_element(), 2 * self.degree)
        test = next(iter(continuous.tabulate(0, rule.get_points()).values()))
        trial = next(iter(discontinuous.tabulate(0, rule.get_points()).values()))
        dual = np.linalg.inv((test * rule.get_weights()) @ trial.T)
        field = fd.Function(space, name="forces")
        force_per_cell = forces / self.summed(self.cells, 1.0)[:, None]
        field.dat.data_wo[space.cell_node_map().values] = dual @ force_per_cell[self.cells]
        return field / abs(fd.JacobianDeterminant(self.mesh))

    def per_cell(self, values: np.ndarray) -> fd.Function:
        """The piecewise constant Function with a given number or vector in each of this rank's own cells."""
        if values.ndim > 1:
            field = fd.Function(fd.VectorFunctionSpace(self.mesh, "DG", 0, dim=values.shape[1]))
        else:
            field = fd.Function(fd.FunctionSpace(self.mesh, "DG", 0))
        field.dat.data_wo[field.cell_node_map().values[:, 0]] = values
        return field

    def field(self, values: np.ndarray) -> ufl.core.expr.Expr:
        """A coefficient with these values in the own cells: a Constant if all cells agree, and else a Function."""
        firsts = np.concatenate(self.comm.allgather(values[:1]))
        return self.per_cell(values) if self.any(values != firsts[0]) else fd.Constant(firsts[0])

    def product_at_nodes(self, matrices: np.ndarray) -> Callable[[ufl.core.expr.Expr, ufl.core.expr.Expr], ufl.Form]:
        """The form Σ v(x_i)·K_i u(x_i), for a matrix K_i at each node.

        UFL has no point evaluation, so the sum is written as an integral. The cells at a node take equal shares of K_i.
        Each evaluates u(x_i) and v(x_i) by a Taylor series about its quadrature point, which is exact for the cell's
        polynomials. The weight dim!/|det J| is one over the cell's volume, and so has the integral 1.
        """
        dim = self.dim
        shares = matrices.reshape(-1, dim * dim) * math.factorial(dim) / self.summed(self.cells, 1.0)[:, None]
        is_used = shares.any(axis=1)[self.cells]
        # With each cell's used nodes first, there are only as many terms as any one cell has of them.
        in_order = np.take_along_axis(self.cells, np.argsort(~is_used, axis=1, kind="stable"), axis=1)
        most_used = max(self.comm.allgather(is_used.sum(axis=1).max(initial=0)))
        terms = []
        for node_of_cell in in_order.T[:most_used]:
            flat = self.per_cell(shares[node_of_cell])
            matrix = fd.as_matrix([[flat[dim * i + j] for j in range(dim)] for i in range(dim)])
            terms.append((matrix, self.per_cell(self.x[node_of_cell]) - fd.SpatialCoordinate(self.mesh)))

        def at(u: ufl.core.expr.Expr, offset: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
            gradient = fd.grad(u) if self.degree == 1 else fd.grad(u) + fd.dot(fd.grad(fd.grad(u)), offset) / 2
            return u + fd.dot(gradient, offset)

        def product(u: ufl.core.expr.Expr, v: ufl.core.expr.Expr) -> ufl.Form:
            integrand = sum(fd.dot(matrix * at(u, offset), at(v, offset)) for matrix, offset in terms)
            return integrand / abs(fd.JacobianDeterminant(self.mesh)) * fd.dx(domain=self.mesh, degree=0)

        return product
