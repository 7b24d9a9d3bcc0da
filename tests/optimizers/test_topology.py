"""Holes that open, and material that appears, under the default method."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from support import beam, case, square, values

import firedrake_formopt as fo
from firedrake_formopt.levelset.field import LevelSet
from firedrake_formopt.levelset.islands import pieces


def optimize(problem, **options):
    return fo.optimize(problem, progress=False, **options)


def solid(x):
    return 0 * x[0] - 1


def voids(phi):
    flipped = LevelSet(phi.function_space())
    flipped.dat.data_wo[:] = -phi.dat.data_ro
    return pieces(flipped)[1]


class Ring(fo.Model):
    """J = ∫_Ω f, so the best shape is where f < 0: a ring, which no motion makes of a solid or of a disc."""

    def __init__(self):
        self.space = fd.FunctionSpace(square(0.025), "CG", 1)

    def pde(self, phi):
        return []

    def cost(self, phi, U):
        x, y = fd.SpatialCoordinate(self.space.mesh())
        squared = (x - 0.5) ** 2 + (y - 0.5) ** 2
        return fo.indicator(phi) * (squared - 0.18**2) * (squared - 0.42**2) * fd.dx


@pytest.mark.parametrize("start", [solid, fo.balls([(0.5, 0.5)], 0.42)])
def test_a_run_does_not_end_while_a_hole_would_pay(start):
    result = optimize(fo.Problem(Ring(), start))
    assert result.converged and voids(result.phi) == 2
    assert result.design.volume == pytest.approx(np.pi * (0.42**2 - 0.18**2), rel=0.03)


def test_a_solid_that_is_best_is_left_alone():
    result = optimize(fo.Problem(beam(0.06, volume=None), solid))
    assert result.converged and result.design.volume == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_solid_beam_ends_as_stiff_as_one_with_the_default_holes():
    default, result = (optimize(fo.Problem(beam(0.035), start)) for start in (None, solid))
    assert result.converged and result.constraints[0] == pytest.approx(1, abs=1e-3)
    assert result.cost < 1.03 * default.cost and result.history[-1].details["solves"] <= 150
    assert pieces(result.phi)[1] == 1


@pytest.mark.slow
def test_a_solid_conductor_becomes_a_tree_that_beats_a_comb():
    model = fo.Heat(square(0.025), [("bottom", 1.0)], 0.4)
    result = optimize(fo.Problem(model, solid))
    comb = fo.evaluate(model, lambda x: abs((4 * x[0]) % 1 - 0.5) / 4 - 0.05, cut_cells=True)
    assert result.converged and result.constraints[0] == pytest.approx(1, abs=1e-3)
    assert result.cost < 0.8 * comb.cost


@pytest.mark.slow
def test_a_second_inclusion_is_found():
    problem = replace(case("inverse_two_inclusions", 0.035), start=fo.balls([(-0.3, 0.4)], 0.15))
    result = optimize(problem, max_iterations=60)
    centres = np.transpose([outline.mean(axis=0) for outline in problem.outlines])
    assert (result.design(centres) < 0).all() and result.design(centres.mean(axis=1)) > 0
    assert result.cost < 0.01 * result.history[0].cost


def test_a_solid_start_resumes_with_the_same_history(tmp_path):
    problem = fo.Problem(beam(0.05), solid)
    optimize(problem, out=tmp_path, max_iterations=0)
    optimize(problem, out=tmp_path, max_iterations=4, resume=True)
    resumed = optimize(problem, out=tmp_path, max_iterations=14, resume=True)
    assert values(resumed.history) == pytest.approx(values(optimize(problem, max_iterations=14).history), rel=1e-8)
