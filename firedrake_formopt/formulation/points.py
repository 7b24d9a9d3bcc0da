"""The value of an expression at a point x₀, written as a 0-form, so that it is differentiated like any integral.

`Scalars` uses this for `fo.at`. The form is an integral over the cells that contain x₀, whose integrand is constant in
each of them: every field is replaced by its Taylor expansion from x to x₀.
"""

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
_MAX_OUTSIDE = 0.25  # how far below zero a barycentric coordinate may be in the nearest cell
_BARYCENTRIC_TOLERANCE = 1e-9


def applies_after_evaluation(node: Expr) -> bool:
    """Tell whether a scalar operation should be applied outside the integral, to its operands' point values.

    That is so if it contains a function, a quotient or a power, which may not be finite away from the point.
    """
    plain = isinstance(node, _SCALAR) and not any(o.ufl_shape or o.ufl_free_indices for o in node.ufl_operands)
    return plain and any(isinstance(inner, _SINGULAR) for inner in unique_pre_traversal(node))


def shares_of(mesh: fd.MeshGeometry, point: tuple[float, ...]) -> fd.Function:
    """Return a DG0 Function with equal weights, of sum 1, in the cells that contain the point. Collective.

    A point that just misses a curved boundary takes the nearest cell.
    """
    if len(point) != mesh.geometric_dimension:
        raise InputError(f"fo.at: the point {point} does not fit a {mesh.geometric_dimension}D mesh")
    x = corners(mesh)
    edges = (x[:, 1:] - x[:, :1]).transpose(0, 2, 1)
    barycentric = np.linalg.solve(edges, (point - x[:, 0])[..., None])[..., 0]  # without that of the first corner
    depth = np.minimum(barycentric.min(axis=1), 1 - barycentric.sum(axis=1))  # negative outside the cell
    deepest = largest(mesh.comm, depth)
    if deepest < -_MAX_OUTSIDE:
        raise InputError(f"fo.at: the point {point} lies outside the mesh")
    contains_point = depth > min(deepest, 0) - _BARYCENTRIC_TOLERANCE
    shares = fd.Function(fd.FunctionSpace(mesh, "DG", 0), name="point")
    shares.dat.data_wo[shares.cell_node_map().values[:, 0]] = contains_point / total(mesh.comm, contains_point)
    return shares


def point_form(expression: ufl.core.expr.Expr, point: tuple[float, ...], shares: fd.Function) -> ufl.Form:
    """Return the 0-form whose value is that of `expression`, f(w, Dw, x), at the point x₀.

    With the weights `shares` of the cells K that contain the point, it is

        ∫ shares/|K| · f(w(x₀), Dw(x₀), x₀) dx.

    In a cell a field w is a polynomial, so w(x₀) = Σ Dᵏw(x) (x₀ − x)ᵏ/k!. As the mesh moves, x does and x₀ does not, so
    the shape derivative is that of a point that is fixed in space.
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
            values[node] = _taylor_polynomial(node, place - x, field.ufl_element().embedded_superdegree - order)
    volume = abs(ufl.JacobianDeterminant(mesh)) / math.factorial(len(point))
    return shares / volume * ufl.replace(expression, values) * fd.dx(domain=mesh, degree=0)


def _taylor_polynomial(field: Expr, step: Expr, degree: int) -> ufl.core.expr.Expr:
    """Return the Taylor polynomial of the given degree for field(x + step)."""
    result = field
    derivative = field
    for k in range(1, degree + 1):
        derivative = ufl.grad(derivative)
        term = derivative
        for _ in range(k):
            term = ufl.dot(term, step)
        result = result + term / math.factorial(k)
    return result
