"""Task parallelism: groups of ranks that each hold the whole mesh and solve some of the state equations.

The groups are the members of a Firedrake `Ensemble`. Within a group the mesh is distributed as usual. All groups must
partition it in the same way, so that corresponding ranks can exchange the arrays of a field directly.
"""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..errors import InputError, SolveError, count
from .collective import anywhere
from .lifetimes import anchor, keep_alive
from .notices import mark_as_repeating


def ensemble(groups: int, comm: MPI.Comm = MPI.COMM_WORLD) -> fd.Ensemble:
    """Divide the ranks into `groups` equal groups. Build the problem on the result's `comm`."""
    if comm.size % count("groups", groups, 1):
        divisors = ", ".join(str(g) for g in range(1, comm.size + 1) if comm.size % g == 0)
        raise InputError(
            f"{comm.size} rank(s) cannot be divided into {groups} equal groups. "
            f"Choose groups from {divisors}, or start a multiple of {groups} ranks with mpiexec -n."
        )
    result = keep_alive(fd.Ensemble(comm, comm.size // groups))
    if result.ensemble_comm.rank > 0:
        mark_as_repeating(result.comm)
    return result


def world_of(mesh: fd.MeshGeometry, ensemble: fd.Ensemble | None) -> MPI.Comm:
    """The communicator of all ranks that work on a problem, across all groups."""
    return ensemble.global_comm if ensemble else mesh.comm


class Groups:
    """One rank's view of the groups. Without an ensemble there is one group and nothing to exchange.

    This rank is in the group `index` out of `size`. The communicator `across` joins it to the ranks that hold the same
    part of the mesh in the other groups, and `world` has all ranks. Construction is collective on `world`.
    """

    def __init__(self, mesh: fd.MeshGeometry, ensemble: fd.Ensemble | None = None) -> None:
        self.mesh = mesh
        self.ensemble = ensemble
        self.world = world_of(mesh, ensemble)
        self.across: MPI.Comm = ensemble.ensemble_comm if ensemble else MPI.COMM_SELF
        self.index = self.across.rank
        self.size = self.across.size
        anchor(mesh.comm)
        if ensemble and MPI.Comm.Compare(mesh.comm, ensemble.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError(
                "the mesh is not on the group's communicator: pass comm=comm where problem(comm) "
                "makes it (in a script, comm=ensemble.comm)"
            )
        if self.size > 1:
            self._require_same_layout()

    def _require_same_layout(self) -> None:
        """Raise InputError unless every group has the same mesh and partition as the first."""
        x = self.mesh.coordinates
        local_points = x.dat.data_ro_with_halos
        local_cells = x.cell_node_map().values
        points, cells = self.across.bcast((local_points, local_cells))
        same = (
            points.shape == local_points.shape
            and np.array_equal(cells, local_cells)
            and np.allclose(points, local_points, rtol=0, atol=1e-12 * np.abs(points).max(initial=0))
        )
        if anywhere(self.world, not same):
            raise InputError(
                "the groups hold different meshes, or one mesh partitioned differently, which would scramble the "
                "fields that they exchange. Pass your mesh through fo.load_mesh(mesh), or create it with "
                "distribution_parameters={'partitioner_type': 'simple'}."
            )

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """A context for work that differs between the groups. Collective.

        At its end, all groups raise the error of the first group that failed, if any did.
        """
        local_error = None
        try:
            yield
        except (InputError, SolveError) as error:  # all ranks of a group raise these together
            local_error = error
        errors = self.across.allgather(local_error) if self.size > 1 else [local_error]
        for group, group_error in enumerate(errors):
            if local_error is not None and group == self.index:
                raise local_error  # the original, which has the traceback
            if group_error is not None:
                raise group_error

    def broadcast(self, field: fd.Function, owner: int = 0) -> None:
        """Overwrite `field` in every group with its values in the group `owner`. Collective."""
        if self.ensemble and self.size > 1:
            self.ensemble.bcast(field, root=owner)

    def add_up(self, field: fd.Cofunction) -> None:
        """Replace `field` by its sum over the groups. Collective."""
        if self.size > 1:
            self.across.Allreduce(MPI.IN_PLACE, field.dat.data)

    def my_cells(self) -> fd.op2.Subset:
        """This group's share of the rank's cells, for assembling one integral together."""
        cells = self.mesh.cell_set
        return fd.op2.Subset(cells, np.array_split(np.arange(cells.size), self.size)[self.index])


def assign(matrices: Sequence[Hashable], ties: Sequence[tuple[int, int]], groups: int, solve_cost: float) -> list[int]:
    """Balance the state equations over the groups, and return the group of each.

    `matrices` identifies the matrix that each state uses, and `ties` lists pairs of states that must share a group.

    Setting up a matrix costs 1 in each group that uses it, and a solve costs `solve_cost`. The states that share a
    matrix start as one block. The blocks are placed greedily, each in the group with the least work so far. Then the
    matrix with the largest blocks gets one block more, and so on until none can be split. Of all these layouts, the one
    whose busiest group has the least work is kept.
    """
    # A unit is a set of states that are tied together. A family is the list of the units that share a matrix.
    unit = list(range(len(matrices)))
    for i, j in ties:
        unit = [unit[i] if u == unit[j] else u for u in unit]
    families: dict[Hashable, list[list[int]]] = {}
    for u in dict.fromkeys(unit):
        states = [k for k in range(len(unit)) if unit[k] == u]
        families.setdefault(matrices[states[0]], []).append(states)

    def cost(states: list[int]) -> float:
        return len({matrices[k] for k in states}) + solve_cost * len(states)

    def place(block_counts: dict[Hashable, int]) -> list[list[int]]:
        """The states of each group, if each family is split into so many blocks. Costly blocks are placed first."""
        blocks = [
            [k for states in units[i :: block_counts[key]] for k in states]
            for key, units in families.items()
            for i in range(block_counts[key])
        ]
        layout: list[list[int]] = [[] for _ in range(groups)]
        for block in sorted(blocks, key=cost, reverse=True):
            min(layout, key=cost).extend(block)
        return layout

    block_counts = dict.fromkeys(families, 1)
    layouts = [place(block_counts)]
    while splittable := [key for key in families if block_counts[key] < min(groups, len(families[key]))]:
        with_largest_blocks = max(splittable, key=lambda key: len(families[key]) / block_counts[key])
        block_counts[with_largest_blocks] += 1
        layouts.append(place(block_counts))
    best = min(layouts, key=lambda layout: max(map(cost, layout)))
    return [next(g for g in range(groups) if k in best[g]) for k in range(len(matrices))]
