"""The paper's method against the paper's own figures."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from support import ROOT, beam, case, values

import firedrake_formopt as fo
from firedrake_formopt.optimizers.ppl.method import draw_time


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_the_cantilever_ends_as_published():
    result = fo.optimize(case("cantilever", 0.015), "ppl", progress=False)
    assert result.history[0].cost == pytest.approx(2.7139, rel=2e-3)
    assert result.converged and 45 <= result.history[-1].iteration <= 55
    assert result.cost == pytest.approx(2.1835, rel=5e-3)
    assert abs(result.constraints[0] - 1) < 1e-3
    second = result.history[2].details
    assert (second["lambda"], second["mu"], second["lagrangian"]) == pytest.approx((1.5057, 0.2444, 2.6611), rel=5e-3)


@pytest.mark.parametrize(
    ("name", "size", "costs"),
    [
        ("two_loads_square", 0.012, (1.8159, 1.5136, 1.3477)),
        ("inverse_one_inclusion", 0.015, (0.078866, 0.058338, 0.039057)),
        ("heat_central_source", 0.01, (0.1055, 0.1047, 0.1097)),
        ("logistic_r10", 0.012, (-0.0203, -0.0202, -0.0207)),
    ],
)
def test_the_first_costs_of_each_model_are_the_published_ones(name, size, costs):
    assert values(fo.Optimizer(case(name, size), "ppl", max_iterations=2))[:, 0] == pytest.approx(costs, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "problems").glob("[a-z]*.py")))
def test_every_case_descends_on_a_coarse_mesh(name):
    problem = case(name, 0.1 if "3d" in name else 0.04)
    # The first step has no multiplier yet, so without diffusion it must lower the cost.
    start, step = values(fo.Optimizer(problem, replace(problem.ppl, smooth=False), max_iterations=1))
    assert step[0] < start[0]


def test_time_steps_follow_the_published_log():
    random = np.random.RandomState(1)
    settings = fo.PPL(dfactor=0.1)
    draws = [draw_time(settings, speed, random) for speed in (5.3727, 3.2990, 2.2201, 1.5682, 1.1945, 1.0328)]
    assert [steps for _, steps in draws[1:]] == [14, 14, 14, 15, 16]
    assert draws[0][0] == pytest.approx(0.1 / 5.3727 * 0.991702)


def test_several_constraints_get_a_multiplier_each():
    records = list(fo.Optimizer(fo.Problem(fo.WithPerimeter(beam(0.08), 4.0)), "ppl", max_iterations=1))
    lambdas = [records[1].details[name] for name in ("lambda", "lambda_2")]
    assert lambdas == pytest.approx(2000 / 1001 * (np.array(records[1].constraints) - 1))
    assert list(records[1].row())[:5] == ["iteration", "cost", "constraint", "constraint_2", "seconds"]


def test_a_frozen_region_does_not_move():
    model = beam(0.05, volume=None)
    x = fd.SpatialCoordinate(model.space.mesh())[0]
    velocity = fo.velocity_form(wall=None, frozen=[fo.region(x > 1)], penalty=1e8)
    method = fo.PPL(velocity=velocity, dfactor=0.1, max_iterations=3)
    problem = fo.Problem(model, fo.holes([(0.5, 0.7), (1.5, 0.7)], 0.15))
    change = np.abs(fo.optimize(problem, method, progress=False).phi.dat.data_ro - problem.level_set().dat.data_ro)
    assert change[model.space.mesh().coordinates.dat.data_ro[:, 0] > 1.2].max() < 1e-3 * change.max()


def test_each_method_of_a_model_is_called_once():
    model = beam(0.1)
    calls = []
    for name in ("pde", "adjoint", "cost", "constraint", "derivative", "bilinear_form"):
        method = getattr(model, name)
        setattr(model, name, lambda *args, name=name, method=method: calls.append(name) or method(*args))
    for method in ("ppl", "nullspace"):
        calls.clear()
        fo.optimize(fo.Problem(model), method, max_iterations=3, progress=False)
        assert sorted(calls) == ["adjoint", "bilinear_form", "constraint", "cost", "derivative", "pde"]
