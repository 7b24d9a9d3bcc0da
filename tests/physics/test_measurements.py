"""Synthetic and given measurements for inverse problems."""

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from support import square

import firedrake_formopt as fo

LOADS = [("top", (0, -1)), ("right", (-1, 0))]
TRUTH = fo.balls([(0.5, 0.55)], 0.2)
OUTER = ["right", "top", "left"]


def misfit(mesh, data, phi=TRUTH):
    return fo.evaluate(fo.InverseElasticity(mesh, "bottom", LOADS, OUTER, data), phi).cost


def test_the_true_inclusion_fits_its_own_data_exactly():
    mesh = square(0.06)
    data = fo.synthetic_displacements(mesh, mesh, TRUTH, "bottom", LOADS)
    assert misfit(mesh, data) < 1e-20 * misfit(mesh, data, fo.balls([(0.4, 0.4)], 0.2))


def test_a_users_own_measurements_may_be_functions_or_samples():
    mesh = square(0.06)
    fields = fo.synthetic_displacements(mesh, mesh, TRUTH, "bottom", LOADS)
    x = mesh.coordinates.dat.data_ro
    edge = np.abs(x - 0.5).max(axis=1) > 0.499
    space = fd.VectorFunctionSpace(mesh, "CG", 1)
    samples = [(x[edge], fd.Function(space).interpolate(field).dat.data_ro[edge]) for field in fields]
    functions = [lambda p, s=s: s[1][np.linalg.norm(s[0] - p, axis=1).argmin()] for s in samples]
    wrong = fo.balls([(0.4, 0.4)], 0.2)
    for given in (samples, functions):
        assert misfit(mesh, given, wrong) == pytest.approx(misfit(mesh, fields, wrong), rel=1e-8)
    with pytest.raises(fo.InputError, match="2 loads but 1 measured"):
        misfit(mesh, samples[:1])


@pytest.mark.parallel(2)
def test_noise_is_seeded_and_the_same_on_any_number_of_ranks():
    def noisy(comm, seed, noise=0.01):
        mesh = square(0.06, comm)
        return misfit(mesh, fo.synthetic_displacements(mesh, mesh, TRUTH, "bottom", LOADS, noise=noise, seed=seed))

    serial = noisy(MPI.COMM_SELF, 1)
    assert noisy(MPI.COMM_WORLD, 1) == pytest.approx(serial, rel=1e-8)
    assert noisy(MPI.COMM_WORLD, 2) != pytest.approx(serial, rel=1e-3)
    assert noisy(MPI.COMM_WORLD, 1, noise=0.02) == pytest.approx(4 * serial, rel=1e-6)
