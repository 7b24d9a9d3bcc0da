"""The finer mesh on which the stress of a finished part is checked."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay

from firedrake_formopt.errors import SolveError
from firedrake_formopt.geometry.arrays import signed_volumes
from firedrake_formopt.geometry.simplices import find, measures
from firedrake_formopt.meshes.fitting import remeshing
from firedrake_formopt.meshes.fitting.labelled import Labelled
from firedrake_formopt.meshes.fitting.shapes import with_free_boundary


def convex_hull(points):
    cells = Delaunay(points).simplices
    is_inverted = signed_volumes(points, cells) < 0
    cells[is_inverted, :2] = cells[is_inverted, 1::-1]
    return Labelled.without_labels(points, cells)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.sampled_from([2, 3]), st.integers(0, 10**6))
def test_halving_every_edge_keeps_the_shape_and_the_keys(dim, seed):
    part = convex_hull(np.random.default_rng(seed).random((15, dim)))
    part = part.marked(-1, {"steel": np.arange(0, len(part.cells), 2)})
    part = part.marked(-2, {"wall": part.boundary_facets()[::2]})
    fine = remeshing.subdivided(part)
    assert len(fine.cells) == 2**dim * len(part.cells)
    assert signed_volumes(fine.points, fine.cells).min() > 0
    assert len(fine.boundary_facets()) == 2 ** (dim - 1) * len(part.boundary_facets())  # so no crack has opened
    assert (find(fine.of("wall", -2), fine.boundary_facets()) >= 0).all()
    for key, k in (("steel", -1), ("wall", -2)):
        before, after = (measures(mesh.points, mesh.of(key, k)).sum() for mesh in (part, fine))
        assert after == pytest.approx(before)


def test_a_coarse_shape_that_the_remesher_would_round_is_subdivided():
    angles = 2 * np.pi * np.arange(6) / 6
    hexagon = convex_hull(np.array([(0, 0), *zip(np.cos(angles), np.sin(angles), strict=True)]))
    part = with_free_boundary(hexagon, hexagon.boundary_facets())
    nowhere = np.zeros(len(part.points), dtype=bool)
    with pytest.raises(SolveError, match="volume changed"):
        remeshing.remesh(part, np.full(len(part.points), 0.5), 0.01, nowhere)
    fine = remeshing.finer(part, 0.5, nowhere)
    assert len(fine.cells) == 24
    assert fine.volume == pytest.approx(1.5 * np.sqrt(3))
