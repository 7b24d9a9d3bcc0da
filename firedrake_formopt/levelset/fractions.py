"""Exact geometry of simplices that a linear function cuts. Each row of `values` holds one cell's vertex values."""

import math
from collections.abc import Callable

import numpy as np


def _negative(values: np.ndarray) -> np.ndarray:
    return np.add.reduce([(column.real < 0).view(np.int8) for column in values.T], dtype=np.int8)


def is_cut(values: np.ndarray) -> np.ndarray:
    negative = _negative(values)
    return (negative > 0) & (negative < values.shape[1])


def fractions(values: np.ndarray) -> np.ndarray:
    """The share of each cell's volume in which φ < 0."""
    result = (values[:, 0] < 0).astype(float)
    cut = is_cut(values)
    result[cut] = _cut_fractions(np.sort(values[cut], axis=1))
    return result


def densities(values: np.ndarray) -> np.ndarray:
    """The cell's mean of δ(φ): minus the derivative of its fraction as a constant is added to φ.

    By the coarea formula, the interface in a cell K measures |K| |∇φ| times this.
    """
    result = np.zeros(len(values))
    cut = is_cut(values)
    result[cut] = -_cut_slopes(np.sort(values[cut], axis=1)).sum(axis=1)
    return result


def slopes_of(rule: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    """The derivative of `fractions` or `densities` by each vertex value of cells that are cut."""
    order = np.argsort(values, axis=1)
    ordered = np.take_along_axis(values, order, axis=1)
    result = np.empty_like(values)
    step = 1e-30 * (ordered[:, -1:] - ordered[:, :1])  # a complex step is exact to rounding
    slopes = _cut_slopes(ordered) if rule is fractions else -_cut_slopes(ordered + 1j * step).imag / step
    np.put_along_axis(result, order, slopes, axis=1)
    return result


def _cut_fractions(v: np.ndarray) -> np.ndarray:
    """A lone vertex cuts off a small simplex; two against two cut off a prism, which is three tetrahedra."""
    result = np.empty(len(v))
    negative = _negative(v)
    w = v[lone := negative == 1]
    result[lone] = (w[:, :1] / (w[:, :1] - w[:, 1:])).prod(axis=1)
    w = v[lone := negative == v.shape[1] - 1]
    result[lone] = 1 - (w[:, -1:] / (w[:, -1:] - w[:, :-1])).prod(axis=1)
    if v.shape[1] == 4:
        a, b, c, d = v[negative == 2].T
        ac = a / (a - c)
        ad = a / (a - d)
        bc = b / (b - c)
        bd = b / (b - d)
        result[negative == 2] = ac * ad + ac * bd * (1 - ad) + bc * bd * (1 - ac)
    return result


def _cut_slopes(v: np.ndarray) -> np.ndarray:
    """The derivative of `_cut_fractions`, by way of the shares t = a/(a − b) at which the edges are cut."""
    result = np.empty_like(v)
    negative = _negative(v)
    last = v.shape[1] - 1
    for count in range(1, last + 1):
        w = v[chosen := negative == count].T.copy()
        edges = [(i, j) for i in range(count) for j in range(count, last + 1)]
        edges = [(j, i) for i, j in edges] if count == last else edges  # from the lone vertex
        inverses = [1 / (w[i] - w[j]) for i, j in edges]
        t = [w[i] * inverse for (i, _), inverse in zip(edges, inverses, strict=True)]
        if count in (1, last):
            by_share = [math.prod(t[:k] + t[k + 1 :], start=1 if count == 1 else -1) for k in range(last)]
        else:
            ac, ad, bc, bd = t
            by_share = [ad + bd * (1 - ad - bc), ac * (1 - bd), bd * (1 - ac), ac * (1 - ad) + bc * (1 - ac)]
        slopes = np.zeros_like(w)
        for (i, j), inverse, share, slope in zip(edges, inverses, t, by_share, strict=True):
            slopes[i] += slope * (1 - share) * inverse
            slopes[j] += slope * share * inverse
        result[chosen] = slopes.T
    return result


def interface(values: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The segments or triangles of {φ = 0}, and the cell of each. `corners` holds the cells' vertex positions."""
    cut = np.flatnonzero(is_cut(values))
    order = np.argsort(values[cut], axis=1)
    v = values[cut[:, None], order]
    x = corners[cut[:, None], order]
    edges = {
        3: {1: [[(0, 1), (0, 2)]], 2: [[(0, 2), (1, 2)]]},
        4: {
            1: [[(0, 1), (0, 2), (0, 3)]],
            3: [[(0, 3), (1, 3), (2, 3)]],
            2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
        },
    }[values.shape[1]]
    pieces = []
    cells = []
    for negative, facets in edges.items():
        chosen = _negative(v) == negative
        w = v[chosen]
        y = x[chosen]
        for facet in facets:
            i, j = np.transpose(facet)
            pieces.append(y[:, i] + (w[:, i] / (w[:, i] - w[:, j]))[..., None] * (y[:, j] - y[:, i]))
            cells.append(cut[chosen])
    return np.concatenate(pieces), np.concatenate(cells)
