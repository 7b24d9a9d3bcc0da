"""The body-fitted meshes of one problem: the first, and each that follows from remeshing or a change of topology.

The first is cut from a level set φ, which is negative in the material, or for a problem with `moving` is the model's
own mesh. `MovingMeshStage` asks for the later ones, and for the analysis and the control on each.

The design space is the model's original mesh. A `Labelled` mesh carries keys on its facets and cells, such as those of
supports and loads. Its free facets may move, and its walls lie on facets of the design space. A `Shape` is such a mesh
made ready for a model. `utilization` is a sampled field, such as the stress, over its limit at each vertex.

`part.of(key, -2)` gives the vertices of the facets with that key, as rows. The `fitter` sets the model up on a new
mesh. Its `marks` are the labels that a mesh must conform to. Facets with one of its `fixed` keys do not move, and those
with a `sliding` key move only within their wall. The `envelope` has the regions that must stay solid or void, and the
manufacturing rules. A length in cells is a multiple of `envelope.cell_size`. For a model with two phases, such as an
inclusion in a matrix, the mesh covers both, and the free facets are those between them.
"""

from dataclasses import replace

import firedrake as fd
import numpy as np

from ...errors import InputError, SolveError
from ...formulation.formulation import Formulation, mesh_of
from ...geometry.arrays import search_tree
from ...geometry.boundaries import outer_boundary
from ...geometry.cut import oriented
from ...geometry.gather import gather_mesh, gather_values
from ...geometry.simplices import find, overlapping
from ...geometry.surfaces import Surface
from ...meshes.fitting import remeshing
from ...meshes.fitting.carving import divided, material_mesh
from ...meshes.fitting.features import CREASE, with_features
from ...meshes.fitting.fitted import cut_out, fit, labelled
from ...meshes.fitting.labelled import FREE, WALL, Labelled
from ...meshes.fitting.plugging import plugged, plugs
from ...meshes.fitting.shapes import (
    Shape,
    between_phases,
    shape_alone,
    shape_in,
    with_free_boundary,
    with_keys,
    with_labels_continued,
)
from ...parallel.collective import on_root
from ...parallel.groups import world_of
from ...physics.fitting import has_two_phases, require_movable
from ...physics.model_kinds import can_be_fitted, fitter_of
from ..controls.boundary import OPPOSITE, Boundary
from ..controls.envelope import Envelope, Zone
from ..controls.mesh import MeshControl
from ..problem import Problem
from .analysis import MeshAnalysis
from .memory import Memory
from .own_mesh import analysis_on_own_mesh

# The most cells that a fitted mesh would have if all had the largest size. With the local refinement, a factorization
# in 3D then takes seconds.
MOST_CELLS = 40_000
PINHOLE = 0.4  # cells: a hole of this radius has about eight facets around it, and a smaller one hides its stress
WALL_CLEARANCE = 0.15  # of an edge: the nearest that a cut comes to a wall
# The distance in cells by which a new facet of a symmetric design may deviate from the old surface, where the usual
# deviation is too coarse. The sectors are meshed differently, and their facets alone make a cast wheel differ from its
# image by 0.3 % at the usual deviation. This one halves that, and doubles the time of an iteration.
SYMMETRIC_DEVIATION = 0.03
OFFSETS = (0.0, 0.25, 0.5, 1.0)  # cells by which a level set is thickened in turn, until its pieces hold together


class FittedMeshes:
    """Makes the fitted meshes of a problem, and sets its model up on them.

    `formulation` is that of the level-set stage, if there is one. Otherwise the problem's own mesh is the shape. The
    first rank of the world makes the meshes, and all get them whole, so every method that makes one is collective.
    """

    def __init__(
        self,
        problem: Problem,
        formulation: Formulation | None,
        ensemble: fd.Ensemble | None = None,
        automatic: bool = False,
        volume: float = 0.0,
    ) -> None:
        """`volume` is that of the level set's design, which tells how many cells its meshes would have."""
        model = problem.model
        mesh = mesh_of(problem.model)
        self.problem = problem
        self.automatic = automatic
        self._ensemble = ensemble
        self.world = world_of(mesh, ensemble)
        if problem.moving is not None:
            require_movable(mesh)
        self._moving = None if problem.moving is None else outer_boundary(mesh, problem.moving)
        space = mesh.comm.bcast(oriented(gather_mesh(mesh)))
        self.space = space
        self.moving_facets = 0 if self._moving is None else len(space.facets[self._moving])
        self.can_remesh = can_be_fitted(model)
        self._two_phases = self._moving is None and has_two_phases(model)
        fitter = fitter_of(model, space, formulation)
        self.fitter = fitter
        solid = Zone.of(problem.solid, mesh, space)
        void = Zone.of(problem.void, mesh, space)
        if model.solid_vertices is not None:
            flags = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
            flags.dat.data_wo[:] = model.solid_vertices
            is_solid = mesh.comm.bcast(gather_values(flags)) > 0
            solid.cells |= is_solid[space.cells].all(axis=1) & ~void.cells
        bounded = self._moving is None
        largest = remeshing.RESOLUTIONS[space.dim].largest
        cells = len(space.cells) * volume / space.signed_volumes().sum() / largest**space.dim
        # A shape of its own keeps the size of its cells, and a large design gets larger ones than its level set had.
        scale = max(1, cells / MOST_CELLS) ** (1 / space.dim) if bounded else 1 / largest
        self.envelope = Envelope(space, solid, void, bounded, scale, problem.thinnest or 0.0, problem.rules)
        if bounded:
            fitter.mark_facets(("solid", 0), self.envelope.solid_walls(), sliding=False)
            for k, rule in enumerate(self.envelope.rules):
                walls = Surface(space.points, space.boundary_facets())
                fitter.mark_facets(("rule", k), walls.facets[rule.anchored(walls)], sliding=True)
        else:
            fitter.fixed.add(WALL)

    def _keeps(self, key: object) -> bool:
        """Whether a label with this key must survive remeshing."""
        if self._moving is not None or self._two_phases:
            return isinstance(key, tuple)
        return key in self.fitter.fixed or key in self.fitter.sliding

    def _shape(self, part: Labelled) -> Shape:
        return shape_in(part, self.space) if self._moving is None else shape_alone(part, self.space)

    def own_shape(self) -> Shape:
        """Return the shape of the problem's own mesh, for a problem with `moving`."""
        assert self._moving is not None
        part = labelled(self.space, self.fitter.marks)
        free = self.space.facets[self._moving]
        if any((find(free, part.of(key, -2)) >= 0).any() for key in self.fitter.marks):
            raise InputError("a Structure's supports and loads stay where they are, so `moving` must not include them")
        shape = self._shape(with_free_boundary(part, free))
        return shape if self.can_remesh else replace(shape, origin=shape.points)

    def fit_unchanged(self, phi: np.ndarray) -> tuple[Shape, list[str]]:
        """Fit a mesh to the level set with all tags of the design space, for evaluation and not for moving.

        `phi` has a value at each vertex of the design space. Also returns sentences on what is lost or poor.
        """
        if self._two_phases:
            require_movable(mesh_of(self.problem.model))
            return self._first_shape(phi), []

        def cut() -> tuple[Shape, list[str]]:
            fitted = fit(self.space, phi, self.fitter.marks)
            part, quality_warnings = self.fitter.solvable_part(fitted.part)
            if fitted.quality_warning:
                quality_warnings = [fitted.quality_warning, *quality_warnings]
            return Shape.named(part, part, self.space), quality_warnings

        return on_root(self.world, cut)

    def _with_kept_labels(self, cut: Labelled) -> Labelled:
        """Strip a newly cut mesh of the labels that need not be kept, and mark its free facets and walls."""
        part = with_keys(cut, self._keeps)
        free = None
        if self._moving is not None:
            part = with_labels_continued(part, ("tag", self._moving))
            free = part.of(("tag", self._moving), -2)
        elif self._two_phases:
            free = between_phases(part)
        return with_free_boundary(part, free)

    def _first_shape(self, phi: np.ndarray) -> Shape:
        """Cut the shape that is to move out of the design space, along the zero of `phi`."""
        space = labelled(self.space, self.fitter.marks)
        if self._two_phases:
            return self.without(space, phi, None)

        def cut() -> Shape:
            part = self._with_kept_labels(cut_out(space, phi, self.envelope.scale)[0])
            return self._shape(self.fitter.solvable_part(part)[0])

        return on_root(self.world, cut)

    def first_analysis(self, phi: np.ndarray) -> tuple[Shape, MeshAnalysis]:
        """Return the first shape of a level set, and its solved analysis.

        The level set is thickened until it can be solved, and if possible until its mesh does not overlap itself. It
        may have necks that only the ersatz material of the void held together, or crevices too narrow for the remesher.
        """
        sizes = self.envelope.cell_size(self.space.points) / self.envelope.scale
        errors = []
        for offset in OFFSETS:
            try:
                shape = self._first_shape(phi - offset * sizes)
                if not shape.labelled.has(FREE, -2).any():
                    raise SolveError("all of its boundary is loaded, supported or kept, so that nothing can move")
                if offset < OFFSETS[-1] and overlapping(shape.points, shape.mesh.cells).any():
                    continue
                analysis = self.analysis(shape)
                analysis.exact_values(shape.points)
                return shape, analysis
            except SolveError as error:
                errors.append(error)
        raise errors[0]

    def analysis(self, shape: Shape, degree: int | None = None) -> MeshAnalysis:
        """Set the model up on the shape: anew, or on its own mesh if the shape has an `origin`.

        `degree` forces one quadrature degree on every form, for a check of the derivative.
        """
        settings = self._ensemble, self.problem.solver_parameters, degree
        if shape.origin is None:
            analysis = MeshAnalysis(self.fitter.model_on(shape), shape, *settings)
        else:
            analysis = analysis_on_own_mesh(self.problem.model, shape, *settings)
        analysis.automatic = self.automatic
        return analysis

    def control(self, shape: Shape, utilization: np.ndarray | None, memory: Memory) -> MeshControl:
        """Build the variables and the geometric conditions for one iteration from this shape."""
        boundary = Boundary(shape.labelled, self.fitter.fixed)
        walls = self.fitter.sliding_facets
        return MeshControl(boundary, self.envelope, walls, utilization, memory.mean_motion, memory.largest_multiplier)

    def cell_sizes(self, part: Labelled, utilization: np.ndarray | None) -> np.ndarray:
        """Return the cell sizes that a new mesh should have, by thickness and utilization, at this one's vertices.

        The thickness is the length of a ray along the inward normal, in a harmonic mean over neighbouring vertices.
        Rays end at the thickness from which cells have the largest size anyway.
        """
        surface = Surface(part.points, part.first_phase().boundary_facets())
        space_sizes = self.envelope.cell_size(part.points)
        resolution = remeshing.RESOLUTIONS[part.dim]
        search_radius = float(space_sizes.max()) * resolution.largest / resolution.per_thickness
        vertices = np.unique(surface.facets)
        inverse_thickness = np.full(len(space_sizes), 1 / search_radius)
        opposite = surface.cast(part.points[vertices], -surface.vertex_normals[vertices], search_radius, OPPOSITE)
        inverse_thickness[vertices] = 1 / opposite.distances
        thickness = 1 / surface.smoothed(inverse_thickness, passes=1)
        return remeshing.cell_sizes(
            surface, space_sizes, thickness, 0 * space_sizes if utilization is None else utilization
        )

    def _remeshed(self, part: Labelled, sizes: np.ndarray, closely: bool = False) -> Labelled:
        deviation = remeshing.RESOLUTIONS[part.dim].deviation
        if closely and any(rule.images(part.points[:1]) for rule in self.envelope.rules):
            deviation = min(deviation, SYMMETRIC_DEVIATION)
        deviation *= float(np.median(self.envelope.cell_size(part.points)))
        return remeshing.remesh(part, sizes, deviation, self._on_solid(part))

    def _on_solid(self, part: Labelled) -> np.ndarray:
        """Mark the vertices of the material's boundary that lie on a `solid` region."""
        return self.envelope.has_solid_behind(Surface(part.points, part.first_phase().boundary_facets()))

    def remeshed(self, part: Labelled, sizes: np.ndarray, closely: bool = False) -> Shape:
        """Return a new mesh of the same shape, with the cell `sizes` that are given at the vertices of `part`.

        With `closely`, the facets of a symmetric design follow its curved surfaces more closely than usual.
        """
        return on_root(self.world, lambda: self._shape(self._remeshed(part, sizes, closely)))

    def finer(self, shape: Shape, share: float) -> Shape:
        """Return a refined mesh of the same shape, to check the figures of a finished design."""
        part = shape.labelled
        return on_root(self.world, lambda: self._shape(remeshing.finer(part, share, self._on_solid(part))))

    def without(self, old: Labelled, removed: np.ndarray, utilization: np.ndarray | None) -> Shape:
        """Return the shape less the material where `removed`, which has a value at each vertex, is positive."""

        def cut() -> Shape:
            features = with_features(with_keys(old, self._keeps), CREASE)
            cut_mesh = divided if self._two_phases else material_mesh
            rough = cut_mesh(features, removed, WALL_CLEARANCE)
            return self._after_change(old, rough, utilization)

        return on_root(self.world, cut)

    def without_pinholes(self, old: Labelled, utilization: np.ndarray | None) -> Shape | None:
        """Return the shape with the holes filled that have shrunk to about a cell, or None if there are none.

        A shape without a design space keeps the holes that its user gave it.
        """

        def fill() -> Shape | None:
            radii = PINHOLE * self.envelope.cell_size(old.points)
            cells = plugs(old, radii, self.envelope.is_forbidden)
            return self._after_change(old, plugged(old, cells), utilization) if len(cells) else None

        if not self.envelope.bounded or self._two_phases:
            return None
        return on_root(self.world, fill)

    def _after_change(self, old: Labelled, rough: Labelled, utilization: np.ndarray | None) -> Shape:
        """Remesh `rough`, in which cells of `old` have been cut away or added. `utilization` belongs to `old`."""
        part = self.fitter.solvable_part(self._with_kept_labels(rough))[0]
        for _ in range(2):  # the first pass leaves some slivers
            nearest = search_tree(old.points).query(part.points)[1]
            carried = None if utilization is None else utilization[nearest]
            part = self._remeshed(part, self.cell_sizes(part, carried))
        return self._shape(part)
