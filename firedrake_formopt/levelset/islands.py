"""The connected components (pieces) of a design Ω = {φ < 0}, and tests for load paths and floating islands.

Two vertices in the material are connected if an edge of the mesh joins them. Masks and labels are over this rank's own
vertices, and every function is collective.
"""

from collections.abc import Sequence

import numpy as np

from ..geometry.pieces import merged_labels
from ..geometry.simplices import components
from ..parallel.collective import anywhere
from .field import LevelSet

NECK = 0.1  # in cell sizes: a vertex at which −φ is no larger is a mere hinge, and connects nothing


def pieces(phi: LevelSet, chosen: np.ndarray | None = None) -> tuple[np.ndarray, int]:
    """The number of the connected piece that each vertex is in (−1 outside), and the count of the pieces.

    The pieces are those of Ω, or of the vertices that the mask `chosen` marks.
    """
    solid = phi.with_halo(phi.dat.data_ro < 0 if chosen is None else chosen) > 0
    a, b = phi.edges
    inside = solid[a] & solid[b]
    local = components(np.array([a[inside], b[inside]]).T, len(solid))
    comm = phi.comm
    owned = phi.node_set.size
    labels = np.full(len(solid), -1)
    local_pieces, consecutive = np.unique(local[solid], return_inverse=True)
    label_offsets = np.cumsum([0, *comm.allgather(len(local_pieces))])
    labels[solid] = consecutive + label_offsets[comm.rank]
    # A ghost vertex joins the piece that it has here to the one that it has on its owner.
    owner_labels = phi.with_halo(labels[:owned]).astype(int)
    joins = np.column_stack([labels, owner_labels])[owned:][solid[owned:]]
    count, merged = merged_labels(comm, joins, label_offsets[-1])
    return np.append(merged, -1)[labels[:owned]], count  # the label −1 picks the appended entry


def are_joined(phi: LevelSet, loaded: np.ndarray, supported: np.ndarray, couplings: Sequence[np.ndarray] = ()) -> bool:
    """Whether every piece with a `loaded` vertex also has a `supported` one.

    Only the vertices that lie deeper than `NECK` in the material connect, and the loaded ones in the material. So a
    neck of one vertex or edge near the interface does not. Each of the `couplings` is a mask of vertices whose pieces
    count as one.
    """
    if not anywhere(phi.comm, loaded.any()):
        return True
    is_deep = phi.dat.data_ro < -NECK * phi.sizes
    labels, count = pieces(phi, is_deep | (loaded & (phi.dat.data_ro < 0)))
    for coupled in couplings:
        joined = phi.comm.allreduce(np.unique(labels[coupled & (labels >= 0)]).tolist())
        labels[np.isin(labels, joined)] = min(joined, default=-1)
    counts = [np.bincount(labels[chosen & (labels >= 0)], minlength=count) for chosen in (loaded, supported)]
    loads, supports = phi.comm.allreduce(np.array(counts))
    return bool((supports[loads > 0] > 0).all())


def islands(phi: LevelSet, anchored: np.ndarray, share: float = 0.02, solid: np.ndarray | None = None) -> np.ndarray:
    """A mask of the vertices of small floating pieces of Ω, or of the vertices that `solid` marks.

    Such a piece has no `anchored` vertex, and fewer vertices than the fraction `share` of the largest piece's.
    """
    labels, count = pieces(phi, solid)
    local_sizes = np.bincount(labels[labels >= 0], minlength=count)
    local_anchors = np.bincount(labels[anchored & (labels >= 0)], minlength=count)
    sizes, anchors = phi.comm.allreduce(np.array([local_sizes, local_anchors]))
    is_island = (sizes < share * sizes.max(initial=0)) & (anchors == 0)
    return np.append(is_island, False)[labels]  # the label −1 picks the appended entry
