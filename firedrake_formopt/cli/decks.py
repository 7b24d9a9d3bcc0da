"""A deck as a problem, with the task that the command line gives it."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

from .. import api
from ..parallel.collective import on_root
from ..runs.ownership import SOLID, for_picture


class DeckProblem:
    """Stands in for a problem file's function."""

    def __init__(self, path: Path, options: Namespace) -> None:
        self._path, self._options = path, options
        self._part: api.Structure | None = None

    def __call__(self, comm: MPI.Comm, *, coarseness: int = 1) -> api.Problem:
        """With a fraction, the stiffest part; without one, the lightest. A deck without loads is made to ring high."""
        options = self._options
        self._part = self._part or api.load_deck(self._path, degree=options.degree, comm=comm)
        part = self._part if coarseness == 1 else self._part.coarsened(coarseness)
        limits = [
            *([part.stress <= options.max_stress] if options.max_stress else []),
            *([part.frequency >= options.min_frequency] if options.min_frequency else []),
        ]
        if limits and not options.fraction:
            model = part.minimize(part.mass if part.has_density else part.volume, *limits)
        else:
            share = options.fraction or 0.5  # only `verify` may leave the task out
            limits.insert(0, part.fraction <= share if limits else part.fraction == share)
            model = part.minimize(part.compliance, *limits) if part.cases else part.maximize(part.frequency, *limits)
        return api.Problem(model, solid=options.solid, void=options.void)

    def by_coarseness(self, comm: MPI.Comm) -> Callable[[int], api.Problem]:
        """A deck has no mesh size, so its coarse levels are meshed from its own mesh."""
        return lambda coarseness: self(comm, coarseness=coarseness)

    def write_stl(self, design: api.Design, folder: Path) -> Path:
        def write() -> Path:
            path = for_picture(folder / SOLID)
            design.export(path)
            return path

        return on_root(MPI.COMM_WORLD, write)
