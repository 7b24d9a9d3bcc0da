"""A part on its fitted mesh as a deck for CalculiX, with the material, the supports and the loads."""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg

from ..errors import InputError
from ..geometry.arrays import MeshArrays, regular_volume
from ..geometry.motions import rigid_motions
from ..geometry.simplices import find, measures
from ..physics.structure.solution import Hold, Solution, Step
from .atomic import SIGNATURE
from .sets import all_facets, node_sets, report_lost

Dof = tuple[int, int]  # a node and a component, from 0
_FACES = {2: [(0, 1), (1, 2), (2, 0)], 3: [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)]}  # S1, S2, ...


def _row(*values: Any) -> str:
    """CalculiX reads 20 characters of a number."""
    return ", ".join(f"{value:.13g}" if isinstance(value, float) else str(value) for value in values)


def _comment(text: str) -> str:
    return (
        "** " + "".join(c if c.isprintable() else " " for c in text).encode("ascii", "backslashreplace").decode()[:120]
    )


def _span(rows: np.ndarray) -> np.ndarray:
    """The same conditions, each with a 1 in a column in which the others have 0."""
    if not rows.any():
        return rows[:0]
    basis = scipy.linalg.orth(rows.T, rcond=1e-7).T
    leaders = np.sort(scipy.linalg.qr(basis.round(9), mode="r", pivoting=True)[1][: len(basis)])
    reduced = np.linalg.solve(basis[:, leaders], basis)
    return np.where(np.abs(reduced) < 1e-7, 0, reduced)


class Names:
    """Those of one kind of set, which both CalculiX and Abaqus take."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    @staticmethod
    def legal(text: str) -> str:
        letters = (c for c in unicodedata.normalize("NFKD", text.upper()) if not unicodedata.combining(c))
        stem = re.sub(r"[^A-Z0-9_-]", "_", "".join(letters))[:72]
        return stem if stem[:1].isalpha() else f"S{stem}"

    def new(self, text: str) -> str:
        stem = self.legal(text)
        names = itertools.chain([stem], (f"{stem}_{k}" for k in itertools.count(2)))
        self._taken.add(name := next(name for name in names if name not in self._taken))
        return name


class _Deck:
    def __init__(self, solution: Solution, space: MeshArrays) -> None:
        self._solution = solution
        self._space = space
        self._dim = solution.mesh.dim
        self._x = solution.numbering.points
        self._names = {kind: Names() for kind in ("NSET", "ELSET", "SURFACE")}
        self._extra: list[np.ndarray] = []  # nodes of no cell
        self._held: list[list[str]] = [[] for _ in solution.steps]

    def _set(self, kind: str, text: str, members: np.ndarray) -> tuple[str, list[str]]:
        name = self._names[kind].new(text)
        numbers = (members + 1).tolist()
        return name, [f"*{kind}, {kind}={name}", *(_row(*numbers[k : k + 12]) for k in range(0, len(numbers), 12))]

    def _node(self, x: np.ndarray) -> int:
        self._extra.append(x)
        return len(self._x) + len(self._extra) - 1

    def lines(self) -> Iterator[str]:
        solution, mesh = self._solution, self._solution.mesh
        named = list(self._named_sets())
        nodes = self._names["NSET"].new("NALL")
        cells = self._names["ELSET"].new("EALL")
        model = [*named, *self._materials(), *self._springs(), *self._supports()]
        steps = [
            line for k, step in enumerate(solution.steps) for line in self._step(step, self._held[k], cells, model)
        ]
        yield from ("*HEADING", f"Written by {SIGNATURE}")
        if (plane := self._space.source.plane) and not plane.is_plain:
            yield "** The point (x, y) lies at the first of these, plus x times the second, plus y times the third."
            yield from (_comment(_row(*vector)) for vector in (plane.origin.tolist(), *plane.axes.tolist()))
        yield f"*NODE, NSET={nodes}"
        yield from (_row(k, *x) for k, x in enumerate(self._x.tolist(), 1))
        yield from ["*NODE"] * bool(self._extra)
        yield from (_row(k, *x.tolist()) for k, x in enumerate(self._extra, len(self._x) + 1))
        kind = {None: "C3D10", "stress": "CPS6", "strain": "CPE6"}[solution.plane]
        yield f"*ELEMENT, TYPE={kind}, ELSET={cells}"
        yield from (_row(k, *row) for k, row in enumerate((solution.numbering.on(mesh.cells) + 1).tolist(), 1))
        yield from (*model, *steps)

    def _named_sets(self) -> Iterator[str]:
        """They choose their names first. NALL and EALL are left to the deck, if they have all that it has."""
        mesh = self._solution.mesh
        tagged = all_facets(mesh)
        facets = {name: tagged[tag] for name, tag in mesh.names.items() if tag in tagged}
        others = node_sets(self._space, mesh, self._x)
        report_lost(self._space, mesh, others)
        nodes = {name: np.unique(self._solution.numbering.on(rows)) for name, rows in facets.items()} | others
        cells = {name: mesh.regions[tag] for name, tag in mesh.region_names.items() if tag in mesh.regions}
        for kind, sets, whole in (("NSET", nodes, ("NALL", len(self._x))), ("ELSET", cells, ("EALL", len(mesh.cells)))):
            for text in sorted(sets, key=lambda text: Names.legal(text) != text.upper()):
                if len(sets[text]) and (text.upper(), len(sets[text])) != whole:
                    name, lines = self._set(kind, text, sets[text])
                    if name != text.upper():
                        yield _comment(f"The set {text}")
                    yield from lines
        sides = mesh.cells[:, np.array(_FACES[self._dim])].reshape(-1, self._dim)
        for text in (text for text in self._space.source.surfaces if text in facets):
            yield f"*SURFACE, NAME={self._names['SURFACE'].new(text)}, TYPE=ELEMENT"
            for side in np.sort(find(facets[text], sides)).tolist():
                yield _row(side // (self._dim + 1) + 1, f"S{side % (self._dim + 1) + 1}")

    def _materials(self) -> Iterator[str]:
        solution, mesh = self._solution, self._solution.mesh
        size = np.median(measures(mesh.points, mesh.cells) / regular_volume(mesh.dim)) ** (1 / mesh.dim)
        kinds, which = np.unique(np.nan_to_num(solution.properties, nan=-1), axis=0, return_inverse=True)
        for k, (E, nu, rho, t) in enumerate(kinds.tolist()):
            name, members = self._set("ELSET", f"material_{k + 1}", np.flatnonzero(which == k))
            yield from (*members, f"*MATERIAL, NAME={name}")
            G = E / (2 + 2 * nu)
            if solution.plane == "stress" and t > size / 4:
                stiffer = max(1.0, (2 * t / size) ** 2)
                yield "** CalculiX makes a plane element a solid, which is too stiff unless it is thin."
                yield "** Without contraction across the thickness, the stress is plane for any thickness."
                yield "** The high moduli in that direction keep its modes above those in the plane."
                yield "*ELASTIC, TYPE=ENGINEERING CONSTANTS"
                yield _row(E, E, stiffer * E, nu, 0.0, 0.0, G, stiffer * G)
                yield _row(stiffer * G)
            else:
                yield from ("*ELASTIC", _row(E, nu))
            yield from ["*DENSITY", _row(rho)] * (rho >= 0)
            yield from (f"*SOLID SECTION, ELSET={name}, MATERIAL={name}", *[_row(t)] * (mesh.dim == 2))

    def _springs(self) -> Iterator[str]:
        """SPRING1 keeps its direction. CalculiX would turn a SPRINGA by the displacements of the step before."""
        number = len(self._solution.mesh.cells)
        for k, hold in enumerate(self._solution.holds):
            if hold.stiffness is None:
                continue
            if any(k not in step.holds for step in self._solution.steps):
                raise InputError("a deck has the same springs in all steps, and this part's differ between cases")
            yield _comment(hold.text)
            directions = hold.directions[0]
            freedoms = (np.flatnonzero(directions.diagonal()) + 1).tolist()
            orientation = ""
            if np.count_nonzero(directions) > len(freedoms):  # one slanted direction
                along = np.pad(scipy.linalg.orth(directions, rcond=1e-7)[:, 0], (0, 3 - self._dim))
                across = scipy.linalg.null_space(along[None])[:, 0]
                yield from (f"*ORIENTATION, NAME=SPRING_{k + 1}", _row(*along.tolist(), *across.tolist()))
                freedoms = [1]
                orientation = f", ORIENTATION=SPRING_{k + 1}"
            for node, freedom in itertools.product(np.flatnonzero(hold.stiffness), freedoms):
                number += 1
                name = self._names["ELSET"].new(f"spring_{number}")
                yield from (f"*ELEMENT, TYPE=SPRING1, ELSET={name}", _row(number, hold.nodes[node] + 1))
                yield from (f"*SPRING, ELSET={name}{orientation}", str(freedom), f"{hold.stiffness[node]:.12e}")

    def _supports(self) -> Iterator[str]:
        solution, dim = self._solution, self._dim
        firm = {k: hold for k, hold in enumerate(solution.holds) if hold.stiffness is None and hold.stops is None}
        held = np.zeros((len(solution.steps), len(self._x), dim, dim))
        for own, step in zip(held, solution.steps, strict=True):
            for k in firm.keys() & set(step.holds):
                own[firm[k].nodes] += firm[k].directions
        plain = np.abs(held * (1 - np.eye(dim))).max(axis=(0, 2, 3)) < 1e-9
        bodies = {hold.nodes.tobytes(): hold for hold in solution.holds if hold.stops is not None}
        rigid = np.isin(np.arange(len(self._x)), np.concatenate([[], *(body.nodes for body in bodies.values())]))
        for k, hold in firm.items():
            axes = np.diagonal(hold.directions, axis1=1, axis2=2) > 1e-9
            for kind in np.unique(axes[own := (plain & ~rigid)[hold.nodes]], axis=0):
                name, members = self._set("NSET", f"support_{k + 1}", hold.nodes[own & (axes == kind).all(axis=1)])
                yield from (_comment(hold.text), *members)
                for step, lines in zip(solution.steps, self._held, strict=True):
                    lines += [_row(name, i + 1, i + 1) for i in np.flatnonzero(kind) if k in step.holds]
        for node in np.flatnonzero(~plain & ~rigid).tolist():
            yield from self._restrain([(node, i) for i in range(dim)], held[:, node])
        for body in bodies.values():
            yield from self._body(body, held[:, body.nodes])

    def _body(self, body: Hold, held: np.ndarray) -> Iterator[str]:
        """CalculiX has no rigid body of plane elements, so there each node follows by an equation."""
        dim, centre = self._dim, self._x[body.nodes].mean(axis=0)
        moves, turns, motions = self._node(centre), self._node(centre), rigid_motions(self._x[body.nodes] - centre)
        dofs = [(moves, i) for i in range(dim)] + [(turns, i) for i in range(motions.shape[2] - dim)]
        yield _comment(body.text)
        if dim == 3:
            name, members = self._set("NSET", "rigid", body.nodes)
            yield from (*members, f"*RIGID BODY, NSET={name}, REF NODE={moves + 1}, ROT NODE={turns + 1}")
        for node, rows in zip(body.nodes.tolist(), motions, strict=True) if dim == 2 else ():
            for i, row in enumerate(rows):
                yield from _equation([(node, i), *dofs], [1.0, *-row])
        about_origin = np.concatenate([rigid_motions(-centre[None])[0], np.eye(len(dofs))[dim:]])
        conditions = []
        for step, own in zip(self._solution.steps, held, strict=True):
            holds = [self._solution.holds[k] for k in step.holds]
            same = [hold.stops for hold in holds if hold.stops is not None and np.array_equal(hold.nodes, body.nodes)]
            if not same:
                raise InputError("a deck has the same rigid bodies in all steps, and this part's differ between cases")
            stops = same[0].reshape(-1, len(dofs)) @ about_origin
            conditions.append(np.concatenate([stops, (own @ motions).reshape(-1, len(dofs))]))
        yield from self._restrain(dofs, conditions)

    def _restrain(self, dofs: list[Dof], conditions: Iterable[np.ndarray]) -> Iterator[str]:
        """Each step has rows c with c·u = 0. An equation holds in all steps, unless it has a spare node."""
        spans = [_span(rows) for rows in conditions]
        if all((np.count_nonzero(rows, axis=1) == 1).all() for rows in spans):
            for rows, held in zip(spans, self._held, strict=True):
                held += [_row(dofs[i][0] + 1, dofs[i][1] + 1, dofs[i][1] + 1) for i in rows.argmax(axis=1)]
            return
        every = np.concatenate(spans)
        every = every[np.unique(every.round(7) + 0.0, axis=0, return_index=True)[1]]
        if len(reduced := _span(every)) < len(every):
            raise InputError("the load cases hold one node in more slanted directions than a deck can tell apart")
        has = np.array([[np.abs(rows - row).max(axis=1).min(initial=1) < 1e-6 for row in every] for rows in spans])
        spare = [(self._node(np.zeros(self._dim)), 0) for _ in range((~has.all(axis=0)).sum())]
        for own, held in zip(has[:, ~has.all(axis=0)], self._held, strict=True):
            held += [_row(spare[k][0] + 1, 1, 1) for k in np.flatnonzero(own)]
        for row, mixed in zip(reduced, reduced @ np.linalg.pinv(every), strict=True):
            alone = (np.count_nonzero(reduced, axis=0) == 1) & np.isclose(row, 1)
            order = np.argsort(~alone, kind="stable")  # the first term is the one that follows
            yield from _equation([*(dofs[i] for i in order), *spare], [*row[order], *-mixed[~has.all(axis=0)]])

    def _step(self, step: Step, held: list[str], cells: str, model: list[str]) -> Iterator[str]:
        """It adds the sets that it needs to the `model`."""
        yield from (_comment(step.name), "*STEP")
        if step.forces is None or step.accelerations is None:
            yield from ("*FREQUENCY", str(len(step.displacements)), "*BOUNDARY, OP=NEW", *held)
        else:
            yield from ("*STATIC", "*BOUNDARY, OP=NEW", *held, "*CLOAD, OP=NEW")
            yield from (_row(node + 1, i + 1, float(step.forces[node, i])) for node, i in np.argwhere(step.forces))
            yield "*DLOAD, OP=NEW"
            kinds, which = np.unique(step.accelerations, axis=0, return_inverse=True)
            for k in np.flatnonzero(kinds.any(axis=1)):
                name, members = self._set("ELSET", "weight", np.flatnonzero(which == k))
                model += members
                size = float(np.linalg.norm(kinds[k]))
                yield _row(name, "GRAV", size, *np.pad(kinds[k] / size, (0, 3 - self._dim)).tolist())
            if step.forces.any():
                name, members = self._set("NSET", "loaded", np.flatnonzero(step.forces.any(axis=1)))
                model += members
                yield from (f"*NODE PRINT, NSET={name}", "U")
            yield from (f"*EL PRINT, ELSET={cells}, TOTALS=ONLY", "ELSE")
        yield from ("*NODE FILE", "U", "*EL FILE", "S", "*END STEP")


def _equation(dofs: list[Dof], weights: list[float]) -> list[str]:
    terms = [_row(node + 1, i + 1, float(w)) for (node, i), w in zip(dofs, weights, strict=True) if abs(w) > 1e-12]
    return ["*EQUATION", str(len(terms)), *terms]


def write_deck(solution: Solution, space: MeshArrays, path: Path) -> None:
    with path.open("w", encoding="ascii") as file:
        file.writelines(line + "\n" for line in _Deck(solution, space).lines())
