"""Periodic meshes: from files and Firedrake, through distances and runs, to files again."""

import firedrake as fd
import gmsh
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_support import saved, session, written
from support import values

import firedrake_formopt as fo
from firedrake_formopt.geometry.gather import gather_mesh, gather_values
from firedrake_formopt.geometry.periodic import shifts
from firedrake_formopt.geometry.simplices import measures
from firedrake_formopt.levelset.distance import redistance
from firedrake_formopt.levelset.field import LevelSet
from firedrake_formopt.meshes.files import read_arrays
from firedrake_formopt.meshes.fitting.fitted import fit
from firedrake_formopt.meshes.gmsh_model import periodic_pairs
from problems.examples import auxetic_cell, bulk_cell

SHEARED = """\
Point(1) = {0, 0, 0, 0.15}; Point(2) = {1, 0, 0, 0.15}; Point(3) = {1.3, 1, 0, 0.15}; Point(4) = {0.3, 1, 0, 0.15};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {4, 3}; Line(4) = {1, 4};
Curve Loop(1) = {1, 2, -3, -4}; Plane Surface(1) = {1};
Physical Curve("floor") = {1}; Physical Curve("left") = {4}; Physical Surface("cell") = {1};
Periodic Curve{2} = {4} Translate{1, 0, 0};
"""
BOTH_WAYS = SHEARED + "Periodic Curve{3} = {1} Translate{0.3, 1, 0};\nPhysical Curve(9) = {2, 3};\n"


def torus(n=12):
    return fd.PeriodicUnitSquareMesh(n, n, diagonal="crossed")


def rim(mesh):
    return mesh.comm.allreduce(mesh.exterior_facets.set.size)


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_a_file_keeps_its_periodic_sides(tmp_path, version, binary):
    mesh = read_arrays(saved(tmp_path / "cell.msh", BOTH_WAYS, MshFileVersion=version, Binary=binary))
    assert set(mesh.periodic_nodes.ravel()) == set(mesh.boundary_facets().ravel())
    assert all(np.abs(mesh.shifts() - period).sum(axis=1).min() < 1e-9 for period in [(1, 0), (0.3, 1)])


def test_a_script_may_be_periodic_in_one_direction_and_not_by_a_rotation(tmp_path):
    strip = fo.load_mesh(written(tmp_path / "strip.geo", SHEARED))
    assert len(shifts(strip)) == 3 and rim(strip) == 14
    chosen = LevelSet.on(strip).where(lambda x: x[0] - 0.3 * x[1] > 0.999)
    assert chosen.sum() == len(fd.DirichletBC(fd.FunctionSpace(strip, "CG", 1), 0, fo.boundary(strip, "left")).nodes)
    twisted = SHEARED.replace("{4} Translate{1, 0, 0}", "{-4} Rotate{{0, 0, 1}, {0.65, 0.5, 0}, Pi}")
    with pytest.raises(fo.InputError, match="not rotated or mirrored"):
        fo.load_mesh(written(tmp_path / "twisted.geo", twisted))


def test_a_mesh_that_was_cleared_and_made_again_has_the_right_pairs(tmp_path):
    with session():
        gmsh.open(str(written(tmp_path / "strip.geo", SHEARED)))
        gmsh.model.mesh.generate(1)
        gmsh.model.mesh.clear()
        gmsh.model.mesh.generate(2)
        places = np.array([[gmsh.model.mesh.getNode(node)[0] for node in pair] for pair in periodic_pairs(gmsh, 2)])
    assert len(places) >= 8
    assert np.abs(places[:, 0] - places[:, 1] - (1, 0, 0)).max() < 1e-9


@settings(max_examples=6)
@given(*[st.floats(0, 1, allow_subnormal=False)] * 2)
def test_distances_wrap_around(a, b):
    (phi := LevelSet.on(torus(20))).load(fo.holes([(a, b)], 0.2))
    phi.dat.data[:] *= 7
    redistance(phi)
    exact = 0.2 - np.linalg.norm((phi.points - (a, b) + 0.5) % 1 - 0.5, axis=1)
    assert np.abs(phi.dat.data_ro - exact)[exact > -0.25].max() < 0.006


def test_an_interface_along_a_periodic_side_is_named():
    mesh = gather_mesh(torus())
    strip = fit(mesh, 1e-6 - np.sin(2 * np.pi * mesh.points[:, 0])).mesh
    assert measures(strip.points, strip.facets[strip.names["interface"]]).sum() == pytest.approx(2, rel=1e-3)


def test_a_laminate_across_the_seam_has_the_exact_stiffness():
    model = bulk_cell.Cell(torus(), [[[1, 0], [0, 0]]])
    model.cost = lambda phi, U: model.stiffness(phi, U, 0, 0)
    found = fo.evaluate(model, lambda x: 0.25 - abs(x[0] - 0.5), cut_cells=True).cost
    assert found == pytest.approx(2 / (1 + 1 / bulk_cell.VOID) / (1 - 0.3**2), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_cell_nears_its_bound_resumes_and_is_exported_periodic(shared_path):
    def problem():
        return bulk_cell.problem(fd.COMM_WORLD, 1 / 16)

    whole = fo.optimize(problem(), max_iterations=14, progress=False)
    assert -whole.cost == pytest.approx(0.185185, rel=0.03) and whole.values[0] < 0.5005
    fo.optimize(problem(), max_iterations=3, out=shared_path, progress=False)
    resumed = fo.optimize(problem(), max_iterations=5, out=shared_path, resume=True, progress=False)
    assert values(resumed.history) == pytest.approx(values(whole.history[:6]), rel=1e-6)

    fo.export(shared_path, path := shared_path / "part.msh")
    part = fo.load_mesh(path)
    arrays = part.comm.bcast(gather_mesh(part))
    assert rim(part) == len(arrays.facets[arrays.names["interface"]]) < len(arrays.boundary_facets())
    assert fd.assemble(1 * fd.dx(part)) == pytest.approx(resumed.values[0], rel=1e-4)
    with session():
        gmsh.option.setNumber("Mesh.IgnorePeriodicity", 0)
        gmsh.open(str(path))
        assert sum(len(gmsh.model.mesh.getPeriodicNodes(*e)[1]) > 0 for e in gmsh.model.getEntities(1)) == 2


def test_the_faces_of_an_exported_cube_match(tmp_path):
    (phi := LevelSet.on(fd.PeriodicUnitCubeMesh(5, 5, 5))).load(fo.holes([(0.9, 0.13, 0.77)], 0.41))
    fo.Design(gather_mesh(phi.mesh), gather_values(phi)).export(tmp_path / "cube.msh")
    arrays = gather_mesh(part := fo.load_mesh(tmp_path / "cube.msh"))
    assert rim(part) == len(arrays.facets[arrays.names["interface"]])


def test_the_auxetic_example_measures_a_solid_and_rotating_squares():
    model = auxetic_cell.problem(fd.COMM_WORLD, 1 / 32).model
    solid = fo.evaluate(model, lambda x: -1 + 0 * x[0], cut_cells=True)
    assert (solid.cost, *solid.values) == pytest.approx((0.3, 1, 1, 1))

    def slits(x):
        places = [(0, 0), (0.5, 0.5), (0.5, 0), (0, 0.5)]
        gaps = np.abs((np.transpose(x)[..., None, :] - places + 0.5) % 1 - 0.5)
        return ([(0.42, 0.04)] * 2 + [(0.04, 0.42)] * 2 - gaps).min(axis=-1).max(axis=-1)

    assert -1 < fo.evaluate(model, slits, cut_cells=True).cost < -0.5
