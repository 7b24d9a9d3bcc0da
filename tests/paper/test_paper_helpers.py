"""The paper's functions for meshes, conditions, data and files."""

import firedrake as fd
import meshio
import numpy as np
import pytest
from mpi4py import MPI
from support import history

import firedrake_formopt as fo
from firedrake_formopt import paper

SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
PARTS = [([1], 1, "dir"), ([3], 2, "dir"), ([2], 5, "neu")]
WORLD = MPI.COMM_WORLD


@pytest.fixture(scope="module")
def domain():
    return paper.create_domain_2d_DP(SQUARE, PARTS, 0.1)[0]


def length(domain, where):
    return fd.assemble(1 * fd.ds(fo.boundary(domain, where), domain=domain))


def heat(domain, path):
    space = paper.create_space(domain, "CG", 1)
    return paper.Heat(2, domain, space, paper.homogeneous_boundary(domain, space, 2, 1), 0.5, path)


def saved_start(md):
    md.save_initial_level(md.domain.comm)
    saved = meshio.read(md.path / "initial.xdmf")
    return saved.points.T, saved.point_data["phi0"]


def test_a_mesh_file_keeps_markers_and_a_name_for_two_of_them(domain, shared_path):
    inclusion = 0.3 + 0.4 * SQUARE
    count = paper.build_gmsh_model_2d(SQUARE, PARTS, 0.1, curves=[inclusion], filename=shared_path / "new" / "d.msh")
    read, _, _ = paper.read_gmsh(shared_path / "new" / "d.msh", WORLD, dim=2)
    assert count == WORLD.allreduce(read.cell_set.size)
    for mesh in (domain, read):
        assert [length(mesh, where) for where in (1, 2, 5, "dir", "neu")] == pytest.approx([1, 1, 1, 2, 1])
    x, y = fd.SpatialCoordinate(read)
    inside = fo.region(abs(x - 0.5) < 0.2, abs(y - 0.5) < 0.2)
    assert fd.assemble(inside * fd.dx) == pytest.approx(0.16)


def test_a_domain_is_saved_with_its_markers(shared_path):
    with pytest.warns(UserWarning, match="no window"):
        count = paper.create_domain_2d_DP(SQUARE, PARTS[2:], 0.25, curve=None, path=shared_path, plot=True)[1]
    saved = meshio.read(shared_path / "domain.xdmf")
    assert len(saved.cells_dict["triangle"]) == count
    assert saved.cell_data_dict["marker"]["line"].tolist() == [5] * 4
    assert saved.points[saved.cells_dict["line"], 0] == pytest.approx(1)


@pytest.mark.parallel([1, 2])
def test_predicates_select_faces_and_single_nodes():
    box = fo.box_mesh((2, 1, 1), 0.5)
    space = paper.create_space(box, "CG", 3)
    predicates = [
        lambda x: np.isclose(x[0], 0),
        lambda x: np.isclose(x[0], 1),
        lambda x: np.isclose(x[0] + x[1] + x[2], 4),
        lambda x: x[0] < 0.6,
    ]
    held = []
    for bc in paper.homogeneous_dirichlet_fun(box, space, predicates, 3):
        field = fd.Function(space).assign(1)
        bc.apply(field)
        held.append(WORLD.allreduce(int((field.dat.data_ro == 0).all(axis=1).sum())))
    assert held == [9, 9, 1, 18]
    (ds,) = paper.fun_ds(box, [lambda x: np.isclose(x[0], 2) & (x[1] <= 0.5)])
    assert fd.assemble(1 * ds) == pytest.approx(0.5)


def test_a_model_is_held_at_inner_nodes():
    square = fd.UnitSquareMesh(4, 4)
    space = paper.create_space(square, "CG", 1, 2)
    bcs = paper.homogeneous_dirichlet_fun(square, space, [lambda x: np.isclose(x[0], 0.5)], 1)
    # u = s (1 − s)/2 at the distance s from the middle, and so ∫|∇u|² = 1/12.
    assert fo.evaluate(paper.Heat(2, square, space, bcs, 0.5, None), lambda x: x[0] - 2).cost == pytest.approx(1 / 12)


def test_a_linear_field_passes_through_meshes_arrays_and_files(domain, shared_path):
    other = paper.create_domain_2d_DP(SQUARE, [], 0.17)[0]
    space = paper.create_space(other, "CG", 2)
    x, y = fd.SpatialCoordinate(other)
    fields = paper.interpolate([lambda x: np.array([x[1], 2 * x[0]]), fd.as_vector([x + y, 1])], space)
    quadratic = paper.create_space(domain, "CG", 2, degree=2)
    moved = paper.space_interpolation(from_space=space, funcs=fields, to_space=quadratic)
    rebuilt = paper.get_funcs_from(quadratic, np.vstack([g.dat.data_ro.ravel() for g in moved]))
    linear = paper.interpolate(funcs=rebuilt, to_space=paper.create_space(domain, "CG", 2), name="g")
    paper.save_functions(WORLD, domain, linear, shared_path / "g.xdmf")
    saved = meshio.read(shared_path / "g.xdmf")
    x, y = saved.points.T
    assert saved.point_data["g0"].T[:2] == pytest.approx(np.array([y, 2 * x]), abs=1e-12)
    assert saved.point_data["g1"].T[0] == pytest.approx(x + y, abs=1e-12)
    with pytest.raises(fo.InputError, match="degree 1"):
        paper.space_interpolation(quadratic, moved, space)


def test_a_start_is_set_and_gains_paths(domain, shared_path):
    md = heat(domain, shared_path / "new")
    md.set_initial_level(fd.SpatialCoordinate(domain)[0] - 0.3)
    (x, y), phi = saved_start(md)
    assert phi == pytest.approx(x - 0.3)
    for factor in (1, -2):
        md.create_initial_level([(0.2, 0.2)], [0.1], factor)
        md.add_paths_to_ini_lvl([((0.3, 0.7), (0.8, 0.7), 0.15)])
        ball = 0.1 - np.hypot(x - 0.2, y - 0.2)
        channel = 0.15 - np.hypot(x - x.clip(0.3, 0.8), y - 0.7)
        assert saved_start(md)[1] == pytest.approx(factor * np.maximum(ball, channel))


@pytest.mark.parallel([1, 2])
def test_one_rank_saves_the_start_and_then_all_run_in_that_folder(shared_path):
    md = heat(paper.create_domain_2d_TP(SQUARE, PARTS, 0.1, path=shared_path)[0], shared_path)
    md.create_initial_level(np.array([(0.4, 0.5)]), np.array([0.25]))
    if WORLD.rank == 0:
        md.save_initial_level(MPI.COMM_SELF)
    md.runTP(niter=1)
    assert len(history(shared_path)) == 2
    assert meshio.read(shared_path / "initial.xdmf").point_data["phi0"].max() > 0


def test_bad_input_is_refused(domain, shared_path):
    space = paper.create_space(domain, "CG", 1)
    md = heat(domain, None)
    paper.build_gmsh_model_2d(SQUARE, [], 0.5, filename=shared_path / "d.msh")
    twins = [fd.Function(space, name="u"), fd.Function(space, name="u")]
    calls = {
        "triangles": lambda: paper.build_gmsh_model_2d(SQUARE, [], 0.5, quad=True),
        "dim is 3": lambda: paper.read_gmsh(shared_path / "d.msh", WORLD, 3),
        "a boundary part is": lambda: paper.create_domain_2d_DP(SQUARE, [([1], 1)], 0.5),
        "end it in one of .xdmf": lambda: paper.save_domain(WORLD, domain, shared_path / "d.vtu"),
        "communicator": lambda: paper.save_domain(None, domain, shared_path / "d.xdmf"),
        "same name": lambda: paper.save_functions(WORLD, domain, twins, shared_path / "d.xdmf"),
        "at no node": lambda: paper.homogeneous_dirichlet_fun(domain, space, [lambda x: x[0] > 2], 1),
        "rank_dim is 2": lambda: paper.homogeneous_dirichlet_fun(domain, space, [lambda x: x[0] < 2], 2),
        "list of predicates": lambda: paper.fun_ds(domain, lambda x: x[0] > 2),
        "a row for each function": lambda: paper.get_funcs_from(space, np.zeros((2, 3))),
        "of the shape": lambda: paper.interpolate([lambda x: x], space),
        "no `path`": lambda: md.save_initial_level(WORLD),
        "call create_initial_level": lambda: md.add_paths_to_ini_lvl([]),
        "mean '1Load'": lambda: paper.Heat(2, domain, space, [], 0.5, None, "1load"),
    }
    for message, call in calls.items():
        with pytest.raises(fo.InputError, match=message):
            call()
