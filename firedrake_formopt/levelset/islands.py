"""The connected pieces of a design."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..parallel.collective import anywhere
from .field import LevelSet

NECK = 0.1  # cells; material that is no deeper at a vertex is a hinge there, and joins nothing


def pieces(phi: LevelSet, chosen: np.ndarray | None = None) -> tuple[np.ndarray, int]:
    """For each of this rank's own vertices the number of its connected piece (−1 outside), and their count.

    The pieces are those of Ω, or of the `chosen` vertices.
    """
    solid = phi.with_halo(phi.dat.data_ro < 0 if chosen is None else chosen) > 0
    a, b = phi.edges
    inside = solid[a] & solid[b]
    _, local = _components(a[inside], b[inside], len(solid))
    comm = phi.comm
    owned = phi.node_set.size
    labels = np.full(len(solid), -1)
    found, labels[solid] = np.unique(local[solid], return_inverse=True)
    firsts = np.cumsum([0, *comm.allgather(len(found))])
    labels[solid] += firsts[comm.rank]
    # A ghost vertex joins the piece that it has here to the one that it has on its owner.
    joins = np.unique(
        np.column_stack([labels, phi.with_halo(labels[:owned]).astype(int)])[owned:][solid[owned:]], axis=0
    )
    here, there = np.concatenate(comm.allgather(joins)).T
    count, merged = _components(here, there, firsts[-1])
    return np.append(merged, -1)[labels[:owned]], count


def _components(a: np.ndarray, b: np.ndarray, size: int) -> tuple[int, np.ndarray]:
    return connected_components(coo_array((np.ones(len(a), dtype=bool), (a, b)), shape=(size, size)), directed=False)


def are_joined(phi: LevelSet, loaded: np.ndarray, supported: np.ndarray, couplings: Sequence[np.ndarray] = ()) -> bool:
    """Whether each piece with a `loaded` vertex has a `supported` one. Necks of one vertex or edge part the pieces.

    Each of the `couplings` marks vertices whose pieces count as one.
    """
    if not anywhere(phi.comm, loaded.any()):
        return True
    labels, count = pieces(phi, (phi.dat.data_ro < -NECK * phi.sizes) | (loaded & (phi.dat.data_ro < 0)))
    for coupled in couplings:
        joined = phi.comm.allreduce(np.unique(labels[coupled & (labels >= 0)]).tolist())
        labels[np.isin(labels, joined)] = min(joined, default=-1)
    counts = [np.bincount(labels[chosen & (labels >= 0)], minlength=count) for chosen in (loaded, supported)]
    loads, supports = phi.comm.allreduce(np.array(counts))
    return bool((supports[loads > 0] > 0).all())


def islands(phi: LevelSet, anchored: np.ndarray, share: float = 0.02, solid: np.ndarray | None = None) -> np.ndarray:
    """The vertices of pieces that have no `anchored` vertex, and less than `share` of the largest one's vertices."""
    labels, count = pieces(phi, solid)
    sizes, anchors = phi.comm.allreduce(
        np.array([np.bincount(labels[chosen & (labels >= 0)], minlength=count) for chosen in (True, anchored)])
    )
    return np.append((sizes < share * sizes.max(initial=0)) & (anchors == 0), False)[labels]
