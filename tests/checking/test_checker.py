"""The cross-check passes right tensors, and each of its references catches wrong ones."""

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from support import beam, beam_mesh, case
from unseen import (
    MUTANTS,
    Brinkman,
    Coupled,
    Drift,
    MisweightedHeat,
    Written,
    blob,
    conduction,
    marked_square,
    misweighted_heat,
    unit_mesh,
)

import firedrake_formopt as fo


def assert_sharp(report):
    assert report.passed, report
    for check in report.checks:
        if check.method in ("UFL", "pyadjoint"):
            assert check.value < 1e-9, report
        if check.method == "Taylor test":
            assert 1.9 < check.value < 2.1, report


def failures(report):
    return {(check.functional, check.method) for check in report.checks if check.status == "FAILED"}


@pytest.mark.parametrize("make", [Drift, Coupled, Brinkman])
def test_right_models_pass(make):
    report = fo.check_derivative(make(), blob())
    assert_sharp(report)
    assert {check.directions for check in report.checks} >= {"interior", "tangential"}


def test_a_right_model_passes_in_3d():
    assert_sharp(fo.check_derivative(Drift(3), blob(3)))


@pytest.mark.parallel(2)
def test_verdicts_are_the_same_under_mpi():
    assert_sharp(fo.check_derivative(Drift(), blob()))
    assert "S1 is transposed" in str(fo.check_derivative(Drift(transpose=0), blob()))


@pytest.mark.parametrize("name", MUTANTS)
def test_each_reference_catches_each_mistake_and_the_hint_names_it(name):
    knobs, functional, words = MUTANTS[name]
    report = fo.check_derivative(Drift(**knobs), blob())
    assert not report.passed
    assert failures(report) >= {(functional, method) for method in ("UFL", "pyadjoint", "finite differences")}
    assert words in next(hint for hint in report.hints if hint.startswith(f"{functional}:"))
    if "drift" not in next(iter(knobs)):
        assert {name for name, _ in failures(report) if not name.startswith("adjoint")} == {functional}


def test_the_original_programs_mistake_with_weights_is_caught(tmp_path):
    report = fo.check_derivative(misweighted_heat(), blob())
    assert failures(report) == {("cost", m) for m in ("UFL", "pyadjoint", "finite differences", "Taylor test")}
    assert "S1" in report.hints[0]
    report.plot(tmp_path / "where.png")
    assert (tmp_path / "where.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("two_loads_square", 0.07),
        ("cantilever_3d", 0.2),
        ("heat_four_sources_multiple", 0.06),
        ("inverse_one_inclusion", 0.09),
        ("logistic_r40", 0.07),
    ],
)
def test_shipped_models_pass(name, size):
    problem = case(name, size)
    start = fo.holes([(1, 0.5, 0.4)], 0.35) if "3d" in name else problem.start
    assert_sharp(fo.check_derivative(problem.model, start, cut_cells=name != "logistic_r40"))


def test_the_perimeter_passes_as_constraint_and_as_penalty():
    model = fo.WithPerimeter(beam(0.12), fo.AtMost(3), weight=0.3)
    assert_sharp(fo.check_derivative(model, fo.holes([(1, 0.5)], 0.3), cut_cells=True))


def test_data_that_stays_put_must_be_declared():
    mesh = unit_mesh()
    x, y = fd.SpatialCoordinate(mesh)
    source = fd.Function(fd.FunctionSpace(mesh, "CG", 2), name="measured").interpolate(fd.exp(x) + y**3)
    model = fo.Heat(mesh, [("bottom", source)], None)
    assert_sharp(fo.check_derivative(model, blob()))
    model.fixed_fields = []
    report = fo.check_derivative(model, blob())
    assert not report.passed
    assert "measured stays put" in report.hints[0]


def test_a_boundary_term_that_moves_is_never_passed():
    class Sliding(fo.Compliance):
        frozen = ()

        def bilinear_form(self, th, xi):
            return fo.velocity_form(mass=0.1, frozen=self.frozen)(th, xi)

    model = Sliding(beam_mesh(0.08), "wall", [("tip", (0, -2))], None)
    start = fo.holes([(1, 0.5)], 0.3)
    report = fo.check_derivative(model, start)
    assert not report.passed and not failures(report)
    assert "along boundary 'tip'" in str(report) and "not checked" in str(report)
    x, y = fd.SpatialCoordinate(model.space.mesh())
    model.frozen = [fo.region(x > 1.8, abs(y - 0.5) < 0.15)]
    assert fo.check_derivative(model, start).passed


@pytest.mark.parametrize("breaks", [False, True])
def test_a_check_leaves_mesh_phi_and_tape_alone(breaks, monkeypatch):
    model = Drift()
    mesh = model.space.mesh()
    phi = fo.Problem(model, blob()).level_set()
    x = mesh.coordinates.dat.data_ro.copy()
    values = phi.dat.data_ro.copy()
    if breaks:  # in the middle of the Taylor test, when the mesh is moved and a tape is in use

        def fail(functional, point, direction, **_):
            functional(direction)
            raise RuntimeError("planted")

        monkeypatch.setattr(pyadjoint, "taylor_test", fail)
    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        try:
            mine = fd.assemble(phi**2 * fd.dx)
            blocks = list(tape.get_blocks())
            record = mesh.block_variable
            if breaks:
                with pytest.raises(RuntimeError, match="planted"):
                    fo.check_derivative(model, phi)
            else:
                assert fo.check_derivative(model, phi).passed
                fo.optimize(fo.Problem(model, blob()), "ppl", max_iterations=1, progress=False)
            assert pyadjoint.annotate_tape() and pyadjoint.get_working_tape() is tape
        finally:
            pyadjoint.pause_annotation()
        assert list(tape.get_blocks()) == blocks and mesh.block_variable is record
        assert np.array_equal(mesh.coordinates.dat.data_ro, x) and np.array_equal(phi.dat.data_ro, values)
        assert pyadjoint.ReducedFunctional(mine, pyadjoint.Control(phi))(phi) == pytest.approx(float(mine))


def test_data_that_jump_or_kink_on_a_quadrature_point_pass_and_hide_no_mistake():
    mesh = fd.UnitSquareMesh(5, 5)
    x, y = fd.SpatialCoordinate(mesh)
    level = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(x + y)
    source = fo.region(x < y) + fd.sign(x - 0.5) + fd.max_value(x + y, 1) + abs(y - 0.5) + fo.region(level > 1)
    assert_sharp(fo.check_derivative(fo.Heat(mesh, [(1, source)], None), blob()))
    assert not fo.check_derivative(MisweightedHeat(mesh, [(1, source)], None, weights=[0.5]), blob()).passed


def test_data_on_inner_facets_are_held_and_a_design_on_a_kink_is_not_checked():
    space = fd.FunctionSpace(marked_square(), "CG", 1)
    bc = fd.DirichletBC(space, 1 + space.mesh().coordinates[1] ** 2, "seam")
    model = Written(space, lambda phi, u, v: [(conduction(phi, u, v), bc)])
    assert fo.check_derivative(model, blob()).passed
    (ceiling,) = fo.ShapeDerivative(model, blob()).states
    model.cost = lambda phi, U: fd.max_value(U[0], ceiling) * fd.dx
    report = fo.check_derivative(model, blob())
    assert not report.passed and not failures(report), report
    assert "cannot be checked" in report.hints[0]
