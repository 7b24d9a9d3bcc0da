"""A part on its fitted mesh as an input deck (.inp) for CalculiX, with the material, the supports and the loads.

`write_deck` takes the part's `Solution`, which has the quadratic mesh and one step for each load case or eigenproblem.
The deck has the nodes and elements, then sets, materials, springs, masses and supports, then the static and frequency
steps, and last the buckling steps. `deck_supports` writes the supports. Nodes and elements count from 0 here, and from
1 in the deck.

A `Step` without `forces` is an eigenproblem of vibration, and one that is not `is_static` is a load case for buckling
alone. The draft is the `ModelDefinition` that collects the cards between the mesh and the steps. `row` and `rows`
format data lines.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.linalg

from ..algebra import voigt
from ..algebra.elimination import Combination
from ..errors import InputError
from ..geometry.arrays import MeshArrays, regular_volume
from ..geometry.simplices import find, measures
from ..physics.structure.properties import Properties
from ..physics.structure.solution import Solution, Step
from .atomic import SIGNATURE
from .deck_supports import Supports, equation
from .deck_text import ModelDefinition, Names, comment, row, rows
from .sets import all_facets, node_sets, report_lost

BUCKLING_FACTORS = 6  # the number that a *BUCKLE step asks for. CalculiX finds those nearest to 1, of either sign.
# For each dimension, the local vertices of the element faces that a deck calls S1, S2 and so on.
_FACES = {2: [(0, 1), (1, 2), (2, 0)], 3: [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)]}


class _Deck:
    """Builds the text of one deck. `space` is the design space, whose named sets the deck keeps."""

    def __init__(self, solution: Solution, space: MeshArrays) -> None:
        self._solution = solution
        self._space = space
        self._dim = solution.mesh.dim
        self._x = solution.numbering.points
        self._definition = ModelDefinition(len(self._x), len(solution.mesh.cells))
        self._is_heated = any(step.temperatures is not None for step in solution.steps)
        self._add_named_sets()
        self._nodes = self._definition.names["NSET"].new("NALL")
        self._cells = self._definition.names["ELSET"].new("EALL")

    def lines(self) -> Iterator[str]:
        """Yield the deck's lines. The steps are built before any is yielded, since they add sets to the draft."""
        solution = self._solution
        definition = self._definition
        self._add_materials()
        self._add_springs()
        self._add_masses()
        boundary_lines = Supports(solution, definition).boundary_lines
        if self._is_heated:
            definition.lines += ["*INITIAL CONDITIONS, TYPE=TEMPERATURE", row(self._nodes, 0.0)]
            definition.lines += [row(len(self._x) + k + 1, 0.0) for k in range(len(definition.extra_nodes))]
        steps = []
        for step, boundary in zip(solution.steps, boundary_lines, strict=True):
            if not step.is_static:
                continue
            if step.forces is None:
                steps += self._frequency_step(step, boundary)
            else:
                steps += self._static_step(step, boundary)
        for step, boundary in zip(solution.steps, boundary_lines, strict=True):
            if step.buckling_mode is not None or not step.is_static:
                steps += self._buckling_step(step, boundary)

        yield from ("*HEADING", f"Written by {SIGNATURE}")
        plane = self._space.source.plane
        if plane and not plane.is_plain:
            yield "** The point (x, y) lies at the first of these, plus x times the second, plus y times the third."
            yield from (comment(row(*vector)) for vector in (plane.origin.tolist(), *plane.axes.tolist()))
        yield f"*NODE, NSET={self._nodes}"
        yield from (row(k, *x) for k, x in enumerate(self._x.tolist(), 1))
        if definition.extra_nodes:
            yield "*NODE"
            yield from (row(k, *x.tolist()) for k, x in enumerate(definition.extra_nodes, len(self._x) + 1))
        kind = {None: "C3D10", "stress": "CPS6", "strain": "CPE6"}[solution.plane]
        yield f"*ELEMENT, TYPE={kind}, ELSET={self._cells}"
        elements = solution.numbering.on(solution.mesh.cells) + 1
        yield from (row(k, *nodes) for k, nodes in enumerate(elements.tolist(), 1))
        yield from (*definition.lines, *steps)

    def _add_named_sets(self) -> None:
        """Add the user's node sets, element sets and surfaces, before any other set can take their names.

        A user's NALL or EALL is skipped if it has all nodes or elements, since the deck writes that set itself.
        """
        mesh = self._solution.mesh
        definition = self._definition
        tagged = all_facets(mesh)
        facets = {name: tagged[tag] for name, tag in mesh.names.items() if tag in tagged}
        others = node_sets(self._space, mesh, self._x)
        report_lost(self._space, mesh, others)
        nodes = {
            name: np.unique(self._solution.numbering.on(tagged_facets)) for name, tagged_facets in facets.items()
        } | others
        cells = {name: mesh.regions[tag] for name, tag in mesh.region_names.items() if tag in mesh.regions}
        for kind, sets, whole in (("NSET", nodes, ("NALL", len(self._x))), ("ELSET", cells, ("EALL", len(mesh.cells)))):
            # Names that are legal as they are come first, so that no altered name takes their place.
            for text in sorted(sets, key=lambda text: Names.legal(text) != text.upper()):
                if len(sets[text]) and (text.upper(), len(sets[text])) != whole:
                    start = len(definition.lines)
                    if definition.add_set(kind, text, sets[text]) != text.upper():
                        definition.lines.insert(start, comment(f"The set {text}"))
        sides = mesh.cells[:, np.array(_FACES[self._dim])].reshape(-1, self._dim)
        for text in (text for text in self._space.source.surfaces if text in facets):
            definition.lines.append(f"*SURFACE, NAME={definition.names['SURFACE'].new(text)}, TYPE=ELEMENT")
            for side in np.sort(find(facets[text], sides)).tolist():
                cell, face = divmod(side, self._dim + 1)
                definition.lines.append(row(cell + 1, f"S{face + 1}"))

    def _add_materials(self) -> None:
        """Add a material and a section for each distinct row of the cells' properties."""
        mesh = self._solution.mesh
        lines = self._definition.lines
        size = np.median(measures(mesh.points, mesh.cells) / regular_volume(mesh.dim)) ** (1 / mesh.dim)
        kinds, kind_of_cell = Properties(self._solution.properties).distinct()
        for k, table in enumerate(kinds.table):
            kind = Properties(table[None])
            name = self._definition.add_set("ELSET", f"material_{k + 1}", np.flatnonzero(kind_of_cell == k))
            expansion = kind.expansion[0] / voigt.ENGINEERING
            expands_unevenly = self._is_heated and bool(np.ptp(expansion[:3]) or expansion[3:].any())
            # CalculiX reads an anisotropic expansion rightly only beside an anisotropic elasticity.
            is_anisotropic = expands_unevenly or np.isnan(kind.poisson[0])
            lines += [f"*MATERIAL, NAME={name}", *self._elasticity(kind, is_anisotropic, size)]
            if not np.isnan(kind.density[0]):
                lines += ["*DENSITY", *rows(kind.density)]
            if expands_unevenly:
                lines += ["*EXPANSION, TYPE=ANISO", *rows(expansion)]
            elif self._is_heated:
                lines += ["*EXPANSION", *rows(expansion[:1])]
            lines.append(f"*SOLID SECTION, ELSET={name}, MATERIAL={name}")
            if mesh.dim == 2:
                lines += rows(kind.thickness)

    def _elasticity(self, kind: Properties, is_anisotropic: bool, cell_size: float) -> Iterator[str]:
        """Yield the *ELASTIC card of one material.

        A plate in plane stress that is thick compared with `cell_size` gets a modified law, for the reasons that the
        card's comments give. Its stiffnesses zz, xz and yz are uncoupled from the others, and scaled by `stiffer`.
        """
        E, nu, _, thickness = kind.table[0, :4].tolist()
        is_thick = self._solution.plane == "stress" and thickness > cell_size / 4
        stiffer = max(1.0, (2 * thickness / cell_size) ** 2)
        if is_thick:
            yield "** CalculiX makes a plane element a solid, which is too stiff unless it is thin."
            yield "** Without contraction across the thickness, the stress is plane for any thickness."
            yield "** The high moduli in that direction keep its modes above those in the plane."
        if is_anisotropic:
            stiffness = kind.stiffness[0]
            if is_thick:
                stiffness = voigt.in_plane_stress(stiffness)
                stiffness[[2, 4, 5], [2, 4, 5]] = stiffer * stiffness.max()
            yield from ("*ELASTIC, TYPE=ANISO", *rows(stiffness[np.tril_indices(6)]))
        elif is_thick:
            G = E / (2 + 2 * nu)
            yield "*ELASTIC, TYPE=ENGINEERING CONSTANTS"
            yield from rows(np.array([E, E, stiffer * E, nu, 0, 0, G, stiffer * G, stiffer * G]))
        else:
            yield from ("*ELASTIC", row(E, nu))

    def _add_springs(self) -> None:
        """Add the elastic supports, as a SPRING1 element for each node and principal direction.

        SPRING1 keeps its direction. CalculiX would turn a SPRINGA by the displacements of the step before.
        """
        definition = self._definition
        orientations: dict[bytes, str] = {}
        for k, support in enumerate(self._solution.supports):
            if support.stiffness is None:
                continue
            if any(k not in step.support_indices for step in self._solution.steps):
                raise InputError("a deck has the same springs in all steps, and this part's differ between cases")
            definition.lines.append(comment(support.text))
            for node, matrix in zip(
                support.nodes.tolist(), support.stiffness[:, None, None] * support.directions, strict=True
            ):
                is_along_axes = np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())
                if is_along_axes:
                    stiffnesses = matrix.diagonal()
                    axes = np.eye(self._dim)
                else:
                    stiffnesses, axes = np.linalg.eigh(matrix)
                for i in np.flatnonzero(stiffnesses > 1e-9 * stiffnesses.max()):
                    orientation = ""
                    if not is_along_axes:
                        orientation = f", ORIENTATION={self._orientation(axes[:, i], orientations)}"
                    name = definition.add_element("SPRING1", "spring", node)
                    dof = i + 1 if is_along_axes else 1
                    definition.lines += [f"*SPRING, ELSET={name}{orientation}", str(dof), f"{stiffnesses[i]:.12e}"]

    def _orientation(self, direction: np.ndarray, known: dict[bytes, str]) -> str:
        """Return the name of an *ORIENTATION whose first axis has this direction, and add it unless it is `known`."""
        along = np.pad(direction, (0, 3 - self._dim))
        key = (along.round(12) + 0.0).tobytes()  # adding zero turns −0.0 into 0.0
        if key not in known:
            known[key] = f"SPRING_{len(known) + 1}"
            across = scipy.linalg.null_space(along[None])[:, 0]
            self._definition.lines += [f"*ORIENTATION, NAME={known[key]}", *rows(np.append(along, across))]
        return known[key]

    def _add_masses(self) -> None:
        """Add the point masses. Their weight is among the steps' forces.

        A remote mass gets a node of its own. Equations make its displacement a weighted sum of those of the mesh's
        nodes, with the weights `remote.forces`, as [axis, node, component].

        CalculiX reserves no entries of its matrices for a MASS whose node follows others, as all of a plane part's do.
        A spring without stiffness at that node makes it reserve them.
        """
        solution = self._solution
        definition = self._definition
        masses = [] if solution.masses is None else [(n, m) for n, m in enumerate(solution.masses.tolist()) if m]
        for remote in solution.remote_masses:
            node = definition.add_node(remote.x)
            masses.append((node, remote.mass))
            for axis, forces in enumerate(remote.forces):
                weights = {3 * n + i: forces[n, i] for n, i in np.argwhere(forces).tolist()}
                definition.lines += equation(3 * node + axis, Combination(weights))
        for node, mass in masses:
            name = definition.add_element("MASS", "mass", node)
            definition.lines += [f"*MASS, ELSET={name}", f"{mass:.12e}"]
            name = definition.add_element("SPRING1", "beside_mass", node)
            definition.lines += [f"*SPRING, ELSET={name}", "1", "0.0"]

    def _frequency_step(self, step: Step, boundary_lines: list[str]) -> list[str]:
        count = step.rigid_motions + len(step.displacements)
        lines = [comment(step.name), "*STEP", "*FREQUENCY", str(count), "*BOUNDARY, OP=NEW", *boundary_lines]
        return [*lines, "*NODE FILE", "U", "*EL FILE", "S", "*END STEP"]

    def _static_step(self, step: Step, boundary_lines: list[str]) -> list[str]:
        assert step.forces is not None
        lines = [comment(step.name), "*STEP", "*STATIC", "*BOUNDARY, OP=NEW", *boundary_lines, *self._loads(step)]
        if self._is_heated:
            lines += ["*TEMPERATURE", *self._temperatures(step)]
        if step.forces.any():
            name = self._definition.add_set("NSET", "loaded", np.flatnonzero(step.forces.any(axis=1)))
            lines += [f"*NODE PRINT, NSET={name}", "U"]
        lines += [f"*EL PRINT, ELSET={self._cells}, TOTALS=ONLY", "ELSE"]
        return [*lines, "*NODE FILE", "U", "*EL FILE", "S", "*END STEP"]

    def _buckling_step(self, step: Step, boundary_lines: list[str]) -> list[str]:
        """Return the lines of a *BUCKLE step. A mode's stress means nothing, so it is not written."""
        if step.temperatures is not None:
            return [comment(step.name), "** It has no *BUCKLE step, since CalculiX takes no *TEMPERATURE in one."]
        lines = [
            comment(step.name),
            "*STEP",
            "*BUCKLE",
            row(BUCKLING_FACTORS, 1e-6),
            "*BOUNDARY, OP=NEW",
            *boundary_lines,
        ]
        if any(support.stiffness is not None for support in self._solution.supports):
            lines.insert(1, "** In this step CalculiX counts each spring twice, so its factors may be too high.")
        lines += self._loads(step)
        return [*lines, "*NODE FILE", "U", "*EL FILE", f"*EL PRINT, ELSET={self._cells}", "*END STEP"]

    def _loads(self, step: Step) -> Iterator[str]:
        """Yield a step's nodal forces, and its gravity and centrifugal loads."""
        assert step.forces is not None and step.accelerations is not None
        yield "*CLOAD, OP=NEW"
        yield from (row(node + 1, i + 1, float(step.forces[node, i])) for node, i in np.argwhere(step.forces))
        yield "*DLOAD, OP=NEW"
        for name, acceleration in self._sets_by_value("weight", step.accelerations):
            size = float(np.linalg.norm(acceleration))
            yield row(name, "GRAV", size, *np.pad(acceleration / size, (0, 3 - self._dim)).tolist())
        if step.spins is None:
            return
        # A spin is an angular velocity, followed by a point of its axis.
        for name, spin in self._sets_by_value("spinning", step.spins):
            speed = float(np.linalg.norm(spin[:3]))
            if speed:
                yield row(name, "CENTRIF", speed**2, *spin[3:].tolist(), *(spin[:3] / speed).tolist())

    def _sets_by_value(self, text: str, values: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """Add a set for the cells of each distinct nonzero row of `values`, and yield its name with that row."""
        kinds, kind_of_cell = np.unique(values, axis=0, return_inverse=True)
        for k in np.flatnonzero(kinds.any(axis=1)):
            yield self._definition.add_set("ELSET", text, np.flatnonzero(kind_of_cell == k)), kinds[k]

    def _temperatures(self, step: Step) -> list[str]:
        """Return the lines of a step's *TEMPERATURE. A midside node gets the mean of its edge's ends."""
        if step.temperatures is None:
            return [row(self._nodes, 0.0)]
        if not np.ptp(step.temperatures):
            return [row(self._nodes, float(step.temperatures[0]))]
        at_nodes = step.temperatures[self._solution.numbering.ends].mean(axis=1)
        return [row(node, value) for node, value in enumerate(at_nodes.tolist(), 1)]


def write_deck(solution: Solution, space: MeshArrays, path: Path) -> None:
    """Write the solved part as a CalculiX deck, with the named sets of the design `space`."""
    with path.open("w", encoding="ascii") as file:
        file.writelines(line + "\n" for line in _Deck(solution, space).lines())
