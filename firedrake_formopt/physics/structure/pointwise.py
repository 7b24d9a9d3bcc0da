"""The von Mises stress at every node of a body-fitted mesh, for stress limits that hold point by point.

The displacement is quadratic, so the stress is linear in each cell and jumps between cells. `Sampling` defines nodal
averages of it, the samples, and says which of them count. `NodalStress` evaluates them, and supplies a form whose
derivatives are those of any weighted sum of the samples, so that one adjoint for each load case serves them all. See
`formulation.peaks.SampledField`. Every rank has all samples.

`fitted` is the part on its body-fitted mesh. `fitted.shape.labelled` is that whole mesh as arrays with labels, where
the dimension -1 means cells and -2 facets. `fitted.whole` has the indices in those arrays of this rank's cells and
vertices, and the `numbering` of all quadratic nodes, the vertices first. `fitted.part` describes the design space, the
fixed mesh of the level-set stage. Facets with the label `WALL` lie on its boundary or inner borders, and `FREE` ones
are the rest of the design's surface. `fitted.origins` has the cell of the design space in which each fitted cell lies.
`fitted.part.kinds` lists the materials, and the cells of the k-th have the label ("kind", k). `fitted.setup` has the
Firedrake objects: the mesh, the material law and the load cases. A case's `pads` are the cells that spread its point
forces.
"""

import math
from collections.abc import Mapping
from functools import cached_property

import firedrake as fd
import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array

from ...algebra.assembly import Assembler, ChangeDetector
from ...formulation.peaks import SampledField, SamplePoints
from ...geometry.arrays import search_tree
from ...geometry.quadratic import edges_of
from ...meshes.fitting.labelled import FREE, WALL
from .fitted import FittedPart

INSIDE, BOUNDARY_VERTEX, BOUNDARY_EDGE = range(3)  # where a sample lies


class Sampling:
    """The points at which the stress of a fitted part is sampled. Constructing it and `where` are collective.

    A sample is the mean, at one node, of the stresses of its cells. A node has one for each material that it is in.

    The stress does not count in the cells that spread a point force, nor within one cell of the design space from a
    node at which a support makes it singular.
    """

    def __init__(self, fitted: FittedPart) -> None:
        self._fitted = fitted
        labelled = fitted.shape.labelled
        whole = fitted.whole
        material = np.zeros(len(labelled.cells), dtype=np.int64)
        for k in range(len(fitted.part.kinds)):
            material[labelled.has(("kind", k), -1)] = k
        node_count = len(whole.numbering.points)
        # A sample is a distinct pair of a node and a material. `_nodes` has the node of each sample, and `_of_cells`
        # the sample at each node of each cell.
        keys, of_cells = np.unique(
            whole.numbering.on(labelled.cells) + node_count * material[:, None], return_inverse=True
        )
        self._nodes = keys % node_count
        self._of_cells = of_cells.reshape(len(labelled.cells), -1)
        self._singular = {name: whole.at_nodes(case.restraint.singular()) for name, case in fitted.setup.cases.items()}
        self._mesh_watch = ChangeDetector(fitted.setup.nodes.mesh, [])
        self._where: dict[tuple[tuple[str, ...], str | int | None], SamplePoints] = {}

    @cached_property
    def means(self) -> csr_array:
        """The averaging matrix, from a field's values at the corners of this rank's cells to its share of each sample.

        The field is linear in each cell. The shares of all ranks add up to the samples.
        """
        labelled = self._fitted.shape.labelled
        whole = self._fitted.whole
        corners = labelled.dim + 1
        local_cells = whole.vertices[self._fitted.setup.nodes.mesh.coordinates.cell_node_map().values]
        # Firedrake orders a cell's corners otherwise than the whole mesh's arrays do. `columns[c, i]` is the index of
        # the arrays' corner i of cell c among this rank's values, which have a run of `corners` entries for each cell.
        columns = (labelled.cells[whole.cells][:, :, None] == local_cells[:, None, :]).argmax(axis=2)
        columns += corners * np.arange(len(local_cells))[:, None]
        # A cell's value at a node is the mean of those at two corners: an edge's ends, or the same corner twice.
        ends = np.concatenate([np.tile(np.arange(corners)[:, None], 2), edges_of(corners)])
        rows = np.repeat(self._of_cells[whole.cells], 2)
        sums = coo_array(
            (np.full(len(rows), 0.5), (rows, columns[:, ends].ravel())), (len(self._nodes), local_cells.size)
        )
        return csr_array(diags_array(1 / np.bincount(self._of_cells.ravel())) @ sums)

    def _on(self, key: str) -> np.ndarray:
        """Whether each sample lies on a facet with this label."""
        return np.isin(self._nodes, self._fitted.whole.numbering.on(self._fitted.shape.labelled.of(key, -2)))

    def where(self, cases: tuple[str, ...], region: str | int | None) -> SamplePoints:
        """The samples' positions, weights and kinds, and two masks as [load case, sample].

        The first mask has the samples in the `region` that count for the peak. The second has the singular ones on the
        free surface, which the optimizer holds to a looser limit. The result is cached until the mesh moves.
        """
        if self._mesh_watch.changed():
            self._where = {}
        if (cases, region) not in self._where:
            self._where[cases, region] = self._locate(cases, region)
        return self._where[cases, region]

    def _locate(self, cases: tuple[str, ...], region: str | int | None) -> SamplePoints:
        """Compute the result of `where` for the present coordinates."""
        labelled = self._fitted.shape.labelled
        positions = self._fitted.whole.node_positions()
        on_free = self._on(FREE)
        on_wall = self._on(WALL)
        is_vertex = self._nodes < len(labelled.points)
        kinds = np.where(on_free | on_wall, np.where(is_vertex, BOUNDARY_VERTEX, BOUNDARY_EDGE), INSIDE)
        # All samples have the same weight. Weighted by area, the peak in a notch's small cells would count too little.
        # The weights add up to 1 on the boundary, where the limit is active, however many samples lie inside.
        weights = np.full(len(kinds), 1 / (kinds != INSIDE).sum())
        within = np.full(len(kinds), region is None)
        if region is not None:
            within[self._of_cells[self._fitted.part.regions[region][self._fitted.origins]]] = True
        regular = np.array([self._counted(name, positions) for name in cases])
        return SamplePoints(positions[self._nodes], weights, kinds, regular & within, ~regular & within & on_free)

    def _counted(self, case: str, positions: np.ndarray) -> np.ndarray:
        """The mask of the samples that are away from a case's singularities, for the nodes' present `positions`."""
        part = self._fitted.part
        x = positions[self._nodes]
        counted = np.ones(len(x), dtype=bool)
        if part.cases[case].pads.any():
            counted &= ~part.cases[case].pads[part.cells_near(x)]
        sources = positions[self._singular[case]]
        if len(sources):
            radii = part.cell_sizes[part.cells_near(sources)]
            distances, nearest = search_tree(sources).query(x, distance_upper_bound=radii.max())
            # A sample with no source within the bound gets an infinite distance, and the index after the last.
            counted &= distances >= np.append(radii, 0)[nearest]
        return counted if counted.any() else ~counted  # a mesh of a few cells may be singular everywhere


class NodalStress(SampledField):
    """The sampled von Mises stress of the load cases in `displacements`, within a cell `region`.

    With s the vector whose length is the von Mises stress, the form is

        Σ_cases ∫ W·s(u) / |det J| dx.

    J is the Jacobian of the map from the reference cell. The fields W, which `weigh` sets, and s are linear in each
    cell. So the form is a weighted sum of s at the cells' corners, whose weights do not depend on the cells' volumes.
    `bound` is the number in a limit `stress <= number`, if the field serves for such a limit.
    """

    def __init__(
        self,
        fitted: FittedPart,
        sampling: Sampling,
        displacements: Mapping[str, fd.Function],
        region: str | int | None,
        bound: float | None,
    ) -> None:
        mesh = fitted.setup.nodes.mesh
        dim = fitted.setup.nodes.dim
        self._comm = mesh.comm
        self._sampling = sampling
        self._cases = tuple(displacements)
        self._region = region
        setup = fitted.setup
        deviators = [setup.material.deviator(u, setup.cases[name].temperature) for name, u in displacements.items()]
        space = fd.VectorFunctionSpace(mesh, "DG", 1, dim=len(deviators[0]), variant="equispaced")
        self._corners = space.cell_node_map().values
        per_cell = 1 / abs(fd.JacobianDeterminant(mesh))
        dx = fd.dx(domain=mesh, degree=2)
        self._moments = [Assembler(per_cell * fd.dot(fd.TestFunction(space), s) * dx) for s in deviators]
        weights = [fd.Function(space, name="weights") for _ in deviators]
        # The moments are the integrals of s times the linear shape functions, over the reference cell. The inverse of
        # that cell's mass matrix takes them to the values at the corners.
        self._inverse_mass = math.factorial(dim + 2) * (np.eye(dim + 1) - 1 / (dim + 2))
        self._deviators = np.zeros(0)
        self._von_mises = np.zeros(0)
        first, *others = (per_cell * fd.dot(W, s) * dx for W, s in zip(weights, deviators, strict=True))
        super().__init__(sum(others, first), weights, bound)

    def where(self) -> SamplePoints:
        return self._sampling.where(self._cases, self._region)

    def samples(self) -> np.ndarray:
        """The von Mises stress as [load case, sample], recomputed only if its inputs have changed. Collective."""
        if any([moments.update() for moments in self._moments]):  # noqa: C419
            at_corners = [self._inverse_mass @ moments().dat.data_ro[self._corners] for moments in self._moments]
            local_sums = np.array([self._sampling.means @ values.reshape(-1, values.shape[2]) for values in at_corners])
            self._deviators = self._comm.allreduce(local_sums)
            self._von_mises = np.linalg.norm(self._deviators, axis=2)
        return self._von_mises

    def weigh(self, weights: np.ndarray) -> None:
        """Set the fields W so that the form has the derivatives of Σ weights · samples at the last call of `samples`.

        The derivative of a length |s| is s/|s|, which the transpose of the averaging takes back to the cells' corners.
        """
        for k, field in enumerate(self.weights):
            active = np.flatnonzero(weights[k] * self._von_mises[k])
            by_sample = (weights[k, active] / self._von_mises[k, active])[:, None] * self._deviators[k, active]
            by_corner = (self._sampling.means[active].T @ by_sample).reshape(*self._corners.shape, by_sample.shape[1])
            field.dat.data_wo[self._corners] = self._inverse_mass @ by_corner
