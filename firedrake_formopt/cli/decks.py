"""Turning an Abaqus or CalculiX input deck into an optimization problem.

The deck gives the part: its mesh, materials, supports and load cases. The command line gives the task: a volume
fraction, limits on stress, displacement, frequency or buckling, and regions that stay solid or void. `commands` uses a
`DeckProblem` where it would use a problem file's function.
"""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np
from mpi4py import MPI

from .. import api
from ..errors import InputError, suggestion
from ..geometry.boundaries import tag_named
from ..geometry.domain import region_names_of, scales, source_of
from ..meshes.decks.deck import MATERIAL
from ..parallel.collective import on_root
from ..physics.structure.distances import Around
from ..physics.structure.responses import Limit, Response
from ..runs.ownership import SOLID, writable_path
from .arguments import Named, positive_or_none


class DeckProblem:
    """Builds the problem of a deck and the command line's options. The deck is read once, at the first call."""

    def __init__(self, path: Path, options: Namespace) -> None:
        self._path = path
        self._options = options
        self._part: api.Structure | None = None

    def __call__(self, comm: MPI.Comm, *, coarseness: int = 1) -> api.Problem:
        """Build the problem with cells `coarseness` times as large as the deck's, or as --mesh-size."""
        options = self._options
        self._part = self._part or api.load_deck(self._path, degree=options.degree, comm=comm)
        part = self._part
        if options.mesh_size:
            part = part.coarsened(coarseness * options.mesh_size / scales(part.mesh).h)
        elif coarseness > 1:
            part = part.coarsened(coarseness)
        solid = options.solid and [_region(part, text) for text in options.solid]
        void = options.void and [_region(part, text) for text in options.void]
        return api.Problem(self._model(part), solid=solid, void=void)

    def _model(self, part: api.Structure) -> api.Model:
        """The task: the least compliance if a fraction is given, and else the least mass or volume within the limits.

        With a fraction and no static step, it is the highest buckling factor if the deck has a buckling step, and else
        the highest fundamental frequency.
        """
        options = self._options
        limits = self._limits(part)
        if limits and not options.fraction:
            return part.minimize(part.mass if part.has_density else part.volume, *limits)
        share = options.fraction or 0.5  # only `verify` may leave the task out
        volume_constraint = part.fraction <= share if limits else part.fraction == share
        limits.insert(0, volume_constraint)
        if part.cases or options.weight:
            return part.minimize(_weighted_compliance(part, options.weight), *limits)
        return part.maximize(part.buckling if part.buckling_cases else part.frequency, *limits)

    def _limits(self, part: api.Structure) -> list[Limit]:
        """The constraints from --max-stress, --min-frequency, --min-buckling and --max-displacement."""
        options = self._options
        limits = []
        for name, bound in dict(options.max_stress or ()).items():
            stress = part.stress_in(_material(part, name)) if name else part.stress
            limits.append(stress <= bound)
        if options.min_frequency:
            limits.append(part.frequency >= options.min_frequency)
        if options.min_buckling:
            limits.append(part.buckling >= options.min_buckling)
        for name, bound in options.max_displacement or ():
            if not part.cases:
                raise InputError("--max-displacement needs a deck with a static step")
            limits += [_displacement(part, case, name) <= bound for case in part.cases]
        return limits

    def by_coarseness(self, comm: MPI.Comm) -> Callable[[int], api.Problem]:
        """A function that builds the problem for a coarseness. A deck has no geometry, so its own mesh is remeshed."""
        return lambda coarseness: self(comm, coarseness=coarseness)

    def write_stl(self, design: api.Design, folder: Path) -> Path:
        """Export the design as an STL into the run folder, and return the file's path. Collective."""

        def write() -> Path:
            path = writable_path(folder / SOLID)
            design.export(path)
            return path

        return on_root(MPI.COMM_WORLD, write)


def _region(part: api.Structure, text: str) -> str | Around:
    """Parse the value of --solid or --void: an element set ELSET, or NAME:DISTANCE for a layer around a surface."""
    name, colon, distance = text.rpartition(":")
    if not colon or tag_named(text, region_names_of(part.mesh)) is not None:
        return text
    length = positive_or_none(distance)
    if length is None:
        raise InputError(f"in {text!r}, the distance after the colon must be a finite number above 0")
    return api.around(name, length)


def _material(part: api.Structure, name: str) -> str:
    """The name of the cell region of the material `name`, or if there is none, `name` as that of an element set."""
    region = MATERIAL.format(name)
    return region if tag_named(region, region_names_of(part.mesh)) is not None else name


def _displacement(part: api.Structure, case: str, text: str) -> Response:
    """The size of a set's mean displacement in one load case, for SET, or of one component of it, for SET:x."""
    name, _, axis = text.rpartition(":")
    if not name or axis.lower() not in ("x", "y", "z"):
        return part.case(case).displacement(text)
    direction = np.eye(3)["xyz".index(axis.lower())]
    if plane := source_of(part.mesh).plane:
        direction = plane.axes @ direction
    direction = direction[: part.mesh.geometric_dimension]
    if np.linalg.norm(direction) < 1 - 1e-9:
        raise InputError(f"--max-displacement {text}: that axis is not in the plane of the part")
    return abs(part.case(case).displacement(name, direction))


def _weighted_compliance(part: api.Structure, given: list[Named] | None) -> Response:
    """The sum of the load cases' compliances with the weights of --weight. A case without a weight has 1."""
    if not given:
        return part.compliance
    weights = dict.fromkeys(part.cases, 1.0)
    for name, weight in given:
        index = tag_named(name, {case: k for k, case in enumerate(part.cases)})
        if index is None:
            raise InputError(
                f"--weight: there is no load case {name!r}.{suggestion(name, part.cases)} Valid: {part.cases}."
            )
        weights[part.cases[index]] = weight
    terms = [weight * part.case(name).compliance for name, weight in weights.items()]
    return sum(terms[1:], terms[0])
