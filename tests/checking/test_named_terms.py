"""The report names the term that a tensor has wrong, and no other."""

import firedrake as fd
import numpy as np
import planted
import pytest
from firedrake import Identity, dx, grad, inner, outer, sym
from hypothesis import given
from hypothesis import strategies as st
from unseen import Written, blob, conduction, unit_mesh

import firedrake_formopt as fo
from firedrake_formopt.checking.sparse_fit import sparse_fit


@pytest.mark.parametrize(
    ("model", "label", "kind"),
    [
        (planted.WarmFlow, "pressure", "transposed"),
        (planted.Heat, "energy", "doubled"),
        (planted.Heat, "source", "dropped"),
        (planted.Expansion, "expansion", "dropped"),
        (planted.Compliance, "shear", "negated"),
    ],
)
def test_a_planted_mistake_gets_its_term_named(model, label, kind):
    hint, verdict = model().verdict(label, kind, blob())
    assert verdict == "named", hint


@pytest.mark.parallel([1, 2])
def test_the_term_is_quoted_in_the_users_names():
    hint, _ = planted.WarmFlow().verdict("convection", "dropped", blob())
    assert hint.startswith("cost: S1 lacks the contribution of `dot(u, grad(T))*q` in state 1. The mismatch")


def test_a_forgotten_part_of_the_data_is_quoted_as_it_was_written():
    class Switched(planted.Expansion):
        def cost(self, phi, U):
            return (1 + fd.conditional(fd.SpatialCoordinate(self.space.mesh())[0] < 0.6, 3, 0)) * U[0] * dx

        def summands(self, phi, U, P):
            return super().summands(phi, U, P) | {"cost": planted.Summand(U[0] * Identity(2), "")}

    hint = fo.check_derivative(Switched(), blob()).hints[0]
    assert "S1 lacks the contribution of `conditional(x[0] < 0.6, 3, 0)*T` in the cost" in hint


def test_a_mistake_that_is_no_term_gets_none_named():
    class Foreign(planted.Heat):
        def summands(self, phi, U, P):
            return super().summands(phi, U, P) | {"foreign": planted.Summand(U[0] ** 3 * Identity(2), "")}

    hint, verdict = Foreign().verdict("foreign", "doubled", blob())
    assert verdict == "no" and "No term of the forms explains the difference" in hint


@given(st.integers(0, 999))
def test_the_fit_finds_the_few_among_dependent_vectors(seed):
    random = np.random.default_rng(seed)
    units = random.normal(size=(12, 30))
    units = np.vstack([units, units[:6].sum(axis=0), units[6:].sum(axis=0)])
    units /= np.linalg.norm(units, axis=1)[:, None]
    wanted = {int(k): random.uniform(0.1, 2) for k in random.choice(14, 2, replace=False)}
    target = sum(size * units[k] for k, size in wanted.items())
    assert sparse_fit(units, target, 1e-9) == pytest.approx(wanted)
    assert sparse_fit(units, target + 1e-6 * random.normal(size=30), 1e-9) is None


class Chain(fo.Model):
    """w drives u, so u's adjoint comes first. `sign` and `decay` spoil the second."""

    def __init__(self, sign=1.0, decay=0.0):
        self.space = fd.FunctionSpace(unit_mesh(), "CG", 1)
        self.bcs = [fd.DirichletBC(self.space, 0, "bottom")]
        self.sign = fd.Constant(sign)
        self.decay = fd.Constant(decay)

    def pde(self, phi):
        w = fd.Function(self.space)
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        return [(conduction(phi, u, v) - v * dx, self.bcs, w), (conduction(phi, u, v) - w * v * dx, self.bcs)]

    def cost(self, phi, U):
        return U[1] ** 2 * dx

    def adjoint(self, phi, U):
        q = fd.Function(self.space)
        p = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        return [
            (conduction(phi, p, v) + 2 * U[1] * v * dx, self.bcs, q),
            (conduction(phi, p, v) + (self.decay * p - self.sign * q) * v * dx, self.bcs),
        ]

    def derivative(self, phi, U, P):
        w, u = U
        q, p = P
        pairs = sum(
            inner(grad(a), grad(b)) * Identity(2) - 2 * sym(outer(grad(a), grad(b))) for a, b in [(w, p), (u, q)]
        )
        return (0, []), ((0.2 + 0.8 * fo.indicator(phi)) * pairs + (u**2 - p - w * q) * Identity(2), [])


def test_adjoints_may_come_in_any_order():
    report = fo.check_derivative(Chain(), blob())
    assert report.passed and not report.hints, report
    assert "P[1] has the wrong sign" in fo.check_derivative(Chain(sign=-1.0), blob()).hints[0]
    assert ": P[1] solves another equation." in fo.check_derivative(Chain(decay=5.0), blob()).hints[0]


def test_each_function_that_only_the_check_moves_is_named():
    space = fd.FunctionSpace(unit_mesh(), "CG", 1)
    x, y = fd.SpatialCoordinate(space.mesh())
    heater, lamp, level = (fd.Function(space, name=name) for name in ("heater", "lamp", "level"))
    heater.interpolate(x)
    lamp.interpolate(y**2)
    level.assign(3)
    bc = fd.DirichletBC(space, 0, "bottom")
    model = Written(space, lambda phi, u, v: [(conduction(phi, u, v) - (heater + lamp + level) * v * dx, bc)])
    named = [hint.split()[2] for hint in fo.check_derivative(model, blob()).hints if "fixed_fields" in hint]
    assert named == ["heater", "lamp"]
