"""Null spaces, Real spaces, load stepping and block preconditioners."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dx, grad, inner
from unseen import Written, blob

import firedrake_formopt as fo
from firedrake_formopt.algebra import strategies
from firedrake_formopt.states.stepping import LoadSteps


def constants(space):
    return fd.VectorSpaceBasis(constant=True, comm=space.comm)


class Insulated(fo.Model):
    """−div(k∇u) = cos 2πx on a torus, with the mean of u held by a multiplier, or else with a null space.

    `multiplier` is the factor on its terms in S1.
    """

    def __init__(self, real, void=0.2, multiplier=1.0, surplus=0.0):
        mesh = fd.PeriodicUnitSquareMesh(12, 12, diagonal="crossed")
        self.space = fd.FunctionSpace(mesh, "CG", 1)
        self.real = real
        self.space = self.space * fd.FunctionSpace(mesh, "R", 0) if real else self.space
        self.void = fd.Constant(void)
        self.multiplier = fd.Constant(multiplier)
        self.source = fd.cos(2 * np.pi * fd.SpatialCoordinate(mesh)[0]) + fd.Constant(surplus)

    def parts(self, w):
        return fd.split(w) if self.real else (w, 0)

    def conductivity(self, phi):
        return self.void + (1 - self.void) * fo.indicator(phi)

    def pde(self, phi):
        u, c = self.parts(fd.TrialFunction(self.space))
        v, d = self.parts(fd.TestFunction(self.space))
        form = self.conductivity(phi) * inner(grad(u), grad(v)) + c * v + u * d - self.source * v
        return [(form * dx(degree=4), [] if self.real else [constants(self.space)])]

    def cost(self, phi, U):
        return fo.indicator(phi) * self.parts(U[0])[0] * dx

    def derivative(self, phi, U, P):
        u, c = self.parts(U[0])
        p, d = self.parts(P[0])
        k = self.conductivity(phi)
        density = fo.indicator(phi) * u + k * inner(grad(u), grad(p)) - self.source * p
        density += self.multiplier * (c * p + u * d)
        return (-p * grad(self.source), []), (density * fd.Identity(2) - 2 * k * fd.sym(fd.outer(grad(u), grad(p))), [])


def test_pure_neumann_problems_are_solved_and_checked():
    for real in (False, True):
        model = Insulated(real, void=1.0)
        u = fo.evaluate(model, blob()).states[0].subfunctions[0]
        exact = fd.Function(u.function_space()).interpolate(model.source / (2 * np.pi) ** 2)
        assert np.abs(u.dat.data_ro - exact.dat.data_ro).max() < 0.02 / (2 * np.pi) ** 2
        report = fo.check_derivative(Insulated(real), blob(), cut_cells=True)
        assert report.passed, report
        assert [check.value < 1e-10 for check in report.checks if check.method in ("UFL", "pyadjoint")] == [True] * 2


def test_a_forgotten_multiplier_fails_and_a_surplus_goes_into_it_or_is_named():
    report = fo.check_derivative(Insulated(True, multiplier=0.0), blob(), cut_cells=True)
    assert {check.method for check in report.checks if check.status == "FAILED"} >= {"UFL", "pyadjoint"}
    assert "multiple of the identity" in report.hints[0]
    assert fo.evaluate(Insulated(True, surplus=0.3), blob()).states[0].dat.data_ro[1] == pytest.approx(0.3)
    with pytest.warns(UserWarning, match="of the load is not balanced"):
        fo.evaluate(Insulated(False, surplus=0.3), blob())


def test_mistakes_in_a_null_space_are_named():
    space = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    u = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    a = inner(grad(u), grad(v)) * dx
    other = fd.Function(fd.FunctionSpace(space.mesh(), "DG", 0))
    pairs = space * fd.VectorFunctionSpace(space.mesh(), "R", 0)
    for entry, cause in [
        ((a - v * dx, [constants(space), fd.DirichletBC(space, 0, 1)]), "resists a vector"),
        ((a - v * dx, [constants(space), constants(space)]), "independent"),
        ((a - v * dx, fd.VectorSpaceBasis([other])), "another space"),
        ((fd.TrialFunction(pairs)[1] * fd.TestFunction(pairs)[1] * dx, []), r"Write V \* R \* R"),
        (fo.Eigenproblem(a, u * v * dx, [constants(space)]), "takes no null space"),
    ]:
        with pytest.raises(fo.InputError, match=cause):
            fo.evaluate(Written(space, lambda *_, entry=entry: [entry]), blob())


def test_loads_are_stepped_where_newton_fails_from_the_guess(monkeypatch):
    """A neo-Hookean block is pressed to 30 % of its height, which at once would turn its top cells inside out."""
    space = fd.VectorFunctionSpace(fd.UnitSquareMesh(6, 6), "CG", 1)
    u = fd.Function(space)
    height = fd.Constant(0.3)
    F = fd.Identity(2) + grad(u)
    residual = fd.derivative((inner(F, F) / 2 - fd.ln(fd.det(F))) * dx(degree=0), u)
    bcs = [fd.DirichletBC(space.sub(k), g, side) for k, g, side in [(0, 0, 1), (1, 0, 3), (1, height - 1, 4)]]
    model = Written(space, lambda *_: [(residual, bcs, None, u, 0)])
    model.admissible = lambda u: fd.assemble(fd.min_value(fd.det(F), 0) * dx(degree=0)) == 0
    found = fo.evaluate(model, blob()).states[0].dat.data_ro
    assert found == pytest.approx(space.mesh().coordinates.dat.data_ro * (0, -0.7), abs=1e-9)
    monkeypatch.setattr(LoadSteps, "follow", lambda self: False)
    with pytest.raises(fo.SolveError, match="Newton"):
        fo.evaluate(model, blob())


def test_a_load_beyond_a_limit_point_is_named_with_that_point():
    """A spring of the force u exp(−u) bears 1/e at most."""
    space = fd.FunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 1)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    residual = (inner(grad(u), grad(v)) + (u * fd.exp(-u) - 1) * v) * dx(degree=2)
    with pytest.raises(fo.SolveError, match=r"Stepping the load got to 36\.8%.*limit point"):
        fo.evaluate(Written(space, lambda *_: [(residual, [], None, u, 0)]), blob())


def test_a_large_field_with_a_multiplier_is_solved_by_blocks(monkeypatch):
    factored = fo.evaluate(Insulated(True), blob(), cut_cells=True).cost
    monkeypatch.setitem(strategies.ITERATIVE_FROM, 2, 10)  # so that a factorization is no last resort either
    assert fo.evaluate(Insulated(True), blob(), cut_cells=True).cost == pytest.approx(factored, rel=1e-6)


def test_stokes_flow_in_3d_is_solved_by_blocks_in_any_units(monkeypatch):
    mesh = fd.UnitCubeMesh(4, 4, 4)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    viscosity = fd.Constant(1.0)
    u, p = fd.TrialFunctions(space)
    v, q = fd.TestFunctions(space)
    x, y, z = fd.SpatialCoordinate(mesh)
    lid = fd.DirichletBC(space.sub(0), fd.as_vector([16 * x * (1 - x) * y * (1 - y) * z, 0, 0]), "on_boundary")
    level = fd.MixedVectorSpaceBasis(space, [space.sub(0), constants(space)])

    def equations(phi, *_):
        power = viscosity * (inner(grad(u), grad(v)) + 1e4 * fo.indicator(phi) * inner(u, v))
        return [((power - p * div(v) + q * div(u)) * dx, [lid, level])]

    def solved():
        model = Written(space, equations, lambda phi, U: U[0][0] ** 2 * dx)
        optimizer = fo.Optimizer(fo.Problem(model, blob(3)), max_iterations=0)
        system = optimizer._system
        cost = system.evaluate()[0]
        (operator,) = system.operators.known.values()
        optimizer.stepper.gradients.solve_adjoints()
        return cost, optimizer.stepper.gradients.assemble()[0], operator.solver._ksp

    cost, slopes, ksp = solved()
    assert ksp.getType() == "preonly"
    monkeypatch.setitem(strategies.ITERATIVE_FROM, 3, 1000)
    for value in (1.0, 1e-9):
        viscosity.assign(value)
        found = solved()
        assert found[2].getType() == "fgmres" and found[2].getIterationNumber() < 80
        assert found[0] == pytest.approx(cost, rel=1e-5)
        assert found[1] == pytest.approx(slopes, abs=1e-4 * max(mesh.comm.allgather(np.abs(slopes).max())))


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_null_spaces_real_spaces_and_blocks_on_two_ranks(monkeypatch):
    test_pure_neumann_problems_are_solved_and_checked()
    test_a_large_field_with_a_multiplier_is_solved_by_blocks(monkeypatch)
    monkeypatch.undo()
    test_stokes_flow_in_3d_is_solved_by_blocks_in_any_units(monkeypatch)
