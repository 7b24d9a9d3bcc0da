"""The compiled search, against a search of all facets."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firedrake_formopt.geometry.nearest import distance_to_nearest
from firedrake_formopt.levelset.distance import to_facets


@given(st.sampled_from([2, 3]), st.integers(0, 300), st.integers(1, 6), st.floats(0.05, 2), st.integers(0, 99))
def test_it_finds_the_facets_with_the_nearest_centres(dim, count, tried, reach, seed):
    random = np.random.default_rng(seed)
    facets = random.random((count, 1, dim)) + random.normal(0, 0.05, (count, dim, dim))
    points = random.normal(0.5, 0.5, (30, dim))
    expected = []
    for point in points:
        gaps = np.linalg.norm(facets.mean(axis=1) - point, axis=1)
        nearest = np.argsort(gaps)[:tried]
        nearest = nearest[gaps[nearest] < reach]
        expected.append(to_facets(np.tile(point, (len(nearest), 1)), facets[nearest]).min(initial=reach))
    assert distance_to_nearest(points, facets, tried, reach) == pytest.approx(expected, abs=1e-12)


def test_many_facets_in_one_place_and_without_size():
    facets = np.zeros((500, 3, 3))
    assert distance_to_nearest(np.array([[3.0, 4, 0], [0, 0, 0]]), facets, 6, 10) == pytest.approx([5, 0])
