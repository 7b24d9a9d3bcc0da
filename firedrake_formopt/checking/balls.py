"""Measuring a topological derivative by really inserting small balls of the other phase.

The topological derivative of a functional J at a point is the limit, for r → 0, of

    (J with the phase flipped in a ball B of radius r − J) / |B|.

`site` chooses the centre. `measure` refines the mesh so that it follows three concentric spheres, and evaluates this
quotient for each. `topological.TopologicalCheck` compares the results with the formulas.
"""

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
from .refined_model import RefinedModel

# The radii at level 0, relative to the centre's clearance, its distance from the interface and the boundary. Each
# further level has balls an eighth as large.
RADII = np.array([1 / 8, 1 / 16, 1 / 32])
# By dimension and level, the resolution of a ball: its radius divided by the longest edge on its sphere.
FINENESS = {2: (3.0, 6.0, 12.0), 3: (1.5, 2.0, 2.5)}
_CLEARANCE_SHARE = 0.6  # a centre has at least this share of the largest clearance
_ROUNDING = 1e-12  # the relative error assumed for a functional's value


@dataclass(frozen=True)
class Ball:
    """The measurement with one ball. Each array has an entry for each functional, the cost first.

    `automatic` and `given` are the library's and the model's topological derivative, averaged over the ball on the
    refined mesh.
    """

    level: int
    radius: float
    measured: np.ndarray  # the functional's change per volume of the ball
    automatic: np.ndarray
    given: np.ndarray  # NaN where the model gives none
    noise: np.ndarray  # what rounding in the solves may add to `measured`


def site(phi: LevelSet, solid: bool, fields: Sequence[np.ndarray]) -> tuple[np.ndarray, float] | None:
    """Choose a centre for the balls in the solid or in the void, and return it with its clearance. Collective.

    The clearance is the distance from the interface and the boundary. The centre is that of an uncut cell with a large
    clearance, where all the cell-wise `fields` are large too: it maximizes the clearance times the least of their
    relative sizes. Returns None if that phase has no uncut cell.
    """
    comm = phi.comm
    values = phi.cell_values()
    corners = phi.corners()
    pieces = [phi.points[vertices_on(phi.mesh, ["on_boundary"])], *corners[is_cut(values)].transpose(1, 0, 2)]
    cells = ~is_cut(values) & ((values[:, 0] < 0) == solid)
    obstacles = np.concatenate(comm.allgather(np.concatenate(pieces)))  # vertices of the boundary and of cut cells
    centres = np.concatenate(comm.allgather(corners[cells].mean(axis=1)))
    sizes = np.concatenate(comm.allgather(np.abs(np.transpose(fields))[cells]))
    if not len(centres):
        return None
    clearance = search_tree(obstacles).query(centres)[0]
    if is_periodic(phi.mesh):  # refining must leave the sides alone, or they would no longer match
        clearance = np.minimum(clearance, np.minimum(centres - phi.scales.low, phi.scales.high - centres).min(axis=1))
    candidates = np.flatnonzero(clearance >= _CLEARANCE_SHARE * clearance.max())
    relative_sizes = (sizes[candidates] + 1e-300) / (sizes[candidates].max(axis=0) + 1e-300)
    best = candidates[(relative_sizes.min(axis=1) * clearance[candidates]).argmax()]
    return centres[best], float(clearance[best])


def measure(
    source: Formulation,
    centre: np.ndarray,
    clearance: float,
    level: int = 0,
    P: Sequence[fd.Function] = (),
    expressions: Sequence[Expr] = (),
) -> list[Ball]:
    """Solve without a ball and with each ball of one level, and return the measurements. Collective.

    `centre` and `clearance` come from `site`. `expressions` are the model's topological derivatives, one or None for
    each functional, in terms of the `source` formulation and its adjoints `P`.
    """
    comm = source.mesh.comm
    radii = (clearance * RADII / 8**level).tolist()
    coarse, coarse_phi = comm.bcast((gather_mesh(source.mesh), gather_values(source.phi)))
    mesh = distribute(lambda: around_spheres(coarse, centre, radii, FINENESS[source.dim][level]), comm)
    phi = LevelSet.on(mesh, cut_cells=True)
    x = positions(mesh).dat.data_ro
    before = coarse.sample(coarse_phi, x)
    phi.dat.data_wo[:] = before
    model = RefinedModel(source, mesh, P, expressions or [None] * len(source.functionals))
    formulation = Formulation(model, phi, 2 * model.space.ufl_element().embedded_superdegree, raw=True)
    system = System(formulation, Groups(mesh), exact=True)
    values = system.evaluate()
    solid = fractions(phi.cell_values())  # each cell's volume fraction of material, without a ball

    automatic = []
    given = np.full((len(values), len(solid)), np.nan)
    for index in range(len(values)):
        lagrangian = Lagrangian(formulation, index)
        derived_adjoints(system, lagrangian).solve()
        automatic.append(TopologicalGradient(lagrangian, system.groups, rough=False)())
    if expressions:
        adjoints, refined_P = model_adjoints(system) if P else (None, [])
        if adjoints:
            adjoints.solve()
        derivatives = given_derivatives(formulation, refined_P)
        system.quantities.update()
        for row, expression in zip(given, derivatives, strict=True):
            row[:] = np.nan if expression is None else at_centres(mesh, expression)

    balls = []
    for radius in radii:
        # `sides` is −1 in the ball, 0 on its sphere and 1 outside. The sign of φ is flipped in the ball. On the sphere
        # φ is all but zero, with the sign of the ball, so that no cell is cut.
        phi.dat.data_wo[:] = before * np.choose(sides(x, centre, radius) + 1, [-1, -1e-30, 1])
        flipped = np.abs(fractions(phi.cell_values()) - solid).round() * phi.cell_volumes
        volume = total(comm, flipped)
        inside = flipped > 0
        change = system.evaluate() - values
        automatic_integrals = np.array([total(comm, (row * flipped)[inside]) for row in automatic])
        given_integrals = np.array([total(comm, (row * flipped)[inside]) for row in given])
        balls.append(
            Ball(
                level,
                radius,
                measured=change / volume,
                automatic=automatic_integrals / volume,
                given=given_integrals / volume,
                noise=_ROUNDING * np.abs(values) / volume,
            )
        )
    return balls
