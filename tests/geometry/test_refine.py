"""Local refinement gives a conforming mesh with the same tags."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firedrake_formopt.geometry.arrays import MeshArrays, row_ids
from firedrake_formopt.geometry.refine import around_spheres, sides


def cube(dim):
    """Kuhn's simplices, with the first as a region and the whole skin as a boundary."""
    points = np.array(list(itertools.product((0.0, 1.0), repeat=dim)))
    cells = np.array([np.cumsum([0, *(2**k for k in order)]) for order in itertools.permutations(range(dim))])
    return MeshArrays(points, cells, {7: MeshArrays(points, cells).boundary_facets()}, regions={3: np.array([0])})


@settings(max_examples=8)
@given(st.lists(st.floats(0.2, 0.8), min_size=2, max_size=3), st.floats(0.01, 0.1))
def test_the_refined_mesh_conforms_keeps_its_tags_and_follows_the_spheres(centre, radius):
    dim = len(centre)
    radii = [radius, radius / 2]
    mesh = around_spheres(cube(dim), np.array(centre), radii, 1.5)
    volumes = np.abs(mesh.signed_volumes())
    skin = mesh.boundary_facets()
    assert volumes.min() > 0 and volumes.sum() == pytest.approx(1)
    assert volumes[mesh.regions[3]].sum() == pytest.approx(1 / math.factorial(dim))
    assert (np.bincount(row_ids(np.concatenate([skin, mesh.facets[7]]))) == 2).all()
    for r in radii:
        side = sides(mesh.points, centre, r)[mesh.cells]
        ball = np.pi * r**2 if dim == 2 else 4 / 3 * np.pi * r**3
        assert (np.ptp(side, axis=1) < 2).all() and 0.88 < volumes[side.max(axis=1) < 1].sum() / ball < 1.01
