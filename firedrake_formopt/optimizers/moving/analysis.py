"""A model on one body-fitted mesh, solved and differentiated as the mesh's vertices move.

The optimizer of the moving-mesh stage works with whole arrays, in the numbering of a `Shape`, which every rank has.
Firedrake's mesh is distributed and renumbered. `MeshAnalysis` translates between the two, and solves again only if the
points have changed. A remeshing needs a new one. Whatever solves or gathers is collective.

A model is written in terms of a level set φ, so it gets one here too, which only tells the phases apart. The
`formulation` holds the model's forms, with integrals over the interface turned into integrals over the free boundary.
The `system` solves them, and `groups` are the groups of MPI ranks that solve different states.
"""

from collections.abc import Mapping
from functools import cached_property

import firedrake as fd
import numpy as np

from ...algebra.strategies import FACTORED_BELOW
from ...derivatives.moving import MovingMeshGradients
from ...errors import InputError
from ...formulation.formulation import Formulation, mesh_of
from ...formulation.free_boundary import on_free_boundary
from ...formulation.model import Model
from ...formulation.peaks import SampledField
from ...formulation.scalars import SampledPeak
from ...geometry.arrays import search_tree
from ...geometry.numbering import original_numbers
from ...levelset.field import LevelSet
from ...meshes.fitting.labelled import SECOND
from ...meshes.fitting.shapes import Shape
from ...parallel.groups import Groups
from ...physics.fitting import Evaluated
from ...states.system import System


class MeshAnalysis:
    """The cost and the constraints of a model as functions of its mesh's points, with their gradients.

    `shape` is that of the model's mesh, whole on every rank. `fields` are the model's sampled fields, such as a stress
    whose peak is limited. Set `automatic` to ignore the model's tensors, and have UFL differentiate.

    A `degree` prepares a check of the derivative. It forces one quadrature rule on every form, leaves the limits
    unscaled (`raw`), and has the equations solved to rounding error (`exact`).
    """

    def __init__(
        self,
        model: Model,
        shape: Shape,
        ensemble: fd.Ensemble | None = None,
        solver_parameters: Mapping[str, object] | None = None,
        degree: int | None = None,
    ) -> None:
        self.model = model
        self.mesh = mesh_of(model)
        cells, vertices = original_numbers(self.mesh, shape.points, shape.mesh.cells)
        self._numbers = vertices[: self.mesh.coordinates.node_set.size]  # in the shape, of this rank's own vertices
        phi = LevelSet.on(self.mesh, cut_cells=True)  # only its sign counts, since no cell is cut
        self.phi = phi
        phi.dat.data_wo[:] = phi.scales.length * shape.signs()[self._numbers]
        per_cell = fd.FunctionSpace(self.mesh, "DG", 0)
        # The model's δ(φ) becomes this placeholder, whose values are never read: `on_free_boundary` replaces it.
        phi.boundary_marker = fd.Function(per_cell, name="free boundary")
        # The mesh of a model with two materials also has the cells where φ > 0, with the label SECOND.
        is_second_phase = shape.labelled.has(SECOND, -1)
        if is_second_phase.any():
            rows = per_cell.cell_node_map().values[:, 0]
            phi.first_phase = fd.Function(per_cell, name="first phase")
            phi.first_phase.dat.data_wo[rows] = ~is_second_phase[cells[: len(rows)]]
        self.formulation = Formulation(
            model, phi, degree, lambda form: on_free_boundary(form, phi, shape.interface_tags), raw=bool(degree)
        )
        self.groups = Groups(self.mesh, ensemble)
        factored_below = 0 if solver_parameters else FACTORED_BELOW
        self.system = System(
            self.formulation, self.groups, solver_parameters, exact=bool(degree), factored_below=factored_below
        )
        self._size = len(shape.points)
        self._points = shape.points
        self._is_solved = False
        self.solves = 0
        self.automatic = False
        self.fields: list[SampledField] = [s.field for s in self.formulation.scalars.all if isinstance(s, SampledPeak)]

    def move_to(self, points: np.ndarray) -> None:
        if not np.array_equal(points, self._points):
            self.mesh.coordinates.dat.data_wo[:] = points[self._numbers]
            self._points = points.copy()
            self._is_solved = False

    def forget(self) -> None:
        """Discard the solution, after the model's data have changed."""
        self._is_solved = False

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the cost and the constraints at `points`. All groups get the first one's, so they stay in step."""
        self.move_to(points)
        if not self._is_solved:
            self.solves += 1
            self.system.evaluate()
            self._is_solved = True
        return self.groups.world.bcast(self.system.values())

    def exact_values(self, points: np.ndarray) -> np.ndarray:
        """Return the cost and the constraints with their true peaks, eigenvalues and tracked quantities.

        The optimizer steps by smooth approximations of these. This drops the smooth `aggregate` of each sampled field,
        and fits the other approximations to their true values at `points`.
        """
        for field in self.fields:
            field.aggregate = None
        self.values(points)
        self.system.update_scale_factors()
        return self.values(points)

    def evaluated(self) -> Evaluated:
        """Return the model with its states and values. Call `exact_values` first."""
        values = self.system.values()
        states = self.formulation.by_entry(self.formulation.U)
        return Evaluated(self.model, self.phi, states, [float(values[0]), *self.system.in_own_units(values).tolist()])

    @cached_property
    def derivatives(self) -> MovingMeshGradients:
        if self.formulation.fixed_fields:
            raise InputError(
                f"{type(self.model).__name__} has fixed_fields, which cannot stay put while their mesh moves. "
                "Write those data as formulas in x."
            )
        return MovingMeshGradients(self.system, self.automatic)

    def gradients(self) -> np.ndarray:
        """Return the derivatives of the last `values` by the coordinates, shaped (functional, vertex, axis)."""
        gradients = [self.gathered(gradient.dat.data_ro) for gradient in self.derivatives.assemble()]
        return self.groups.across.bcast(np.array(gradients))

    def gathered(self, own: np.ndarray) -> np.ndarray:
        """Gather rows for this rank's own vertices into rows for all of the shape's."""
        whole = np.zeros((self._size, *own.shape[1:]))
        whole[self._numbers] = own
        return self.mesh.comm.allreduce(whole)

    def own(self, whole: np.ndarray) -> np.ndarray:
        """Select the rows of this rank's own vertices from rows for all of the shape's."""
        return whole[self._numbers]

    def pointwise_limits(self) -> dict[int, SampledField]:
        """The limits that hold at every sample of a field, by their indices among the cost and the constraints."""
        formulation = self.formulation
        return {
            index: scalar.field
            for index, limit in formulation.limits.items()
            for scalar in formulation.scalars.within(limit.value)
            if isinstance(scalar, SampledPeak) and scalar.field.bound is not None
        }

    def utilization(self) -> np.ndarray | None:
        """Return for each vertex the value of the nearest sample over the field's bound, or else over its peak.

        That is the largest ratio of all load cases and fields, also where the sample does not count for the limit.
        Returns None if no field is sampled.
        """
        ratios = []
        for field in self.fields:
            where = field.where()
            samples = field.samples()
            highest = field.bound or (samples * where.counted).max()
            nearest = search_tree(where.points).query(self._points)[1]
            ratios.append(samples.max(axis=0)[nearest] / highest)
        return self.groups.world.bcast(np.max(ratios, axis=0)) if ratios else None
