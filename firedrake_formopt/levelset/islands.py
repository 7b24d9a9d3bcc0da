"""Specks of material that touch nothing."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .field import LevelSet


def pieces(phi: LevelSet) -> tuple[np.ndarray, int]:
    """For each of this rank's own vertices the number of its connected piece of Ω (−1 outside), and their count."""
    cells, solid = phi.cell_node_map().values, phi.dat.data_ro_with_halos < 0
    inside = solid[cells]
    hubs = cells[np.arange(len(cells)), inside.argmax(axis=1)]
    _, local = _components(np.broadcast_to(hubs[:, None], cells.shape)[inside], cells[inside], len(solid))
    comm, space = phi.comm, phi.function_space()
    owned = space.node_set.size
    labels = np.full(len(solid), -1)
    found, labels[solid] = np.unique(local[solid], return_inverse=True)
    firsts = np.cumsum([0, *comm.allgather(len(found))])
    labels[solid] += firsts[comm.rank]
    # A ghost vertex joins the piece that it has here to the one that it has on its owner.
    told = LevelSet(space)
    told.dat.data_wo[:] = labels[:owned]
    joins = np.unique(np.column_stack([labels, told.dat.data_ro_with_halos.astype(int)])[owned:][solid[owned:]], axis=0)
    here, there = np.concatenate(comm.allgather(joins)).T
    count, merged = _components(here, there, firsts[-1])
    return np.append(merged, -1)[labels[:owned]], count


def _components(a: np.ndarray, b: np.ndarray, size: int) -> tuple[int, np.ndarray]:
    return connected_components(coo_array((np.ones(len(a), dtype=bool), (a, b)), shape=(size, size)), directed=False)


def specks(phi: LevelSet, anchored: np.ndarray, share: float = 0.01) -> np.ndarray:
    """The vertices of pieces that have no `anchored` vertex, and less than `share` of the largest one's vertices."""
    labels, count = pieces(phi)
    sizes, anchors = phi.comm.allreduce(
        np.array([np.bincount(labels[chosen & (labels >= 0)], minlength=count) for chosen in (True, anchored)])
    )
    return np.append((sizes < share * sizes.max(initial=0)) & (anchors == 0), False)[labels]
