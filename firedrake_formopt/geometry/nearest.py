"""The distance from many points to a curve or a surface.

This is a search in a k-d tree. With SciPy's tree and NumPy's arithmetic it takes five times as long.
"""

import numpy as np

from ..algebra.native import library_beside


def distance_to_nearest(points: np.ndarray, facets: np.ndarray, tried: int, reach: float) -> np.ndarray:
    """From each point to the nearest of the `tried` segments or triangles whose centres are nearest, at most `reach`.

    `facets` has the axes facet, corner and coordinate. Centres beyond `reach` do not count.
    """
    distances = np.full(len(points), float(reach))
    arrays = len(points), np.ascontiguousarray(points), len(facets), np.ascontiguousarray(facets)
    library_beside(__file__, DIM=points.shape[1]).call("lower_to_nearest", *arrays, tried, reach, distances)
    return distances
