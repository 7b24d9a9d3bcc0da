"""What Overhang measures and asks for, on shapes whose answer is known."""

import firedrake as fd
import numpy as np
import pytest
import voxels
from hypothesis import given, settings
from hypothesis import strategies as st
from support import square

import firedrake_formopt as fo
from firedrake_formopt.designs.design import Design
from firedrake_formopt.geometry.gather import gather_mesh, gather_values
from firedrake_formopt.geometry.surfaces import Surface
from firedrake_formopt.levelset.field import LevelSet
from firedrake_formopt.rules.combined import LevelSetRules, placed
from firedrake_formopt.rules.interface import Outline

CORNERS = np.array([(0, 0), (1, 0), (1, 1), (0, 1)], dtype=float)
# A window whose roof hangs down in the middle. No part of that roof is flatter than 60°.
DRIP = np.array([(0.2, 0.2), (0.2, 0.5), (0.35, 0.8), (0.5, 0.5), (0.65, 0.8), (0.8, 0.5), (0.8, 0.2)])
GABLE = np.array([(0.3, 0.2), (0.3, 0.5), (0.5, 0.75), (0.7, 0.5), (0.7, 0.2)])
FLAT = np.array([(0.3, 0.2), (0.3, 0.5), (0.7, 0.5), (0.7, 0.2)])


def plate_with(window, pieces=20):
    """The unit square with a window, whose corners run clockwise."""
    loops = [
        np.linspace(loop, np.roll(loop, -1, axis=0), pieces, endpoint=False, axis=1).reshape(-1, 2)
        for loop in (CORNERS, window)
    ]
    numbers = np.split(np.arange(sum(map(len, loops))), [len(loops[0])])
    facets = np.concatenate([np.column_stack([each, np.roll(each, -1)]) for each in numbers])
    return Surface(np.concatenate(loops), facets)


def outline_of(skin):
    size = len(skin.points)
    return Outline(
        skin,
        np.ones(len(skin.facets), dtype=bool),
        np.zeros(size, dtype=bool),
        np.full(size, 0.02),
        lambda x: (np.abs(x - 0.5) > 0.5 + 1e-9).any(axis=1),
    )


@pytest.fixture(scope="module")
def flat():
    return LevelSet.on(square(0.0125, fd.COMM_SELF))


# The roof is a triangle. The drip loses a rhombus and more: up to where the two gables' cones meet.
@pytest.mark.parametrize(("window", "lost"), [(GABLE, 0), (FLAT, 0.2**2), (DRIP, 0.15 * 0.3 + 0.15**2)])
def test_the_judge_and_both_stages_find_what_hangs(flat, window, lost):
    skin = plate_with(window)
    hole = Surface(skin.points, skin.facets[80:])
    mesh = gather_mesh(flat.mesh)
    design = Design(mesh, hole.nearest(mesh.points).distances)
    assert voxels.unprintable(design, (0, 1), 45, 0.002) * design.volume == pytest.approx(lost, abs=0.003)

    rules = [fo.Overhang((0, 1))]
    on_level_set = LevelSetRules(flat, rules).violation(hole.nearest(flat.points).distances)
    assert on_level_set.volume == pytest.approx(lost, abs=0.004)
    on_mesh = placed(rules, CORNERS)[0].violation(outline_of(skin))
    assert 0.65 * lost <= on_mesh.volume <= 2.5 * lost + 1e-12


@settings(max_examples=10)
@given(st.floats(20, 70), st.sampled_from([(0, 1), (0, -1), (1, 0), (-1, 0)]))
def test_a_round_hole_loses_its_crown_at_any_angle(flat, angle, direction):
    radius = 0.15
    values = radius - np.linalg.norm(flat.points - 0.5, axis=1)
    crown = radius**2 * (np.tan(np.radians(angle)) - np.radians(angle))
    found = LevelSetRules(flat, [fo.Overhang(direction, angle)]).violation(values)
    assert found.volume == pytest.approx(crown, rel=0.1, abs=3e-4)


@pytest.mark.parallel([1, 2])
def test_a_ball_loses_a_cone_and_the_penalty_has_its_derivative():
    phi = LevelSet.on(fo.box_mesh((1, 1, 1), 1 / 16))
    rules = LevelSetRules(phi, [fo.Overhang((0, 0, 1), 60)])
    radius = 0.3
    values = radius - np.linalg.norm(phi.points - (0.51, 0.49, 0.35), axis=1)
    cone_less_cap = np.pi * radius**3 * (3 / 8 - 5 / 24)
    assert rules.violation(values).volume == pytest.approx(cone_less_cap, rel=0.25)

    change = np.sin(phi.points @ [3, 5, 7]) * 1e-8
    predicted = phi.comm.allreduce(rules.penalty_derivative(values) @ change)
    assert (rules.penalty(values + change) - rules.penalty(values - change)) / 2 == pytest.approx(predicted, rel=1e-4)


def test_the_conditions_predict_their_residuals_and_lift_a_drip():
    rule = placed([fo.Overhang((0, 1))], CORNERS)[0]
    skin = plate_with(DRIP)
    (before,) = rule.conditions(outline_of(skin))
    moves = 1e-7 * np.random.default_rng(0).normal(size=skin.points.shape)
    (after,) = rule.conditions(outline_of(skin.moved(skin.points + moves)))
    broken = (before.offsets > 1e-3) & (skin.points[before.owners, 0] != 0.5)  # the tip has two paths to choose from
    assert (after.offsets - before.offsets)[broken] == pytest.approx((before.matrix @ moves.ravel())[broken], abs=1e-11)
    assert np.abs(skin.points[before.owners[broken], 0] - 0.5).max() < 0.15  # the drip's flanks, and nothing else
    assert rule.conditions(outline_of(plate_with(GABLE)))[0].offsets.max() < 0


def hook(direction, **settings):
    """An L that hangs from its ceiling, with a load at the end of its foot."""
    corners = [(0, 0), (1, 0), (1, 0.3), (1, 0.4), (0.4, 0.4), (0.4, 1), (0, 1)]
    mesh = fo.polygon_mesh(corners, {"ceiling": [6], "tip": [3]}, 0.04)
    model = fo.Compliance(mesh, "ceiling", [("tip", (0, -1))], volume=0.3)
    return fo.Optimizer(fo.Problem(model, rules=[fo.Overhang(direction)], **settings), max_iterations=0)


def test_what_cannot_be_supported_is_named_before_the_run():
    with pytest.raises(fo.InputError, match=r"100% of the loaded or solid material near \[1.0, 0.3.*cannot be supp"):
        hook((0, -1))
    with pytest.raises(fo.InputError, match="cannot be supported"):
        hook((0, 1), void=lambda x: (x[0] > 0.5) & (x[1] < 0.15))
    with pytest.warns(UserWarning, match="needs supports in the printer"):
        hook((0, 1), void=lambda x: np.hypot(x[0] - 0.3, x[1] - 0.15) < 0.11, solid=lambda x: abs(x[1] - 0.31) < 0.04)


def test_a_start_that_hangs_is_made_printable():
    def arch(x):
        return np.minimum(0.3 - abs(x[0] - 0.5), 0.25 - x[1])

    optimizer = hook((0, 1), start=arch)
    (record,) = optimizer
    mesh = gather_mesh(optimizer.phi.mesh)
    design = Design(mesh, gather_values(optimizer.phi))
    assert voxels.unprintable(Design(mesh, arch(mesh.points.T)), (0, 1), 45, 0.004) > 0.1
    assert voxels.unprintable(design, (0, 1), 45, 0.004) < 0.01 and "loose" not in record.details
