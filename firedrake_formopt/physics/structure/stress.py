"""The peak von Mises stress of a level-set design, and the p-norm that stands in for it while a step is sought.

The peak is not differentiable, so the optimizer differentiates a p-norm over the cells, which is rescaled to the true
peak at each accepted design. σ is the stress that the solid material would have at a cell's strain, and a weight fades
it out with the cell's volume fraction χ. Cells at point forces and at singular supports are left out. Body-fitted
meshes use `pointwise` instead.

`setup` has the mesh, the material and the load cases, and `solved` a design's level set `phi` and its displacement in
each case. `material.deviator` is a vector of 3 components in 2D and 5 in 3D, whose length is the von Mises stress.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ...formulation.quantities import Quantity, integral, tracked
from ...geometry.boundaries import region_cells
from ...geometry.domain import cell_volumes
from ...levelset.field import indicator
from ...levelset.fractions import fractions
from ...parallel.collective import largest, total
from .responses import SolvedFields
from .setup import Setup

# The exponent p. With a lower one, only the rescaling responds to the peaks at corners. Higher ones converge slowly.
POWER = 12
# The fraction by which the norm may lie above the peak before it is rescaled. A run converges only with a fixed scale.
SLACK = 0.018
# The weight of σ in an empty cell. The weak void's strain grows ten thousand times if a load has no path through the
# material, so such a design still has a high stress.
VOID_STRESS_WEIGHT = 0.01


@dataclass(frozen=True)
class Peak:
    """The largest stress, and the point x where it occurs."""

    value: float
    x: np.ndarray


def cells_in(setup: Setup, region: str | int | None) -> np.ndarray:
    """Whether each of this rank's own cells is in a region. None stands for all."""
    chosen = np.full(len(setup.nodes.cells), region is None)
    if region is not None:
        chosen[region_cells(setup.nodes.mesh, region)] = True
    return chosen


class Stress:
    """The von Mises stress of the load cases `names`. All methods are collective.

    `counted` has a mask for each case, of this rank's own cells that are in the `region` and not singular.
    """

    def __init__(self, setup: Setup, names: Sequence[str], region: str | int | None = None) -> None:
        nodes = setup.nodes
        self._nodes = nodes
        self._material = setup.material
        self._cases = {name: setup.cases[name] for name in names}
        within = cells_in(setup, region)
        self.counted = {}
        for name, case in self._cases.items():
            regular = within & ~case.singular
            self.counted[name] = regular if nodes.any(regular) else within  # a few cells may all be singular
        self._space = fd.VectorFunctionSpace(
            nodes.mesh, "DG", nodes.degree - 1, dim=3 if nodes.dim == 2 else 5, variant="equispaced"
        )

    def quantity(self, solved: SolvedFields) -> Quantity:
        """The p-norm (Σ_cells ⨍ (w σ)^p)^(1/p) over all cases, rescaled to the peak at each accepted design.

        ⨍ is the mean over a cell. The weight w = 1 − (1 − VOID)(1 − χ)³ is a smooth counterpart of that of `in_cells`.
        """
        nodes = self._nodes
        material = self._material
        # The stress is divided by a typical one, so that its high power stays in range in any units.
        area = nodes.comm.allreduce(material.volumes.sum()) / nodes.scales.length
        typical = max(nodes.total(np.abs(case.forces)).max() for case in self._cases.values()) / area or 1.0
        weight = (1 - (1 - VOID_STRESS_WEIGHT) * (1 - indicator(solved.phi)) ** 3) / fd.Constant(
            100 * float(f"{typical:.3g}")
        )
        powers = 0
        for name, counted in self.counted.items():
            s = weight * material.deviator(solved.displacements[name], self._cases[name].temperature)
            powers += nodes.per_cell(counted / cell_volumes(nodes.mesh)) * fd.dot(s, s) ** (POWER // 2)
        norm = integral(powers * fd.dx(domain=nodes.mesh, degree=4 * (nodes.degree - 1))) ** (1 / POWER)
        return tracked(norm, lambda: self.highest(solved), slack=SLACK)

    def highest(self, solved: SolvedFields) -> float:
        """The peak stress over all cases, in the cells that count."""
        return max(self.peak(solved, name, counted).value for name, counted in self.counted.items())

    def in_cells(self, solved: SolvedFields, case: str) -> np.ndarray:
        """A case's stress in each of this rank's own cells.

        It has the weight 2χ, clipped to [VOID, 1], so that the peak does not jump as a cell empties. At degree 2 the
        stress varies within a cell, and is largest at a corner. It is taken at the corners of the cell shrunk about its
        centre by the factor χ, which for a full cell are its own.
        """
        phi = solved.phi
        chi = fractions(phi.dat.data_ro_with_halos[phi.cell_node_map().values])
        deviator = self._material.deviator(solved.displacements[case], self._cases[case].temperature)
        field = fd.Function(self._space).interpolate(deviator)
        corners = field.dat.data_ro[self._space.cell_node_map().values]
        centres = corners.mean(axis=1, keepdims=True)
        stress = np.linalg.norm(centres + chi[:, None, None] * (corners - centres), axis=2).max(axis=1)
        return stress * (2 * chi).clip(VOID_STRESS_WEIGHT, 1)

    def mean_over_peak(self, solved: SolvedFields) -> float:
        """The ratio of the mean stress ∫σ² / ∫σ to the largest σ, for the worst case in each cell.

        Unstressed material hardly counts in that mean.
        """
        phi = solved.phi
        comm = self._nodes.comm
        volumes = fractions(phi.dat.data_ro_with_halos[phi.cell_node_map().values]) * self._material.volumes
        stress = np.max([self.in_cells(solved, name) * counted for name, counted in self.counted.items()], axis=0)
        return total(comm, volumes * stress**2) / (total(comm, volumes * stress) * largest(comm, stress) or 1)

    def peak(self, solved: SolvedFields, case: str, cells: np.ndarray) -> Peak:
        """A case's largest stress within a mask of `cells`, and the centre of the cell that has it."""
        nodes = self._nodes
        stress = self.in_cells(solved, case) * cells
        value = largest(nodes.comm, stress)
        centres = nodes.x[nodes.cells].mean(axis=1)
        return Peak(value, np.concatenate(nodes.comm.allgather(centres[stress == value][:1]))[0])
