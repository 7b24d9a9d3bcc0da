"""The level set φ, and the UFL expressions of it that models use in their forms.

φ is a continuous piecewise linear function on a mesh of the domain D. The design is Ω = {φ < 0}, and the interface is
{φ = 0}. A cell is cut if the interface passes through it. `indicator` gives χ_Ω, and `interface` the density with which
a cell integral becomes one over the interface.
"""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from scipy.sparse import triu

from ..algebra.forms import Expr
from ..algebra.native import Library, library_beside
from ..algebra.patterns import neighbours
from ..errors import InputError
from ..geometry.arrays import regular_volume, search_tree
from ..geometry.domain import Scales, cell_volumes, scales
from ..geometry.periodic import corners, is_periodic, positions, shifts, update_periodicity
from ..geometry.pointwise import FunctionOfX, at_points
from ..parallel.collective import anywhere, largest, total
from .delta import DeltaRule
from .fractions import densities, fractions
from .initial import Balls

GRADED = 1.75  # the ratio of cell sizes up to which a mesh counts as uniform
SCALES_PER_MEMBER = 3  # the minimum member size is at most this many times `LevelSet.length_scale`


class LevelSet(fd.Function):
    """A piecewise linear function that keeps the cell-wise fields derived from it up to date.

    Unless stated otherwise, arrays over vertices or cells cover those that this rank owns, without its ghosts. Treat
    the methods and the first use of a cached property as collective: most of them exchange values between ranks.
    """

    def __init__(self, space: fd.FunctionSpace, val: object = None, name: str = "phi", **options: object) -> None:
        super().__init__(space, val, name, **options)
        self.cut_cells = False  # whether `indicator` gives exact volume fractions, and not the test φ < 0
        self.thinnest = 0.0  # the minimum member size; 0 if there is none
        # On a body-fitted mesh, `interface` returns this placeholder. Terms with it later become facet integrals.
        self.boundary_marker: fd.Function | None = None
        # The indicator on a body-fitted mesh of two phases, where φ may be 0 at all the vertices of a cell.
        self.first_phase: fd.Function | None = None
        # The polynomial degree of the integrands for which `interface` is exact. At 1, the integral of `interface`
        # alone is the interface's length or area under any quadrature rule.
        self.delta_degree = 1
        # The fields that `per_cell` has made, by their rules.
        self.derived: dict[Callable[[np.ndarray], np.ndarray], fd.Function] = {}

    @classmethod
    def on(cls, mesh: fd.MeshGeometry, *, cut_cells: bool = False) -> "LevelSet":
        """A new level set on `mesh`, with the value zero."""
        update_periodicity(mesh)
        phi = cls(fd.FunctionSpace(mesh, "CG", 1))
        phi.cut_cells = cut_cells
        return phi

    def copy(self, deepcopy: bool = False) -> "LevelSet":
        """A copy that keeps the setting `cut_cells`. It shares the values unless `deepcopy` is true."""
        copied = super().copy(deepcopy=deepcopy)
        copied.cut_cells = self.cut_cells
        return copied

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self.function_space().mesh()

    @cached_property
    def scales(self) -> Scales:
        """The mesh's dimension `dim`, its `volume`, its mean cell size `h`, and its bounding box `low` to `high`."""
        return scales(self.mesh)

    @cached_property
    def cell_volumes(self) -> np.ndarray:
        return cell_volumes(self.mesh)

    @cached_property
    def masses(self) -> np.ndarray:
        """The lumped mass matrix: the volume that belongs to each vertex."""
        return self.to_vertices(slice(None), self.cell_volumes / (self.scales.dim + 1))

    @cached_property
    def sizes(self) -> np.ndarray:
        """The local cell size at each vertex, averaged over a few layers of cells.

        On a mesh that counts as uniform it is the mean size `scales.h` everywhere.
        """
        cell_counts = self.to_vertices(slice(None), np.ones(len(self.cell_volumes)))
        dim = self.scales.dim
        volumes = self.to_vertices(slice(None), self.cell_volumes) / cell_counts
        for _ in range(4):
            volumes = self.to_vertices(slice(None), self.cell_means(volumes)) / cell_counts
        sizes = (volumes / regular_volume(dim)) ** (1 / dim)
        largest_size = largest(self.comm, sizes)
        smallest_size = -largest(self.comm, -sizes)
        graded = largest_size > GRADED * smallest_size
        return sizes if graded else np.full(len(sizes), self.scales.h)

    @cached_property
    def length_scale(self) -> np.ndarray:
        """The unit in which the null-space optimizer, the default method, measures its lengths, at each vertex.

        It is the cell size, or a fraction of `thinnest` where that is larger, so that a finer mesh then changes
        nothing.
        """
        return self.length_scale_with(self.sizes)

    def length_scale_with(self, sizes: np.ndarray) -> np.ndarray:
        """The `length_scale` that a mesh with these cell sizes would have."""
        return np.maximum(sizes, self.thinnest / SCALES_PER_MEMBER)

    @cached_property
    def mean_length_scale(self) -> float:
        """The volume average of `length_scale`, rounded so that the number of ranks does not show."""
        return float(f"{total(self.comm, self.length_scale * self.masses) / self.scales.volume:.12e}")

    @property
    def points(self) -> np.ndarray:
        """The coordinates of the vertices, with the shape (vertices, dim)."""
        return positions(self.mesh).dat.data_ro

    def corners(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The coordinates of the cells' corners, in the order of `cell_values`: (cells, dim + 1, dim).

        Unlike `points`, this keeps a cell whole at a periodic side.
        """
        return corners(self.mesh, cells)

    def nearest(self, centres: np.ndarray, bound: float = np.inf) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each vertex: the distance to the nearest of the `centres`, its index, and the vertex's position.

        Distances wrap around a periodic domain, and the position is then the vertex's periodic image beside the centre.
        Beyond `bound` the distance is infinite.
        """
        translations = shifts(self.mesh)
        images = (centres + translations[:, None]).reshape(-1, translations.shape[1])
        distances, image = search_tree(images).query(self.points, distance_upper_bound=bound)
        translation, index = np.divmod(image % len(images), len(centres))
        return distances, index, self.points - translations[translation]

    def where(self, predicate: FunctionOfX) -> np.ndarray:
        """Evaluate a predicate at the vertices. On a periodic side it holds if it does at any image of a vertex."""
        if not is_periodic(self.mesh):
            return at_points(predicate, self.points, self.comm)
        x = self.corners()
        holds = at_points(predicate, x.reshape(-1, x.shape[2]), self.comm)
        if anywhere(self.comm, holds.ndim != 1 or holds.dtype != bool):  # not truth values, so they cannot be combined
            return holds
        return self.to_vertices(slice(None), holds.reshape(x.shape[:2]).astype(float)) > 0

    def cell_values(self) -> np.ndarray:
        """The values of φ at the corners of each cell, with the shape (cells, dim + 1)."""
        return self.dat.data_ro_with_halos[self.cell_node_map().values]

    @property
    def _loops(self) -> Library:
        return library_beside(__file__, CORNERS=self.scales.dim + 1)

    def _count_marked(self, marks: np.ndarray) -> np.ndarray:
        """For each of this rank's cells, how many of its vertices are marked. `marks` include the ghosts."""
        nodes = self.cell_node_map().values
        counts = np.empty(len(nodes), dtype=np.int8)
        self._loops.call("count_marked", len(nodes), nodes, marks, counts)
        return counts

    def marked_corners(self, marks: np.ndarray) -> np.ndarray:
        """For each cell, how many of its vertices are marked. Each rank's `marks` cover its own."""
        return self._count_marked(self.with_halo(marks) > 0)

    def cell_means(self, values: np.ndarray) -> np.ndarray:
        """For each cell, the mean of the vertex `values` over its corners."""
        nodes = self.cell_node_map().values
        sums = np.empty(len(nodes))
        self._loops.call("sum_over_vertices", len(nodes), nodes, self.with_halo(values), sums)
        return sums / nodes.shape[1]

    @cached_property
    def edges(self) -> np.ndarray:
        """The two ends of each edge of this rank's cells, with the shape (2, edges). They may be ghosts."""
        graph = neighbours(self.cell_node_map().values, self.node_set.total_size)
        return np.array(triu(graph, 1).nonzero())

    def cut(self, shift: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the cells that the interface of φ + shift cuts, and φ + shift at their corners."""
        values = self.dat.data_ro_with_halos + shift
        inside = self._count_marked(values < 0)
        cells = np.flatnonzero((inside > 0) & (inside <= self.scales.dim))
        return cells, values.take(self.cell_node_map().values.take(cells, axis=0))

    def volume(self, shift: float = 0.0) -> float:
        """The exact volume of Ω, or of the design of φ + shift."""
        cells, values = self.cut(shift)
        # The masses of the negative vertices are exact for uncut cells, so only the cut ones need a correction.
        correction = (fractions(values) - (values < 0).mean(axis=1)) @ self.cell_volumes[cells]
        return self.comm.allreduce(float(self.masses @ (self.dat.data_ro + shift < 0) + correction))

    def solid_volumes(self) -> np.ndarray:
        """The volume of Ω in each of this rank's cells."""
        volumes = np.where(self._count_marked(self.dat.data_ro_with_halos < 0) > 0, self.cell_volumes, 0)
        cells, values = self.cut()
        volumes[cells] *= fractions(values)
        return volumes

    def per_cell(self, rule: Callable[[np.ndarray], np.ndarray]) -> fd.Function:
        """The discontinuous field that `rule` computes from φ, which `refresh` keeps up to date.

        `rule` maps rows of `cell_values` to a value, or a row of nodal values, for each cell. It must give the same
        result for all uncut cells of one phase.
        """
        if rule not in self.derived:
            if isinstance(rule, DeltaRule):
                self.derived[rule] = rule.field_on(self.mesh)
            else:
                self.derived[rule] = fd.Function(fd.FunctionSpace(self.mesh, "DG", 0), name=rule.__name__)
            self.refresh()
        return self.derived[rule]

    def refresh(self) -> None:
        """Recompute the fields that `per_cell` has made. Call this after changing the values of φ."""
        for rule, field in self.derived.items():
            cells, values = self.cut()
            # The rule is applied to one cell of each phase, and to the cut cells.
            solid, void = rule(np.outer([-1.0, 1.0], np.ones(values.shape[1])))
            nodes = field.cell_node_map().values
            has_material = self._count_marked(self.dat.data_ro_with_halos < 0) > 0
            data = field.dat.data_wo
            data[nodes] = void
            data[nodes.compress(has_material, axis=0)] = solid
            data[nodes[cells]] = rule(values).reshape(-1, nodes.shape[1])

    def load(self, source: Expr | FunctionOfX) -> None:
        """Take the values of a function of x, a UFL expression or a Firedrake function on the same mesh."""
        if isinstance(source, ufl.core.expr.Expr):
            if source.ufl_shape or any(mesh is not self.mesh for mesh in ufl.domain.extract_domains(source)):
                raise InputError(
                    "the level set must be a scalar on the model's mesh; "
                    "use fo.load_design to bring a design from another mesh"
                )
            self.interpolate(source)
        elif callable(source):
            if isinstance(source, Balls):
                source = source.repeated(shifts(self.mesh))
            values = at_points(source, self.points, self.comm)
            if anywhere(self.comm, values.ndim != 1 or values.dtype.kind not in "fiu"):
                raise InputError("the level set must give one number for each point, negative in the material")
            self.dat.data_wo[:] = values
        else:
            raise InputError(f"a level set is a function of x or a UFL expression, not {type(source).__name__}")
        if anywhere(self.comm, not np.isfinite(self.dat.data_ro).all()):
            raise InputError("the level set has values that are not finite")
        self.refresh()

    def uniform(self) -> str | None:
        """The word "solid" or "void" if that phase fills the domain, and None if there is an interface."""
        values = self.dat.data_ro
        if not anywhere(self.comm, (values < 0).any()):
            return "void"
        return None if anywhere(self.comm, (values >= 0).any()) else "solid"

    def to_vertices(self, cells: np.ndarray | slice, amounts: np.ndarray) -> np.ndarray:
        """For each vertex, the sum of `amounts` over the listed `cells` around it, on all ranks.

        There is one amount for each listed cell, or a row with one for each of its corners.
        """
        sums = self._scratch.dat
        data = sums.data_wo_with_halos
        data[:] = 0
        nodes = self.cell_node_map().values
        nodes = nodes[cells] if isinstance(cells, slice) else nodes.take(cells, axis=0)
        assert amounts.shape == nodes.shape[: amounts.ndim]
        amounts = np.ascontiguousarray(amounts, dtype=float)
        self._loops.call("add_to_vertices", len(nodes), nodes, amounts, amounts.ndim == 2, data)
        sums.local_to_global_begin(fd.op2.INC)
        sums.local_to_global_end(fd.op2.INC)
        return sums.data_ro.copy()

    @cached_property
    def tie_breaks(self) -> np.ndarray:
        """A number in [0, 2) for each vertex, with which to break ties between equal values.

        It depends on the vertex's position alone, and so not on the number of ranks.
        """
        x = (self.points - self.scales.low) / np.subtract(self.scales.high, self.scales.low)
        return x @ np.exp(-np.arange(self.scales.dim))

    def with_halo(self, values: np.ndarray) -> np.ndarray:
        """Extend `values` at this rank's own vertices by those at its ghosts, as a new array of floats."""
        self._scratch.dat.data_wo[:] = values
        return self._scratch.dat.data_ro_with_halos.copy()

    @cached_property
    def _scratch(self) -> fd.Function:
        return fd.Function(self.function_space())


def indicator(phi: fd.Function) -> ufl.core.expr.Expr:
    """The indicator function χ_Ω of the level set `phi`, for a model's forms: 1 in the material and 0 outside.

    With the null-space method, which is the default, it is each cell's exact volume fraction, so that costs vary
    continuously with φ. With `PPL`, the method of Díaz-Avalos and Laurain, it tests φ < 0 at the quadrature points.
    """
    if isinstance(phi, LevelSet) and phi.first_phase is not None:
        return phi.first_phase
    if isinstance(phi, LevelSet) and phi.cut_cells:
        return phi.per_cell(fractions)
    return fd.conditional(phi < 0, 1.0, 0.0)


def gradient_norm(phi: fd.Function) -> ufl.core.expr.Expr:
    """The norm |∇φ| of the level set's gradient, kept off zero so that ∇φ/|∇φ| is zero where φ is flat."""
    return fd.sqrt(fd.inner(fd.grad(phi), fd.grad(phi)) + 1e-60)


def _as_level_set(phi: fd.Function) -> LevelSet:
    """`phi` itself if it is a `LevelSet`, or else a new one with its values."""
    if isinstance(phi, LevelSet):
        return phi
    level_set = LevelSet.on(phi.function_space().mesh())
    level_set.load(phi)
    return level_set


def surface_density(phi: fd.Function) -> ufl.core.expr.Expr:
    """Each cell's mean of δ(φ)|∇φ|, whose integral over D is exactly the length or area of the interface."""
    phi = _as_level_set(phi)
    if phi.boundary_marker is not None:
        return phi.boundary_marker
    return phi.per_cell(densities) * gradient_norm(phi)


def interface(phi: fd.Function) -> ufl.core.expr.Expr:
    """The density of the interface: `g * interface(phi) * dx` is ∫ g over the part of ∂Ω inside the domain.

    In a model's forms that is the integral over the cut itself, exactly so if g is in each cell a polynomial of at
    most one degree more than a product of two states. Outside a model it is exact for a linear g.
    On a body-fitted mesh the integral is that over the free boundary.
    """
    phi = _as_level_set(phi)
    if phi.boundary_marker is not None:
        return phi.boundary_marker
    return phi.per_cell(DeltaRule(phi.delta_degree)) * gradient_norm(phi)
