"""A resumed run continues as an uninterrupted one would, and a changed problem is noticed."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from nonlinear import Darcy
from support import beam, beam_mesh, square, values
from unseen import Drift, blob

import firedrake_formopt as fo
from firedrake_formopt.optimizers.ppl.method import PPLStepper


def optimize(problem, method="nullspace", **options):
    return fo.optimize(problem, method, progress=False, **options)


def test_a_rough_iterative_solver_resumes_with_the_uninterrupted_history(tmp_path):
    problem = fo.Problem(Drift(), blob(), solver_parameters={"pc_type": "jacobi", "ksp_rtol": 1e-2})
    whole = optimize(problem, "ppl", max_iterations=4)
    optimize(problem, "ppl", out=tmp_path, max_iterations=2)
    resumed = optimize(problem, "ppl", out=tmp_path, max_iterations=4, resume=True)
    assert values(resumed.history) == pytest.approx(values(whole.history), rel=1e-9)


def test_a_run_resumes_without_being_given_its_start(tmp_path):
    problem = fo.Problem(beam(0.1), fo.holes([(0.7, 0.5), (2, 0.66)], 0.16))
    whole = optimize(problem, max_iterations=5)
    optimize(problem, out=tmp_path, max_iterations=2)
    for last, start in ((3, None), (5, lambda x: x[0] - 9)):
        resumed = optimize(replace(problem, start=start), out=tmp_path, max_iterations=last, resume=True)
    assert values(resumed.history) == pytest.approx(values(whole.history), rel=1e-9)


def test_a_nonlinear_flux_resumes(tmp_path):
    problem = fo.Problem(Darcy(square(0.15)), blob())
    whole = optimize(problem, "ppl", max_iterations=3)
    optimize(problem, "ppl", out=tmp_path, max_iterations=1)
    resumed = optimize(problem, "ppl", out=tmp_path, max_iterations=3, resume=True)
    assert values(resumed.history) == pytest.approx(values(whole.history), rel=1e-7)


def test_a_change_that_the_cost_does_not_show_is_refused(tmp_path):
    mesh = beam_mesh(0.1)

    def problem(load=-1, **options):
        return fo.Problem(fo.Compliance(mesh, "wall", [("tip", (0, load))], 1.0), **{"solid": top, **options})

    def top(x):
        return x[1] > 0.85

    optimize(problem(), "ppl", out=tmp_path, max_iterations=1)
    for other, cause in [
        (problem(solid=lambda x: x[1] > 0.95), "solid region"),
        (problem(solid=None), "solid region"),
        (problem(void=lambda x: (abs(x[0] - 1) < 0.06) & (abs(x[1] - 0.5) < 0.06)), "void region"),
        (problem(load=1), "equation or the boundary conditions of state 0"),
        (problem(ppl=fo.PPL(velocity=fo.velocity_form(mass=3))), "velocity form"),
    ]:
        with pytest.raises(fo.InputError, match=f"different problem: .*{cause}"):
            optimize(other, "ppl", out=tmp_path, resume=True)


def test_a_method_that_has_gained_a_field_and_a_column_is_told_what_was_found(tmp_path):
    class Stepper(PPLStepper):
        def __init__(self, *parts):
            super().__init__(*parts)
            self.fields["new"] = fd.Function(self.phi.function_space())

        def restore(self, state, found):
            seen.append(set(found))
            super().restore(state, found)

        def plan(self, values):
            return {**super().plan(values), "extra": 7.0}

    class Later(fo.PPL):
        def stepper(self, *parts):
            return Stepper(self, *parts)

    problem = fo.Problem(beam(0.1))
    seen = []
    optimize(problem, "ppl", out=tmp_path, max_iterations=0)
    for last in (1, 2):
        optimize(problem, Later(), out=tmp_path, max_iterations=last, resume=True)
    assert seen == [{"velocity"}, {"velocity", "new"}]
    np.testing.assert_equal(np.genfromtxt(tmp_path / "history.csv", delimiter=",", names=True)["extra"], [np.nan, 7, 7])


def test_numpy_numbers_as_settings_give_the_run_of_plain_ones(tmp_path):
    problem = fo.Problem(beam(0.1))
    method = fo.PPL(dfactor=np.float32(0.125), lv_iter=np.array([8, 16]))
    optimize(problem, method, out=tmp_path, max_iterations=np.int64(1), automatic=np.False_)
    resumed = optimize(problem, fo.PPL(dfactor=0.125), out=tmp_path, max_iterations=2, resume=True)
    assert values(resumed.history) == pytest.approx(
        values(fo.Optimizer(problem, fo.PPL(dfactor=0.125), max_iterations=2))
    )
