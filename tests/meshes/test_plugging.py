"""Holes that are too narrow for their mesh are filled, and nothing else is."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import firedrake_formopt as fo
from firedrake_formopt.geometry.arrays import signed_volumes
from firedrake_formopt.geometry.cut import oriented
from firedrake_formopt.geometry.gather import gather_mesh
from firedrake_formopt.geometry.simplices import euler_characteristic, overlapping
from firedrake_formopt.meshes.fitting.carving import nonmanifold_vertices
from firedrake_formopt.meshes.fitting.labelled import Labelled
from firedrake_formopt.meshes.fitting.plugging import plugged, plugs


def body(size, removed, seed=0):
    """Unit cubes, without those at whose centres `removed` holds. The vertices are shaken."""
    mesh = oriented(gather_mesh(fo.box_mesh(size, 1.0) if len(size) == 3 else fd.RectangleMesh(*size, *size)))
    centres = np.floor(mesh.points[mesh.cells].mean(axis=1)) + 0.5
    points = mesh.points + np.random.default_rng(seed).uniform(-0.05, 0.05, mesh.points.shape)
    return Labelled.without_labels(points, mesh.cells[~removed(centres.T)]).pruned()


def filled(part, radius=1.0, is_forbidden=lambda x: np.zeros(len(x), dtype=bool)):
    return plugged(part, plugs(part, np.full(len(part.points), radius), is_forbidden))


def pinhole(x):
    return (x[0] == 2.5) & (x[1] == 3.5)


def pinhole_and_window(x):
    return pinhole(x) | ((np.abs(x[0] - 10) < 3) & (np.abs(x[1] - 4) < 3))


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
@pytest.mark.parametrize("size", [(14, 8), (14, 8, 2)])
def test_a_pinhole_is_closed_and_a_window_stays_open(size, seed):
    part = body(size, pinhole_and_window, seed)
    closed = filled(part)
    assert euler_characteristic(part.cells) == -1
    assert euler_characteristic(closed.cells) == 0
    assert (signed_volumes(closed.points, closed.cells) > 0).all()
    assert not overlapping(closed.points, closed.cells).any()
    hole = np.prod(size[2:])
    assert 0.8 * hole < closed.volume - part.volume < hole + 1  # the plug also levels the shaken faces around it


def test_a_small_cavity_is_filled():
    part = body((5, 5, 5), lambda x: (x == 2.5).all(axis=0))
    assert euler_characteristic(part.cells) == 2
    assert euler_characteristic(filled(part).cells) == 1


def test_dents_that_touch_along_an_edge_are_filled():
    part = body((6, 7, 2), lambda x: (x[1] == 3.5) & (x[0] == x[2] + 2))
    assert len(nonmanifold_vertices(part.boundary_facets())) == 2
    assert len(nonmanifold_vertices(filled(part).boundary_facets())) == 0


def test_a_notch_and_a_thin_strut_get_nothing():
    notched = body((6, 6, 2), lambda x: (x[0] == 2.5) & (x[1] > 3))
    strut = body((7, 5, 5), lambda x: (np.abs(x[0] - 3.5) < 2) & ~(x[1:] == 2.5).all(axis=0))
    for part in (notched, strut):
        assert len(filled(part).cells) == len(part.cells)


def test_a_hole_stays_where_material_is_forbidden():
    part = body((6, 7, 2), pinhole)
    assert len(filled(part, is_forbidden=lambda x: pinhole(np.floor(x.T) + 0.5)).cells) == len(part.cells)
