"""Bad input to the Python interface gets an error that names its cause."""

import firedrake as fd
import numpy as np
import pytest
from support import beam, beam_mesh

import firedrake_formopt as fo

TIP = [("tip", (0, -1))]


@pytest.fixture(scope="module")
def mesh():
    return beam_mesh(0.1)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda m: fo.Compliance(m, "wal", TIP, 1), r"unknown boundary 'wal'.*mean 'wall'.*'wall' \(1\), 'tip' \(2\)"),
        (lambda m: fo.Compliance(m, 99, TIP, 1), "unknown boundary 99.*Valid"),
        (lambda m: fo.Compliance(m, lambda x: x[0] < -1, TIP, 1), "empty.*Valid"),
        (lambda m: fo.Compliance(m, [], TIP, 1), "no support"),
        (lambda m: fo.Compliance(m, "wall", [], 1), "one or more load cases"),
        (lambda m: fo.Compliance(m, "wall", [("tip", (0, 1, 0))], 1), "vector of 2"),
        (lambda m: fo.Compliance(m, "wall", [("tip", (0, np.nan))], 1), "finite"),
        (lambda m: fo.Compliance(m, "wall", TIP, 2), "volume target.*below 2"),
        (lambda m: fo.Compliance(m, "wall", TIP, fo.AtMost(0)), "volume target.*above 0"),
        (lambda m: fo.Compliance(m, "wall", TIP, 1, poisson=0.5), "poisson"),
        (lambda m: fo.Heat(m, [("wall", 1)], 1, weights=[1, 2]), "2 weights"),
        (lambda m: fo.holes([(0, 0)], -1), "radius"),
        (lambda m: fo.PPL(dfactor=np.nan), "dfactor"),
        (lambda m: fo.PPL(lv_time=(1, 0.1)), "lv_time"),
        (lambda m: fo.NullSpace(max_step=np.inf), "max_step"),
        (lambda m: fo.optimize(fo.Problem(beam(0.1)), "pll"), "mean 'ppl'"),
        (lambda m: fo.optimize(fo.Problem(beam(0.1)), max_iterations=-1), "max_iterations"),
        (lambda m: fo.optimize(beam(0.1)), "expected a fo.Problem"),
        (lambda m: fo.optimize(fo.Problem(beam(0.1), fo.holes([(9, 9)], 1)), "ppl"), "all solid"),
        (lambda m: fo.optimize(fo.Problem(beam(0.1), fo.balls([(9, 9)], 1))), "all void"),
        (lambda m: fo.optimize(fo.Problem(beam(0.1), fo.holes([(1, 1, 1)], 1))), "3 coordinates.*2D"),
        (lambda m: fo.optimize(fo.Problem(beam(0.1), lambda x: x[0] * np.nan)), "not finite"),
        (lambda m: fo.optimize(fo.Problem(beam(0.1), lambda x: x[0] < 1)), "one number for each point"),
        (lambda m: fo.optimize(fo.Problem(beam(0.1), solid=lambda x: x[0] < 1, void=lambda x: x[1] < 1)), "overlap"),
        (lambda m: fo.optimize(fo.Problem(beam(0.1, fo.AtMost(1))), "ppl"), "equality constraints only"),
        (lambda m: fo.optimize(fo.Problem(beam(0.1), solver_parameters={"pc_type": "nonesuch"})), "PETSc refuses"),
    ],
)
def test_bad_input_names_its_cause(mesh, attempt, cause):
    with pytest.raises(fo.InputError, match=cause):
        attempt(mesh)


def form(model, power=1):
    u = fd.TrialFunction(model.space)
    v = fd.TestFunction(model.space)
    return u**power * v * fd.dx


@pytest.mark.parametrize(
    ("method", "wrong", "expected"),
    [
        ("pde", lambda s, phi: (form(s), []), "pde must return a list"),
        ("pde", lambda s, phi: [(form(s),)], r"pde: entry 0 must be \(form, bcs\)"),
        ("pde", lambda s, phi: [(phi * fd.TestFunction(s.space) * fd.dx, [])], "lacks a trial"),
        ("pde", lambda s, phi: [(form(s, 2), [])], "must be linear"),
        ("pde", lambda s, phi: [(form(s), "wall")], "list of DirichletBC"),
        ("pde", lambda s, phi: [(form(s) - fd.TestFunction(s.space) * fd.ds(99), [])], "unknown boundary 99"),
        ("cost", lambda s, phi, U: U[0] ** 2, "cost must return a 0-form.*without a measure"),
        ("cost", lambda s, phi, U: U[0] * fd.dx(3), "unknown cell region 3"),
        ("constraint", lambda s, phi, U: phi * fd.dx, "constraint must return a list"),
        ("adjoint", lambda s, phi, U: form(s), "adjoint must return a list"),
        ("derivative", lambda s, phi, U, P: (fd.grad(phi), fd.Identity(2)), r"derivative must return \(S0_J"),
        ("derivative", lambda s, phi, U, P: ((0, []), (0, [])), "with 1 tensor"),
        ("derivative", lambda s, phi, U, P: ((0, [0]), (phi, [0])), r"S1 of the cost.*shape \(2, 2\)"),
        ("bilinear_form", lambda s, th, xi: fd.inner(th, xi) * fd.dx, r"bilinear_form must return \(B, held\)"),
    ],
)
def test_a_model_that_returns_the_wrong_thing_is_told_what_was_expected(mesh, method, wrong, expected):
    model = type("Mine", (fo.Heat,), {method: wrong})(mesh, [("wall", 1)], 1)
    with pytest.raises(fo.InputError, match=expected):
        fo.Optimizer(fo.Problem(model))
