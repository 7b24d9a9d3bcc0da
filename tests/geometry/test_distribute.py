"""A whole mesh is divided among the ranks with all its tags."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.spatial import Delaunay

import firedrake_formopt as fo
from firedrake_formopt.geometry.arrays import MeshArrays, row_ids
from firedrake_formopt.geometry.distribute import distribute


def cube():
    corners = np.array(list(np.ndindex(2, 2, 2)), dtype=float)
    points = np.concatenate([corners, np.random.default_rng(0).uniform(0.1, 0.9, (60, 3))])
    mesh = MeshArrays(points, Delaunay(points).simplices)
    mesh.cells = mesh.cells[np.abs(mesh.signed_volumes()) > 1e-12]
    return mesh


@pytest.mark.parallel([1, 3])
def test_tags_of_scattered_cells_and_facets_reach_their_ranks():
    arrays = cube()
    sides = arrays.sides()
    skin = arrays.boundary_facets()
    _, first, counts = np.unique(row_ids(sides), return_index=True, return_counts=True)
    arrays.facets = {4: skin[::2]}
    arrays.inner_facets = {5: sides[first[counts == 2]][::3]}
    arrays.regions = {6: np.arange(len(arrays.cells))[::-5]}
    mesh = distribute(lambda: arrays, MPI.COMM_WORLD)

    def area(rows):
        return np.linalg.norm(np.cross(*np.diff(arrays.points[rows], axis=1).transpose(1, 0, 2)), axis=1).sum() / 2

    found = [fd.assemble(1 * measure(domain=mesh)) for measure in (fd.ds(4), fd.dS(5), fd.dx(6))]
    volume = np.abs(arrays.signed_volumes())[arrays.regions[6]].sum()
    assert found == pytest.approx([area(arrays.facets[4]), area(arrays.inner_facets[5]), volume], rel=1e-12)


@pytest.mark.parallel([1, 2])
def test_a_tagged_facet_that_no_cell_has_is_refused():
    arrays = cube()
    arrays.facets = {4: np.concatenate([arrays.boundary_facets(), [[0, 3, 7]]])}
    with pytest.raises(fo.InputError, match="boundary 4 has a facet that is no side of any cell"):
        distribute(lambda: arrays, MPI.COMM_WORLD)


@given(st.lists(st.tuples(*[st.integers(0, 4)] * 3), max_size=30), st.sampled_from([1, 2**19 - 1, 2**40, -1]))
def test_rows_with_the_same_vertices_get_the_same_number(rows, factor):
    ids = row_ids(factor * np.array(rows, dtype=np.int64).reshape(-1, 3))
    assert [[a == b for a in ids] for b in ids] == [[sorted(a) == sorted(b) for a in rows] for b in rows]
    assert set(ids) == set(range(len(set(ids))))
