"""Exact volume fractions and interfaces of simplices that a linear function φ cuts, and their derivatives.

Each row of `values` holds φ at the vertices of one triangle or tetrahedron. The material is {φ < 0}. An edge whose
ends have the values a and b of opposite signs is cut at the fraction t = a/(a − b) of the way from the first.
"""

import math
from collections.abc import Callable

import numpy as np

# The facets of the interface in a cut cell whose vertices are sorted by value: by the number of vertices, and then by
# the number of negative ones. Each corner of a facet lies on the edge between the two vertices that it lists.
_INTERFACE_FACETS = {
    3: {1: [[(0, 1), (0, 2)]], 2: [[(0, 2), (1, 2)]]},
    4: {
        1: [[(0, 1), (0, 2), (0, 3)]],
        3: [[(0, 3), (1, 3), (2, 3)]],
        2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    },
}


def _count_negative(values: np.ndarray) -> np.ndarray:
    """The number of negative values in each row. Complex values count by their real parts."""
    return np.add.reduce([(column.real < 0).view(np.int8) for column in values.T], dtype=np.int8)


def is_cut(values: np.ndarray) -> np.ndarray:
    """Whether each cell has both a negative vertex and one that is not."""
    negative = _count_negative(values)
    return (negative > 0) & (negative < values.shape[1])


def fractions(values: np.ndarray) -> np.ndarray:
    """The fraction of each cell's volume in which φ < 0."""
    result = (values[:, 0] < 0).astype(float)
    cut = is_cut(values)
    result[cut] = _cut_fractions(np.sort(values[cut], axis=1))
    return result


def densities(values: np.ndarray) -> np.ndarray:
    """Each cell's mean of the Dirac function δ(φ): minus the derivative of its fraction as a constant is added to φ.

    By the coarea formula, the interface in a cell K measures |K| |∇φ| times this.
    """
    result = np.zeros(len(values))
    cut = is_cut(values)
    result[cut] = -_cut_fraction_derivatives(np.sort(values[cut], axis=1)).sum(axis=1)
    return result


def derivatives_of(rule: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    """The derivatives of `rule`, which is `fractions` or `densities`, with respect to each vertex value.

    All the cells must be cut. The result has the shape of `values`.
    """
    order = np.argsort(values, axis=1)
    ordered = np.take_along_axis(values, order, axis=1)
    result = np.empty_like(values)
    if rule is fractions:
        derivatives = _cut_fraction_derivatives(ordered)
    else:
        # One step in all vertices gives the Hessian's row sums. It is symmetric, so those are the wanted derivatives.
        step = 1e-30 * (ordered[:, -1:] - ordered[:, :1])  # a complex step is exact to rounding
        derivatives = -_cut_fraction_derivatives(ordered + 1j * step).imag / step
    np.put_along_axis(result, order, derivatives, axis=1)
    return result


def _cut_fractions(v: np.ndarray) -> np.ndarray:
    """The volume fractions of cut cells, whose rows of vertex values `v` are in ascending order.

    A vertex that is alone on its side cuts off a small simplex, whose fraction is the product of t over its edges.
    Two vertices against two cut off a prism, which is three tetrahedra.
    """
    result = np.empty(len(v))
    negative = _count_negative(v)
    lone = negative == 1
    w = v[lone]
    result[lone] = (w[:, :1] / (w[:, :1] - w[:, 1:])).prod(axis=1)
    lone = negative == v.shape[1] - 1
    w = v[lone]
    result[lone] = 1 - (w[:, -1:] / (w[:, -1:] - w[:, :-1])).prod(axis=1)
    if v.shape[1] == 4:
        a, b, c, d = v[negative == 2].T
        ac = a / (a - c)
        ad = a / (a - d)
        bc = b / (b - c)
        bd = b / (b - d)
        result[negative == 2] = ac * ad + ac * bd * (1 - ad) + bc * bd * (1 - ac)
    return result


def _cut_fraction_derivatives(v: np.ndarray) -> np.ndarray:
    """The derivatives of `_cut_fractions` with respect to `v`, by the chain rule through each t."""
    result = np.empty_like(v)
    negative = _count_negative(v)
    last = v.shape[1] - 1
    for count in range(1, last + 1):
        chosen = negative == count
        w = v[chosen].T.copy()
        edges = [(i, j) for i in range(count) for j in range(count, last + 1)]
        if count == last:  # measure from the lone positive vertex
            edges = [(j, i) for i, j in edges]
        inverses = [1 / (w[i] - w[j]) for i, j in edges]
        t = [w[i] * inverse for (i, _), inverse in zip(edges, inverses, strict=True)]
        if count in (1, last):
            sign = 1 if count == 1 else -1
            by_t = [math.prod(t[:k] + t[k + 1 :], start=sign) for k in range(last)]
        else:
            ac, ad, bc, bd = t
            by_t = [ad + bd * (1 - ad - bc), ac * (1 - bd), bd * (1 - ac), ac * (1 - ad) + bc * (1 - ac)]
        derivatives = np.zeros_like(w)
        for (i, j), inverse, t_ij, by_t_ij in zip(edges, inverses, t, by_t, strict=True):
            derivatives[i] += by_t_ij * (1 - t_ij) * inverse
            derivatives[j] += by_t_ij * t_ij * inverse
        result[chosen] = derivatives.T
    return result


def interface(values: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The segments or triangles that make up {φ = 0}, and the index of the cell of each.

    `corners` has the cells' vertex positions, with the shape (cells, dim + 1, dim). The facets have (facets, dim, dim).
    """
    cut = np.flatnonzero(is_cut(values))
    # Each cut cell's corners in the order of their values, as indices into the corners of all cells.
    ordered = np.argsort(values[cut], axis=1) + values.shape[1] * cut[:, None]
    negatives = _count_negative(values)[cut]
    x = corners.reshape(-1, corners.shape[2])
    pieces = []
    cells = []
    for negative, facets in _INTERFACE_FACETS[values.shape[1]].items():
        chosen = np.flatnonzero(negatives == negative)
        for facet in facets:
            i, j = (ordered.take(chosen, axis=0)[:, ends] for ends in np.transpose(facet))
            t = values.take(i) / (values.take(i) - values.take(j))
            start = x.take(i, axis=0)
            pieces.append(start + t[..., None] * (x.take(j, axis=0) - start))
            cells.append(cut[chosen])
    return np.concatenate(pieces), np.concatenate(cells)
