"""Groups of ranks that each hold the whole mesh and solve some of the states."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..errors import InputError, SolveError, count
from .collective import anywhere
from .lifetimes import anchor, kept
from .notices import mark_as_repeating


def ensemble(groups: int, comm: MPI.Comm = MPI.COMM_WORLD) -> fd.Ensemble:
    """Divide the ranks into `groups` equal groups. Build the problem on the result's `comm`."""
    if comm.size % count("groups", groups, 1):
        divisors = ", ".join(str(g) for g in range(1, comm.size + 1) if comm.size % g == 0)
        raise InputError(
            f"{comm.size} rank(s) cannot be divided into {groups} equal groups. "
            f"Choose groups from {divisors}, or start a multiple of {groups} ranks with mpiexec -n."
        )
    result = kept(fd.Ensemble(comm, comm.size // groups))
    if result.ensemble_comm.rank > 0:
        mark_as_repeating(result.comm)
    return result


def world_of(mesh: fd.MeshGeometry, ensemble: fd.Ensemble | None) -> MPI.Comm:
    """All ranks that work on a problem."""
    return ensemble.global_comm if ensemble else mesh.comm


class Groups:
    """One rank's view of the layout. Without an ensemble there is one group and nothing to exchange."""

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
        x = self.mesh.coordinates
        mine = (x.dat.data_ro_with_halos, x.cell_node_map().values)
        points, cells = self.across.bcast(mine)
        same = (
            points.shape == mine[0].shape
            and np.array_equal(cells, mine[1])
            and np.allclose(points, mine[0], rtol=0, atol=1e-12 * np.abs(points).max(initial=0))
        )
        if anywhere(self.world, not same):
            raise InputError(
                "the groups hold different meshes, or one mesh partitioned differently, which would scramble the "
                "fields that they exchange. Pass your mesh through fo.load_mesh(mesh), or create it with "
                "distribution_parameters={'partitioner_type': 'simple'}."
            )

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Around work that differs between the groups. At its end, all raise the first failing group's error."""
        mine = None
        try:
            yield
        except (InputError, SolveError) as error:  # all ranks of a group raise these together
            mine = error
        for group, told in enumerate(self.across.allgather(mine) if self.size > 1 else [mine]):
            if told is not None:
                raise mine if mine is not None and group == self.index else told

    def broadcast(self, field: fd.Function, owner: int = 0) -> None:
        if self.ensemble and self.size > 1:
            self.ensemble.bcast(field, root=owner)

    def add_up(self, field: fd.Cofunction) -> None:
        if self.size > 1:
            self.across.Allreduce(MPI.IN_PLACE, field.dat.data)

    def my_cells(self) -> fd.op2.Subset:
        """This group's share of the rank's cells, for assembling one integral together."""
        cells = self.mesh.cell_set
        return fd.op2.Subset(cells, np.array_split(np.arange(cells.size), self.size)[self.index])


def assign(matrices: Sequence[Hashable], ties: Sequence[tuple[int, int]], groups: int, solve_cost: float) -> list[int]:
    """The group for each state, given the matrix that each uses and the pairs that must stay together.

    Setting up a matrix costs 1 and a solve `solve_cost`. States that share a matrix start as one block, and a block
    is cut further as long as that shortens the time of the busiest group.
    """
    unit = list(range(len(matrices)))
    for i, j in ties:
        unit = [unit[i] if u == unit[j] else u for u in unit]
    families: dict[Hashable, list[list[int]]] = {}
    for u in dict.fromkeys(unit):
        states = [k for k in range(len(unit)) if unit[k] == u]
        families.setdefault(matrices[states[0]], []).append(states)

    def cost(states: list[int]) -> float:
        return len({matrices[k] for k in states}) + solve_cost * len(states)

    def place(pieces: dict[Hashable, int]) -> list[list[int]]:
        blocks = [
            [k for states in units[i :: pieces[key]] for k in states]
            for key, units in families.items()
            for i in range(pieces[key])
        ]
        held: list[list[int]] = [[] for _ in range(groups)]
        for block in sorted(blocks, key=cost, reverse=True):
            min(held, key=cost).extend(block)
        return held

    pieces = dict.fromkeys(families, 1)
    layouts = [place(pieces)]
    while cuttable := [key for key in families if pieces[key] < min(groups, len(families[key]))]:
        pieces[max(cuttable, key=lambda key: len(families[key]) / pieces[key])] += 1
        layouts.append(place(pieces))
    best = min(layouts, key=lambda held: max(map(cost, held)))
    return [next(g for g in range(groups) if k in best[g]) for k in range(len(matrices))]
