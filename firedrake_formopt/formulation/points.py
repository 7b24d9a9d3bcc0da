"""A value at a point as a 0-form, which all that differentiates forms then understands."""

import math

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from ..algebra.forms import Expr
from ..errors import InputError
from ..geometry.periodic import corners
from ..parallel.collective import largest, total

_SINGULAR = (classes.MathFunction, classes.Division, classes.Power, classes.Abs)
_SCALAR = (*_SINGULAR, classes.Sum, classes.Product, classes.MinValue, classes.MaxValue)


def is_outer(node: Expr) -> bool:
    """Whether an operation is better applied to its operands' values: away from the point it may not be finite."""
    plain = isinstance(node, _SCALAR) and not any(o.ufl_shape or o.ufl_free_indices for o in node.ufl_operands)
    return plain and any(isinstance(inner, _SINGULAR) for inner in unique_pre_traversal(node))


def shares_of(mesh: fd.MeshGeometry, point: tuple[float, ...]) -> fd.Function:
    """Equal shares of 1 in the cells that hold the point. One that misses a curved boundary takes the nearest cell."""
    if len(point) != mesh.geometric_dimension:
        raise InputError(f"fo.at: the point {point} does not fit a {mesh.geometric_dimension}D mesh")
    x = corners(mesh)
    rest = np.linalg.solve((x[:, 1:] - x[:, :1]).transpose(0, 2, 1), (point - x[:, 0])[..., None])[..., 0]
    depth = np.minimum(rest.min(axis=1), 1 - rest.sum(axis=1))
    if (deepest := largest(mesh.comm, depth)) < -0.25:
        raise InputError(f"fo.at: the point {point} lies outside the mesh")
    holds = depth > min(deepest, 0) - 1e-9
    shares = fd.Function(fd.FunctionSpace(mesh, "DG", 0), name="point")
    shares.dat.data_wo[shares.cell_node_map().values[:, 0]] = holds / total(mesh.comm, holds)
    return shares


def point_form(expression: ufl.core.expr.Expr, point: tuple[float, ...], shares: fd.Function) -> ufl.Form:
    """∫ shares/|K| · f(w(x₀), Dw(x₀), x₀). In a cell a field is a polynomial, so w(x₀) = Σ Dᵏw(x) (x₀ − x)ᵏ/k!.

    As the mesh moves, x does and x₀ does not, so the shape derivative is that of a point that stays put.
    """
    mesh = shares.function_space().mesh()
    x = fd.SpatialCoordinate(mesh)
    place = fd.Constant(point)
    expression = ufl.algorithms.expand_derivatives(expression)
    values = {x: place}
    for node in unique_pre_traversal(expression):
        if isinstance(node, classes.GeometricFacetQuantity | classes.Restricted):
            raise InputError(f"fo.at cannot take {type(node).__name__}, which has values on facets only")
        field = node
        order = 0
        while isinstance(field, classes.Grad):
            field = field.ufl_operands[0]
            order = order + 1
        if isinstance(field, ufl.Coefficient):
            values[node] = _continued(node, place - x, field.ufl_element().embedded_superdegree - order)
    volume = abs(ufl.JacobianDeterminant(mesh)) / math.factorial(len(point))
    return shares / volume * ufl.replace(expression, values) * fd.dx(domain=mesh, degree=0)


def _continued(field: Expr, step: Expr, degree: int) -> ufl.core.expr.Expr:
    result = field
    derivative = field
    for k in range(1, degree + 1):
        term = derivative = ufl.grad(derivative)
        for _ in range(k):
            term = ufl.dot(term, step)
        result = result + term / math.factorial(k)
    return result
