"""What the default method predicts is what it then evaluates."""

import sys

import firedrake as fd
import numpy as np
import pytest
from support import ROOT, beam, square

import firedrake_formopt as fo

sys.path.append(str(ROOT / "verification"))
from textbook import PROBLEMS  # noqa: E402

# One of each kind, on coarse meshes.
SIZES = {
    "slender_beam": 0.06,
    "stiff_enough_beam": 0.06,
    "low_stress_bracket": 0.035,
    "stress_limited_bracket": 0.035,
    "cooled_plate": 0.04,
    "force_inverter": 0.03,
    "heavy_arch": 0.06,
    "stokes_bend": 0.06,
    "hyperelastic_beam": 0.07,
    "radiating_fin": 0.04,
    "stiff_enough_block": 0.125,
}


def misses(problem, shares=(1e-2, 1e-4), spoil=0.0):
    """For each share of a step, the largest |actual/predicted − 1| over the regularized cost and the constraints.

    A constraint that the step holds constant has nothing to divide by, so a uniform thickening is added.
    """
    optimizer = fo.Optimizer(problem, max_iterations=8)
    for record in optimizer:
        if record.iteration == 6:
            break
    plan = optimizer.stepper.planned
    found = []
    candidates = plan.candidates
    model = plan.candidates.model
    at = candidates.objective.linearization
    step = plan.step.direction / 10 + np.append(at.adds_volume * at.limits, 0)
    model.multipliers.values[:] = 0  # no constraint is corrected
    for share in shares:
        assert candidates.admits((1 + spoil) * share * step)
        actual = candidates.values(share * step) - model.values
        found.append(np.abs(actual / model.changes(share * step) - 1).max())
    return found


@pytest.mark.parametrize("name", SIZES)
def test_actual_over_predicted_change_tends_to_one(name):
    # The miss is proportional to the step, by a curvature that is large for a design that barely carries its load.
    long, short = misses(PROBLEMS[name](fd.COMM_WORLD, SIZES[name]), (1e-2, 1e-6))
    assert short < 1e-3 and short < long / 500


@pytest.mark.parallel(2)
def test_so_it_does_on_two_ranks_and_with_a_perimeter():
    long, short = misses(fo.Problem(fo.WithPerimeter(beam(0.06), fo.AtMost(4), weight=0.05)))
    assert short < 2e-3 and short < long / 10


def test_a_change_outside_the_prediction_shows():
    assert misses(fo.Problem(beam(0.06)), [1e-4], spoil=0.05) == pytest.approx([0.05], rel=0.05)


class Conductor(fo.Model):
    def __init__(self, material):
        self.space = fd.FunctionSpace(square(0.04), "CG", 1)
        self.material = material

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        form = (fd.inner(fd.grad(u), fd.grad(v)) / self.material(phi, 1, 20) - v) * fd.dx
        return [(form, [fd.DirichletBC(self.space, 0, 1)])]

    def cost(self, phi, U):
        return U[0] * fd.dx

    def constraint(self, phi, U):
        return [self.material(phi, 1 / 0.4, 0) * fd.dx]


def test_plain_conditionals_are_integrated_as_the_indicator_is():
    hole = fo.holes([(0.5, 0.4)], 0.3)
    spellings = [
        lambda phi, a, b: fd.conditional(phi < 0, a, b),
        lambda phi, a, b: fd.conditional(fd.ge(phi, fd.Constant(0)), b, a),
        lambda phi, a, b: fd.conditional(fd.Not(fd.lt(0, phi)), a, b),
    ]
    model = Conductor(None)
    model.material = lambda phi, a, b: a * fo.indicator(phi) if not b else 1 / (1 / b + (1 - 1 / b) * fo.indicator(phi))
    blended = fo.evaluate(model, hole, cut_cells=True)
    for model.material in spellings:
        plain = fo.evaluate(model, hole, cut_cells=True)
        assert (plain.cost, *plain.constraints) == pytest.approx((blended.cost, *blended.constraints), rel=1e-10)


def test_a_smoothed_step_has_its_exact_slope():
    model = Conductor(lambda phi, a, b: b + (a - b) * (1 - fd.tanh(phi / 0.03)) / 2)
    long, short = misses(fo.Problem(model))
    assert short < 2e-3 and short < long / 10


def test_a_jump_that_has_no_slope_is_left_to_the_shape_derivative():
    model = Conductor(lambda phi, a, b: fd.conditional(phi < 0.002, a, b))
    result = fo.optimize(fo.Problem(model), max_iterations=30, progress=False)
    assert result.constraints[0] == pytest.approx(1, abs=0.01)
    assert result.cost < 1 / 3 / (0.4 + 0.6 / 20)  # that of fine layers along the flux, spread evenly


@pytest.mark.parametrize("dim", [2, 3])
def test_holes_whose_faces_are_planes_of_the_mesh_can_be_left(dim):
    mesh = fd.RectangleMesh(30, 15, 2, 1) if dim == 2 else fo.box_mesh((2, 1, 1), 1 / 15)
    centres = [(x, y, z)[:dim] for x in (0.3, 0.9, 1.5) for y in (0.3, 0.7) for z in (0.3, 0.7)]
    model = fo.Compliance(mesh, 1, [(2, (0, -1, 0)[:dim])], 1.0)
    problem = fo.Problem(model, fo.holes(centres, 0.1, norm=np.inf))
    history = fo.optimize(problem, max_iterations=2, progress=False).history
    assert [record.details["solves"] for record in history] == [1, 2, 3]
    assert history[-1].constraints[0] < 0.95 * history[0].constraints[0]
