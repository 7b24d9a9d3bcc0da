"""Runs on several ranks and in several groups give the results of one rank."""

import time
from functools import partial
from itertools import product

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from support import case, shell, values
from unseen import Coupled, Drift, blob

import firedrake_formopt as fo
from firedrake_formopt.parallel.groups import assign

CASES = {"two_loads_square": 0.05, "inverse_one_inclusion": 0.07, "heat_four_sources_multiple": 0.04}


def serial_history(make, method, **options):
    serial = None
    if MPI.COMM_WORLD.rank == 0:
        serial = values(fo.Optimizer(make(MPI.COMM_SELF), method, max_iterations=10, **options))
    return MPI.COMM_WORLD.bcast(serial)


def assert_same_as_serial(make, groups, method, serial=None, **options):
    ensemble = fo.ensemble(groups)
    optimizer = fo.Optimizer(make(ensemble.comm), method, max_iterations=10, ensemble=ensemble, **options)
    history = values(optimizer)
    assert history.shape[0] == 11
    assert history == pytest.approx(serial_history(make, method, **options) if serial is None else serial, rel=1e-6)
    return optimizer


@pytest.mark.slow
@pytest.mark.parallel([2, 3, 4])
def test_every_layout_gives_the_serial_history():
    for (name, size), method in product(CASES.items(), ("ppl", "nullspace")):
        serial = serial_history(make := partial(case, name, size), method)
        for groups in {2: (1, 2), 3: (1, 3), 4: (2,)}[MPI.COMM_WORLD.size]:
            optimizer = assert_same_as_serial(make, groups, method, serial)
            if method == "nullspace":
                states = optimizer._system.states
                assert len(states.solvers) == states.owners.count(optimizer._groups.index)
                assert len(set(states.owners)) == min(groups, 2)  # here a third would not relieve the busiest


@pytest.mark.parallel(2)
def test_3d_gives_the_serial_history():
    def make(comm):
        model = fo.Compliance(fo.box_mesh((2, 1, 1), 0.125, comm=comm), "xmin", [("xmax", (0, 0.1, -1))], 1.2)
        return fo.Problem(model, fo.holes([(0.61, 0.43, 0.52), (1.37, 0.58, 0.47)], 0.33))

    assert_same_as_serial(make, 1, "ppl")


@pytest.mark.slow
@pytest.mark.parallel(4)
def test_nonlinear_states_automatic_derivatives_and_the_checker_work_in_groups():
    assert_same_as_serial(lambda comm: fo.Problem(Coupled(comm), blob()), 2, "ppl", automatic=True)
    assert_same_as_serial(lambda comm: case("inverse_one_inclusion", 0.09, comm), 2, "ppl", automatic=True)
    ensemble = fo.ensemble(2)
    assert fo.check_derivative(Coupled(ensemble.comm), blob(), ensemble=ensemble).passed
    assert not fo.check_derivative(Drift(comm=ensemble.comm, S0=0), blob(), ensemble=ensemble).passed


@pytest.mark.slow
@pytest.mark.parallel(3)
def test_a_rank_may_own_no_material_and_no_load():
    def make(comm):
        mesh = fo.polygon_mesh([(0, 0), (1, 0), (6, 0), (6, 1), (0, 1)], {"wall": [5], "load": [1]}, 0.1, comm=comm)
        return fo.Problem(fo.Compliance(mesh, "wall", [("load", (0, -1))], 0.8), lambda x: x[0] + 0.3 * x[1] - 1.23)

    for method in ("ppl", "nullspace"):
        optimizer = assert_same_as_serial(make, 1, method)
        assert any(MPI.COMM_WORLD.allgather((optimizer.phi.dat.data_ro > 0).all()))


@pytest.mark.slow
@pytest.mark.parallel(4)
def test_a_users_mesh_is_checked_by_its_coordinates_and_can_be_laid_out_alike():
    ensemble = fo.ensemble(2)
    mesh = fd.UnitSquareMesh(12, 12, comm=ensemble.comm, reorder=ensemble.ensemble_comm.rank == 0)

    def optimizer(mesh):
        return fo.Optimizer(fo.Problem(fo.Heat(mesh, [(1, 1.0), (3, 1.0)], 0.5)), ensemble=ensemble, max_iterations=2)

    with pytest.raises(fo.InputError, match="partitioned differently"):
        optimizer(mesh)
    with pytest.raises(fo.InputError, match="comm=comm"):
        optimizer(fd.UnitSquareMesh(12, 12))
    with pytest.raises(fo.InputError, match="4 rank.* 3 equal groups"):
        fo.ensemble(3)
    assert len(list(optimizer(fo.load_mesh(mesh)))) == 3


def test_a_forms_code_does_not_depend_on_how_many_constants_its_rank_has_made():
    space = fd.FunctionSpace(fd.UnitSquareMesh(1, 1), "CG", 1)
    u = fd.Function(space)
    v = fd.Function(space)

    def signature(count):
        first, second = (fd.Constant(0.25, count=count + k) for k in range(2))
        return (((first + u) * u + (second + u) * u + v) * fd.dx + (first + second) * v * fd.ds).signature()

    assert signature(10**7 - 1) == signature(10**7 + 1)


@given(st.lists(st.integers(0, 3), min_size=1, max_size=12), st.integers(1, 5), st.sampled_from([0.15, 2.0]))
def test_states_are_shared_out_evenly(matrices, groups, cost):
    owners = np.array(assign(matrices, [(0, len(matrices) - 1)], groups, cost))
    assert owners[0] == owners[-1] and set(owners) <= set(range(groups))

    def load(held):
        return len(set(np.array(matrices)[held])) + cost * held.sum()

    assert max(load(owners == g) for g in range(groups)) <= load(owners >= 0) / groups + 2 * (1 + 2 * cost)


def test_states_that_share_a_matrix_stay_together_where_that_is_faster():
    assert assign("aaabbb", [], 2, 0.15) in ([0, 0, 0, 1, 1, 1], [1, 1, 1, 0, 0, 0])
    assert sorted(assign("aaaa", [], 2, 0.15)) == [0, 0, 1, 1]


FAILING = """
import time
from mpi4py import MPI
import firedrake_formopt as fo

class Fragile(fo.Logistic):
    calls = 0

    def admissible(self, u):
        self.calls += 1
        if self.calls == 3 and MPI.COMM_WORLD.rank in RANKS:
            open("failed-at", "w").write(str(time.time()))
            raise KeyError("planted")
        return True

def problem(comm):
    return fo.Problem(Fragile(fo.polygon_mesh([(0, 0), (1, 0), (1, 1), (0, 1)], {}, 0.1, comm=comm), 10, 0.5))

if __name__ == "__main__":
    fo.optimize(problem(MPI.COMM_WORLD))
"""


@pytest.mark.parametrize(
    ("program", "failing"),
    [
        ("formopt run", "[1]"),
        pytest.param("formopt run", "[0, 1, 2]", marks=pytest.mark.slow),
        pytest.param("python", "[1, 2]", marks=pytest.mark.slow),
    ],
)
def test_an_error_on_some_ranks_ends_the_job_with_one_message(tmp_path, program, failing):
    (tmp_path / "fragile.py").write_text(FAILING.replace("RANKS", failing))
    done = shell(*program.split(), "fragile.py", ranks=3, cwd=tmp_path, timeout=300)
    assert done.returncode != 0
    assert done.stderr.count("KeyError: 'planted'") == 1, done.stderr
    assert time.time() - float((tmp_path / "failed-at").read_text()) < 30


@pytest.mark.slow
def test_groups_can_fill_an_empty_compile_cache_together(tmp_path, monkeypatch):
    for name in ("FIREDRAKE_CACHE_DIR", "PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    arguments = "run heat_two_sinks_multiple --method ppl --mesh-size 0.05 --groups 2 --max-iterations 1"
    done = shell("formopt", *arguments.split(), ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("iteration   1 ") == 1
