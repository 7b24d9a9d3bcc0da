"""The Dirac delta function of the interface {φ = 0}, as a polynomial in each cell that the linear level set φ cuts.

δ_k is the L² projection of δ(φ) onto the polynomials of degree k. So for each such polynomial g and each cell K,

    ∫_K g δ_k |∇φ| dx = ∫_{K ∩ {φ = 0}} g ds,

so a cell integral with the weight δ_k |∇φ| equals the integral over the interface. δ_k depends on the cell's vertex
values alone.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache

import FIAT
import firedrake as fd
import numpy as np
import ufl

from ..algebra import forms
from .fractions import interface


class Delta(fd.Function):
    """The discontinuous field δ_k. Its product with a polynomial of degree k needs a quadrature rule of degree 2k."""


@dataclass(frozen=True)
class DeltaRule:
    """Computes δ_k with k = `degree`. `LevelSet.per_cell` uses it to keep a `Delta` field up to date."""

    degree: int

    def field_on(self, mesh: fd.MeshGeometry) -> Delta:
        """A new, zero field on `mesh` that can hold δ_k."""
        return Delta(fd.FunctionSpace(mesh, "DG", self.degree, variant="equispaced"), name="delta")

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """A row of δ_k's nodal values for each row of `values`, which has φ at a cell's vertices.

        The moments of δ(φ) against the monomials are integrated over the interface, and then mapped to nodal values.
        """
        dim = values.shape[1] - 1
        tables = _tables(dim, self.degree)
        corners = np.broadcast_to(np.eye(dim + 1, dim, -1), (len(values), dim + 1, dim))
        pieces, cells = interface(values, corners)  # in the reference cell
        gradients = (values[:, 1:] - values[:, :1])[cells]
        # A piece S is a segment or triangle of the interface. For each monomial m, it contributes
        #     moment += |S| / (|K| |∇φ|) · (the mean of m over S).
        # ∇φ is normal to S, so det(edges of S, ∇φ) = ±(dim − 1)! |S| |∇φ|, and |K| = 1/dim!. This gives the weight
        # without roots or absolute values, as the complex step of the method `derivatives` needs it.
        determinants = _determinants(pieces[:, 1:] - pieces[:, :1], gradients)
        weights = dim * np.sign(determinants.real) * determinants / (gradients**2).sum(axis=1)
        means = np.zeros((len(pieces), len(tables.exponents)), dtype=values.dtype)
        for point, weight in zip(tables.quadrature_points, tables.weights, strict=True):
            means += weight * _monomials(point @ pieces, tables.exponents)
        moments = np.zeros((len(values), len(tables.exponents)), dtype=values.dtype)
        np.add.at(moments, cells, weights[:, None] * means)
        return moments @ tables.to_nodes

    def derivatives(self, values: np.ndarray) -> np.ndarray:
        """The derivatives of δ_k's nodal values in cut cells with respect to φ, by the complex-step method.

        The result has the shape (cells, nodes, vertices).
        """
        step = 1e-30 * np.ptp(values, axis=1, keepdims=True)
        return np.stack([self(values + 1j * step * unit).imag / step for unit in np.eye(values.shape[1])], axis=2)


def _determinants(edges: np.ndarray, last_rows: np.ndarray) -> np.ndarray:
    """The determinant of each square matrix that has the rows `edges`, followed by one of `last_rows`."""
    if last_rows.shape[1] == 2:
        return edges[:, 0, 0] * last_rows[:, 1] - edges[:, 0, 1] * last_rows[:, 0]
    return (np.cross(edges[:, 0], edges[:, 1]) * last_rows).sum(axis=1)


def _monomials(points: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """The monomials with these `exponents` at the points, with the shape (points, monomials).

    They are taken about the reference cell's centre, which keeps them well conditioned.
    """
    centred = points - 1 / (points.shape[1] + 1)
    powers = [np.ones_like(centred)]
    for _ in range(exponents.max()):
        powers.append(powers[-1] * centred)
    by_axis = np.array(powers).transpose(2, 1, 0)
    factors = [axis_powers[:, column] for axis_powers, column in zip(by_axis, exponents.T, strict=True)]
    return np.prod(factors, axis=0)


@dataclass(frozen=True)
class _Tables:
    """The data of the reference cell that `DeltaRule` needs for one dimension and degree."""

    exponents: np.ndarray  # a row for each monomial
    quadrature_points: np.ndarray  # the barycentric coordinates of the quadrature points on a piece of the interface
    weights: np.ndarray  # they add up to 1
    to_nodes: np.ndarray  # from the means of δ(φ) times the monomials to δ_k's nodal values


@cache
def _tables(dim: int, degree: int) -> _Tables:
    """Compute the reference data. `to_nodes` inverts the matrix of the cell means of basis function · monomial."""
    exponents = np.array([row for row in itertools.product(range(degree + 1), repeat=dim) if sum(row) <= degree])
    on_piece = FIAT.create_quadrature(FIAT.ufc_simplex(dim - 1), degree)
    quadrature_points = np.column_stack([1 - on_piece.get_points().sum(axis=1), on_piece.get_points()])
    cell = FIAT.ufc_simplex(dim)
    in_cell = FIAT.create_quadrature(cell, 2 * degree)
    element = FIAT.DiscontinuousLagrange(cell, degree, variant="equispaced")
    basis = element.tabulate(0, in_cell.get_points())[(0,) * dim]
    means = math.factorial(dim) * (basis * in_cell.get_weights()) @ _monomials(in_cell.get_points(), exponents)
    return _Tables(
        exponents, quadrature_points, on_piece.get_weights() / on_piece.get_weights().sum(), np.linalg.inv(means)
    )


def split_at_the_cut(form: ufl.Form) -> tuple[ufl.Form, ufl.Form]:
    """Split a form into its terms without δ_k and those with it, which get the quadrature degree 2k."""
    on_cut = []
    for delta in form.coefficients():
        if isinstance(delta, Delta):
            cells = ufl.Form(form.integrals_by_type("cell"))
            others = [integral for integral in form.integrals() if integral.integral_type() != "cell"]
            without, within = forms.split_linear(cells, delta)
            form = ufl.Form([*without.integrals(), *others])
            rule = {"quadrature_degree": 2 * delta.ufl_element().degree()}
            on_cut += [integral.reconstruct(metadata=rule) for integral in within.integrals()]
    return form, ufl.Form(on_cut)
