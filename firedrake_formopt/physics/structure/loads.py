"""The loads on a part, and the virtual work of each.

A `Load` is a description that knows no mesh. `Setup` calls its `applied`, which is collective, to get a `PlacedLoad`
on a mesh: chiefly the form `work(χ, v)`, for the indicator χ of the material and a displacement v. Body loads are
proportional to χ. Loads on a place (a set of nodes and boundary facets) are not, since the place stays material.
`nodes` is the mesh with its Lagrange nodes, and "own" cells are those that this MPI rank owns.

`Force`, `Moment`, `Bearing`, `Traction`, `Pressure`, `Gravity`, `Rotation` and `Temperature` are public. The others
carry arrays from an Abaqus input deck or from another mesh.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import firedrake as fd
import numpy as np
import ufl

from ...errors import InputError, number, require_type
from ...geometry.motions import centrifugal, rigid_motions
from ..terms import Expr, data, strain
from .bores import bore_of
from .material import VOID, Material
from .nodes import Nodes
from .places import NodeSet, Place, Where, unit, vector, vector_text
from .supports import Vector

Indicator = Expr | float  # the indicator χ of the material, or 1 for the fully solid part


@dataclass(frozen=True)
class Affine:
    """The vector field value + slope · x."""

    value: np.ndarray
    slope: np.ndarray

    def at(self, x: np.ndarray) -> np.ndarray:
        return self.value + x @ self.slope.T


@dataclass
class PlacedLoad:
    """A load on one mesh. `work(χ, v)` is its form. One that acts on all the material has no `place`."""

    work: Callable[[Indicator, Expr], ufl.Form]
    place: Place | None = None
    forces: np.ndarray | None = None  # at the nodes, if it was given so
    accelerations: np.ndarray | None = None  # gravity on the material: one vector for all own cells, or one for each
    spins: np.ndarray | None = None  # for each own cell, an angular velocity and a point on its axis, both in 3D
    temperature: Expr | None = None  # the rise above the state without stress
    on_masses: Affine | None = None  # the acceleration, if the attached masses have it too


class Load:
    """The base class of all loads."""

    def applied(self, nodes: Nodes, material: Material) -> PlacedLoad:
        """Check the load, and put it on the mesh of `nodes`. Collective."""
        raise NotImplementedError


def _on_surface(nodes: Nodes, place: Place, traction: Expr) -> PlacedLoad:
    """The load with the work ∫ traction·v ds over the facets of a place."""
    ds = fd.ds(place.tag, domain=nodes.mesh, degree=nodes.degree + 2)
    return PlacedLoad(lambda _, v: fd.dot(traction, v) * ds, place)


def on_nodes(nodes: Nodes, place: Place | None, forces: np.ndarray) -> PlacedLoad:
    """The load with the work Σ f_i·v(x_i), for `forces` given as [node, component]."""
    field = nodes.density_of_nodal_forces(forces)
    dx = fd.dx(domain=nodes.mesh, degree=2 * nodes.degree)
    return PlacedLoad(lambda _, v: fd.dot(field, v) * dx, place, forces)


def spread(nodes: Nodes, place: Place, force: Affine) -> PlacedLoad:
    """The distributed load with the density force(x)/|place|, so that a constant `force` is its resultant.

    |place| is the area of a surface. Any other place gets the consistent nodal weights of a uniform load.
    """
    if not place.is_surface:
        return on_nodes(nodes, place, nodes.shares(place.chosen)[:, None] * force.at(nodes.x))
    traction = fd.Constant(force.value / place.area)
    if force.slope.any():
        # As a list, since a Constant would read the memory of a transposed array row by row.
        slope = fd.Constant((force.slope / place.area).tolist())
        traction = traction + fd.dot(slope, fd.SpatialCoordinate(nodes.mesh))
    return _on_surface(nodes, place, traction)


def remote(nodes: Nodes, place: Place, force: np.ndarray, moment: np.ndarray, at: np.ndarray) -> PlacedLoad:
    """The load on a place that is statically equivalent to a force at the point `at` and a moment.

    It is linear in x, as in a distributing coupling (RBE3). Of all loads on the place with that resultant it has the
    least mean square, and it stiffens nothing. It is a combination of the rigid motions, whose coefficients solve a
    system with their Gram matrix over the place.
    """
    dim = nodes.dim
    x, weights = place.quadrature()
    centre = nodes.comm.allreduce(weights @ x)
    size = np.sqrt(nodes.comm.allreduce(np.abs(weights) @ ((x - centre) ** 2).sum(axis=1))) or nodes.scales.length
    # The unit translations and then the unit rotations, as [point, component, motion].
    motions = rigid_motions((x - centre) / size)
    gram = nodes.comm.allreduce(np.einsum("n,nia,nib->ab", weights, motions, motions))
    # The work of the force and the moment on each rigid motion, which the distributed load must reproduce.
    target = force @ rigid_motions((at - centre)[None] / size)[0] + np.append(np.zeros(dim), moment / size)
    coefficients = np.linalg.lstsq(gram, target, rcond=1e-10)[0]
    if np.linalg.norm(gram @ coefficients - target) > 1e-6 * np.linalg.norm(target):
        raise InputError(f"{place.name} is a single point or line, and cannot take the moment of a load. Name a face.")
    slope = (rigid_motions(np.eye(dim))[:, :, dim:] @ coefficients[dim:]).T / size
    return spread(nodes, place, Affine(coefficients[:dim] - slope @ centre, slope))


def no_moment(dim: int) -> np.ndarray:
    """The zero moment, which has one component in 2D and three in 3D."""
    return np.zeros(1 if dim == 2 else 3)


@dataclass(frozen=True)
class Force(Load):
    """A `total` force, spread evenly over `where`: a surface, an edge, a region or single points, whatever the mesh.

    With `at` it acts at that point, and the place takes its moment too. A `rigid` place moves as one body.
    """

    where: Where
    total: Vector
    _: KW_ONLY
    at: Vector | None = None
    rigid: bool = False

    def applied(self, nodes: Nodes, material: Material) -> PlacedLoad:
        total = vector("a Force's total", self.total, nodes.dim)
        require_type("a Force's rigid", self.rigid, bool | np.bool_, "True or False")
        place = Place(nodes, self.where)
        if self.at is None:
            return spread(nodes, place, Affine(total, np.zeros((nodes.dim, nodes.dim))))
        return remote(nodes, place, total, no_moment(nodes.dim), vector("a Force's at", self.at, nodes.dim))


@dataclass(frozen=True)
class Moment(Load):
    """A `total` couple on the place `where`: a vector in 3D, and in 2D a number that is positive anticlockwise."""

    where: Where
    total: float | Vector

    def applied(self, nodes: Nodes, material: Material) -> PlacedLoad:
        if nodes.dim == 2:
            total = np.array([number("in 2D, a Moment's total", self.total)])
        else:
            total = vector("a Moment's total", self.total, 3)
        return remote(nodes, Place(nodes, self.where), np.zeros(nodes.dim), total, np.zeros(nodes.dim))


@dataclass(frozen=True)
class Bearing(Load):
    """A pin's `total` force on the bore `where`.

    It acts as a pressure on the loaded half, which falls off with the cosine of the angle.
    """

    where: Where
    total: Vector

    def applied(self, nodes: Nodes, material: Material) -> PlacedLoad:
        total = vector("a Bearing's total", self.total, nodes.dim)
        place = Place(nodes, self.where)
        bore = bore_of(nodes, place, "a Bearing")
        magnitude = np.linalg.norm(total)
        if abs(total @ bore.axis) > 0.01 * magnitude:
            raise InputError(f"a Bearing has no force along its axis, {vector_text(bore.axis.round(6))}. Add a Force.")
        areas = np.linalg.norm(nodes.normals[place.facets], axis=1)
        inwards = -nodes.normals[place.facets] / areas[:, None]
        # The pressure is max(m·peak, 0), with the inward normal m. On a faceted bore its resultant is not quite along
        # the vector `peak`. So that is found by iteration, from (Σ area m⊗m) peak = total over the facets that the last
        # `peak` loads. A uniform traction supplies what is still missing.
        peak = total / place.area
        for _ in range(3):
            loaded = areas * (inwards @ peak > 0)
            matrix = nodes.comm.allreduce(inwards.T * loaded @ inwards)
            peak = np.linalg.lstsq(matrix, total, rcond=0.02)[0]
        remainder = total - nodes.comm.allreduce(areas * (inwards @ peak).clip(0) @ inwards)
        if np.linalg.norm(remainder) > 0.05 * magnitude:
            raise InputError(
                f"no pressure on {place.name} adds up to {vector_text(total)}. Is the loaded half missing?"
            )
        normal = fd.FacetNormal(nodes.mesh)
        pressure = fd.max_value(-fd.dot(normal, fd.Constant(peak)), 0)
        return _on_surface(nodes, place, fd.Constant(remainder / place.area) - pressure * normal)


@dataclass(frozen=True)
class Traction(Load):
    """A force `per_area` on the boundary `where`; in 2D that area is the length times the thickness."""

    where: Where
    per_area: Vector | Expr

    def applied(self, nodes: Nodes, material: Material) -> PlacedLoad:
        traction = data("a Traction", self.per_area, (nodes.dim,))
        place = Place(nodes, self.where)
        place.require_surface("a Traction", "A Force may act on edges and points.")
        return _on_surface(nodes, place, material.thickness * traction)


@dataclass(frozen=True)
class Pressure(Load):
    """A pressure on the boundary `where`, which it pushes against if its `value` is positive.

    That boundary stays as it is during the optimization.
    """

    where: Where
    value: float | Expr

    def applied(self, nodes: Nodes, material: Material) -> PlacedLoad:
        value = data("a Pressure", self.value, ())
        place = Place(nodes, self.where)
        place.require_surface("a Pressure", "A Force may act on edges and points.")
        return _on_surface(nodes, place, -material.thickness * value * fd.FacetNormal(nodes.mesh))


def _body_force_work(nodes: Nodes, per_volume: Expr, degree: int) -> Callable[[Indicator, Expr], ufl.Form]:
    """The work ∫ χ f·v dx of a body force f `per_volume`, which is a polynomial of this `degree` in each cell."""
    dx = fd.dx(domain=nodes.mesh, degree=nodes.degree + degree)
    return lambda chi, v: chi * fd.dot(per_volume, v) * dx


@dataclass(frozen=True)
class Gravity(Load):
    """The weight of the material and of the attached masses under the vector `acceleration`. The void has none."""

    acceleration: Vector

    def applied(self, nodes: Nodes, material: Material) -> PlacedLoad:
        acceleration = vector("Gravity's acceleration", self.acceleration, nodes.dim)
        work = _body_force_work(nodes, material.thickness * material.density("Gravity") * fd.Constant(acceleration), 0)
        on_masses = Affine(acceleration, np.zeros((nodes.dim, nodes.dim)))
        return PlacedLoad(work, accelerations=acceleration, on_masses=on_masses)


@dataclass(frozen=True, eq=False)
class CellGravity(Load):
    """Gravity with its own acceleration in each of this rank's own cells, given as [cell, component]."""

    accelerations: np.ndarray

    def applied(self, nodes: Nodes, material: Material) -> PlacedLoad:
        density = material.density("GRAV", np.any(self.accelerations, axis=1))
        work = _body_force_work(nodes, material.thickness * density * nodes.per_cell(self.accelerations), 0)
        return PlacedLoad(work, accelerations=self.accelerations)


@dataclass(frozen=True)
class Rotation(Load):
    """The centrifugal load of turning at a `speed` in radians per unit of time.

    The axis has the direction `axis` and goes `through` a point. A plane part turns about (0, 0, 1), or about a line in
    its plane.
    """

    axis: Vector
    through: Vector
    speed: float

    def applied(self, nodes: Nodes, material: Material) -> PlacedLoad:
        axis = vector("a Rotation's axis", self.axis, 3 if nodes.dim == 3 else None)
        axis = unit("a Rotation's axis", np.pad(axis, (0, 3 - len(axis))), 3)
        through = vector("a Rotation's through", self.through, 3 if nodes.dim == 3 else None)
        through = np.pad(through, (0, 3 - len(through)))
        if nodes.dim == 2 and axis[:2].any() and (axis[2] or through[2]):
            raise InputError("a plane part can turn about (0, 0, 1) or about a line in its plane, and no other axis")
        material.density("a Rotation")
        spin = np.append(number("a Rotation's speed", self.speed) * axis, through)
        applied = CellRotation(np.tile(spin, (len(nodes.cells), 1))).applied(nodes, material)
        values, slopes = centrifugal(spin[None], nodes.dim)
        applied.on_masses = Affine(values[0], slopes[0])
        return applied


@dataclass(frozen=True, eq=False)
class CellRotation(Load):
    """A centrifugal load with a row of `spins` for each own cell: an angular velocity and a point on its axis."""

    spins: np.ndarray

    def applied(self, nodes: Nodes, material: Material) -> PlacedLoad:
        dim = nodes.dim
        density = material.density("CENTRIF", np.any(self.spins[:, :3], axis=1))
        values, slopes = centrifugal(self.spins, dim)  # the acceleration −ω × (ω × (x − p)), as value + slope · x
        slope = nodes.field(slopes.reshape(-1, dim * dim))
        matrix = fd.as_matrix([[slope[dim * i + j] for j in range(dim)] for i in range(dim)])
        acceleration = nodes.field(values) + fd.dot(matrix, fd.SpatialCoordinate(nodes.mesh))
        return PlacedLoad(_body_force_work(nodes, material.thickness * density * acceleration, 1), spins=self.spins)


@dataclass(frozen=True)
class Temperature(Load):
    """The thermal load of a `change` in temperature from the state without stress.

    The change is a number, or a UFL expression, which is taken at the vertices. The material needs an `expansion`.
    """

    change: float | Expr

    def applied(self, nodes: Nodes, material: Material) -> PlacedLoad:
        change = data("a Temperature", self.change, ())
        if not nodes.any(material.properties.expansion != 0):
            raise InputError("a Temperature needs the material's thermal strain per degree: give expansion=")
        if ufl.domain.extract_domains(change):
            change = fd.Function(fd.FunctionSpace(nodes.mesh, "CG", 1), name="temperature").interpolate(change)
        return _thermal_load(nodes, material, change)


@dataclass(frozen=True, eq=False)
class VertexTemperatures(Load):
    """A thermal load with a change in temperature at each of this rank's vertices, including the ghosts."""

    changes: np.ndarray

    def applied(self, nodes: Nodes, material: Material) -> PlacedLoad:
        # The sum of lists joins those of all ranks.
        extremes = nodes.comm.allreduce([self.changes.min(), self.changes.max()] if len(self.changes) else [])
        if np.ptp(extremes) <= 1e-12 * np.abs(extremes).max():
            return _thermal_load(nodes, material, fd.Constant(max(extremes)))
        space = fd.FunctionSpace(nodes.mesh, "CG", 1)
        return _thermal_load(nodes, material, fd.Function(space, val=self.changes.copy(), name="temperature"))


def _thermal_load(nodes: Nodes, material: Material, change: Expr) -> PlacedLoad:
    """The load of the temperature `change` T: ∫ (C α T):ε(v), times the thickness and the relative stiffness.

    C is the elasticity tensor and α the thermal strain per degree. The relative stiffness is 1 in the material and
    `VOID` outside. So the void expands as the material does, and does not restrain it.
    """
    stress = material.thickness * material.thermal_stress(change)
    dx = fd.dx(domain=nodes.mesh, degree=nodes.degree)
    return PlacedLoad(lambda chi, v: (VOID + (1 - VOID) * chi) * fd.inner(stress, strain(v)) * dx, temperature=change)


@dataclass(frozen=True, eq=False)
class NodalForces(Load):
    """Given `forces` at this rank's nodes, as [node, component]."""

    forces: np.ndarray

    def applied(self, nodes: Nodes, material: Material) -> PlacedLoad:
        loaded = np.any(self.forces, axis=1)
        if not nodes.any(loaded):
            return on_nodes(nodes, None, self.forces)
        # At degree 2, a uniform traction leaves a triangle's corners without force. So a facet then belongs to the
        # place if its midside nodes, which come after its `dim` corners, are all loaded.
        covered = loaded[nodes.facets[:, nodes.dim * (nodes.degree - 1) :]].all(axis=1)
        chosen = loaded | nodes.marked(nodes.facets[covered])
        return on_nodes(nodes, Place(nodes, NodeSet("its nodes", chosen)), self.forces)
