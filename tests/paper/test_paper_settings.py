"""An attribute that a script sets on a shipped model takes effect, or is refused."""

import firedrake as fd
import numpy as np
import pytest
import ufl

import firedrake_formopt as fo
from firedrake_formopt import paper

SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
HOLE = fo.holes([(0.4, 0.5)], 0.25)
BUMP = 50 * 0.1**2 * (np.pi / 2 - 2 / np.pi)  # the heat of one round source, or of four of half its radius


@pytest.fixture(scope="module")
def domain():
    return paper.create_domain_2d_DP(SQUARE, [([4], 1, "left"), ([2], 2, "right")], 0.1)[0]


def conditions(domain, rank):
    space = paper.create_space(domain, "CG", rank)
    return space, paper.homogeneous_dirichlet(domain, space, (), [1, 2], rank)


def beam(domain, kind=paper.Compliance):
    space, bcs = conditions(domain, 2)
    return kind(2, domain, space, (0, -1), paper.marked_ds(domain, (), [2])[0], bcs[:1], 0.5, None)


def sinks(domain):
    space, (left, right) = conditions(domain, 1)
    return paper.HeatPlus(2, domain, space, [[left], [right]], 0.5, None)


def heat(domain, *source, **named):
    space, bcs = conditions(domain, 1)
    return paper.Heat(2, domain, space, bcs, 0.5, None, *source, **named)


def population(domain, r=10):
    return paper.Logistic(2, domain, paper.create_space(domain, "CG", 1), 0.5, r, 1.0, None)


def cost(model):
    return fo.evaluate(model, HOLE).cost


def energy(model, field):
    """B(θ, θ), and where θ is held."""
    space = fd.VectorFunctionSpace(model.domain, "CG", 1)
    B, held = model.bilinear_form(fd.TrialFunction(space), fd.TestFunction(space))
    theta = fd.Function(space).interpolate(fd.as_vector(field))
    return fd.assemble(fd.action(fd.action(B, theta), theta)), held


def test_the_volume_and_the_void_are_those_of_the_own_model(domain):
    md = beam(domain)
    md.vol = 0.2
    md.updateA(0.05)
    ported = fo.evaluate(md, HOLE)
    own = fo.evaluate(fo.Compliance(domain, "left", [("right", (0, -1))], 0.2, void=0.05), HOLE)
    assert (ported.cost, *ported.constraints) == pytest.approx((own.cost, *own.constraints))
    assert md.vol == 0.2


@pytest.mark.parametrize("make", [beam, heat])
def test_twice_the_coefficient_halves_the_cost(domain, make):
    md = make(domain)
    before = cost(md)
    plain = md.A
    md.A = lambda phi: 2 * plain(phi)
    assert cost(md) == pytest.approx(before / 2)


def test_sources_and_weights_are_those_of_the_own_model(domain):
    md = sinks(domain)
    md.f = [md.source(0.7, 0.3, max_value=20.0, epsilon=0.2), 3.0]
    md.wt = [0.9, 0.1]
    cases = [("left", fo.bump(domain, (0.7, 0.3), 0.2, 20)), ("right", 3.0)]
    own = fo.Heat(domain, cases, 0.5, weights=[0.9, 0.1])
    assert cost(md) == pytest.approx(cost(own))
    assert md.derivative_degree == own.derivative_degree
    with pytest.raises(TypeError):
        md.wt[0] = 1


@pytest.mark.parametrize(
    ("name", "power", "held"), [("Uniform", 1, True), ("1Load", BUMP, False), ("4Loads", BUMP, True)]
)
def test_a_named_source(domain, name, power, held):
    for md in (heat(domain, name), heat(domain, sc_type=name)):
        assert fd.assemble(md.f * fd.dx(domain=domain, degree=30)) == pytest.approx(power, rel=1e-3)
        assert energy(md, (0, 0))[1] is held


def test_the_growth_rate(domain):
    md = population(domain)
    md.r = 40
    assert cost(md) == pytest.approx(cost(population(domain, 40)))


def test_the_weights_of_the_velocity_form(domain):
    space, bcs = conditions(domain, 2)
    several = paper.CompliancePlus(2, domain, space, [(0, -1)], paper.marked_ds(domain, (), [2]), bcs[:1], 0.5, None)
    everywhere = paper.region_of(domain)(lambda x: [2 - x[0]]).expression()
    x = fd.SpatialCoordinate(domain)[0]
    for md, gradient, penalty in [(beam(domain), 1, 1e4), (several, 1, 1e5), (beam(domain, paper.SVK), 0.1, 1e4)]:
        md.Coef = 6
        md.sub.append(everywhere)
        md.bc_theta = ((), [2])
        value, held = energy(md, (x, 0))
        assert value == pytest.approx(gradient + (6 + penalty) / 3 + 1e4, rel=1e-10)
        assert held == ((), [2])


@pytest.mark.parametrize(
    ("make", "name", "value", "message"),
    [
        (beam, "Vol", 0.2, "no effect. Did you mean 'vol'"),
        (beam, "g", (0, 1), "no effect"),
        (beam, "wt", [1], "no effect"),
        (beam, "dx", fd.dx, "no effect"),
        (beam, "vol", 7, "volume target"),
        (beam, "A", 0.5, "function of the level set"),
        (beam, "sub", 1.0, "must be a list"),
        (beam, "Coef", -1, "Coef must be"),
        (lambda domain: beam(domain, paper.NHK), "ds_theta", fd.ds, "no effect"),
        (lambda domain: beam(domain, paper.NHK), "vol", 0.5, "no effect"),
        (sinks, "wt", [1.0], "list of 2"),
        (sinks, "bc_theta", ((), [1]), "whole boundary already"),
        (population, "A", abs, "no effect"),
    ],
)
def test_what_cannot_take_effect_is_refused(domain, make, name, value, message):
    md = make(domain)
    with pytest.raises(fo.InputError, match=message):
        setattr(md, name, value)
        fo.Optimizer(fo.Problem(md, HOLE), "ppl")


def test_a_subclass_keeps_attributes_of_its_own(domain):
    class Own(paper.Compliance):
        def __init__(self, *arguments):
            self.vol = "early"
            super().__init__(*arguments)
            self.note = 3

    md = beam(domain, Own)
    md.other = 4
    assert (md.vol, md.note, md.other) == ("early", 3, 4)
    md.vol = 0.25
    assert fo.evaluate(md, HOLE).constraints[0] == pytest.approx(2 * fo.evaluate(beam(domain), HOLE).constraints[0])


@pytest.mark.parametrize("kind", ["Constant", "Coefficient"])
def test_data_without_values_are_refused(domain, kind):
    class Bare(paper.Heat):
        def cost(self, phi, U):
            return (ufl.Constant(domain) if kind == "Constant" else ufl.Coefficient(self.space)) * U[0] * self.dx

    space, bcs = conditions(domain, 1)
    with pytest.raises(fo.InputError, match=f"bare ufl.{kind}"):
        cost(Bare(2, domain, space, bcs, 0.5, None))


def test_a_setting_given_twice_is_refused(domain):
    with pytest.raises(fo.InputError, match="'niter' is given twice"):
        beam(domain).runDP(3, niter=4)
