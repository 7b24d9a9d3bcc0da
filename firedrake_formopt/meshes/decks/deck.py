"""An Abaqus or CalculiX deck as supports and forces on the Lagrange nodes of a simplex mesh."""

import itertools
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...geometry.arrays import MeshArrays
from ...geometry.motions import forces_for, null_space, resultant, rigid_motions
from ...geometry.simplices import unit
from ...geometry.source import Plane
from ..contents import tagged_mesh
from .analysis import Analysis
from .assembly import Assembly
from .bodies import Body
from .cards import Card, key, read_cards
from .lagrange import LagrangeNodes
from .sources import Line
from .steps import EDGE_LOAD, FORCE, GRAVITY, TRACTION, Load, Step

LISTED = 12  # materials or element sets that a summary names


@dataclass(frozen=True)
class Fixing:
    """`directions` projects on those that are held. A rigid body has `stops` in its place, as rows for its motion."""

    name: str
    nodes: np.ndarray
    words: str = ""
    directions: np.ndarray | None = None
    stops: np.ndarray | None = None

    def identity(self) -> tuple[object, ...]:
        return self.words, self.nodes.tobytes(), None if self.stops is None else self.stops.tobytes()


@dataclass
class DeckCase:
    fixings: list[Fixing]
    forces: np.ndarray
    accelerations: np.ndarray | None = None  # of each cell


@dataclass
class Deck:
    """The nodes are the `points`, and then the `edges` by their keys. `properties` has an array over the `cells`."""

    points: np.ndarray
    cells: np.ndarray
    edges: np.ndarray
    degree: int
    family: str
    properties: dict[str, np.ndarray]
    cases: dict[str, DeckCase] = field(default_factory=dict)
    vibration: list[Fixing] | None = None
    summary: str = ""


def read_deck(path: Path, degree: int | None) -> tuple[MeshArrays, Deck]:
    assembly = Assembly(read_cards(path))
    analysis, simplices = Analysis(assembly), assembly.simplices
    nodes = LagrangeNodes(simplices, degree or 1 + any(block.quadratic for block in simplices.blocks))
    contents, section_of = assembly.contents(), analysis.section_of[simplices.parent]
    properties = {
        name: np.array([getattr(section, name) for section in analysis.sections])[section_of]
        for name in ("young", "poisson", "density", "thickness")
    }
    deck = Deck(contents.points, contents.cells, nodes.edges, nodes.degree, analysis.family, properties)
    deck.summary = _summary(assembly, analysis, [region.name for region in contents.regions])
    translator = _Translator(assembly, analysis, nodes)
    for step in analysis.steps:
        if step.procedure == "STATIC":
            deck.cases[step.name] = DeckCase(translator.fixings(step), translator.forces(step), translator.weight(step))
        elif deck.vibration is None:
            deck.vibration = translator.fixings(step)
        elif {f.identity() for f in translator.fixings(step)} != {f.identity() for f in deck.vibration}:
            step.card.doubt("has a *FREQUENCY with other supports than the first. The part's frequency is the first's.")
    if analysis.family == "shell":
        contents.source.plane = Plane(simplices.origin, simplices.axes)
    return tagged_mesh(contents), deck


def _summary(assembly: Assembly, analysis: Analysis, sets: list[str]) -> str:
    counts: Counter[str] = Counter()
    is_used = np.bincount(assembly.simplices.parent, minlength=len(analysis.section_of)) > 0
    for card, elements in assembly.kinds:
        counts[card.choice("TYPE")] += int(is_used[elements].sum())
    kinds = ", ".join(f"{count} {kind}" for kind, count in (+counts).items())
    text = f"{kinds} of {_some(list(dict.fromkeys(section.material for section in analysis.sections)))}"
    return f"{text}; element sets {_some(sets)}" if sets else text


def _some(names: list[str]) -> str:
    listed = ", ".join(map(repr, names[:LISTED]))
    return f"{listed}, ..." if len(names) > LISTED else listed


class _Translator:
    def __init__(self, assembly: Assembly, analysis: Analysis, nodes: LagrangeNodes) -> None:
        self._assembly, self._analysis, self._nodes = assembly, analysis, nodes
        self._simplices, self._axes = assembly.simplices, assembly.simplices.axes
        self._turns = np.eye(3) if self._simplices.dim == 3 else np.cross(*self._axes)[None]
        self._in_mesh = nodes.between[:, 0] >= 0
        self._pilots = {n: body for body in analysis.bodies for n in (body.reference, body.rotation) if n is not None}
        # The nodes that are no part of the mesh, and act through a rigid body.
        self._outer = {n: body for body in analysis.bodies for n in body.nodes[~self._in_mesh[body.nodes]].tolist()}
        self._outer |= self._pilots
        self._members = [(body, self._nodes_of(body)) for body in analysis.bodies]

    def _nodes_of(self, body: Body) -> np.ndarray:
        if not len(
            nodes := self._nodes.held(body.nodes if body.reference is None else np.append(body.nodes, body.reference))
        ):
            raise body.card.error("has no node of the mesh")
        return nodes

    def _row(self, node: int, freedom: int, card: Card, line: Line | None = None) -> np.ndarray:
        """What a freedom of a rigid body's outer node is of the body's motion about the origin."""
        body = self._outer[node]
        axis = np.eye(3)[freedom % 3]
        translation = (self._axes @ axis) @ rigid_motions(self._simplices.points[[node]])[0]
        rotation = np.append(np.zeros(self._simplices.dim), self._turns @ axis)
        if freedom < 3:
            return rotation if node == body.rotation else translation
        if node != body.reference:
            return 0 * rotation
        if body.rotation is not None:
            what = "acts on the freedoms 4 to 6 of a REF NODE, which beside a ROT NODE mean nothing to CalculiX"
            card.doubt(f"{what}. The body's rotations are the freedoms 1 to 3 of its ROT NODE.", line)
            return 0 * rotation
        if not self._assembly.for_abaqus:
            what = "acts on the freedoms 4 to 6 of a REF NODE, which are taken for the body's rotations, as in Abaqus"
            card.doubt(f"{what}. CalculiX needs a ROT NODE for those.", line)
        return rotation

    def _stops(self, step: Step) -> dict[int, np.ndarray]:
        """By the id of each rigid body, rows that are zero for the motions which the step allows it."""
        rows: dict[int, dict[tuple[int, int], np.ndarray]] = {id(body): {} for body in self._analysis.bodies}
        for hold in step.holds if self._outer else ():
            for freedom, node in itertools.product(hold.freedoms, sorted(self._outer.keys() & hold.nodes.tolist())):
                row = self._row(node, freedom, hold.card)
                if np.abs(row).max() > 1e-9:
                    rows[id(self._outer[node])][node, freedom] = row
        return {body: np.array(list(own.values())) for body, own in rows.items()}

    def fixings(self, step: Step) -> list[Fixing]:
        """The lines on one set count together, as do all on single nodes."""
        groups: dict[str, tuple[str, list[list[np.ndarray]]]] = {}
        for hold in step.holds:
            name = "single nodes" if hold.name.rpartition(".")[2].isdecimal() else repr(hold.name)
            by_axis = groups.setdefault(key(name), (name, [[], [], []]))[1]
            for freedom in (freedom for freedom in hold.freedoms if freedom < 3):
                by_axis[freedom].append(hold.nodes[self._in_mesh[hold.nodes]])
        stops = self._stops(step)
        bodies = [Fixing(f"of {body.card.line.place}", nodes, stops=stops[id(body)]) for body, nodes in self._members]
        return [*(f for name, by_axis in groups.values() for f in self._along_axes(name, by_axis, step)), *bodies]

    def _along_axes(self, name: str, by_axis: list[list[np.ndarray]], step: Step) -> list[Fixing]:
        sets, found = [np.unique(np.concatenate([np.arange(0), *parts])) for parts in by_axis], []
        for first, nodes in enumerate(sets):
            axes = [k for k in range(3) if np.array_equal(sets[k], nodes)]
            directions = self._axes[:, axes] @ self._axes[:, axes].T
            if len(nodes) and first == axes[0] and directions.any():
                if not np.allclose(directions @ directions, directions, atol=1e-5):
                    card = next(hold.card for hold in step.holds if np.isin(hold.nodes, nodes).any())
                    raise card.refusal(f"on {name}, in a direction that is neither in the shell's plane nor across it,")
                values, vectors = np.linalg.eigh(directions)
                words, held = ", ".join("xyz"[k] for k in axes), vectors[:, values > 0.5]
                found.append(Fixing(name, self._nodes.held(nodes), words, held @ held.T))
        return found

    def _in_plane(self, load: Load, direction: np.ndarray | tuple[float, ...]) -> np.ndarray:
        if np.linalg.norm(ours := self._axes @ direction) < 1 - 1e-9 and load.value:
            raise load.card.refusal("out of the plane of the elements", load.line)
        return load.value * ours

    def forces(self, step: Step) -> np.ndarray:
        """On our nodes."""
        simplices = self._simplices
        loads = [load for load in step.loads.values() if load.value]
        forces = self._concentrated([load for load in loads if load.kind == FORCE], step)
        if spread := [load for load in loads if load.kind not in (FORCE, GRAVITY)]:
            ids, rows = np.unique([load.target for load in spread], return_inverse=True)
            pressures, tractions = np.zeros(len(ids)), np.zeros((len(ids), simplices.dim))
            for load, row in zip(spread, rows, strict=True):
                thickness = self._analysis.sections[self._analysis.section_of[load.target // 6]].thickness
                if load.kind == TRACTION:
                    tractions[row] += self._in_plane(load, load.direction) * thickness
                else:
                    pressures[row] += load.value * (1 if load.kind == EDGE_LOAD else thickness)
            forces += self._nodes.face_forces(ids, pressures, tractions)
        return forces

    def weight(self, step: Step) -> np.ndarray | None:
        """The acceleration of each cell."""
        analysis = self._analysis
        accelerations = np.zeros((len(analysis.section_of), self._simplices.dim))
        lacks_density = np.append([np.isnan(section.density) for section in analysis.sections], False)
        for load in step.loads.values():
            if load.elements is None or not load.value:
                continue
            sections = analysis.section_of[load.elements]
            if len(lacking := sections[lacks_density[sections]]):
                material = analysis.sections[lacking[0]].material
                raise load.card.error(f"with GRAV needs a *DENSITY in the material {material!r}", load.line)
            accelerations[load.elements] += self._in_plane(load, load.direction)
        return accelerations[self._simplices.parent] if accelerations[self._simplices.parent].any() else None

    def _concentrated(self, loads: list[Load], step: Step) -> np.ndarray:
        given = np.zeros((len(self._in_mesh), 3))
        totals: dict[int, np.ndarray] = {}
        for load in loads:
            body = self._outer.get(load.target)
            if self._in_mesh[load.target] and load.freedom < 3:
                given[load.target, load.freedom] += load.value
                continue
            if load.freedom >= 3 and (body is None or load.target != body.reference or body.rotation is not None):
                what = "with a moment on a node that is not the REF NODE of a *RIGID BODY without a ROT NODE"
                raise load.card.refusal(what, load.line)
            if body is None:
                raise load.card.error("acts on a node that belongs to no element and no *RIGID BODY", load.line)
            row = self._row(load.target, load.freedom, load.card, load.line)
            force, moment = np.split(row, [self._simplices.dim])
            if np.linalg.norm(force if force.any() else moment) < 1 - 1e-9:
                raise load.card.refusal("out of the plane of the elements", load.line)
            totals[id(body)] = totals.get(id(body), 0) + load.value * row
        across = np.linalg.norm(given - given @ self._axes.T @ self._axes, axis=1)
        if across.max() > 1e-6 * np.abs(given).max():
            load = max((load for load in loads if load.target == across.argmax()), key=lambda load: abs(load.value))
            raise load.card.refusal("out of the plane of the elements", load.line)
        forces = self._nodes.nodal_forces(given @ self._axes.T)
        stops = self._stops(step)
        for body, nodes in self._members:
            if id(body) in totals:
                forces[nodes] += _equivalent_forces(body, self._nodes.points[nodes], totals[id(body)], stops[id(body)])
        return forces


def _equivalent_forces(body: Body, x: np.ndarray, total: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The least forces at a rigid body's points x with the effect of a `total` force and moment about the origin.

    Points on one line cannot take a moment about it, so they then do the same work only in the motions that are free.
    """
    dim = x.shape[1]
    centre = x.mean(axis=0)
    moment_of_force = resultant(centre[None], total[None, :dim])[dim:]
    forces = forces_for(x - centre, total - np.append(np.zeros(dim), moment_of_force))
    length = np.abs(x).max() or 1.0
    units = np.append(np.ones(dim), np.full(len(total) - dim, 1 / length))
    allowed = 1e-6 * np.abs(total * units).sum()
    if np.abs((resultant(x, forces) - total) * units).max() <= allowed:
        return forces
    free = units[:, None] * null_space(unit(stops.reshape(-1, len(total)) * units))
    motions = rigid_motions(x).reshape(x.size, -1) @ free
    flat = np.linalg.lstsq(motions.T, total @ free, rcond=1e-9)[0]
    if np.abs(flat @ motions - total @ free).max(initial=0) > allowed:
        raise body.card.error("has all its nodes on one line, and neither they nor a support can take its moment")
    return flat.reshape(x.shape)
