"""Our construction of a DMPlex, against PETSc's checks and against Firedrake's own construction."""

import ctypes

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.spatial import Delaunay

from firedrake_formopt.geometry.arrays import MeshArrays
from firedrake_formopt.geometry.distribute import distribute
from firedrake_formopt.geometry.partition import bisect
from firedrake_formopt.geometry.plex import Complex
from firedrake_formopt.geometry.simplices import distinct, faces

WORLD = MPI.COMM_WORLD


def scattered(dim, seed=0, count=80):
    corners = np.array(list(np.ndindex(*[2] * dim)), dtype=float)
    points = np.concatenate([corners, np.random.default_rng(seed).uniform(0.05, 0.95, (count, dim))])
    mesh = MeshArrays(points, Delaunay(points).simplices)
    mesh.cells = mesh.cells[np.abs(mesh.signed_volumes()) > 1e-12]
    return mesh


def by_firedrake(arrays):
    return fd.Mesh(fd.mesh.plex_from_cell_list(arrays.dim, arrays.cells, arrays.points, WORLD))


def figures(mesh):
    """Unknowns on edges and faces, jumps and boundary conditions would all show a wrong cone, ghost or label."""
    x = fd.SpatialCoordinate(mesh)
    wave = fd.sin(3 * x[0] + 2 * x[1] ** 2 - x[len(x) - 1])
    cubic = fd.Function(fd.FunctionSpace(mesh, "CG", 3)).interpolate(wave)
    fd.DirichletBC(cubic.function_space(), 2, "on_boundary").apply(cubic)
    steps = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(wave)
    forms = fd.inner(fd.grad(cubic), fd.grad(cubic)) * fd.dx, fd.jump(steps) ** 2 * fd.dS, steps * fd.ds
    return [cubic.function_space().dim(), *map(fd.assemble, forms)]


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("dim", [2, 3])
def test_it_is_the_mesh_that_firedrake_would_make(dim):
    arrays = scattered(dim)
    mesh = distribute(lambda: arrays, WORLD)
    assert figures(mesh) == pytest.approx(figures(by_firedrake(arrays)), rel=1e-11)
    plex = mesh.topology_dm.clone()
    assert ctypes.CDLL(fd.PETSc.__file__).DMPlexCheck(ctypes.c_void_p(plex.handle)) == 0
    classes = ["pyop2_core", "pyop2_owned", "pyop2_ghost"]
    for name in classes:
        plex.removeLabel(name)
    fd.cython.dmcommon.mark_entity_classes(plex)
    assert (fd.cython.dmcommon.get_entity_classes(plex) == mesh.topology._entity_classes).all()


@pytest.mark.parallel([1, 2])
def test_firedrake_can_refine_it_and_store_it(tmp_path):
    arrays = scattered(3)
    arrays.facets = {1: arrays.boundary_facets()}
    mesh = distribute(lambda: arrays, WORLD)
    finer = fd.MeshHierarchy(mesh, 1)[-1]
    assert fd.assemble(1 * fd.ds(1, domain=finer)) == pytest.approx(6)
    path = WORLD.bcast(str(tmp_path / "mesh.h5"))
    with fd.CheckpointFile(path, "w") as file:
        file.save_mesh(mesh)
    with fd.CheckpointFile(path, "r") as file:
        assert figures(file.load_mesh()) == pytest.approx(figures(mesh), rel=1e-11)


@given(st.sampled_from([2, 3]), st.integers(0, 1000), st.integers(1, 20))
def test_every_face_is_numbered_once(dim, seed, count):
    cells = np.sort(scattered(dim, seed, count).cells, axis=1).astype(fd.PETSc.IntType)
    simplices = Complex(cells)
    for k in range(1, dim):
        assert (simplices.vertices[k][simplices.of_cells[k].ravel()] == faces(cells, k + 1)).all()
        assert simplices.counts[k] == len(distinct(faces(cells, k + 1)))


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=7, max_size=40), st.integers(1, 7))
def test_the_parts_are_of_one_size_whatever_the_ties(centres, parts):
    sizes = np.bincount(bisect(np.transpose(centres).astype(float), parts), minlength=parts)
    assert len(sizes) == parts
    assert np.ptp(sizes) <= 1
