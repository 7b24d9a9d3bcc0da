"""The tensor S2 of fourth-order equations."""

import firedrake as fd
import numpy as np
import pytest
from plates import Plate, smooth_velocity
from support import case, slope, square, values
from unseen import blob, unit_mesh

import firedrake_formopt as fo
from firedrake_formopt.derivatives.cell_sizes import with_differentiable_sizes
from firedrake_formopt.derivatives.lagrangian import shape_derivative


def test_right_tensors_pass_in_an_interior_penalty_form():
    report = fo.check_derivative(Plate(square(0.25)), blob())
    errors = {check.method: check.value for check in report.checks}
    assert report.passed and max(errors[name] for name in ("UFL", "pyadjoint", "pulled-back Lagrangian")) < 1e-10


@pytest.mark.parametrize("dim", [2, 3])
def test_the_sizes_of_cells_have_their_values_and_their_derivatives(dim):
    mesh = unit_mesh(dim)
    noise = np.random.default_rng(0).uniform(-1, 1, mesh.coordinates.dat.data_ro.shape)
    mesh.coordinates.dat.data[:] += 0.01 * noise  # so that no two edges are equally long
    form = (fd.CellDiameter(mesh) + 2 * fd.Circumradius(mesh) + 3 * fd.MinCellEdgeLength(mesh)) * fd.dx(degree=0)
    form += fd.avg(fd.CellVolume(mesh) / fd.FacetArea(mesh)) * fd.dS(degree=0)
    assert fd.assemble(with_differentiable_sizes(form)) == pytest.approx(fd.assemble(form), rel=1e-12)
    (derivative,) = shape_derivative(form, [], fd.TestFunction(mesh.coordinates.function_space()))
    expected = (fd.assemble(derivative).dat.data_ro * noise).sum()
    before = fd.assemble(form)
    mesh.coordinates.dat.data[:] += 1e-8 * noise
    assert (fd.assemble(form) - before) / 1e-8 == pytest.approx(expected, rel=1e-4)


def turned(S2):
    i, j, k = fd.indices(3)
    return fd.as_tensor(S2[i, j, k], (j, k, i))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda S2: 1.01 * S2, "S2 is off by a constant factor: it is 1.01 times"),
        pytest.param(lambda S2: None, "S2 is missing", marks=pytest.mark.slow),
        pytest.param(turned, "S2 has its indices in another order", marks=pytest.mark.slow),
    ],
)
def test_a_wrong_S2_fails_and_is_named(spoil, words):
    report = fo.check_derivative(Plate(square(0.25), spoil=spoil), blob())
    (hint,) = report.hints
    assert not report.passed and words in hint


def test_a_wrong_term_of_S1_is_traced_to_the_hessian():
    class Halved(Plate):
        def derivative(self, phi, U, P):
            S0, (S1, _), S2 = super().derivative(phi, U, P)
            return S0, (S1 + self.stiffness(phi) * fd.grad(fd.grad(U[0])) * fd.grad(fd.grad(P[0])), []), S2

    (hint,) = fo.check_derivative(Halved(square(0.25)), blob()).hints
    assert "S1 has the factor 0.5" in hint and "from grad(grad(u))" in hint


@pytest.mark.slow
def test_the_tensors_converge_to_the_discrete_derivative():
    counts = np.array([16, 32, 64])
    gaps = []
    for count in counts:
        mesh = fd.UnitSquareMesh(count, count)
        own, discrete = (
            fo.ShapeDerivative(Plate(mesh), lambda x: x[0] - 0.5, automatic=automatic)(smooth_velocity(mesh))
            for automatic in (False, True)
        )
        gaps.append(abs(own / discrete - 1))
    assert slope(1 / counts, gaps) > 1.7 and gaps[-1] < 0.01


@pytest.mark.slow
def test_argyris_elements_are_checked_against_the_pulled_back_lagrangian():
    mesh = square(0.4)
    report = fo.check_derivative(Plate(mesh, "Argyris", 5), blob())
    assert report.passed and "no coordinate derivative for Argyris" in str(report)
    wrong = fo.check_derivative(Plate(mesh, "Argyris", 5, spoil=lambda S2: 1.01 * S2), blob())
    assert not wrong.passed and "S2 is off" in str(wrong)
    with pytest.raises(fo.InputError, match="their mesh cannot move"):
        fo.optimize(fo.Problem(Plate(mesh, "Argyris", 5), blob()), "ppl", max_iterations=1, progress=False)


def test_S2_is_derived_and_written_as_a_formula():
    mesh = square(0.25)
    own, derived = (fo.ShapeDerivative(Plate(mesh), blob(), automatic=automatic) for automatic in (False, True))
    sizes = [fd.assemble(fd.inner(S2, S2) * fd.dx(degree=6)) for S2 in (own.S2 - derived.S2, own.S2)]
    assert sizes[0] < 1e-20 * sizes[1]
    assert r"\nabla u \otimes D^2p" in derived.latex().splitlines()[2]


@pytest.mark.slow
def test_the_papers_method_takes_the_same_path_with_the_tensors_as_without():
    own, automatic = (
        fo.optimize(fo.Problem(Plate(square(0.1)), blob()), "ppl", max_iterations=2, automatic=each, progress=False)
        for each in (False, True)
    )
    assert values(own.history) == pytest.approx(values(automatic.history), rel=1e-8)


@pytest.mark.slow
def test_the_clamped_plate_with_the_lowest_tone_is_a_disc():
    assert fo.check_moving_mesh(case("examples.clamped_plate", 0.5)).passed
    result = fo.optimize(case("examples.clamped_plate", 0.2), progress=False)
    assert result.converged and result.cost == pytest.approx(104.363, rel=0.01)
