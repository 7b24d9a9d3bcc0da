"""Evaluating fields and their derivatives at the cells' centres, as arrays for the topological derivative.

A `Leaf` names one entry of a field or of its derivatives, and a `Term` is the symbol that stands for it in a formula.
A leaf has the `field`, the `order` of the derivative, and the `entry`: the field's component, followed by the direction
of each derivative.
"""

import firedrake as fd
import numpy as np

from ..geometry.arrays import hat_gradients
from ..geometry.periodic import corners
from .densities import Leaf
from .scalars import Term, Values


class Samples:
    """Evaluates the symbols of `leaves` at the centres of this rank's cells.

    Lagrange fields are tabulated, which needs no compiled kernel and is several times as fast as interpolation.
    Whatever else there is goes through one interpolation.
    """

    def __init__(self, mesh: fd.MeshGeometry, leaves: dict[Term, Leaf]) -> None:
        self._constants: dict[Term, Leaf] = {}
        self._tables: dict[tuple[fd.Function, int], _Table] = {}  # by field and sub-space
        interpolated = {}
        for symbol, leaf in leaves.items():
            if isinstance(leaf.field, fd.Constant):
                self._constants[symbol] = leaf
            elif place := _lagrange_part(mesh, leaf):
                index, part, component = place
                if (leaf.field, index) not in self._tables:
                    self._tables[leaf.field, index] = _Table(part)
                row = 1 + leaf.entry[-1] if leaf.order else 0
                self._tables[leaf.field, index].wanted[symbol] = component, row
            else:
                interpolated[symbol] = leaf.expression()
        self._interpolation = None
        if interpolated:
            field = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0, dim=len(interpolated)))
            self._interpolation = field, fd.as_vector(list(interpolated.values()))
            self._tables[field, 0] = _Table(field)
            self._tables[field, 0].wanted.update({symbol: (k, 0) for k, symbol in enumerate(interpolated)})
        self._mesh = mesh
        self._needs_gradients = any(row for table in self._tables.values() for _, row in table.wanted.values())
        self.update()

    def update(self) -> None:
        """Read the fields' present values. Call it on all ranks when they have changed."""
        if self._interpolation:
            field, expression = self._interpolation
            field.interpolate(expression)
        for table in self._tables.values():
            table.update()

    def at(self, cells: np.ndarray) -> Values:
        """Return each symbol's values: an array over `cells`, or one number for a Constant."""
        values: Values = {
            symbol: leaf.field.values().reshape(leaf.field.ufl_shape)[leaf.entry]
            for symbol, leaf in self._constants.items()
        }
        # The gradients of the barycentric coordinates after the first are the rows of the inverse Jacobian.
        inverses = hat_gradients(corners(self._mesh, cells))[1:].swapaxes(0, 1) if self._needs_gradients else None
        for table in self._tables.values():
            values.update(table.at(cells, inverses))
        return values


def _lagrange_part(mesh: fd.MeshGeometry, leaf: Leaf) -> tuple[int, fd.Function, int] | None:
    """Find the Lagrange field that holds a leaf, or return None if the leaf cannot be tabulated.

    The result is that field's number within a mixed one, the field, and the leaf's component in it.
    """
    field = mesh.coordinates if isinstance(leaf.field, fd.SpatialCoordinate) else leaf.field
    if not isinstance(field, fd.Function) or leaf.order > 1 or field.function_space().mesh().unique() is not mesh:
        return None
    component = list(np.ndindex(field.ufl_shape)).index(leaf.entry[: len(field.ufl_shape)])
    for index, part in enumerate(field.subfunctions):
        space = part.function_space()
        if component < space.value_size:
            plain = space.ufl_element().family() in ("Lagrange", "Discontinuous Lagrange")
            return (index, part, component) if plain and space.block_size == space.value_size else None
        component -= space.value_size
    return None


class _Table:
    """Evaluates one Lagrange field and its gradient at the cells' centres, from its tabulated basis functions.

    `wanted` has for each symbol the component, and 0 for the value or 1 + k for ∂/∂x_k.
    """

    def __init__(self, field: fd.Function) -> None:
        self._field = field
        space = field.function_space()
        self.wanted: dict[Term, tuple[int, int]] = {}
        element = getattr(space.finat_element, "base_element", space.finat_element).fiat_equivalent
        dim = space.mesh().geometric_dimension
        basis = element.tabulate(1, np.full((1, dim), 1 / (dim + 1)))
        # A row for the basis functions' values, and one for their derivative along each reference axis.
        self._basis = np.array([basis[tuple(orders)][:, 0] for orders in np.eye(dim + 1, dim, -1, dtype=int)])
        self._nodes = space.cell_node_map().values
        self._components = np.empty((space.block_size, 0))

    def update(self) -> None:
        self._components = self._field.dat.data_ro_with_halos.reshape(-1, len(self._components)).T.copy()

    def at(self, cells: np.ndarray, inverse_jacobians: np.ndarray | None) -> Values:
        """Return the wanted symbols' values in `cells`. `inverse_jacobians` is (direction, reference axis, cell)."""
        nodes = self._nodes.take(cells, axis=0).T.astype(np.intp, order="C")
        components = {k for k, _ in self.wanted.values()}
        local = {k: self._basis @ self._components[k].take(nodes) for k in components}
        values: Values = {}
        for symbol, (k, row) in self.wanted.items():
            if row and inverse_jacobians is not None:
                values[symbol] = np.einsum("kn,kn->n", inverse_jacobians[row - 1], local[k][1:])
            else:
                values[symbol] = local[k][0]
        return values
