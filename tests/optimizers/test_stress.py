"""Norms of stress, for which the loads' work stands in at first."""

import sys

import firedrake as fd
import pytest
from support import ROOT, values

import firedrake_formopt as fo

sys.path.append(str(ROOT / "verification"))
from textbook import PROBLEMS  # noqa: E402


def bracket():
    return PROBLEMS["stress_limited_bracket"](fd.COMM_WORLD, 0.025)


@pytest.mark.slow
def test_the_lightest_bracket_converges_within_its_limit_and_resumes_while_it_is_led(tmp_path):
    whole = fo.optimize(bracket(), progress=False)
    assert whole.converged and whole.constraints[0] < 1.001 and whole.cost < 0.3
    assert fo.evaluate(bracket().model, whole.design).constraints == pytest.approx(whole.constraints, rel=1e-8)
    fo.optimize(bracket(), max_iterations=5, out=tmp_path, progress=False)
    resumed = fo.optimize(bracket(), max_iterations=10, out=tmp_path, resume=True, progress=False)
    assert values(resumed.history) == pytest.approx(values(whole.history[:11]), rel=1e-6)


def test_a_run_does_not_end_on_its_stand_ins():
    optimizer = fo.Optimizer(bracket(), max_iterations=8)
    for record in optimizer:
        if record.iteration == 3:
            optimizer._stepper._control.trust = 0
            optimizer._stepper._end()
    assert len(optimizer.history) == 9 and not optimizer._stepper._openings.stiffening
