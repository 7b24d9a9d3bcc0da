"""The level sets that symmetry, extrusion and casting allow, and the measure of thickness, without an optimizer."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from support import beam, square

import firedrake_formopt as fo
from firedrake_formopt.geometry.probes import LinearMap, Locator
from firedrake_formopt.levelset.field import LevelSet
from firedrake_formopt.levelset.thickness import Thickness
from firedrake_formopt.rules.combined import LevelSetRules, placed
from firedrake_formopt.rules.penalties import WEIGHT


@pytest.fixture(scope="module")
def flat():
    return LevelSet.on(square(0.04, fd.COMM_SELF))


def shaken_cube(cells=12):
    mesh = fo.box_mesh((1, 1, 1), 1 / cells)
    x = mesh.coordinates.dat.data
    x += 0.2 / cells * np.sin(97 * x[:, ::-1] + 41 * np.roll(x, 1, axis=1)) * (abs(x - 0.5) < 0.499)
    return LevelSet.on(mesh)


@given(st.lists(st.tuples(*[st.floats(0, 1, allow_subnormal=False)] * 2), min_size=1, max_size=20))
def test_probes_reproduce_a_linear_field_and_know_what_is_outside(flat, places):
    points = np.array([*places, (1.2, 0.5), (-0.1, -0.1)])
    columns, weights, inside = Locator(flat.function_space())(points)
    assert inside.tolist() == [True] * len(places) + [False] * 2
    values = LinearMap(flat.comm, columns, weights, len(flat.points))(flat.points @ [2, -3] + 1)
    assert values[:-2] == pytest.approx(points[:-2] @ [2, -3] + 1, abs=1e-12)


@given(st.floats(0, 2 * np.pi, allow_subnormal=False), st.sampled_from([fo.Mirror, fo.Extrude, fo.Cast]))
def test_a_gradient_is_pulled_back_by_the_transpose_of_the_projection(flat, angle, kind):
    angle = angle if kind is not fo.Mirror else np.round(angle / (np.pi / 4)) * np.pi / 4
    space = LevelSetRules(flat, [kind((np.cos(angle), np.sin(angle)))])
    wanted, change, gradient = np.random.default_rng(1).normal(size=(3, len(flat.points))) / 50
    space.choose_active_set(wanted)
    assert gradient @ space.project(change) == pytest.approx(space.project_transposed(gradient) @ change, abs=1e-12)
    assert np.abs(space.project(change) - change).max() > 0.01


@pytest.mark.parallel([1, 3])
def test_each_rule_keeps_what_obeys_it_and_removes_the_rest():
    phi = shaken_cube()
    x, y, z = phi.points.T - 0.5
    cases = [
        ([fo.Mirror((1, 0, 0)), fo.Mirror((1, 1, 0))], x**2 + y**2 + z, x + x * y),
        ([fo.Extrude((0, 0, 2))], x - 2 * y, z),
        ([fo.Cyclic(4, axis=(0, 1, 0))], x**2 + z**2 + y, x + x * z),
    ]
    for rules, kept, removed in cases:
        assert LevelSetRules(phi, rules).project(kept + removed) == pytest.approx(kept, abs=0.01)
    mould = LevelSetRules(phi, [fo.Cast((0, 0, 1))])
    draft = x + 0.2 * z
    assert np.array_equal(mould.clipped(draft), draft) and np.array_equal(mould.clipped(x), x)
    near = abs(x) < 0.04
    assert mould.clipped(x - 0.2 * z)[near] == pytest.approx(x[near], abs=0.02)  # the overhang becomes an upright wall


@pytest.mark.parallel([1, 2])
def test_asymmetry_is_charged_by_the_volume_that_would_mend_it():
    phi = shaken_cube()
    mirror = LevelSetRules(phi, [fo.Mirror((1, 0, 0))])
    x = phi.points[:, 0] - 0.5
    shift = 0.05
    centred = abs(x) - 0.25
    shifted = abs(x - shift) - 0.25
    assert mirror.penalty(centred) / WEIGHT < 1e-4
    assert mirror.penalty(shifted) / WEIGHT == pytest.approx(2 * shift, rel=0.1)

    change = np.sin(phi.points @ [3, 5, 7]) * 1e-7
    predicted = phi.comm.allreduce(mirror.penalty_derivative(shifted) @ change)
    measured = (mirror.penalty(shifted + change) - mirror.penalty(shifted - change)) / 2
    assert measured == pytest.approx(predicted, rel=1e-4)


@pytest.mark.parallel([1, 2])
def test_two_halves_keep_a_bulge_fill_a_waist_and_give_draft():
    phi = shaken_cube()
    x, _, z = phi.points.T - 0.5
    near = abs(x) < 0.04
    mould = LevelSetRules(phi, [fo.Cast((0, 0, 1), halves=2)])
    assert mould.clipped(x + 0.2 * abs(z - 0.2)) == pytest.approx(x + 0.2 * abs(z - 0.2), abs=0.003)
    waist = (mould.clipped(x + 0.04 * np.exp(-50 * z**2) + 0.01 * z) - x)[near]
    sides = [phi.comm.allreduce(waist[sign * z[near] > 0.2].min(initial=1), MPI.MIN) for sign in (1, -1)]
    assert waist[abs(z[near]) < 0.05].max(initial=0) < max(sides) + 0.005
    tapered = LevelSetRules(phi, [fo.Cast((0, 0, 1), draft=4, halves=2)]).clipped(x)
    assert (tapered - x)[near] == pytest.approx(np.sin(np.radians(5)) * (abs(z[near]) - 0.25), abs=0.01)


@given(st.integers(3, 9), st.floats(0, 2 * np.pi), st.tuples(st.floats(-5, 5), st.floats(-5, 5)))
def test_a_regular_polygon_turns_about_its_own_centre(count, phase, centre):
    angles = phase + 2 * np.pi * np.arange(count) / count
    corners = centre + np.column_stack([np.cos(angles), np.sin(angles)])
    images = placed([fo.Cyclic(count)], corners)[0].images(corners[:1])
    assert np.concatenate(images) == pytest.approx(corners[1:], abs=1e-6)


@pytest.mark.parallel([1, 2])
def test_the_thickness_of_a_plate_a_rod_and_a_layer_on_the_boundary():
    phi = shaken_cube(20)
    shapes = [
        lambda x: abs(0.96 * (x[0] - 0.5) + 0.28 * (x[1] - 0.5)) - 0.125,
        lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) - 0.125,
        lambda x: x[2] - 0.25,
    ]
    for shape in shapes:
        phi.load(shape)
        for least, expected in ((0.3, 0.25), (0.15, 0.18)):  # the gauge ends at 1.2 times the least
            _, areas, thickness = Thickness(phi, least)()
            mean = phi.comm.allreduce(areas @ thickness) / phi.comm.allreduce(areas.sum())
            assert mean == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize(
    ("making", "cause"),
    [
        (lambda: {"rules": [fo.Mirror((0, 0))]}, "must not be zero"),
        (lambda: {"rules": [fo.Cast("up")]}, "two or three finite numbers"),
        (lambda: {"rules": [fo.Extrude((0, 0, 1))]}, "needs 2 coordinates"),
        (lambda: {"rules": ["mirror"]}, "must be a list of fo.Mirror"),
        (lambda: {"rules": [fo.Cast((0, 1)), fo.Mirror((0, 1))]}, "at right angles"),
        (lambda: {"rules": [fo.Cast((0, 1)), fo.Cast((1, 0))]}, "one direction"),
        (lambda: {"rules": [fo.Cast((0, 1), halves=3)]}, "1 or 2 halves"),
        (lambda: {"rules": [fo.Cast((0, 1), draft=-1)]}, "draft of Cast"),
        (lambda: {"rules": [fo.Cast((0, 1), draft=2), fo.Extrude((0, 1))]}, "an extruded wall has no draft"),
        (lambda: {"rules": [fo.Overhang((0, 1)), fo.Overhang((1, 0))]}, "printed in one direction"),
        (lambda: {"rules": [fo.Overhang((0, 1)), fo.Mirror((1, 1))]}, "would turn the direction into another"),
        (lambda: {"rules": [fo.Overhang((0, 1)), fo.Cyclic(3)]}, "each sector would have another direction"),
        (lambda: {"rules": [fo.Cyclic(2.5)]}, "whole number"),
        (lambda: {"rules": [fo.Cyclic(2, axis=(1, 0))]}, "needs no axis"),
        (lambda: {"rules": [fo.Cyclic(2, through=(0, 0))]}, "of the domain out of it"),
        (lambda: {"rules": [fo.Cyclic(2), fo.Mirror((0, 1), (0, 0.4))]}, "hold the axis"),
        (lambda: {"rules": [fo.Mirror((0, 1), through=(0, 0))]}, "of the domain out of it"),
        (lambda: {"rules": [fo.Mirror((0, 1), (0, 0.4)), fo.Mirror((0, 1), (0, 0.6))]}, "planes must meet"),
        (
            lambda: {"rules": [fo.Extrude((1, 0))], "solid": lambda x: x[0] < 0.1, "void": lambda x: x[0] > 1},
            "cannot be kept: near",
        ),
        (lambda: {"thinnest": 0.09}, "too coarse .* mesh size of 0.03 would do"),
        (lambda: {"thinnest": 1.5}, "more than the domain's own thickness"),
        (lambda: {"thinnest": -1}, "thinnest must be a finite number above 0"),
    ],
)
def test_what_cannot_be_kept_is_refused(making, cause):
    with pytest.raises(fo.InputError, match=cause):
        fo.Optimizer(fo.Problem(beam(0.08), **making()))


def test_the_papers_method_refuses_rules():
    with pytest.raises(fo.InputError, match="cannot keep to"):
        fo.Optimizer(fo.Problem(beam(0.08), rules=[fo.Mirror((0, 1))]), "ppl")
