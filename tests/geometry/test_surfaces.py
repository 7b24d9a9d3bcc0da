"""Distances, rays and angles on the surface of a convex body, against its half-spaces."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

from firedrake_formopt.geometry.simplices import normals
from firedrake_formopt.geometry.surfaces import Surface

bodies = st.tuples(st.sampled_from([2, 3]), st.integers(0, 10**6))


def convex_body(dim, seed):
    """Its vertices are on the unit sphere, and the origin is inside."""
    points = np.random.default_rng(seed).normal(size=(4 * dim, dim))
    points = np.concatenate([points, np.eye(dim), -np.eye(dim)])
    hull = ConvexHull(points / np.linalg.norm(points, axis=1, keepdims=True))
    facets = hull.simplices.astype(np.int64)
    inwards = (normals(hull.points, facets) * hull.equations[:, :-1]).sum(axis=1) < 0
    facets[inwards] = facets[inwards, ::-1]
    return Surface(hull.points, facets), hull.equations[:, :-1], -hull.equations[:, -1]


@given(bodies)
def test_a_ray_from_the_centre_leaves_by_the_nearest_plane(body):
    surface, planes, heights = convex_body(*body)
    directions = np.random.default_rng(0).normal(size=(20, surface.dim))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    contacts = surface.cast(0 * directions, directions, reach=2, facing=1e-6)
    assert contacts.distances == pytest.approx(1 / (directions @ planes.T / heights).max(axis=1))


@given(bodies)
def test_a_point_above_a_facet_is_as_far_as_it_is_high(body):
    surface = convex_body(*body)[0]
    contacts = surface.nearest(surface.centres + 0.05 * surface.normals)
    assert contacts.distances == pytest.approx(0.05)
    assert (surface.nearest(0.9 * surface.centres).distances < 0).all()


@given(bodies)
def test_every_hinge_is_convex_and_a_polygon_turns_once(body):
    surface = convex_body(*body)[0]
    assert surface.hinges.angles.min() > -1e-9
    assert surface.dim == 3 or surface.hinges.angles.sum() == pytest.approx(2 * np.pi)
