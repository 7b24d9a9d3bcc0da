"""Loads, and the work that each does on a displacement."""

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
from .places import NodeSet, Place, Where, unit, vector, written
from .supports import Vector

Share = Expr | float  # of material


@dataclass(frozen=True)
class Affine:
    """The vector field value + slope · x."""

    value: np.ndarray
    slope: np.ndarray

    def at(self, x: np.ndarray) -> np.ndarray:
        return self.value + x @ self.slope.T


@dataclass
class Applied:
    """A load on one mesh. `work(χ, v)` is its form. One that acts on all the material has no `place`."""

    work: Callable[[Share, Expr], ufl.Form]
    place: Place | None = None
    forces: np.ndarray | None = None  # at the nodes, if it was given so
    accelerations: np.ndarray | None = None  # of the material: one for all own cells, or one for each
    spins: np.ndarray | None = None  # likewise: an angular velocity and a point on its axis, both in space
    temperature: Expr | None = None
    on_masses: Affine | None = None  # the acceleration, if the attached masses have it too


class Load:
    def applied(self, nodes: Nodes, material: Material) -> Applied:
        raise NotImplementedError


def _on_surface(nodes: Nodes, place: Place, traction: Expr) -> Applied:
    ds = fd.ds(place.tag, domain=nodes.mesh, degree=nodes.degree + 2)
    return Applied(lambda _, v: fd.dot(traction, v) * ds, place)


def on_nodes(nodes: Nodes, place: Place | None, forces: np.ndarray) -> Applied:
    field = nodes.work_of(forces)
    dx = fd.dx(domain=nodes.mesh, degree=2 * nodes.degree)
    return Applied(lambda _, v: fd.dot(field, v) * dx, place, forces)


def spread(nodes: Nodes, place: Place, force: Affine) -> Applied:
    """The load in which each point of the place takes its share of the `force` there."""
    if not place.is_surface:
        return on_nodes(nodes, place, nodes.shares(place.chosen)[:, None] * force.at(nodes.x))
    traction = fd.Constant(force.value / place.area)
    if force.slope.any():
        slope = fd.Constant((force.slope / place.area).tolist())  # an array's memory would be read row by row
        traction = traction + fd.dot(slope, fd.SpatialCoordinate(nodes.mesh))
    return _on_surface(nodes, place, traction)


def remote(nodes: Nodes, place: Place, force: np.ndarray, moment: np.ndarray, at: np.ndarray) -> Applied:
    """The load that is linear in x and has this resultant about a point, as in a distributing coupling (RBE3).

    Of all loads on the place with that resultant it has the least mean square, and it stiffens nothing.
    """
    dim = nodes.dim
    x, weights = place.quadrature()
    centre = nodes.comm.allreduce(weights @ x)
    size = np.sqrt(nodes.comm.allreduce(np.abs(weights) @ ((x - centre) ** 2).sum(axis=1))) or nodes.scales.length
    motions = rigid_motions((x - centre) / size)
    gram = nodes.comm.allreduce(np.einsum("n,nia,nib->ab", weights, motions, motions))
    wanted = force @ rigid_motions((at - centre)[None] / size)[0] + np.append(np.zeros(dim), moment / size)
    amounts = np.linalg.lstsq(gram, wanted, rcond=1e-10)[0]
    if np.linalg.norm(gram @ amounts - wanted) > 1e-6 * np.linalg.norm(wanted):
        raise InputError(f"{place.name} is a single point or line, and cannot take the moment of a load. Name a face.")
    slope = (rigid_motions(np.eye(dim))[:, :, dim:] @ amounts[dim:]).T / size
    return spread(nodes, place, Affine(amounts[:dim] - slope @ centre, slope))


def no_moment(dim: int) -> np.ndarray:
    return np.zeros(1 if dim == 2 else 3)


@dataclass(frozen=True)
class Force(Load):
    """A `total` force, spread evenly over a surface, an edge, a region or single points, whatever the mesh.

    With `at` it acts at that point, and the place takes its moment too. A `rigid` place moves as one body.
    """

    where: Where
    total: Vector
    _: KW_ONLY
    at: Vector | None = None
    rigid: bool = False

    def applied(self, nodes: Nodes, material: Material) -> Applied:
        total = vector("a Force's total", self.total, nodes.dim)
        require_type("a Force's rigid", self.rigid, bool | np.bool_, "True or False")
        place = Place(nodes, self.where)
        if self.at is None:
            return spread(nodes, place, Affine(total, np.zeros((nodes.dim, nodes.dim))))
        return remote(nodes, place, total, no_moment(nodes.dim), vector("a Force's at", self.at, nodes.dim))


@dataclass(frozen=True)
class Moment(Load):
    """A `total` couple: a vector in 3D, and in 2D a number that is positive anticlockwise."""

    where: Where
    total: float | Vector

    def applied(self, nodes: Nodes, material: Material) -> Applied:
        if nodes.dim == 2:
            total = np.array([number("in 2D, a Moment's total", self.total)])
        else:
            total = vector("a Moment's total", self.total, 3)
        return remote(nodes, Place(nodes, self.where), np.zeros(nodes.dim), total, np.zeros(nodes.dim))


@dataclass(frozen=True)
class Bearing(Load):
    """A pin's `total` force on a bore: a pressure on the loaded half, which falls off with the cosine of the angle."""

    where: Where
    total: Vector

    def applied(self, nodes: Nodes, material: Material) -> Applied:
        total = vector("a Bearing's total", self.total, nodes.dim)
        place = Place(nodes, self.where)
        bore = bore_of(nodes, place, "a Bearing")
        size = np.linalg.norm(total)
        if abs(total @ bore.axis) > 0.01 * size:
            raise InputError(f"a Bearing has no force along its axis, {written(bore.axis.round(6))}. Add a Force.")
        areas = np.linalg.norm(nodes.normals[place.facets], axis=1)
        inwards = -nodes.normals[place.facets] / areas[:, None]
        # The pressure is (inwards · peak)₊. On facets, its resultant is not quite along that vector.
        peak = total / place.area
        for _ in range(3):
            loaded = areas * (inwards @ peak > 0)
            matrix = nodes.comm.allreduce(inwards.T * loaded @ inwards)
            peak = np.linalg.lstsq(matrix, total, rcond=0.02)[0]
        rest = total - nodes.comm.allreduce(areas * (inwards @ peak).clip(0) @ inwards)
        if np.linalg.norm(rest) > 0.05 * size:
            raise InputError(f"no pressure on {place.name} adds up to {written(total)}. Is the loaded half missing?")
        normal = fd.FacetNormal(nodes.mesh)
        pressure = fd.max_value(-fd.dot(normal, fd.Constant(peak)), 0)
        return _on_surface(nodes, place, fd.Constant(rest / place.area) - pressure * normal)


@dataclass(frozen=True)
class Traction(Load):
    """A force `per_area` of the boundary; in 2D that area is the length times the thickness."""

    where: Where
    per_area: Vector | Expr

    def applied(self, nodes: Nodes, material: Material) -> Applied:
        traction = data("a Traction", self.per_area, (nodes.dim,))
        place = Place(nodes, self.where)
        place.require_surface("a Traction", "A Force may act on edges and points.")
        return _on_surface(nodes, place, material.thickness * traction)


@dataclass(frozen=True)
class Pressure(Load):
    """It pushes against the boundary if its `value` is positive. That boundary stays as it is."""

    where: Where
    value: float | Expr

    def applied(self, nodes: Nodes, material: Material) -> Applied:
        value = data("a Pressure", self.value, ())
        place = Place(nodes, self.where)
        place.require_surface("a Pressure", "A Force may act on edges and points.")
        return _on_surface(nodes, place, -material.thickness * value * fd.FacetNormal(nodes.mesh))


def _weight(nodes: Nodes, per_volume: Expr, degree: int) -> Callable[[Share, Expr], ufl.Form]:
    dx = fd.dx(domain=nodes.mesh, degree=nodes.degree + degree)
    return lambda chi, v: chi * fd.dot(per_volume, v) * dx


@dataclass(frozen=True)
class Gravity(Load):
    """The weight of the material and of the attached masses, and none of the void."""

    acceleration: Vector

    def applied(self, nodes: Nodes, material: Material) -> Applied:
        acceleration = vector("Gravity's acceleration", self.acceleration, nodes.dim)
        work = _weight(nodes, material.thickness * material.density("Gravity") * fd.Constant(acceleration), 0)
        on_masses = Affine(acceleration, np.zeros((nodes.dim, nodes.dim)))
        return Applied(work, accelerations=acceleration, on_masses=on_masses)


@dataclass(frozen=True, eq=False)
class CellGravity(Load):
    """An acceleration for each of this rank's own cells."""

    accelerations: np.ndarray

    def applied(self, nodes: Nodes, material: Material) -> Applied:
        density = material.density("GRAV", np.any(self.accelerations, axis=1))
        work = _weight(nodes, material.thickness * density * nodes.per_cell(self.accelerations), 0)
        return Applied(work, accelerations=self.accelerations)


@dataclass(frozen=True)
class Rotation(Load):
    """The centrifugal load of turning about an `axis` through a point, at a `speed` in radians per unit of time.

    A plane part turns about (0, 0, 1), or about a line in its plane.
    """

    axis: Vector
    through: Vector
    speed: float

    def applied(self, nodes: Nodes, material: Material) -> Applied:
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
    """For each of this rank's own cells, an angular velocity and a point on its axis."""

    spins: np.ndarray

    def applied(self, nodes: Nodes, material: Material) -> Applied:
        dim = nodes.dim
        density = material.density("CENTRIF", np.any(self.spins[:, :3], axis=1))
        values, slopes = centrifugal(self.spins, dim)
        slope = nodes.field(slopes.reshape(-1, dim * dim))
        matrix = fd.as_matrix([[slope[dim * i + j] for j in range(dim)] for i in range(dim)])
        acceleration = nodes.field(values) + fd.dot(matrix, fd.SpatialCoordinate(nodes.mesh))
        return Applied(_weight(nodes, material.thickness * density * acceleration, 1), spins=self.spins)


@dataclass(frozen=True)
class Temperature(Load):
    """A `change` from the state without stress: a number, or a UFL expression, which is taken at the vertices."""

    change: float | Expr

    def applied(self, nodes: Nodes, material: Material) -> Applied:
        change = data("a Temperature", self.change, ())
        if not nodes.any(material.properties.expansion != 0):
            raise InputError("a Temperature needs the material's thermal strain per degree: give expansion=")
        if ufl.domain.extract_domains(change):
            change = fd.Function(fd.FunctionSpace(nodes.mesh, "CG", 1), name="temperature").interpolate(change)
        return _heated(nodes, material, change)


@dataclass(frozen=True, eq=False)
class VertexTemperatures(Load):
    """A change for each of this rank's vertices, with the ghosts."""

    changes: np.ndarray

    def applied(self, nodes: Nodes, material: Material) -> Applied:
        extremes = nodes.comm.allreduce([self.changes.min(), self.changes.max()] if len(self.changes) else [])
        if np.ptp(extremes) <= 1e-12 * np.abs(extremes).max():
            return _heated(nodes, material, fd.Constant(max(extremes)))
        space = fd.FunctionSpace(nodes.mesh, "CG", 1)
        return _heated(nodes, material, fd.Function(space, val=self.changes.copy(), name="temperature"))


def _heated(nodes: Nodes, material: Material, change: Expr) -> Applied:
    """The void expands as the material does, so that it holds nothing back."""
    stress = material.thickness * material.thermal_stress(change)
    dx = fd.dx(domain=nodes.mesh, degree=nodes.degree)
    return Applied(lambda chi, v: (VOID + (1 - VOID) * chi) * fd.inner(stress, strain(v)) * dx, temperature=change)


@dataclass(frozen=True, eq=False)
class NodalForces(Load):
    forces: np.ndarray

    def applied(self, nodes: Nodes, material: Material) -> Applied:
        loaded = np.any(self.forces, axis=1)
        if not nodes.any(loaded):
            return on_nodes(nodes, None, self.forces)
        # At degree 2, a uniform traction leaves a triangle's corners without force.
        covered = loaded[nodes.facets[:, nodes.dim * (nodes.degree - 1) :]].all(axis=1)
        chosen = loaded | nodes.marked(nodes.facets[covered])
        return on_nodes(nodes, Place(nodes, NodeSet("its nodes", chosen)), self.forces)
