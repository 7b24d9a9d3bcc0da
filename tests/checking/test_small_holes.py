"""The cross-check of topological derivatives, and the automatic one against real holes."""

import firedrake as fd
import flipped
import numpy as np
import pytest
from flipped import MUTANTS, Cooled, half

import firedrake_formopt as fo
from firedrake_formopt import cli
from firedrake_formopt.checking.refined_model import RefinedModel
from firedrake_formopt.checking.topological import TopologicalCheck
from firedrake_formopt.derivatives.analysis import analysis_of
from firedrake_formopt.formulation.formulation import defines


def checked(model, phi=half):
    analysis = analysis_of(model, phi, cut_cells=True)
    analysis.solve()
    return TopologicalCheck(analysis)


def statuses(result, method):
    return [check.status for check in result.checks if check.method == method]


@pytest.mark.parametrize("name", MUTANTS)
def test_planted_mistakes_fail_against_both_references_and_are_named(name):
    knobs, functional, phases, words = MUTANTS[name]
    result = checked(Cooled(**knobs))
    assert {(c.functional, c.method, c.directions) for c in result.checks if c.status != "ok"} == {
        (functional, method, f"in the {phase}")
        for method in ("topological derivative", "small holes")
        for phase in phases
    }
    assert words in result.hints[0] and list(result.mismatches) == [f"{functional}, topological"]


@pytest.mark.parametrize("make", [flipped.fibres, flipped.two_fluids, flipped.darcy, flipped.Actuator])
def test_real_holes_approach_the_automatic_derivative_where_no_closed_form_is_known(make):
    result = checked(make())
    assert statuses(result, "small holes") == ["ok", "ok"] and max(check.value for check in result.checks) < 0.02


@pytest.mark.parallel([1, 2])
def test_a_condition_on_listed_nodes_holds_between_them_on_the_refined_mesh():
    mesh = fd.UnitSquareMesh(4, 4)

    class CooledAlongALine(fo.Model):
        space = fd.FunctionSpace(mesh, "CG", 1)

        def pde(self, phi):
            u = fd.TrialFunction(self.space)
            v = fd.TestFunction(self.space)
            line = fd.DirichletBC(self.space, 0, 1)
            line.nodes = np.flatnonzero(mesh.coordinates.dat.data_ro_with_halos[:, 0] == 0.5)
            return [(((1 + fo.indicator(phi)) * fd.dot(fd.grad(u), fd.grad(v)) - v) * fd.dx, [line])]

        def cost(self, phi, U):
            return U[0] * fd.dx

    source = analysis_of(CooledAlongALine(), lambda x: 1.0 + 0 * x[0], cut_cells=True).formulation
    refined = RefinedModel(source, fd.UnitSquareMesh(8, 8), [], [])
    # On either side of the line, u = s (1 − s) / 2 at the distance s, which quadratic elements hold exactly.
    assert fo.evaluate(refined, lambda x: 1.0 + 0 * x[0]).cost == pytest.approx(1 / 12, rel=1e-8)


def test_data_regions_and_the_models_own_adjoints_are_carried_to_the_refined_mesh():
    mesh = fd.UnitSquareMesh(6, 6)
    cells = fd.FunctionSpace(mesh, "DG", 0)
    x = fd.SpatialCoordinate(mesh)[0]
    mesh = fd.RelabeledMesh(mesh, [fd.Function(cells).interpolate(fd.conditional(x > 0.3, 1, 0))], [11])

    class Layers(fo.Model):
        space = fd.FunctionSpace(mesh, "CG", 1)
        data = fd.Function(space).interpolate(1 + fd.SpatialCoordinate(mesh)[1])

        def weak(self, phi, u, v):
            slopes = fd.dot(fd.grad(u), fd.grad(v))
            return slopes * fd.dx + 3 * fo.indicator(phi) * slopes * fd.dx(11)

        def pde(self, phi):
            u = fd.TrialFunction(self.space)
            v = fd.TestFunction(self.space)
            return [(self.weak(phi, u, v) - v * fd.dx, fd.DirichletBC(self.space, self.data, 1))]

        def cost(self, phi, U):
            return self.data * U[0] * fd.dx

        def adjoint(self, phi, U):
            p = fd.TrialFunction(self.space)
            v = fd.TestFunction(self.space)
            return [(self.weak(phi, p, v) - self.data * v * fd.dx, fd.DirichletBC(self.space, 0, 1))]

        def topological_derivative(self, phi, U, P):
            D = fd.conditional(phi < 0, 24 / 5, -6 / 5) * fd.dot(fd.grad(U[0]), fd.grad(P[0]))
            return fd.conditional(fd.SpatialCoordinate(mesh)[0] > 1 / 3, D, 0), []

    assert [check.status for check in checked(Layers()).checks] == ["ok"] * 4


def test_holes_decide_where_the_automatic_derivative_is_an_estimate():
    right, wrong = (checked(fo.WithPerimeter(Cooled(sign=sign), 1.0, weight=0.1)) for sign in (1, -1))
    assert statuses(right, "topological derivative") == statuses(wrong, "topological derivative")
    assert statuses(right, "topological derivative") == ["note", "note", "ok", "ok"]
    assert statuses(right, "small holes") == ["ok"] * 4 and statuses(wrong, "small holes") == ["FAILED", "ok"] * 2
    assert "estimate" in right.hints[0]
    assert not defines(fo.WithPerimeter(fo.Heat(Cooled().space.mesh(), [(1, 1.0)], 0.4), 1.0), "topological_derivative")


def test_what_cannot_be_measured_is_reported():
    class Bound(Cooled):
        def pde(self, phi):
            u = fd.Function(self.space)
            ((form, bcs),) = super().pde(phi)
            return [(fd.action(fd.lhs(form), u) - fd.rhs(form), bcs, None, u, 0.0)]

        def admissible(self, u):
            return u.function_space() == self.space

    result = checked(Bound())
    assert statuses(result, "small holes") == ["note"] * 4 and "could not be solved on a refined" in result.hints[0]
    assert statuses(checked(Cooled(), lambda x: x[1] - 0.99), "small holes") == ["ok", "ok", "not checked"]


@pytest.mark.parametrize("given", [1.0, (1.0, []), (fd.Constant((1, 2)), [0]), ("D", [0])])
def test_a_malformed_derivative_is_named(given):
    class Malformed(Cooled):
        def topological_derivative(self, phi, U, P):
            return given

    with pytest.raises(fo.InputError, match="Malformed.topological_derivative must return"):
        checked(Malformed())


def test_a_solid_start_is_verified_from_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, polarized in (("right", 1), ("wrong", 0)):
        (tmp_path / f"{name}.py").write_text(
            "import flipped, firedrake_formopt as fo\n"
            "def problem(comm):\n"
            f"    return fo.Problem(flipped.Cooled(polarized={polarized}), lambda x: -1 + 0 * x[0])\n"
        )
        assert cli.main(["verify", f"{name}.py"]) == 1 - polarized
        printed = capsys.readouterr().out
        assert "its start is all solid" in printed and "small holes" in printed
    assert "without the polarization" in printed and (tmp_path / "wrong-mismatch.png").exists()
