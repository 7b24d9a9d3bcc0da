"""Functions and predicates of the position x work however a user writes them."""

import math

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import square

import firedrake_formopt as fo
from firedrake_formopt.geometry.pointwise import at_points

CENTRE = np.array([0.4, 0.5])
FOR_ONE_POINT = [
    lambda x: np.minimum(np.linalg.norm(x - 0.5) - 0.2, x[0] - 0.1),
    lambda x: x[1] + np.max(np.abs(x)),
    lambda x: x[0] * np.linalg.norm([x[0] - 1, x[1]]),
    lambda x: (x[1] > 0.9) | (np.sum(x**2) < 0.01),
    lambda x: (x - CENTRE)[0],
    lambda x: np.sort(x)[0],
    lambda x: math.sin(x[0]) if x[1] > 0.5 else 0,
    lambda x: (1.0, 2.0),
    lambda x: (0, x[1]),
    lambda x: [[x[0], x[1]], [2 * x[0], 0 * x[0]]],
    lambda x: np.subtract(x, 1, out=x).sum(),
]
FOR_ALL_POINTS = [
    lambda x: x[0, :] - x[1, :],
    lambda x: x[0] > x[0].max() - 0.1,
    lambda x: x[1] - np.mean(x[1]),
    lambda x: x[1] / np.ptp(x[0]),
    lambda x: x[0] + np.random.default_rng(1).random(np.shape(x[0])),
]


@given(st.sampled_from(FOR_ONE_POINT), st.sampled_from([1, 2, 3, 4, 5, 400]), st.integers(0, 99))
def test_a_function_for_one_point_gives_its_own_values(function, count, seed):
    points = np.random.default_rng(seed).random((count, 2))
    assert np.array_equal(at_points(function, points), [function(point.copy()) for point in points])


@pytest.mark.parametrize("function", FOR_ALL_POINTS)
def test_a_function_of_all_points_gets_them_all(function):
    points = np.random.default_rng(0).random((50, 2))
    assert np.array_equal(at_points(function, points), function(points.T))


@pytest.mark.parallel(2)
def test_ranks_may_have_few_points_or_none():
    comm = fd.COMM_WORLD
    points = np.random.default_rng(0).random((9, 2))
    for count in range(4):
        mine = [slice(count), slice(count, 9)][comm.rank]
        for function in FOR_ONE_POINT:
            assert np.array_equal(at_points(function, points[mine], comm), at_points(function, points)[mine])
        for function in FOR_ALL_POINTS[:2]:
            assert np.array_equal(at_points(function, points[mine], comm), function(points.T)[mine])
        lowest = at_points(lambda x: x[0] - comm.allreduce(x[0].min(), min), points[mine], comm)
        assert np.array_equal(lowest, points[mine, 0] - points[:, 0].min())
    mesh = fo.polygon_mesh([(0, 0), (6, 0), (6, 1), (0, 1)], {}, 0.5)
    end = fo.boundary(mesh, lambda x: x[0] > x[0].max() - 1e-9)
    assert fd.assemble(1 * fd.ds(end, domain=mesh)) == pytest.approx(1)


def test_regions_guesses_and_measurements_may_be_written_for_one_point():
    mesh = square()
    x, y = mesh.coordinates.dat.data_ro.T

    def corners(x):
        return (np.linalg.norm(x) < 0.25) | (x[1] > 0.95)

    optimizer = fo.Optimizer(fo.Problem(fo.Heat(mesh, [("top", 1)], 0.5), lambda x: x[0] - 0.5, void=corners))
    assert np.array_equal(optimizer.phi.dat.data_ro < 0, (x < 0.5) & (np.hypot(x, y) >= 0.25) & (y <= 0.95))

    def measured(displacement):
        model = fo.InverseElasticity(mesh, "bottom", [("top", (0, 1))], "top", [displacement])
        return model.fixed_fields[0].dat.data_ro

    expected = measured(lambda x: x * np.hypot(*x))
    X = fd.SpatialCoordinate(mesh)
    assert measured(lambda x: x * np.linalg.norm(x)) == pytest.approx(expected)
    assert measured(X * fd.sqrt(fd.dot(X, X))) == pytest.approx(expected)
    model = fo.Logistic(mesh, 10, None, guess=lambda x: 2 + x[0] - np.sum(x**2) / 2)
    assert fo.evaluate(model, lambda x: -1).cost == pytest.approx(-1)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_predicate_that_the_facets_do_not_fill_is_reported():
    mesh = fo.box_mesh((1, 1, 1), 0.25)

    def patch(half):
        return lambda x: (x[2] > 0.999) & (np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5)) < half + 1e-9)

    for fitting in (patch(0.25), patch(0.5), lambda x: x[0] < 0.06, lambda x: (x[0] < 0.01) | (x[1] < 0.01)):
        fo.boundary(mesh, fitting)
    with pytest.warns(UserWarning, match=r"about 0\.5\d* of the boundary.*measure 0\.25"):
        fo.boundary(mesh, patch(0.375))
    with pytest.warns(UserWarning, match=r"about 0\.3 .*measure 0\.2,"):
        fo.boundary(fd.UnitSquareMesh(10, 10), lambda x: (x[1] == 0) & (abs(x[0] - 0.5) < 0.15))
    with pytest.warns(UserWarning, match="selects nothing"):
        fo.boundary(mesh, ["xmin", patch(0.1)])
    with pytest.warns(UserWarning, match="gives numbers"):
        fo.boundary(mesh, lambda x: x[0] - 2)
