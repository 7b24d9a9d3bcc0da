"""A problem with `moving`: its gradient, its known optima, and its files."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from moving_models import Drum, OnOwnMesh, Torsion, rectangle
from support import values

import firedrake_formopt as fo
from firedrake_formopt.geometry.cut import oriented
from firedrake_formopt.geometry.gather import gather_mesh
from firedrake_formopt.geometry.simplices import overlapping
from firedrake_formopt.optimizers.controls.conditions import clear_of
from firedrake_formopt.optimizers.controls.obstacles import Obstacle
from firedrake_formopt.optimizers.moving import removal
from firedrake_formopt.optimizers.moving.memory import Memory
from firedrake_formopt.optimizers.moving.meshes import FittedMeshes

RADIUS = np.pi**-0.5
BEST_TORSION = -(RADIUS**2 + RADIUS) / 8
BEST_DRUM = np.pi * 2.404825557695773**2


def moving(model, size=0.15):
    return fo.Problem(model(rectangle(size)), moving="rim")


class WithTensors(Torsion):
    """The Lagrangian is ∫ −u + ∇u·∇p − p over the cells, and the Robin term on the boundary."""

    factor = 1

    def adjoint(self, phi, U):
        p = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        return [((inner(grad(p), grad(v)) - v) * dx + 4 * p * v * fd.ds, [])]

    def derivative(self, phi, U, P):
        u = U[0]
        p = P[0]
        density = -u + inner(grad(u), grad(p)) - p
        tensor = density * fd.Identity(2) - self.factor * (fd.outer(grad(u), grad(p)) + fd.outer(grad(p), grad(u)))
        zero = fd.as_vector([0, 0])
        return (zero, [zero]), (tensor, [fd.Identity(2)])


class WithWrongTensors(WithTensors):
    factor = 1.001


class WithDataInX(Torsion):
    """Dirichlet data and a source that depend on x, and a cost on the moving boundary."""

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        x, y = fd.SpatialCoordinate(self.space.mesh())
        rim = fd.DirichletBC(self.space, fd.sin(x) + x * y, "on_boundary")
        return [((inner(grad(u), grad(v)) - (1 + x**2) * v) * dx, [rim])]

    def cost(self, phi, U):
        return U[0] ** 2 * dx + inner(grad(U[0]), grad(U[0])) * fd.ds


class ByTheInterface(Torsion):
    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        return [((inner(grad(u), grad(v)) - v + 4 * u * v * fo.interface(phi)) * dx, [])]


def test_a_term_on_the_interface_is_one_on_the_moving_boundary():
    first, second = (fo.optimize(moving(m, 0.25), max_iterations=0, progress=False) for m in (Torsion, ByTheInterface))
    assert second.cost == pytest.approx(first.cost, rel=1e-10)


@pytest.mark.parametrize("model", [WithTensors, WithDataInX, ByTheInterface, Drum])
def test_the_gradient_agrees_with_ufl_and_with_finite_differences(model):
    report = fo.check_moving_mesh(moving(model, 0.25))
    assert report.passed, report
    assert "finite differences" in {check.method for check in report.checks}


def test_a_wrong_tensor_fails_and_is_named():
    report = fo.check_moving_mesh(moving(WithWrongTensors, 0.25))
    assert not report.passed
    assert "S1 has the factor 1.001 on the contribution of `inner(grad(u), grad(v))`" in str(report)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "optimum"), [(Torsion, BEST_TORSION), (Drum, BEST_DRUM)])
def test_a_rectangle_becomes_the_disc(model, optimum):
    result = fo.optimize(moving(model, 0.06), progress=False)
    assert result.converged
    assert result.cost == pytest.approx(optimum, rel=3e-3)


def test_a_users_own_mesh_is_put_back_and_the_design_is_evaluated_on_its_shape():
    problem = moving(OnOwnMesh)
    mesh = problem.model.space.mesh()
    before = mesh.coordinates.dat.data_ro.copy()
    result = fo.optimize(problem, max_iterations=2, progress=False)
    assert np.array_equal(mesh.coordinates.dat.data_ro, before)
    assert result.history[-1].cost < result.history[0].cost
    assert fo.evaluate(problem.model, result.design).cost == pytest.approx(result.cost, rel=1e-9)


@pytest.mark.parallel([1, 2])
def test_a_run_resumes_with_the_history_of_an_uninterrupted_one(shared_path):
    """With a budget this far away, no iteration depends on it."""
    whole = []
    for record in fo.Optimizer(moving(Torsion)):
        whole.append(record)
        if record.iteration == 2:
            break
    fo.optimize(moving(Torsion), out=shared_path / "run", max_iterations=0, progress=False)
    resumed = fo.optimize(moving(Torsion), out=shared_path / "run", resume=True, max_iterations=14, progress=False)
    assert values(resumed.history[:3]) == pytest.approx(values(whole), rel=1e-5)
    assert fo.load_design(shared_path / "run").volume == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"moving": "edge"}, "edge"),
        ({"moving": "rim", "start": lambda x: -1.0}, "takes no `start`"),
        ({"finish": "yes"}, "finish must be"),
        ({"finish": True}, "on_fitted_mesh"),
    ],
)
def test_bad_settings_are_refused(arguments, message):
    with pytest.raises(fo.InputError, match=message):
        fo.optimize(fo.Problem(OnOwnMesh(rectangle(0.25)), **arguments), progress=False)


def test_a_step_is_held_back_only_where_it_would_close_a_slit():
    corners = [(0, 0), (2, 0), (2, 0.49), (1.5, 0.49), (1.5, 0.51), (2, 0.51), (2, 1), (0, 1)]
    mesh = fo.polygon_mesh(corners, {"rim": list(range(1, 9))}, 0.05)
    meshes = FittedMeshes(fo.Problem(Torsion(mesh), moving="rim"), None)
    shape = meshes.own_shape()
    control = meshes.control(shape, None, Memory(shape.points, refused_removals=shape.points[:0]))
    x = control.boundary.points[:, 0]
    d = np.interp(x, (1.5, 1.8), (0.001, 0.04))
    assert overlapping(control.points(d), shape.mesh.cells).any()
    held_back = control.without_overlaps(d)
    assert not overlapping(control.points(held_back), shape.mesh.cells).any()
    assert np.array_equal(held_back[x < 1], d[x < 1])


def test_a_vertex_that_grazes_an_obstacle_is_only_as_deep_as_it_lies_in_it():
    mesh = fo.polygon_mesh([(0, 0), (1, 0), (1, 1), (0, 1)], {"end": [2]}, 0.1)
    meshes = FittedMeshes(fo.Problem(fo.Heat(mesh, [("on_boundary", 1.0)], volume=0.5), moving="end"), None)
    shape = meshes.own_shape()
    boundary = meshes.control(shape, None, Memory(shape.points, refused_removals=shape.points[:0])).boundary
    # The vertex (1, 0.9) moves along x. This room's ceiling falls by 1 in 20, and passes 0.01 below it.
    vertex = np.linalg.norm(boundary.points - (1, 0.9), axis=1).argmin()
    room = oriented(gather_mesh(fo.polygon_mesh([(0, -1), (2, -1), (2, 0.84), (0, 0.94)], {}, 0.2)))
    beyond = Obstacle.of_cells(room, np.arange(len(room.cells)), 1e-9, outside=True)
    at_rest = np.zeros(len(boundary.vertices))
    # The room's own vertices lie deep in the body, which is not what is measured here.
    clearance = clear_of(replace(beyond, corners=beyond.corners[:0]), boundary, 1, at_rest + 0.3)
    way_back = clearance.of_vertices.violations(at_rest)[clearance.of_vertices.owners == vertex]
    assert way_back == pytest.approx([0.2], rel=0.01)
    assert clearance.depths(at_rest, boundary.points)[vertex] == pytest.approx(0.01, rel=0.01)


def test_a_tip_that_has_curled_into_the_body_is_cut_off():
    problem = fo.Problem(Torsion(rectangle(0.05, width=4.0)), moving="rim")
    meshes = FittedMeshes(problem, None)
    straight = meshes.own_shape()
    assert removal.overlaps(straight.labelled, meshes.envelope) is None
    x, y = straight.points.T
    angles = 1.04 * 2 * np.pi * x / 4  # a ring whose ends pass through each other
    ring = straight.moved((0.8 - y)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])).labelled
    cut = meshes.without(ring, removal.overlaps(ring, meshes.envelope), None).labelled
    assert removal.overlaps(cut, meshes.envelope) is None
    assert 0.85 * ring.volume < cut.volume < ring.volume / 1.04
