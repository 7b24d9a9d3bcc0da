"""Real small balls of the other phase, on a mesh that is refined around them and follows their surfaces."""

from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..algebra.forms import Expr
from ..derivatives.gradients import derived_adjoints, model_adjoints
from ..derivatives.lagrangian import Lagrangian
from ..derivatives.topological import TopologicalGradient, at_centres, given_derivatives
from ..formulation.formulation import Formulation
from ..geometry.arrays import search_tree
from ..geometry.boundaries import vertices_on
from ..geometry.distribute import distribute
from ..geometry.gather import gather_mesh, gather_values
from ..geometry.periodic import is_periodic, positions
from ..geometry.refine import around_spheres, sides
from ..levelset.field import LevelSet
from ..levelset.fractions import fractions, is_cut
from ..parallel.collective import total
from ..parallel.groups import Groups
from ..states.system import System
from .carried import Carried

RADII = np.array([1 / 8, 1 / 16, 1 / 32])  # of the room; each further level has balls an eighth as large
FINENESS = {2: (3.0, 6.0, 12.0), 3: (1.5, 2.0, 2.5)}  # at each level: a radius, in the longest edges on its sphere


@dataclass(frozen=True)
class Ball:
    """Each array has an entry for each functional. The derivatives are means over the ball, on the refined mesh."""

    level: int
    radius: float
    measured: np.ndarray  # the change per volume
    automatic: np.ndarray
    given: np.ndarray  # NaN where the model gives none
    noise: np.ndarray  # what rounding in the solves may add to `measured`


def site(phi: LevelSet, solid: bool, fields: Sequence[np.ndarray]) -> tuple[np.ndarray, float] | None:
    """The centre of an uncut cell of one phase, and its distance from the interface and the boundary.

    It is one of the roomier cells, and among those the one where the least of some cell-wise fields is largest.
    """
    comm = phi.comm
    values = phi.cell_values()
    corners = phi.corners()
    pieces = [phi.points[vertices_on(phi.mesh, ["on_boundary"])], *corners[is_cut(values)].transpose(1, 0, 2)]
    cells = ~is_cut(values) & ((values[:, 0] < 0) == solid)
    walls, centres, sizes = (
        np.concatenate(comm.allgather(rows))
        for rows in (np.concatenate(pieces), corners[cells].mean(axis=1), np.abs(np.transpose(fields))[cells])
    )
    if not len(centres):
        return None
    room = search_tree(walls).query(centres)[0]
    if is_periodic(phi.mesh):  # refining must leave the sides alone, or they would no longer match
        room = np.minimum(room, np.minimum(centres - phi.scales.low, phi.scales.high - centres).min(axis=1))
    roomy = np.flatnonzero(room >= 0.6 * room.max())
    shares = (sizes[roomy] + 1e-300) / (sizes[roomy].max(axis=0) + 1e-300)
    best = roomy[(shares.min(axis=1) * room[roomy]).argmax()]
    return centres[best], float(room[best])


def measure(
    source: Formulation,
    centre: np.ndarray,
    room: float,
    level: int = 0,
    P: Sequence[fd.Function] = (),
    expressions: Sequence[Expr] = (),
) -> list[Ball]:
    """Solve with each ball of a level, and without. `expressions` are the model's, in terms of the source and `P`."""
    comm = source.mesh.comm
    radii = (room * RADII / 8**level).tolist()
    coarse, levels = comm.bcast((gather_mesh(source.mesh), gather_values(source.phi)))
    mesh = distribute(lambda: around_spheres(coarse, centre, radii, FINENESS[source.dim][level]), comm)
    phi = LevelSet.on(mesh, cut_cells=True)
    x = positions(mesh).dat.data_ro
    phi.dat.data_wo[:] = before = coarse.sample(levels, x)
    model = Carried(source, mesh, P, expressions or [None] * len(source.functionals))
    formulation = Formulation(model, phi, 2 * model.space.ufl_element().embedded_superdegree, raw=True)
    system = System(formulation, Groups(mesh), exact=True)
    values = system.evaluate()
    solid = fractions(phi.cell_values())

    automatic = []
    given = np.full((len(values), len(solid)), np.nan)
    for index in range(len(values)):
        lagrangian = Lagrangian(formulation, index)
        derived_adjoints(system, lagrangian).solve()
        automatic.append(TopologicalGradient(lagrangian, system.groups, rough=False)())
    if expressions:
        adjoints, carried = model_adjoints(system) if P else (None, [])
        if adjoints:
            adjoints.solve()
        derivatives = given_derivatives(formulation, carried)
        system.quantities.update()
        for row, expression in zip(given, derivatives, strict=True):
            row[:] = np.nan if expression is None else at_centres(mesh, expression)

    balls = []
    for radius in radii:
        # On the sphere φ is all but zero, with the sign of the ball, so that no cell is cut.
        phi.dat.data_wo[:] = before * np.choose(sides(x, centre, radius) + 1, [-1, -1e-30, 1])
        flipped = np.abs(fractions(phi.cell_values()) - solid).round() * phi.cell_volumes
        volume = total(comm, flipped)
        inside = flipped > 0
        means = (np.array([total(comm, (row * flipped)[inside]) for row in rows]) for rows in (automatic, given))
        change = system.evaluate() - values
        balls.append(Ball(level, radius, *(each / volume for each in (change, *means, 1e-12 * np.abs(values)))))
    return balls
