"""The distance from many points to a polygonal curve or a triangulated surface, computed in `nearest.c`.

This is a search in a k-d tree. With SciPy's tree and NumPy's arithmetic it takes five times as long.
"""

import numpy as np

from ..algebra.native import library_beside


def distance_to_nearest(points: np.ndarray, facets: np.ndarray, tried: int, reach: float) -> np.ndarray:
    """The distance from each point to the nearest segment or triangle, capped at `reach`.

    Only the `tried` facets with the nearest centres are examined (8 at most), and centres beyond `reach` do not count.
    So the result is an upper bound of the capped distance. `facets` has the axes facet, corner and coordinate.
    """
    distances = np.full(len(points), float(reach))
    arrays = len(points), np.ascontiguousarray(points), len(facets), np.ascontiguousarray(facets)
    library_beside(__file__, DIM=points.shape[1]).call("lower_to_nearest", *arrays, tried, reach, distances)
    return distances
