"""Building meshes, naming their boundaries, and locating points in them."""

import itertools

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import Delaunay
from support import SIDES, SQUARE, beam_mesh, square

import firedrake_formopt as fo
from firedrake_formopt.algebra.internals import faster_mesh_construction
from firedrake_formopt.geometry.arrays import MeshArrays
from firedrake_formopt.geometry.distribute import bisect
from firedrake_formopt.geometry.domain import scales
from firedrake_formopt.geometry.gather import gather_mesh
from firedrake_formopt.geometry.probes import transferred
from firedrake_formopt.meshes.polygon import require_simple


def measure(mesh, where):
    return fd.assemble(1 * fd.ds(fo.boundary(mesh, where), domain=mesh))


def test_the_cantilevers_mesh_has_the_papers_size():
    found = scales(beam_mesh(0.015))
    assert found.cells == pytest.approx(20946, rel=2e-3)  # exactly so with gmsh 4.13
    assert found.h == pytest.approx(0.01485, rel=2e-3)


@pytest.mark.parallel([1, 3])
def test_holes_curves_and_every_way_to_name_a_boundary():
    hole = [(0.1, 0.1), (0.3, 0.1), (0.3, 0.3), (0.1, 0.3)]
    curve = [(0.5, 0.5), (0.9, 0.5), (0.7, 0.83)]
    parts = {"hole": range(5, 9), 7: [1], "lower half": [1, 2]}
    mesh = fo.polygon_mesh(SQUARE, parts, 0.07, holes=[hole], curves=[curve])
    x, y = fd.SpatialCoordinate(mesh)
    inside = fo.region(y > 0.5, y < 0.83 - 1.65 * abs(x - 0.7))
    assert fd.assemble(1 * fd.dx(mesh)) == pytest.approx(0.96)
    assert fd.assemble(inside * fd.dx(degree=1)) == pytest.approx(0.4 * 0.33 / 2)
    for where, length in [
        ("hole", 0.8),
        (7, 1),
        ([7, "lower half"], 2),
        ("on_boundary", 4.8),
        (lambda x: x[1] > 0.999, 1),
        (lambda x: x[0] < 1e-9 or x[1] < 1e-9, 2),
    ]:
        assert measure(mesh, where) == pytest.approx(length)
        tag = fo.boundary(mesh, where)
        held = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
        fd.DirichletBC(held.function_space(), 1, tag).apply(held)
        assert fd.assemble(held * fd.ds(tag)) == pytest.approx(length)


@pytest.mark.parallel([1, 2])
def test_a_box_has_its_faces():
    mesh = fo.box_mesh((2, 1, 0.5), 0.25)
    x = fd.SpatialCoordinate(mesh)
    assert scales(mesh).cells == 6 * 8 * 4 * 2
    for k, axis in enumerate("xyz"):
        flux = [fd.assemble(x[k] * fd.ds(fo.boundary(mesh, axis + end))) for end in ("min", "max")]
        assert flux == pytest.approx([0, 1])


def test_overlapping_parts_do_not_count_a_facet_twice():
    class Edges(fo.Model):
        space = fd.FunctionSpace(fo.polygon_mesh(SQUARE, {"a": [1, 2], "b": [2, 3]}, 0.3), "CG", 1)

        def pde(self, phi):
            return []

        def cost(self, phi, U):
            ds = fd.ds(domain=self.space.mesh())
            return 1 * ds + 10 * ds(1) + 100 * ds(2)

    assert fo.evaluate(Edges(), lambda x: x[0]).cost == pytest.approx(224)


@given(st.lists(st.floats(0.2, 1), min_size=4, max_size=12), st.floats(1e-3, 1e3))
def test_a_star_shaped_polygon_is_simple_and_a_tangled_one_is_not(radii, scale):
    angles = 2 * np.pi * np.arange(len(radii)) / len(radii)
    circle = scale * np.column_stack([np.cos(angles), np.sin(angles)])
    require_simple([circle * np.array(radii)[:, None]])
    with pytest.raises(fo.InputError, match="crosses"):
        require_simple([circle[[1, 0, *range(2, len(radii))]]])


@given(st.integers(0, 10**6), st.integers(1, 9))
def test_bisection_is_a_balanced_partition(seed, parts):
    owners = bisect(np.random.default_rng(seed).random((3, 50)), parts)
    counts = np.bincount(owners)
    assert len(counts) == parts
    assert np.ptp(counts) <= 2
    assert counts.sum() == 50


@pytest.fixture(scope="module")
def arrays():
    return gather_mesh(square(0.13))


@given(st.floats(0, 1, allow_subnormal=False), st.floats(0, 1, allow_subnormal=False), st.sampled_from([2, 3]))
def test_a_point_is_found_in_a_large_cell_beside_many_small_ones(x, y, dim):
    cloud = 0.5 + 0.01 * np.random.default_rng(0).normal(size=(300, dim))
    points = np.concatenate([list(itertools.product([0.0, 1.0], repeat=dim)), cloud])
    mesh = MeshArrays(points, Delaunay(points).simplices)
    at = np.array([[x, y, 0.4][:dim], [2.0] * dim])
    cells, weights = mesh.locate(at)
    assert weights[0].min() > -1e-9
    assert weights[1].min() < 0
    assert np.einsum("nk,nki->ni", weights, points[mesh.cells[cells]]) == pytest.approx(at, abs=1e-7)


@pytest.mark.parallel([1, 2])
def test_firedrakes_meshes_are_the_same_when_they_are_built_faster():
    def meshes():
        plane = fd.UnitSquareMesh(5, 3)
        solids = fd.UnitCubeMesh(3, 2, 2), fd.UnitBallMesh(1), fd.PeriodicUnitCubeMesh(3, 3, 3)
        others = fd.UnitSquareMesh(3, 3, quadrilateral=True), fd.VertexOnlyMesh(plane, [(0.1, 0.2), (0.9, 0.7)])
        return *solids, fd.MeshHierarchy(fd.UnitCubeMesh(2, 1, 1), 1)[1], plane, *others

    with faster_mesh_construction():
        fast = meshes()
    pairs = list(zip(fast, meshes(), strict=True))
    for ours, theirs in pairs[:4]:
        assert np.array_equal(ours.interior_facets.facet_cell, theirs.interior_facets.facet_cell)
        for element in (("CG", 1), ("DG", 0), ("DG", 1), ("CG", 3), ("N1curl", 2)):
            nodes = [fd.FunctionSpace(mesh, *element).cell_node_list for mesh in (ours, theirs)]
            assert np.array_equal(*nodes)
    for ours, theirs in pairs:
        assert np.array_equal(ours.topology._entity_classes, theirs.topology._entity_classes)
        assert np.array_equal(ours.coordinates.dat.data_ro, theirs.coordinates.dat.data_ro)


@pytest.mark.parallel([1, 2])
def test_a_field_is_transferred_from_a_harshly_graded_mesh():
    lines = np.concatenate([[0], np.linspace(0.5, 0.52, 21), [1]])
    mesh = fd.TensorRectangleMesh(lines, lines)
    x, y = fd.SpatialCoordinate(mesh)
    field = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(2 * x - 3 * y)
    points = np.random.default_rng(mesh.comm.rank).uniform(0.3, 0.7, (200, 2))
    assert transferred(field, points, outside=np.nan) == pytest.approx(points @ [2, -3], abs=1e-10)


@given(st.floats(0, 1, allow_subnormal=False), st.floats(0, 1, allow_subnormal=False))
def test_sampling_reproduces_linear_functions(arrays, x, y):
    assert arrays.sample(arrays.points @ [2, -3], np.array([[x, y]])) == pytest.approx(2 * x - 3 * y, abs=1e-10)


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        (([(0, 0), (1, 1), (1, 0), (0, 1)], {}, 0.1), {}, "edges 1 and 3 meet"),
        (([(0, 0), (1, 0), (2, 0)], {}, 0.1), {}, "touches itself"),
        (([*SQUARE, (0, 0)], {}, 0.1), {}, "repeats its first corner"),
        (([(0, 0), (1, np.nan), (1, 1)], {}, 0.1), {}, "finite"),
        ((SQUARE, {"side": [0]}, 0.1), {}, "1 to 4"),
        ((SQUARE, {"side": []}, 0.1), {}, "one or more"),
        ((SQUARE, SIDES, float("inf")), {}, "mesh_size"),
        ((SQUARE, SIDES, 1e-6), {}, "limit is .* GB.*FORMOPT_MEMORY_GB"),
        ((SQUARE, SIDES, 0.1), {"holes": [[(2, 2), (3, 2), (3, 3)]]}, "outside"),
    ],
)
def test_bad_polygons(arguments, options, cause):
    with pytest.raises(fo.InputError, match=cause):
        fo.polygon_mesh(*arguments, **options)


def test_the_memory_limit_can_be_set(monkeypatch):
    monkeypatch.setenv("FORMOPT_MEMORY_GB", "0.001")
    with pytest.raises(fo.InputError, match="limit is 0.001 GB"):
        square(0.02)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: fd.UnitSquareMesh(3, 3, quadrilateral=True), "quadrilateral cells.*Mesh again"),
        (lambda: fd.UnitCubeMesh(2, 2, 2, hexahedral=True), "hexahedron cells"),
        (lambda: fd.Mesh(fd.Function(fd.VectorFunctionSpace(square(), "CG", 2))), "order 2.*first order"),
        (lambda: fd.UnitIcosahedralSphereMesh(), "surface in space"),
    ],
)
def test_unsuitable_meshes_are_refused_with_the_remedy(make, cause):
    with pytest.raises(fo.InputError, match=cause):
        fo.Heat(make(), [(1, 1.0)], 0.5)
