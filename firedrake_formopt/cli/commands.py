"""What the commands do. Each returns the exit status."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from .. import api
from ..errors import InputError, SolveError
from ..formulation.formulation import defines, mesh_of
from ..geometry.domain import scales, source_of
from ..levelset.initial import lattice_of_holes
from ..optimizers.levels import by_coarseness
from ..optimizers.stages import Stages
from ..parallel.collective import on_root
from ..parallel.notices import show
from ..runs.claim import claim
from ..runs.ownership import for_picture
from ..runs.run import Output, complete
from ..sized import default_mesh_size
from . import catalog
from .decks import DeckProblem
from .rules import rules_of

CHECKED_CELLS = 50_000  # `verify` factors its matrices and tapes them, and is as exact on a coarse mesh


def _build(function: Callable[..., object], comm: MPI.Comm, mesh_size: float | None) -> api.Problem:
    return _by_coarseness(function, comm, mesh_size)(1)


def _by_coarseness(
    function: Callable[..., object], comm: MPI.Comm, mesh_size: float | None
) -> Callable[[int], api.Problem]:
    if isinstance(function, DeckProblem):
        return function.by_coarseness(comm)
    return by_coarseness(function, comm, mesh_size)


def _load(path: Path, options: Namespace) -> Callable[..., object]:
    return DeckProblem(path, options) if catalog.is_deck(path) else catalog.load(path)


def run(path: Path, options: Namespace) -> int:
    if options.finish and options.no_fitted:
        raise InputError("--finish ends a run on a fitted mesh, which --no-fitted rules out")
    ensemble = api.ensemble(options.groups)
    folder = options.out or Path("runs", path.stem)
    flags = {"resume": options.resume, "overwrite": options.overwrite, "numbered": options.out is None}
    with claim(folder, MPI.COMM_WORLD, **flags) as place:
        # A resumed run has its start in its checkpoint.
        start = api.load_design(options.start_from) if options.start_from and not options.resume else None
        function = _load(path, options)
        given = _by_coarseness(function, ensemble.comm, options.mesh_size)
        wishes = {"start": start, "thinnest": options.thinnest, "finish": options.finish}

        def build(coarseness: int) -> api.Problem:
            problem = given(coarseness)
            changes: dict[str, Any] = {name: wish for name, wish in wishes.items() if wish is not None}
            if options.finish and problem.finish:  # it may hold settings
                del changes["finish"]
            mesh = mesh_of(problem.model)
            if rules := rules_of(options, mesh.geometric_dimension, source_of(mesh).plane):
                changes["rules"] = [*problem.rules, *rules]
            return replace(problem, **changes) if changes else problem

        stages = Stages(
            build,
            options.levels,
            options.method,
            max_iterations=options.max_iterations,
            automatic=options.automatic,
            ensemble=ensemble,
            fitted=not options.no_fitted,
        )
        command = ["formopt", *(word for word in options.words if word != "--resume")]
        output = Output(place, options.save_every, options.checkpoint_every, progress=True, command=command)
        result, gave_up = complete(stages, MPI.COMM_WORLD, output)
        if isinstance(function, DeckProblem) and not gave_up:
            name = function.write_stl(result.design, place.path).name
            if MPI.COMM_WORLD.rank == 0:
                show(f"wrote {place.given / name}")
    if gave_up:
        raise SolveError(f"no design met the constraints. {place.given} has that of iteration {result.iteration}.")
    return 0


def _size_for_checking(function: Callable[..., object], comm: MPI.Comm) -> float | None:
    """A multiple of the default mesh size that gives few enough cells, judged from a trial on a coarse mesh."""
    if (default := default_mesh_size(function)) is None:
        return None
    try:
        coarse = scales(mesh_of(model := _build(function, comm, 6 * default).model))
    except InputError:
        return None
    # Holes are measured with quadratic elements, whose factors are large in 3D.
    most = CHECKED_CELLS / (4 if coarse.dim == 3 and defines(model, "topological_derivative") else 1)
    return default * next((k for k in (1, 2, 3, 4) if coarse.cells * (6 / k) ** coarse.dim < most), 6)


def verify(path: Path, options: Namespace) -> int:
    ensemble = api.ensemble(options.groups)
    function = _load(path, options)
    problem = _build(function, ensemble.comm, options.mesh_size or _size_for_checking(function, ensemble.comm))
    phi = problem.level_set()
    root = MPI.COMM_WORLD.rank == 0
    cells = phi.scales.cells
    design = "at its start"
    if problem.moving is None and (kind := phi.uniform()):
        phi.load(lattice_of_holes(phi.scales))
        design = f"at a lattice of holes, since its start is all {kind} and has no interface"
    if root:
        show(f"Checking {type(problem.model).__name__} {design}, on {cells} cells.\n")
    if problem.moving is None:
        report = api.check_derivative(problem.model, phi, cut_cells=options.method == "nullspace", ensemble=ensemble)
    else:
        report = api.check_moving_mesh(problem, ensemble)
    if root:
        show(str(report))
    failed = any(check.status == "FAILED" for check in report.checks)
    if picture := options.plot or (
        failed and on_root(MPI.COMM_WORLD, lambda: for_picture(Path(f"{path.stem}-mismatch.png")))
    ):
        try:
            report.plot(picture)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot write {picture}: {error}") from None
        if root:
            show(f"{picture} shows where on the mesh the derivatives differ.")
    return 0 if report.passed else 1


def export(options: Namespace) -> int:
    api.export(options.folder, options.file, thickness=options.thickness)
    if MPI.COMM_WORLD.rank == 0:
        show(f"wrote {options.file}")
    return 0
