"""Volume fractions, transport and reinitialization of level sets, against exact results."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull
from support import slope, square

import firedrake_formopt as fo
from firedrake_formopt.algebra.strategies import MASS_TOLERANCE
from firedrake_formopt.levelset.distance import redistance, to_facets
from firedrake_formopt.levelset.field import LevelSet, surface_density
from firedrake_formopt.levelset.fractions import densities, derivatives_of, fractions, interface, is_cut
from firedrake_formopt.levelset.islands import islands, pieces
from firedrake_formopt.optimizers.ppl.reinitialization import Reinitialization
from firedrake_formopt.optimizers.ppl.stepping import repeat
from firedrake_formopt.optimizers.ppl.transport import Transport

vertex_values = st.lists(st.integers(-40, 40).map(lambda k: k / 7), min_size=3, max_size=4).map(np.array)


def level_set(mesh, source):
    phi = LevelSet.on(mesh)
    phi.load(source)
    return phi


def blob(center):
    return lambda x: 0.5 - np.exp(-((x[0] - center[0]) ** 2 + (x[1] - center[1]) ** 2) / 0.012)


@pytest.mark.parametrize("motion", ["translation", "rotation"])
def test_transport_is_of_second_order(motion):
    errors = []
    sizes = (32, 64, 128)
    for n in sizes:
        mesh = fd.UnitSquareMesh(n, n)
        x, y = fd.SpatialCoordinate(mesh)
        velocity, end = {
            "translation": (fd.Constant((0.2, 0.1)), (0.6, 0.6)),
            "rotation": (np.pi / 2 * fd.as_vector([0.5 - y, x - 0.5]), (0.5, 0.4)),
        }[motion]
        phi = level_set(mesh, blob((0.4, 0.5)))
        Transport(phi, fd.Function(mesh.coordinates.function_space()).interpolate(velocity), 1 / n).advance(1, n // 4)
        errors.append(fd.errornorm(level_set(mesh, blob(end)), phi))
    assert 1.85 < -slope(sizes, errors) < 2.6


def test_diffusion_damps_a_cosine_at_its_exact_rate():
    mesh = fd.UnitSquareMesh(40, 40)
    phi = level_set(mesh, lambda x: np.cos(np.pi * x[0]))
    Transport(phi, fd.Function(mesh.coordinates.function_space()), 0.1).advance(5, 20, diffusion=1)
    assert phi.dat.data_ro.max() == pytest.approx(np.exp(-(np.pi**2) * 0.01 * 5), rel=3e-3)


def slope_error_near_interface(phi):
    near = fd.conditional(abs(phi) < fd.Constant(2 * phi.scales.h), 1, 0)
    dx = fd.dx(degree=1)
    size = fd.sqrt(fd.inner(fd.grad(phi), fd.grad(phi)))
    return fd.assemble(abs(size - 1) * near * dx) / fd.assemble(near * dx)


@pytest.mark.parametrize("steepness", [0.4, 3])
def test_the_papers_reinitialization_brings_the_slope_to_one(steepness):
    phi = level_set(square(0.02), lambda x: steepness * (np.hypot(x[0] - 0.5, x[1] - 0.5) - 0.3))
    assert slope_error_near_interface(phi) > 0.5
    Reinitialization(phi, phi.scales.h).advance(0.3, 60)
    assert slope_error_near_interface(phi) < 0.03
    assert phi.volume() == pytest.approx(np.pi * 0.09, rel=0.03)


@pytest.mark.parametrize("source", [lambda x: 0 * x[0], lambda x: 0 * x[0] - 1, lambda x: (x[0] - 0.5).clip(-0.1, 0.1)])
def test_both_reinitializations_survive_a_flat_level_set(source):
    for reinitialize in (redistance, lambda phi: Reinitialization(phi, phi.scales.h).advance(0.05, 8)):
        phi = level_set(square(), source)
        before = phi.dat.data_ro.copy()
        reinitialize(phi)
        assert np.isfinite(phi.dat.data_ro).all()
        assert (phi.dat.data_ro * before >= 0)[abs(before) > 0.05].all()


@pytest.mark.parallel([1, 3])
def test_redistancing_gives_the_distance_and_keeps_the_volume():
    for dim in (2, 3):
        assert_redistanced(dim)


def assert_redistanced(dim):
    mesh = square(0.02) if dim == 2 else fo.box_mesh((1, 1, 1), 0.05)
    ball = fo.balls([(0.5,) * dim], 0.31)
    phi = level_set(mesh, lambda x: ball(x) * (1.5 + np.sin(5 * x[0])))
    exact = ball(mesh.coordinates.dat.data_ro.T)
    volume = phi.volume()
    h = phi.scales.h
    for _ in range(10):  # errors must not pile up
        redistance(phi)
        assert phi.volume() == pytest.approx(volume, rel=1e-8)
    assert np.abs(phi.dat.data_ro - exact)[abs(exact) < 3 * h].max(initial=0) < 0.2 * h
    # Even the exact distance has a slope error once it is interpolated.
    assert slope_error_near_interface(phi) < slope_error_near_interface(level_set(mesh, ball)) + 0.01


def test_redistancing_keeps_the_volume_of_each_piece():
    phi = level_set(square(0.02), fo.balls([(0.2, 0.5), (0.7, 0.5)], [0.05, 0.25]))
    left = phi.mesh.coordinates.dat.data_ro[phi.cell_node_map().values, 0].mean(axis=1) < 0.35
    before = fractions(phi.cell_values())[left] @ phi.cell_volumes[left]
    for _ in range(10):
        redistance(phi)
    assert fractions(phi.cell_values())[left] @ phi.cell_volumes[left] == pytest.approx(before, rel=0.01)


@given(vertex_values)
def test_fractions_equal_the_volume_of_the_convex_hull(v):
    corners = np.vstack([np.zeros(len(v) - 1), np.eye(len(v) - 1)])
    crossings = interface(v[None], corners[None])[0].reshape(-1, len(v) - 1)
    hull = ConvexHull([*corners[v < 0], *crossings]).volume if v.min() < 0 else 0
    assert fractions(v[None])[0] == pytest.approx(hull / ConvexHull(corners).volume, abs=1e-12)


@given(vertex_values, st.floats(1e-6, 1e6))
def test_fractions_are_complementary_and_free_of_scale(v, scale):
    if v.any():
        assert fractions(v[None]) + fractions(-scale * v[None, ::-1]) == pytest.approx(1, abs=1e-12)


@given(vertex_values)
def test_densities_are_the_slope_of_fractions(v):
    v = v[None] + 0.01
    assert densities(v) == pytest.approx((fractions(v - 1e-6) - fractions(v + 1e-6)) / 2e-6, abs=1e-6)


@pytest.mark.parametrize("dim", [2, 3])
def test_volume_and_surface_of_a_ball_converge_at_second_order(dim):
    sizes = np.array([10, 20, 40])
    r = 0.33
    exact = np.array([np.pi * r**2, 2 * np.pi * r] if dim == 2 else [4 / 3 * np.pi * r**3, 4 * np.pi * r**2])
    errors = []
    copies = 1 if dim == 2 else 8  # the box holds an eighth of the ball
    for n in sizes:
        mesh = fd.UnitSquareMesh(2 * n, 2 * n) if dim == 2 else fo.box_mesh((0.5, 0.5, 0.5), 1 / n)
        phi = level_set(mesh, fo.balls([(0.5,) * dim], r))
        errors.append(abs(np.array([phi.volume(), fd.assemble(surface_density(phi) * fd.dx)]) * copies - exact))
    assert np.all((-slope(sizes, errors) > 1.7) & (-slope(sizes, errors) < 2.4))


@given(
    st.sampled_from([1, 1.5, 2, np.inf]),
    st.floats(-1, 1, allow_subnormal=False),
    st.floats(-1, 1, allow_subnormal=False),
)
def test_balls_hold_the_points_within_their_radius(norm, a, b):
    assert fo.balls([(0, 0), (9, 9)], [0.7, 1], norm)(np.array([a, b])) == pytest.approx(
        np.linalg.norm([a, b], norm) - 0.7
    )


@pytest.mark.parallel([1, 3])
def test_pieces_are_counted_across_ranks():
    bar = lambda x: abs(x[1] - 0.5) - 0.2  # noqa: E731
    dots = fo.balls([(0.33, 0.1), (0.5, 0.9)], 0.025)
    phi = level_set(square(0.02), lambda x: np.minimum(bar(x), dots(x)))
    x = phi.mesh.coordinates.dat.data_ro.T
    assert pieces(phi)[1] == 3
    assert np.array_equal(islands(phi, x[1] > 0.8), (phi.dat.data_ro < 0) & (x[1] < 0.2))


@given(st.integers(1, 16), st.sampled_from([0.0, 1e-3, 0.05, 1.0]), st.integers(0, 99))
def test_repeated_steps_equal_those_taken_one_by_one(steps, size, seed):
    random = np.random.default_rng(seed)
    G = size * random.normal(size=(40, 40)) / 10
    start = random.normal(size=40)
    calls = []

    def change(vector, slack):
        calls.append(slack)
        result = vector.duplicate()
        result.array[:] = G @ vector.array_r * (1 + MASS_TOLERANCE * slack * random.uniform(-1, 1, 40))
        return result

    repeat(change, x := fd.PETSc.Vec().createWithArray(start.copy(), comm=fd.COMM_SELF), steps)
    expected = np.linalg.matrix_power(np.eye(40) + G, steps) @ start
    assert np.linalg.norm(x.array_r - expected) <= 10 * MASS_TOLERANCE * np.linalg.norm(expected - start)
    assert len(calls) <= (5 if size <= 1e-3 else steps)


@given(vertex_values)
def test_slopes_are_those_of_difference_quotients(values):
    values = values[None] + 0.03
    for rule in (fractions, densities) if is_cut(values) else ():
        quotients = [(rule(values + step) - rule(values - step))[0] / 2e-6 for step in 1e-6 * np.eye(values.size)]
        assert derivatives_of(rule, values)[0] == pytest.approx(quotients, rel=1e-5, abs=1e-7)


@given(st.integers(0, 10**6), st.sampled_from([2, 3]))
def test_the_distance_to_a_facet_is_the_least_to_its_points(seed, dim):
    point, *corners = (random := np.random.default_rng(seed)).uniform(-1, 1, (dim + 1, dim))
    least = np.linalg.norm(random.dirichlet([0.4] * dim, 40_000) @ corners - point, axis=1).min()
    assert least - 0.02 < to_facets(point[None], np.array([corners]))[0] <= least + 1e-12
