"""Designs with a least thickness, under rules and on graded meshes, judged on voxels."""

import sys

import firedrake as fd
import numpy as np
import pytest
import voxels
from support import ROOT, beam, values
from test_prediction import misses

import firedrake_formopt as fo
from firedrake_formopt.designs.design import Design
from firedrake_formopt.geometry.gather import gather_mesh

sys.path.append(str(ROOT / "verification"))
import making  # noqa: E402

WORLD = fd.COMM_WORLD


def optimize(problem, **options):
    return fo.optimize(problem, progress=False, **options)


def test_the_judges_find_what_was_planted():
    mesh = gather_mesh(fd.UnitSquareMesh(100, 100))
    x, y = mesh.points.T
    bars = Design(mesh, np.minimum(abs(y - 0.3) - 0.1, abs(y - 0.8) - 0.025))
    assert voxels.lost_by_opening(bars, 0.1, 0.0025, may_leave_domain=True) == pytest.approx(0.2, abs=0.01)
    assert voxels.undercuts(bars, (0, 1), 0.0025) == pytest.approx((0.2 + 0.375) / 0.25, rel=0.01)
    assert voxels.asymmetry(bars, (0, 1), (0, 0.55), 0.0025) == pytest.approx(0.3 / 0.25, rel=0.01)
    assert (voxels.unevenness(bars, (1, 0), 0.0025), voxels.unevenness(bars, (0, 1), 0.0025)) == (0, 1)
    assert voxels.holes(Design(mesh, 0.2 - np.hypot(x - 0.5, y - 0.5)), 0.01) == 1


@pytest.mark.slow
def test_no_member_is_thinner_and_a_finer_mesh_gives_the_same_design():
    coarse, fine = (optimize(making.cantilever_2d(WORLD, size, thinnest=0.12)) for size in (0.04, 0.025))
    assert coarse.converged and fine.converged
    for result in (coarse, fine):
        assert voxels.lost_by_opening(result.design, 0.9 * 0.12, 0.004) < 0.01
    assert voxels.holes(coarse.design, 0.004) == voxels.holes(fine.design, 0.004)
    judge = making.cantilever_2d(WORLD, 0.0125).model
    assert fo.evaluate(judge, coarse.design).cost == pytest.approx(fo.evaluate(judge, fine.design).cost, rel=0.01)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_a_design_is_mirrored_under_an_unsymmetric_load():
    result = optimize(making.low_load(WORLD, 0.025, thinnest=0.08, rules=[fo.Mirror((0, 1))]))
    assert result.converged
    assert voxels.asymmetry(result.design, (0, 1), (0, 0.5), 0.004) < 0.005


@pytest.mark.slow
def test_a_cast_cantilever_has_the_profile_of_beam_theory():
    """The stiffest height is proportional to the root of the moment."""
    design = optimize(making.low_load(WORLD, 0.03, rules=[fo.Cast((0, 1))])).design
    assert voxels.undercuts(design, (0, 1), 0.004) < 1e-4
    heights = voxels.sampled(design, voxels.centres(design, 0.004))[0].mean(axis=1)
    x = np.arange(50, 400, 50)
    assert heights[x] == pytest.approx(1.5 * 0.45 * np.sqrt(1 - x / 500), rel=0.06)


@pytest.mark.parametrize("rule", [fo.Mirror((0, 1)), fo.Cast((0, 1)), fo.Cyclic(2), fo.Overhang((0, 1))])
def test_the_rules_are_inside_the_prediction(rule):
    long, short = misses(making.low_load(WORLD, 0.04, thinnest=0.12, rules=[rule]), (1e-2, 1e-5))
    assert short < 1e-3 and short < long / 50


def test_a_run_under_rules_resumes_and_other_rules_are_refused(tmp_path):
    def problem(thinnest=0.15, rule=fo.Mirror((0, 1))):  # noqa: B008
        return fo.Problem(beam(0.06), thinnest=thinnest, rules=[rule])

    whole = optimize(problem(), max_iterations=8)
    optimize(problem(), max_iterations=4, out=tmp_path)
    for changed, cause in ((problem(0.2), "least thickness"), (problem(rule=fo.Cast((0, 1))), "list of rules")):
        with pytest.raises(fo.InputError, match=cause):
            optimize(changed, out=tmp_path, resume=True)
    resumed = optimize(problem(), max_iterations=8, out=tmp_path, resume=True)
    assert values(resumed.history) == pytest.approx(values(whole.history), rel=1e-9)


def test_lengths_follow_a_graded_mesh():
    phi = making.graded(WORLD, 0.0125).level_set()
    assert phi.sizes == pytest.approx(0.0125 * (1 + 3.5 * phi.points[:, 0]), rel=0.35)
    assert np.ptp(fo.Problem(beam()).level_set().sizes) == 0


def test_the_edges_of_named_regions_are_exact(tmp_path):
    """The pad is of no use and the window is in the top chord's way, so the interface is pressed against both."""
    (path := tmp_path / "beam.geo").write_text(
        'SetFactory("OpenCASCADE");\nRectangle(1) = {0, 0, 0, 2, 1};\nRectangle(2) = {1.7, 0.8, 0, 0.3, 0.2};\n'
        "Rectangle(3) = {0.2, 0.85, 0, 0.3, 0.15};\nBooleanFragments{Surface{1:3}; Delete;}{}\n"
        'Physical Surface("pad") = {2};\nPhysical Surface("window") = {3};\nPhysical Surface("rest") = {4};\n'
    )
    mesh = fo.load_mesh(path, 0.04)
    model = fo.Compliance(mesh, lambda x: x[0] < 1e-9, [(lambda x: (x[0] > 1.99) & (x[1] < 0.121), (0, -1))], 0.9)
    design = optimize(fo.Problem(model, solid="pad", void="window"), max_iterations=30).design

    def solid(y, left, right):
        return voxels.sampled(design, np.column_stack([np.linspace(left, right, 30), np.full(30, y)]))[0].mean()

    assert (solid(0.801, 1.71, 1.99), solid(0.798, 1.71, 1.99)) == (1, 0)
    assert (solid(0.851, 0.21, 0.49), solid(0.848, 0.21, 0.49)) == (0, 1)


@pytest.mark.slow
def test_long_steps_leave_no_ripples_where_the_length_scale_has_many_cells():
    result = optimize(making.cantilever_2d(WORLD, 1 / 60, thinnest=0.2), max_iterations=12)
    assert voxels.holes(result.design, 0.004) <= 3


@pytest.mark.slow
def test_long_steps_into_a_casting_leave_no_islands_above_it():
    result = optimize(making.low_load(WORLD, rules=[fo.Cast((0, 1))]))
    assert result.converged and voxels.undercuts(result.design, (0, 1), 0.004) < 1e-4


@pytest.mark.slow
def test_a_hollow_beam_whose_walls_cannot_all_be_thickened_opens_into_a_frame():
    def tip(x):
        return (x[0] > 99.9) & (abs(x[1] - 20) < 8.1) & (abs(x[2] - 20) < 8.1)

    loads = {"down": [fo.Force(tip, (0, 0, -1000))], "sideways": [fo.Force(tip, (0, 1000, 0))]}
    mesh = fo.box_mesh((100, 40, 40), 4)
    part = fo.Structure(mesh, [fo.Clamp("xmin")], loads, young=70e3, poisson=0.33, density=2.7e-9)
    problem = fo.Problem(part.minimize(part.compliance, part.fraction <= 0.3), thinnest=10)
    result = optimize(problem, fitted=False, max_iterations=70)
    # The tube that is best without the rule has walls of about 3 mm, and an opening would remove nearly all of it.
    assert voxels.lost_by_opening(result.design, 8, 0.8, may_leave_domain=True) < 0.05
    assert result.constraints == pytest.approx([1], abs=0.01)
    assert result.cost < 600  # the tube has 120, and a frame whose joints have been eaten away over 800
