"""Loose parts, missing loads, and life after a solve that failed."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from firedrake import dot, ds, dx
from support import square
from unseen import Written, blob, conduction, marked_square, slope_of

import firedrake_formopt as fo
from firedrake_formopt.geometry.arrays import MeshArrays
from firedrake_formopt.geometry.distribute import distribute
from firedrake_formopt.geometry.gather import gather_mesh
from firedrake_formopt.physics.terms import Material


def complaints(model):
    """The warnings on all ranks."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fo.evaluate(model, blob(model.space.mesh().geometric_dimension))
        except fo.SolveError as error:
            assert isinstance(error, fo.InputError) and "not supported" in str(error)
    return " ".join(fd.COMM_WORLD.allreduce([str(w.message) for w in caught if w.category is UserWarning]))


def two_squares(offset):
    one = gather_mesh(fd.UnitSquareMesh(3, 3, comm=fd.COMM_SELF))
    points, merged = np.unique(np.concatenate([one.points, one.points + offset]), axis=0, return_inverse=True)
    cells = merged[np.concatenate([one.cells, one.cells + len(one.points)])]
    return distribute(lambda: MeshArrays(points, cells), fd.COMM_WORLD)


def left(x):
    return x[0] < 1e-9


def test_loose_and_hinged_pieces_are_named():
    apart = two_squares((2, 0))
    hinged = two_squares((1, 1))
    loads = [(lambda x: (x[1] == 0) & (x[0] <= 1), (0, 1))]
    found = complaints(fo.Compliance(apart, left, loads, None))
    assert "from (2, 0) to (3, 1), which is not joined" in found and found.count("3 rigid") == 1
    assert "constant can be added" in complaints(fo.Heat(apart, [(left, 1.0)], None))
    found = complaints(fo.Compliance(hinged, left, loads, None))
    assert "only at a vertex" in found and "1 rigid" in found
    assert complaints(fo.Heat(hinged, [(left, 1.0)], None)) == ""
    blades = np.array([(0, 0), (2, 1), (1, 2), (-1, 2), (-2, 1), (-1, -2), (1, -2)], dtype=float)
    fan = distribute(lambda: MeshArrays(blades, np.array([(0, 1, 2), (0, 3, 4), (0, 5, 6)])), fd.COMM_WORLD)
    for ends in blades[1:].reshape(3, 2, 2):
        held = fo.boundary(fan, lambda x, ends=ends: bool((x == ends).all(axis=1).any()))
        assert complaints(fo.Heat(fan, [(held, 1.0)], None)) == ""
    assert complaints(fo.Compliance(apart, [left, lambda x: x[0] == 3], loads, None)) == ""


@pytest.mark.parametrize(
    ("held", "spring", "expected"),
    [([], 0, "3 rigid"), ([(0, 4)], 0, "1 rigid"), ([(0, 1), (1, 4)], 0, "1 rigid"), ([(0, 4), (1, 1)], 0, "")]
    + [([], 1e-6, "")],
)
def test_rollers_and_springs_count_for_what_they_hold(held, spring, expected):
    space = fd.VectorFunctionSpace(square(0.2), "CG", 1)

    def equations(phi, u, v):
        form = Material(2e11, 0.3).energy(u, v) * dx + fd.Constant(2e11 * spring) * dot(u, v) * ds(4)
        return [(form - v[0] * ds(2), [fd.DirichletBC(space.sub(k), 0, tag) for k, tag in held])]

    found = complaints(Written(space, equations))
    assert expected in found and bool(found) == bool(expected)


def test_a_load_that_does_nothing_is_named():
    mesh = square(0.2)
    down = ("right", (0, -1))
    assert "state 1 of Compliance is zero" in complaints(fo.Compliance(mesh, "left", [down, ("top", (0, 0))], None))
    assert "state 0" in complaints(fo.Compliance(mesh, "right", [down], None))
    assert "state 0" in complaints(fo.Heat(mesh, [("left", fo.bump(mesh, (5, 5), 0.1))], None))
    space = fd.FunctionSpace(mesh, "CG", 1)
    for value in (0, 1):
        bc = fd.DirichletBC(space, value, 1)
        assert bool(complaints(Written(space, lambda phi, u, v, bc=bc: [(conduction(phi, u, v), bc)]))) != value
    w = fd.Function(space)
    bc = fd.DirichletBC(space, 0, 1)
    assert "is zero" in complaints(
        Written(space, lambda phi, u, v: [(conduction(phi, w, v) + w**3 * v * dx, bc, None, w, 1)])
    )
    nowhere = [bc, fd.DirichletBC(space, 1, ((1, 3),))]
    assert "holds no node" in complaints(Written(space, lambda phi, u, v: [(conduction(phi, u, v) - v * dx, nowhere)]))
    with pytest.warns(UserWarning, match="traction of load case 0 is zero"):
        fo.Compliance(mesh, "left", [[down, ("top", (0, 0))]], None)


def test_a_failed_solve_reaches_every_group_and_spoils_nothing():
    ensemble = fo.ensemble(fd.COMM_WORLD.size)
    space = fd.FunctionSpace(marked_square(ensemble.comm), "CG", 1)
    bc = fd.DirichletBC(space, 0, 1)
    w = fd.Function(space)
    heat = fd.Constant(0.1)
    scale = fd.Constant(1)
    west = fd.SubDomainData(fd.SpatialCoordinate(space.mesh())[0] < 0.5)

    def equations(phi, u, v):
        runaway = conduction(phi, w, v) - heat * fd.exp(w) * v * dx(degree=2)  # has no solution for a large `heat`
        return [(scale * conduction(phi, u, v) - v * dx, bc), (runaway, bc, None, w, 0)]

    model = Written(space, equations, lambda phi, U: U[0] * dx(subdomain_data=west) + U[1] * dx(12))
    expected = fo.evaluate(model, blob()).cost
    system = fo.Optimizer(fo.Problem(model, blob()), "ppl", ensemble=ensemble)._system
    assert system.evaluate()[0] == pytest.approx(expected, rel=1e-8)
    states = [u.dat.data_ro.copy() for u in system.formulation.U]
    for constant, bad in [(heat, 50), (heat, np.nan), (scale, 0), (scale, np.nan)]:
        good = float(constant)
        constant.assign(bad)
        with pytest.raises(fo.SolveError) as caught:
            system.evaluate()
        assert len(set(fd.COMM_WORLD.allgather(str(caught.value)))) == 1
        assert np.array([u.dat.data_ro for u in system.formulation.U]) == pytest.approx(np.array(states))
        constant.assign(good)
        assert system.evaluate()[0] == pytest.approx(expected, rel=1e-8)
    assert all(operator.solver._symmetric for operator in system.operators.known.values())


def test_a_restricted_space_changes_nothing():
    def result(restrict, nonlinear):
        space = restrict(fd.VectorFunctionSpace(square(0.2), "CG", 1))
        bcs = [fd.DirichletBC(space, 0, 4), fd.DirichletBC(space, (1, 2), 2)]
        w = fd.Function(space)

        def equations(phi, u, v):
            return [(conduction(phi, w, v), bcs, None, w, lambda x: x) if nonlinear else (conduction(phi, u, v), bcs)]

        return slope_of(Written(space, equations))

    plain = result(lambda space: space, False)
    for nonlinear in (False, True):
        restricted = result(lambda space: fd.RestrictedFunctionSpace(space, boundary_set=[2, 4]), nonlinear)
        assert restricted == pytest.approx(plain, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_loose_pieces_failed_solves_and_restricted_spaces_on_two_ranks():
    test_a_restricted_space_changes_nothing()
    test_loose_and_hinged_pieces_are_named()
    test_a_failed_solve_reaches_every_group_and_spoils_nothing()


@pytest.mark.parametrize("options", [{"ksp_rtol": 1e-9}, {"ksp_type": "cg"}, {"pc_factor_mat_solver_type": "cholmod"}])
def test_amended_options_keep_the_fall_back(options):
    space = fd.FunctionSpace(fd.UnitSquareMesh(80, 80), "CG", 1)
    model = Written(space, lambda phi, u, v: [(conduction(phi, u, v) - (90 * u + 1) * v * dx, [])])
    (record,) = fo.Optimizer(fo.Problem(model, blob(), solver_parameters=options), "ppl", max_iterations=0)
    assert record.cost == pytest.approx(1 / 90**2)


def test_a_guess_fits_any_space():
    scalar = fd.FunctionSpace(square(0.3), "CG", 1)
    w = fd.Function(space := scalar * scalar)

    def roots(guess):
        def equations(phi, u, v):
            return [(sum((w[k] ** 2 - 1) * v[k] for k in (0, 1)) * dx, [], None, w, guess)]

        return [part.mean() for part in fo.evaluate(Written(space, equations), blob()).states[0].dat.data_ro]

    for guess in (lambda x: (2 + x[0], -2), (fd.Constant(2), -2), np.array([2, -2])):
        assert roots(guess) == pytest.approx([1, -1])
    assert roots(fd.Constant(-2)) == roots(-2) == pytest.approx([-1, -1])
    for guess in (lambda x: (1, 2, 3), (1, 2, 3), "one"):
        with pytest.raises(fo.InputError, match="initial guess"):
            roots(guess)
