"""The loads and masses of an Abaqus or CalculiX deck, transferred to the simplex mesh, for `deck.read_deck`.

Concentrated and surface loads become forces at the Lagrange nodes (see `lagrange`), of shape (nodes, dim). Gravity and
centrifugal loads stay fields on the cells. A load on a node outside the mesh reaches the mesh by virtual work, through
the combination of unknowns that is the node's motion (see `dof_map`).

The Lagrange nodes are those of the triangles or tetrahedra that the deck's elements are split into, and
`simplices.parent` is the element of each of these cells. `axes @ v` converts a vector in space to the mesh's 2 or 3
coordinates. A `Load` has a magnitude `value`, and as its `target` a node or a face, whose id is 6 · element + its local
number. A body load has `elements` instead. Degrees of freedom 0 to 2 are translations, and 3 to 5 rotations.

A spin is a row of six numbers: an angular velocity, and a point on its axis.
"""

import numpy as np

from ...algebra.elimination import REDUNDANT, Combination
from ...geometry.motions import centrifugal
from .analysis import Analysis
from .assembly import Assembly
from .cards import Card
from .constraints import NodeConstraints
from .discrete import MassElement
from .dofs import DofMap
from .lagrange import LagrangeNodes
from .load_lines import CENTRIFUGAL, EDGE_LOAD, FORCE, GRAVITY, TRACTION, Load
from .model import DeckCase, NodalMasses, OuterMass
from .sources import Line
from .steps import Step

OUT_OF_PLANE = "out of the plane of the elements"


class Loading:
    """Builds the load case of each step, and the point masses. `constraints` builds the steps' constraints."""

    def __init__(self, assembly: Assembly, analysis: Analysis, nodes: LagrangeNodes) -> None:
        self._assembly = assembly
        self._analysis = analysis
        self._nodes = nodes
        self._simplices = assembly.simplices
        self._axes = assembly.simplices.axes
        self._dof_map = DofMap(assembly, analysis, nodes)
        self.constraints = NodeConstraints(assembly, analysis, nodes, self._dof_map)

    def case(self, step: Step) -> DeckCase:
        """A step's constraints, nodal forces, body loads and temperatures."""
        loads = [load for load in step.loads.values() if load.value]
        accelerations, spins = self._body_forces([load for load in loads if load.elements is not None])
        forces = self._concentrated([load for load in loads if load.kind == FORCE], step)
        forces += self._on_faces([load for load in loads if load.kind != FORCE and load.elements is None])
        forces += self._on_masses(accelerations, spins, step)
        parents = self._simplices.parent
        return DeckCase(
            self.constraints.of(step),
            forces,
            accelerations[parents] if accelerations[parents].any() else None,
            spins[parents] if spins[parents].any() else None,
            self._temperatures(step),
            is_static=step.procedure == "STATIC",
        )

    def _in_plane(self, load: Load, direction: np.ndarray | tuple[float, ...]) -> np.ndarray:
        """The load's vector along a unit `direction`, in the mesh's axes. One that leaves a plane mesh is refused."""
        projected = self._axes @ direction
        if np.linalg.norm(projected) < 1 - 1e-9:
            raise load.card.refusal(OUT_OF_PLANE, load.line)
        return load.value * projected

    def _on_faces(self, loads: list[Load]) -> np.ndarray:
        """The nodal forces of pressures, tractions and edge loads. In 2D, the first two act over the thickness."""
        if not loads:
            return np.zeros_like(self._nodes.points)
        ids, rows = np.unique([load.target for load in loads], return_inverse=True)
        pressures = np.zeros(len(ids))
        tractions = np.zeros((len(ids), self._simplices.dim))
        for load, row in zip(loads, rows, strict=True):
            thickness = self._analysis.sections[self._analysis.section_of[load.target // 6]].thickness
            if load.kind == TRACTION:
                tractions[row] += self._in_plane(load, load.direction) * thickness
            else:
                pressures[row] += load.value * (1 if load.kind == EDGE_LOAD else thickness)
        return self._nodes.face_forces(ids, pressures, tractions)

    def _body_forces(self, loads: list[Load]) -> tuple[np.ndarray, np.ndarray]:
        """Each element's acceleration from gravity, and its spin."""
        analysis = self._analysis
        accelerations = np.zeros((len(analysis.section_of), self._simplices.dim))
        spins = np.zeros((len(accelerations), 6))
        lacks_density = np.append([np.isnan(section.law.density) for section in analysis.sections], False)
        for load in loads:
            sections = analysis.section_of[load.elements]
            lacking = sections[lacks_density[sections]]
            if len(lacking):
                material = analysis.sections[lacking[0]].material.name
                kind = "GRAV" if load.kind == GRAVITY else "CENTRIF"
                raise load.card.error(f"with {kind} needs a *DENSITY in the material {material!r}", load.line)
            if load.kind == CENTRIFUGAL:
                spins[load.elements] = self._with_spin(spins[load.elements], load)
            else:
                accelerations[load.elements] += self._in_plane(load, load.direction)
        return accelerations, spins

    def _with_spin(self, spins: np.ndarray, load: Load) -> np.ndarray:
        """The `spins` with a centrifugal load added. Its value is ω², and those of loads about one axis add up."""
        frame = self._simplices.frame
        axis = frame @ load.direction
        through = frame @ (load.through - self._simplices.origin)
        # One form for each axis: its point nearest to the origin, and its largest component positive.
        through -= (through @ axis) * axis
        axis *= np.sign(axis[np.abs(axis).argmax()])
        is_normal_to_plane = np.abs(axis[:2]).max() < 1e-9
        # The load stays in the plane of a 2D mesh only if the axis is normal to that plane, or lies in it.
        if self._simplices.dim == 2 and not is_normal_to_plane and max(abs(axis[2]), abs(through[2])) > 1e-9:
            raise load.card.refusal(OUT_OF_PLANE, load.line)
        squares = (spins[:, :3] ** 2).sum(axis=1, keepdims=True)
        is_same = np.isclose(spins, np.column_stack([np.sqrt(squares) * axis, np.tile(through, (len(spins), 1))]))
        if (spins[:, :3].any(axis=1) & ~is_same.all(axis=1)).any() or (squares + load.value < 0).any():
            raise load.card.refusal("with CENTRIF that is negative, or about a second axis,", load.line)
        return np.column_stack([np.sqrt(squares + load.value) * axis, np.tile(through, (len(spins), 1))])

    def _temperatures(self, step: Step) -> np.ndarray | None:
        """The change of temperature at each vertex, or None if there is none."""
        if step.temperatures is None or not step.temperatures.any():
            return None
        return self._simplices.at_vertices(step.temperatures)

    def _on_masses(self, accelerations: np.ndarray, spins: np.ndarray, step: Step) -> np.ndarray:
        """The nodal forces from gravity and centrifugal loads on the point masses."""
        weights = []
        for point_mass in self._analysis.masses:
            # The centrifugal acceleration at x is value + gradient @ x.
            (value,), (gradient,) = centrifugal(spins[[point_mass.element]], self._simplices.dim)
            acceleration = (
                accelerations[point_mass.element] + value + gradient @ self._simplices.points[point_mass.node]
            )
            magnitude = np.linalg.norm(acceleration)
            if magnitude:
                motion = self._dof_map.translation(
                    point_mass.node, acceleration / magnitude @ self._axes, point_mass.card
                )
                weights.append((point_mass.mass * magnitude, self._in_the_mesh(motion, step, point_mass.card, None)))
        at_lagrange_nodes, at_deck_nodes = self._dof_map.forces_of(Combination.sum_of(weights))
        return at_lagrange_nodes + self._nodes.point_forces(at_deck_nodes)

    def _in_the_mesh(self, motion: Combination, step: Step, card: Card, line: Line | None) -> Combination:
        """A node's motion in terms of the mesh's displacements alone.

        The unknowns of nodes that only *EQUATION cards use are eliminated by those equations. It is an error if any
        remains.
        """
        motion = motion.substituted(self._dof_map.elimination(step).dependents)
        weights = {unknown: w for unknown, w in motion.weights.items() if not self._dof_map.is_extra(unknown)}
        if any(abs(w) > REDUNDANT * motion.largest for unknown, w in motion.weights.items() if unknown not in weights):
            raise card.error("acts on a node that belongs to no element and no *RIGID BODY, coupling or equation", line)
        return Combination(weights)

    def _concentrated(self, loads: list[Load], step: Step) -> np.ndarray:
        """The nodal forces of the *CLOAD loads.

        A load acts on a node of the mesh, on a rigid body, or through a distributing coupling or equations.
        """
        dof_map = self._dof_map
        direct = np.zeros((len(dof_map.in_mesh), 3))  # the forces on the deck's nodes that belong to a cell
        totals: dict[int, np.ndarray] = {}  # the force and moment on each rigid body, by its id
        indirect = []  # pairs of a magnitude and the motion that it does work on
        for load in loads:
            node = load.target
            if dof_map.in_mesh[node] and load.dof < 3:
                direct[node] += load.value * dof_map.axis(node, load.dof)
                continue
            if load.dof >= 3 and not dof_map.has_rotations(node):
                owners = "a *COUPLING, or of a *RIGID BODY without a ROT NODE,"
                raise load.card.refusal(f"with a moment on a node that is not the REF NODE of {owners}", load.line)
            if node in dof_map.outer:
                # The node moves with a rigid body. This is the force and the moment about the origin of a unit load on
                # it.
                row = dof_map.body_row(node, load.dof, load.card, load.line)
                force, moment = np.split(row, [self._simplices.dim])
                if np.linalg.norm(force if force.any() else moment) < 1 - 1e-9:
                    raise load.card.refusal(OUT_OF_PLANE, load.line)
                owner = id(dof_map.outer[node])
                totals[owner] = totals.get(owner, 0) + load.value * row
                continue
            motion = dof_map.motion(node, load.dof, load.card, load.line)
            if not motion.weights:
                raise load.card.refusal(OUT_OF_PLANE, load.line)
            indirect.append((load.value, self._in_the_mesh(motion, step, load.card, load.line)))
        out_of_plane = np.linalg.norm(direct - direct @ self._axes.T @ self._axes, axis=1)
        if out_of_plane.max() > 1e-6 * np.abs(direct).max():
            load = max(
                (load for load in loads if load.target == out_of_plane.argmax()), key=lambda load: abs(load.value)
            )
            raise load.card.refusal(OUT_OF_PLANE, load.line)
        forces, at_deck_nodes = dof_map.forces_of(Combination.sum_of(indirect))
        forces += self._nodes.nodal_forces(direct @ self._axes.T + at_deck_nodes)
        for body in (body for body in self._analysis.bodies if id(body) in totals):
            motion_of_body = self.constraints.rigid_motion(body, step)
            # Each body's total is spread over its Lagrange nodes, as forces that do the same virtual work.
            forces[motion_of_body.nodes] += dof_map.equivalent_forces(
                body, totals[id(body)], motion_of_body.blocked_motions
            )
        return forces

    def nodal_masses(self) -> NodalMasses | None:
        """The point masses at nodes of the mesh, or None if there are none."""
        masses = [point_mass for point_mass in self._analysis.masses if self._dof_map.in_mesh[point_mass.node]]
        if not masses:
            return None
        pairs = self._nodes.between[[point_mass.node for point_mass in masses]]
        involved = np.union1d(pairs, self._nodes.ends[pairs])
        return NodalMasses(
            involved, self._nodes.points[pairs].mean(axis=1), np.array([point_mass.mass for point_mass in masses])
        )

    def reference_node_masses(self, step: Step) -> list[OuterMass]:
        """The point masses at nodes outside the mesh, with their motions in a step. Fixed ones are left out."""
        masses = [
            self._outer_mass(point_mass, step)
            for point_mass in self._analysis.masses
            if not self._dof_map.in_mesh[point_mass.node]
        ]
        return [mass for mass in masses if mass]

    def _outer_mass(self, mass: MassElement, step: Step) -> OuterMass | None:
        """A point mass outside the mesh with its motion along each axis, or None if it cannot move."""
        motions = [self._dof_map.translation(mass.node, axis, mass.card) for axis in self._axes]
        motions = [self._in_the_mesh(motion, step, mass.card, None) for motion in motions]
        if not any(motion.weights for motion in motions):
            return None
        motion = self._dof_map.at_points(f"the nodes under the mass of {mass.card.line.place}", motions)
        return OuterMass(mass.mass, self._simplices.points[mass.node], motion)
