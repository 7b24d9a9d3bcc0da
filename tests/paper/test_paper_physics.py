"""The mechanisms and the hyperelastic models, against a bar in uniform tension and against the checker."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from scipy.optimize import brentq

import firedrake_formopt as fo
from firedrake_formopt import paper

SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
# The Lamé constants for a Young's modulus of 1.
LAMBDA = 0.3 / (1.3 * 0.4)
MU = 1 / 2.6
LEFT = 1
RIGHT = 2
SIDES = 3


def solid(x):
    return 0 * x[0] - 1


class Bar:
    """Held on the left, with sliding sides. A pull on the right strains it uniformly, along x alone."""

    def __init__(self):
        parts = [([4], LEFT, "left"), ([2], RIGHT, "right"), ([1, 3], SIDES, "sides")]
        self.domain = paper.create_domain_2d_DP(SQUARE, parts, 0.2)[0]
        self.space = paper.create_space(self.domain, "CG", 2)
        self.bcs = [fd.DirichletBC(self.space, 0, LEFT), fd.DirichletBC(self.space.sub(1), 0, SIDES)]
        self.end, self.sides = paper.marked_ds(self.domain, (), [RIGHT, SIDES])

    def mechanism(self):
        return paper.Mechanism(2, self.domain, self.space, (0.5, 0), [self.end, self.end], self.bcs, 0.5, None)

    def gripping(self):
        pulls = [(3, 0), (0, 0)]
        outputs = [(-2, 0), (5, 0)]
        held = ((), [RIGHT, SIDES])
        return paper.Gripping(
            2, self.domain, self.space, pulls, [self.end, self.sides], outputs, self.bcs, held, 0.5, None
        )

    def stretched(self, kind):
        return kind(2, self.domain, self.space, (60, 0), self.end, self.bcs, 0.25, None)


@pytest.fixture(scope="module")
def bar():
    return Bar()


def test_a_mechanism_pulls_against_its_spring(bar):
    strain = 0.5 / (20 * (LAMBDA + 2 * MU) + 0.01)
    assert fo.evaluate(bar.mechanism(), solid).cost == pytest.approx(3 * strain, rel=1e-8)


def test_a_mechanism_tells_its_input_from_its_output(bar):
    md = paper.Mechanism(2, bar.domain, bar.space, (0.5, 0), [fd.ds(LEFT), bar.end], bar.bcs, 0.5, None)
    assert fo.evaluate(md, solid).cost == pytest.approx(2 * 0.5 / (20 * (LAMBDA + 2 * MU)), rel=1e-8)


def test_a_gripper_sums_its_outputs(bar):
    strain = 3 / (200 * (LAMBDA + 2 * MU))
    assert fo.evaluate(bar.gripping(), solid).cost == pytest.approx((-2 + 5) * strain, rel=1e-8)


def svk_stress(stretch):
    return 200 * (LAMBDA + 2 * MU) * (stretch**2 - 1) / 2


def nhk_stress(stretch):
    return 200 * (MU + LAMBDA / 2) * (1 - stretch**-2)


@pytest.mark.parametrize(("kind", "stress"), [(paper.SVK, svk_stress), (paper.NHK, nhk_stress)])
def test_a_large_stretch(bar, kind, stress):
    stretch = brentq(lambda s: s * stress(s) - 60, 1, 2)
    md = bar.stretched(kind)
    md.alpha = 0.5
    assert fo.evaluate(md, solid).cost == pytest.approx(stress(stretch) * (stretch**2 - 1) / 2 + 0.5, rel=1e-7)


class Stepped(paper.Model):
    """(1 + u²) u = 10, in the paper's bare UFL with a load factor. The solution is 2."""

    def __init__(self, domain):
        self.space = paper.create_space(domain, "CG", 1)

    def pde(self, phi):
        u = ufl.Coefficient(self.space)
        v = ufl.TestFunction(self.space)
        factor = ufl.Constant(self.space.mesh())
        F = ((1 + factor * u**2) * u - 10 * factor) * v * self.dx
        DF = (1 + 3 * factor * u**2) * ufl.TrialFunction(self.space) * v * self.dx
        return [(F, [], DF, u, lambda x: 0 * x[0], factor, (0.1, 4))]

    def cost(self, phi, U):
        return U[0] * self.dx


def test_an_equation_with_a_load_factor_is_solved_at_full_load(bar):
    with pytest.warns(UserWarning, match="load steps"):
        assert fo.evaluate(Stepped(bar.domain), solid).cost == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Mechanism", "Gripping", "SVK", "NHK"])
def test_the_derivative_passes_the_check(bar, name):
    if name in ("SVK", "NHK"):
        md = bar.stretched(getattr(paper, name))
    else:
        md = bar.mechanism() if name == "Mechanism" else bar.gripping()
    md.bc_theta = md.bc_theta or ((), [RIGHT])
    report = fo.check_derivative(md, fo.holes([(0.45, 0.52)], 0.2))
    assert report.passed, report
