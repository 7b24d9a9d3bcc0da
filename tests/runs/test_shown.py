"""The scalar that a picture shows for each kind of state."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from support import square

import firedrake_formopt as fo
from firedrake_formopt.designs.pictures import result_figure
from firedrake_formopt.formulation.formulation import Formulation
from firedrake_formopt.geometry.gather import gather_mesh
from firedrake_formopt.runs.shown import plotted_fields

G = np.array([[0.2, 0.3], [-0.1, 0.05]])


class Stored(fo.Model):
    """Has the stored energy density `energy(Du)` in the material."""

    def __init__(self, energy):
        self.space = fd.VectorFunctionSpace(square(0.25), "CG", 1)
        self.energy = energy

    def pde(self, phi):
        u = fd.Function(self.space)
        F = fd.derivative(((1e-3 + 0.999 * fo.indicator(phi)) * self.energy(grad(u)) + inner(u, u)) * dx, u)
        return [(F, [], None, u, None)]

    def cost(self, phi, U):
        return inner(U[0], U[0]) * dx


def shown(model, state):
    phi = fo.Problem(model, lambda x: x[0] - 0.6).level_set(cut_cells=True)
    formulation = Formulation(model, phi)
    formulation.U[0].subfunctions[0].interpolate(state(fd.SpatialCoordinate(phi.mesh)))
    (panel,) = plotted_fields(formulation)
    assert phi.volume() == pytest.approx(0.6)
    figure = result_figure(gather_mesh(phi.mesh), phi.dat.data_ro, {}, [panel])
    assert figure.axes[-1].get_xlabel().startswith(panel.label)
    return panel, phi.mesh.coordinates.dat.data_ro


def neo_hooke(H):
    F = fd.Identity(2) + H
    return inner(F, F) / 2 - fd.ln(fd.det(F))


@pytest.mark.parametrize(
    ("energy", "sigma"),
    [
        (lambda H: inner(fd.sym(H), fd.sym(H)) + fd.tr(H) ** 2, G + G.T + 2 * np.trace(G) * np.eye(2)),
        (neo_hooke, (G + G.T + G @ G.T) / np.linalg.det(np.eye(2) + G)),
    ],
)
def test_a_displacement_shows_the_cauchy_stress_of_its_own_law(energy, sigma):
    panel, x = shown(Stored(energy), lambda x: fd.Constant(G) * x)
    (a, c), (_, b) = sigma
    assert "von Mises" in panel.label
    assert panel.values[x[:, 0] < 0.6] == pytest.approx(np.sqrt(a**2 - a * b + b**2 + 3 * c**2))


def test_a_vector_without_a_stress_shows_its_magnitude():
    panel, x = shown(Stored(lambda H: inner(H, H)), lambda x: fd.Constant(G) * x)
    assert "magnitude" in panel.label and panel.values == pytest.approx(np.linalg.norm(x @ G.T, axis=1))


def test_a_scalar_shows_itself():
    panel, x = shown(fo.Heat(fo.box_mesh((1, 1, 1), 0.5), [("xmin", 1.0)], 0.5), lambda x: x[2] - 2)
    assert panel.label == "state u0" and panel.values == pytest.approx(x[:, 2] - 2)
