"""A model whose second phase is a real material is finished on a mesh of both."""

import firedrake as fd
import numpy as np
import pytest
import trimesh

import firedrake_formopt as fo
from firedrake_formopt.optimizers.stages import Stages

SIDES = 48


class Warmest(fo.Model):
    """The heat flux r/2 in a disc is largest at its rim, so the better conductor does least harm in the middle."""

    two_phases = True

    def __init__(self, mesh):
        self.space = fd.FunctionSpace(mesh, "CG", 2)

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        conduction = (1 + fo.indicator(phi)) * fd.inner(fd.grad(u), fd.grad(v))
        return [((conduction - v) * fd.dx, [fd.DirichletBC(self.space, 0, "on_boundary")])]

    def cost(self, phi, U):
        return -U[0] * fd.dx

    def constraint(self, phi, U):
        return [fo.integral(fo.indicator(phi) * fd.dx) == np.pi / 2]

    def on_fitted_mesh(self, mesh):
        return Warmest(mesh)


def heated_disc(size):
    angles = 2 * np.pi * np.arange(SIDES) / SIDES
    radius = (2 * np.pi / SIDES / np.sin(2 * np.pi / SIDES)) ** 0.5  # for the area π
    corners = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    mesh = fo.polygon_mesh(corners.tolist(), {"rim": list(range(1, SIDES + 1))}, size)
    return fo.Problem(Warmest(mesh), lambda x: np.hypot(x[0] / 1.15, 1.15 * x[1]) - 0.7, finish=True)


def plate(size, finish=True):
    """Its interface ends on walls, and its sink is a part of one."""
    corners = [(0, 0), (0.4, 0), (0.6, 0), (1, 0), (1, 1), (0, 1)]
    model = fo.Heat(fo.polygon_mesh(corners, {"sink": [2]}, size), [("sink", 1.0)], 0.4, void=0.2)
    return fo.Problem(fo.WithPerimeter(model, weight=0.01), lambda x: abs(x[0] - 0.5) - 0.2, finish=finish)


def first_fitted_stage(problem):
    stages = Stages(lambda _: problem, 1, "nullspace")
    level_set = stages.first()
    next(iter(level_set))
    return stages.finishing(level_set)


@pytest.mark.parallel([1, 2])
def test_both_phases_fill_the_domain_and_the_gradient_has_the_interfaces_terms():
    stage = first_fitted_stage(plate(0.1))
    shape = stage.shape
    assert shape.labelled.volume == pytest.approx(1)
    assert shape.material.labelled.volume == pytest.approx(0.4, rel=0.02)
    control = stage.meshes.control(shape, None, stage.memory)
    direction = np.random.default_rng(0).uniform(0, 1e-6, len(control.cell_sizes))
    with stage.at_last() as analysis:
        heat = fo.evaluate(stage.problem.model.inner, fo.Design.of_shape(shape, {})).cost
        assert (analysis.values(shape.points)[0] - heat) / 0.01 == pytest.approx(2, rel=0.01)
        slopes = [control.pulled_back(gradient) @ direction for gradient in analysis.gradients()]
        differences = (analysis.values(control.points(direction)) - analysis.values(control.points(-direction))) / 2
    assert slopes == pytest.approx(differences, rel=1e-5)


@pytest.mark.slow
def test_the_better_conductor_becomes_the_exact_disc():
    result = fo.optimize(heated_disc(0.1), progress=False)
    assert result.converged
    assert result.cost == pytest.approx(-np.pi / 8 * (1 / 8 + 3 / 4), rel=2e-3)
    assert result.design.volume == pytest.approx(np.pi / 2, rel=1e-3)
    material = result.design.fitted_mesh()
    radius = fd.sqrt(fd.inner(*2 * [fd.SpatialCoordinate(material)]))
    scatter = fd.assemble((radius - 0.5**0.5) ** 2 * fd.ds(fo.boundary(material, "interface")))
    assert scatter**0.5 < 0.02


@pytest.mark.slow
def test_the_run_folder_has_the_first_phase_as_its_design_and_resumes(tmp_path):
    run = tmp_path / "run"
    first = fo.optimize(plate(0.06, fo.MovingMesh(max_iterations=2)), out=run, progress=False)
    problem = plate(0.06)
    result = fo.optimize(problem, out=run, resume=True, progress=False)
    assert result.converged
    assert len(result.history) > len(first.history)
    assert fo.evaluate(problem.model, fo.load_design(run)).cost == pytest.approx(result.cost, rel=1e-9)
    fo.export(run, tmp_path / "part.stl", thickness=1)
    assert trimesh.load(tmp_path / "part.stl").volume == pytest.approx(0.4, rel=1e-3)


def test_a_population_keeps_its_size_on_a_mesh_of_both_phases():
    model = fo.Logistic(fd.UnitSquareMesh(24, 24), 2.0, 0.5, void=0.3)
    stage = first_fitted_stage(fo.Problem(model, lambda x: x[0] + x[1] / 3 - 0.68, finish=True))
    assert next(iter(stage)).cost == pytest.approx(stage.history[0].cost, rel=2e-3)
