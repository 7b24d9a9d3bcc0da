"""Hand derivatives of coupled states and of integrals over the interface, with mistakes planted in them."""

import firedrake as fd
import pytest
from firedrake import Identity, dx, grad, inner, outer, sym
from unseen import blob, unit_mesh

import firedrake_formopt as fo
from problems.examples import thermal_actuator

GAP = fo.holes([(0.7, 0.55)], 0.3)


class Actuator(thermal_actuator.Actuator):
    """`thermal` is the factor on all that the temperature's own equation adds to S1."""

    def __init__(self, thermal=1.0):
        super().__init__(thermal_actuator.problem(fd.COMM_WORLD, 0.15).model.space.mesh(), 0.6)
        self.thermal = fd.Constant(thermal)

    def derivative(self, phi, U, P):
        S0, (S1, S1_C) = super().derivative(phi, U, P)
        own = self.conduction(U[0], P[0]) * Identity(2) - 2 * sym(outer(grad(U[0]), grad(P[0])))
        k = thermal_actuator.VOID + (1 - thermal_actuator.VOID) * fo.indicator(phi)
        return S0, (S1 - (1 - self.thermal) * k * own, S1_C)


class Skin(fo.Model):
    """The mean of x² over the interface. `bending` is the factor on n⊗n."""

    def __init__(self, bending=1.0):
        self.space = fd.FunctionSpace(unit_mesh(), "CG", 1)
        self.bending = fd.Constant(bending)
        self.g = fd.SpatialCoordinate(self.space.mesh())[0] ** 2

    def pde(self, phi):
        return []

    def cost(self, phi, U):
        return fo.integral(self.g * fo.interface(phi) * dx) / fo.integral(fo.interface(phi) * dx)

    def derivative(self, phi, U, P):
        share = fo.interface(phi) / fo.integral(fo.interface(phi) * dx)
        along = Identity(2) - self.bending * outer(grad(phi), grad(phi)) / (inner(grad(phi), grad(phi)) + 1e-60)
        return (share * grad(self.g), []), (share * (self.g - self.cost(phi, U)) * along, [])


@pytest.mark.parametrize(
    ("model", "shape", "words"),
    [
        (Actuator, GAP, "the term of the equation of state 0 is missing"),
        (Skin, blob(), "S1 lacks the contribution of `interface`"),
    ],
)
def test_the_right_tensors_pass_at_rounding_level_and_a_dropped_term_is_named(model, shape, words):
    report = fo.check_derivative(model(), shape, cut_cells=True)
    assert report.passed, report
    errors = {check.method: check.value for check in sorted(report.checks, key=lambda check: check.value)}
    assert errors["UFL"] < 1e-10 and errors["pyadjoint"] < 1e-10, report
    report = fo.check_derivative(model(0.0), shape, cut_cells=True)
    assert {c.method for c in report.checks if c.status == "FAILED"} >= {"UFL", "pyadjoint", "finite differences"}
    assert words in report.hints[0]
