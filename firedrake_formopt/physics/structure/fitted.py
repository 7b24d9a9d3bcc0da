"""A part rebuilt on a body-fitted mesh of one of its designs: without void, and with quadratic elements.

The design space is the fixed mesh of the level-set stage. A `Part` has its supports, loads and materials as arrays. The
nodes and facets on which a support or load acts are its "place", or as arrays its `Location`. The fitted mesh, a
`Shape`, has a label for each place. From the two, `FittedPart` makes a new `Setup`, which is the description resolved
on a mesh, and exports the solved fields as a `Solution`. `remeshed` uses the same transfer to put the whole part on a
coarser mesh. Constructing and exporting are collective.
"""

from dataclasses import replace
from functools import cached_property

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ...algebra.elimination import Combination
from ...errors import InputError, SolveError
from ...geometry.arrays import sorted_rows
from ...geometry.cut import oriented
from ...geometry.distribute import distribute
from ...geometry.gather import gather_mesh
from ...meshes.fitting.fitted import fit
from ...meshes.fitting.shapes import Shape
from ...parallel.collective import on_root
from .cases import Loading
from .couplings import Rigid
from .loads import CellGravity, CellRotation, Load, NodalForces, VertexTemperatures
from .nodes import Nodes
from .part import Location, Part, PartCase, PartLoad, PartSupport
from .places import NodeSet
from .properties import Properties
from .responses import SolvedFields
from .restraint import Restraint
from .setup import FromDeck, Loads, Setup
from .solution import Solution, Step, SupportRecord
from .supports import Fixed, PlacedSupport, Spring, Support
from .whole import GatheredNodes


class FittedPart:
    """A `part` on the mesh of `shape`, where `setup` describes it.

    Loads keep their distribution, and supports constrain what is left of their places. `origins` has, for each cell of
    the mesh, a cell of the design space with the same material and body load. Raises SolveError if the part is not
    fully supported without the void.

    `whole` maps between the distributed mesh and the shape's arrays. Its `cells`, `vertices` and `numbers` are the
    indices in those arrays of this rank's cells, vertices and nodes, and its methods gather values from all ranks.
    """

    def __init__(self, part: Part, shape: Shape, comm: MPI.Comm, degree: int = 2) -> None:
        self.part = part
        self.shape = shape
        mesh = distribute(lambda: shape.mesh, comm)
        self.whole = GatheredNodes(Nodes(mesh, degree), shape.mesh)
        self.origins = part.origins(shape.labelled)
        self._supports = {support: self._placed(support) for support in part.supports}
        cases: Loads = {
            name: [*self._placed_supports(case.supports), *self._loads(case)] for name, case in part.cases.items()
        }
        properties = Properties(part.properties[self.origins[self.whole.cells]])
        masses = [replace(mass, where=self._nodes_at(location)) for location, mass in part.masses]  # type: ignore[type-var]
        buckled = [name for name, case in part.cases.items() if not case.is_static]
        deck = FromDeck(self._placed_supports(part.vibration), buckled)
        try:
            self.setup = Setup(mesh, [], cases, part.plane or "stress", degree, properties, masses, deck)
        except InputError as error:
            raise SolveError(f"without the void, {str(error).removesuffix(' Add a support.')}") from None
        freedom = self.setup.vibration.free_motions
        if freedom.count > part.rigid_motions:
            raise SolveError(f"without the void, {freedom.sentence().removesuffix(' Add a support.')}")

    def _nodes_at(self, location: Location) -> NodeSet:
        """This rank's nodes that have a location's label."""
        nodes = [self.whole.numbering.on(rows).ravel() for rows in location.on(self.shape.labelled)]
        return NodeSet(location.name, np.isin(self.whole.numbers, np.concatenate(nodes)))

    def _placed(self, given: PartSupport) -> Support | None:
        """A support moved to this mesh, or None if its place has no material."""
        labelled = self.shape.labelled
        if not all(len(location.vertices_on(labelled)) for location in given.locations.values()):
            return None
        places = {name: self._nodes_at(location) for name, location in given.locations.items()}
        support = replace(given.support, **places)  # type: ignore[type-var]
        if isinstance(support, Spring):  # the share of it that lay in the void is lost
            share = self.part.share_kept(given.locations["where"], labelled)
            return replace(support, stiffness=support.stiffness * share)
        if isinstance(support, Fixed) and support.values is not None:
            chosen = places["where"].chosen
            values = np.zeros((len(chosen), labelled.dim))
            values[chosen] = self.part.displacements(given, self.whole.numbering.points[self.whole.numbers[chosen]])
            return replace(support, values=values)
        return support

    def _placed_supports(self, supports: list[PartSupport]) -> list[Support]:
        """The counterparts on this mesh of these supports, without those that have no material."""
        return [placed for placed in map(self._supports.__getitem__, supports) if placed]

    def _loads(self, case: PartCase) -> list[Load]:
        """A case's loads on this mesh: nodal forces, and body loads and temperatures taken from the design space."""
        origins = self.origins[self.whole.cells]
        loads: list[Load] = [NodalForces(self.forces_of(load)) for load in case.loads]
        if case.spins is not None:
            loads.append(CellRotation(case.spins[origins]))
        if case.temperatures is not None:
            changes = self.part.space.sample(case.temperatures, self.shape.points)
            loads.append(VertexTemperatures(changes[self.whole.vertices]))
        if case.accelerations.any() or not loads:
            loads.append(CellGravity(case.accelerations[origins]))
        return loads

    def forces_of(self, load: PartLoad) -> np.ndarray:
        """A load's consistent forces at this rank's nodes, as [node, component]."""
        forces = load.density.onto(self.shape.mesh, self.whole.numbering, load.location.on(self.shape.labelled))
        return forces[self.whole.numbers]

    def solution(self, solved: SolvedFields) -> Solution:
        """The solved part as arrays over the whole mesh, on every rank."""
        setup = self.setup
        whole = self.whole
        records: dict[tuple[int, int], SupportRecord] = {}

        def indices(restraint: Restraint) -> list[int]:
            """The index of each support in `records`, to which new ones are added."""
            positions = []
            for support, placed in zip(restraint.supports, restraint.placed, strict=True):
                # A roller's normals depend on the other rollers of its restraint.
                restraint_id = id(restraint) if placed.directions is None else 0
                key = (id(placed), restraint_id)
                if key not in records:
                    records[key] = self._record_of(support, placed, restraint)
                positions.append(list(records).index(key))
            return positions

        steps = [self._step(name, case, indices(case.restraint), solved) for name, case in setup.cases.items()]
        if solved.modes:
            modes = np.array(list(map(self._whole_field, solved.modes)))
            steps.append(
                Step("modes", indices(setup.vibration), modes, rigid_motions=setup.vibration.free_motions.count)
            )
        properties = self.part.properties[self.origins]
        solution = Solution(self.shape.mesh, setup.material.plane, properties, list(records.values()), steps)
        nodal_masses = [mass.nodal_masses for mass in setup.masses if mass.nodal_masses is not None]
        if nodal_masses:
            solution.masses = whole.at_nodes(np.sum(nodal_masses, axis=0))
        for mass in setup.masses:
            for remote in mass.remote:
                forces = np.array(list(map(whole.at_nodes, remote.forces)))
                solution.remote_masses.append(replace(remote, forces=forces))
        return solution

    def _whole_field(self, field: fd.Function) -> np.ndarray:
        return self.whole.at_nodes(field.dat.data_ro)

    def _step(self, name: str, case: Loading, support_indices: list[int], solved: SolvedFields) -> Step:
        """A load case with its solved fields, as arrays over the whole mesh.

        `support_indices` are the indices of its supports.
        """
        whole = self.whole
        placed = [load.forces for load in case.loads if load.forces is not None]
        mode = solved.buckling_modes.get(name)
        return Step(
            str(name),
            support_indices,
            self._whole_field(solved.displacements[name])[None],
            forces=whole.at_nodes(sum(placed, np.zeros_like(self.setup.nodes.x))),
            accelerations=whole.in_cells(case.accelerations()),
            spins=None if case.spins is None else whole.in_cells(case.spins),
            temperatures=None if case.temperature is None else whole.at_vertices(case.temperatures()),
            buckling_mode=None if mode is None else self._whole_field(mode),
            is_static=case.is_static,
        )

    @cached_property
    def _whole_numbers(self) -> np.ndarray:
        """The map from a node's global number among all ranks to its index in the whole mesh's arrays."""
        return np.argsort(self.whole.at_nodes(self.setup.nodes.numbers))

    def _record_of(self, support: Support, placed: PlacedSupport, restraint: Restraint) -> SupportRecord:
        """A support as plain arrays, in the whole mesh's numbering. `placed` is the support as placed on this mesh."""
        dim = self.setup.nodes.dim
        nodes, directions = self.whole.at_chosen(placed.place.chosen, restraint.directions_of(placed))
        record = SupportRecord(placed.text, nodes, directions)
        if placed.stiffness is not None:
            record.stiffness = self.whole.at_chosen(placed.place.chosen, placed.stiffness)[1]
        if placed.values is not None:
            record.values = self.whole.at_chosen(placed.place.chosen, placed.values)[1]
        if isinstance(support, Rigid) and placed.is_rigid:
            return replace(record, blocked_motions=support.blocked_motions, values=support.values)
        for condition in placed.conditions:
            numbers, components = np.divmod(np.array(list(condition.weights), dtype=int), dim)
            unknowns = (dim * self._whole_numbers[numbers] + components).tolist()
            weights = dict(zip(unknowns, condition.weights.values(), strict=True))
            record.conditions.append(Combination(weights, condition.constant))
        return record


def remeshed(setup: Setup, scale: float) -> Setup:
    """The whole part on a new mesh, with cells about `scale` times as large."""
    comm = setup.nodes.comm
    # The result of the remesher mmg depends on how the given mesh is numbered, which must not depend on the ranks.
    given = gather_mesh(setup.nodes.mesh)
    space = on_root(comm, lambda: oriented(given.sorted().with_sorted_facets()))
    part = Part(setup, [], [], space)
    marks = {key: [*map(sorted_rows, rows[:-1]), np.sort(rows[-1])] for key, rows in part.marks().items()}
    # With the level set −1 everywhere, the fitted mesh covers the whole design space.
    mesh = on_root(comm, lambda: fit(space, np.full(len(space.points), -1.0), dict(sorted(marks.items())), scale))
    new = FittedPart(part, Shape(mesh.part, mesh.mesh), comm, setup.nodes.degree).setup
    if linear := setup.at_degree_1:  # the variant with linear elements, for resuming older runs, is remeshed likewise
        new.at_degree_1 = lambda: remeshed(linear(), scale)
    return new
