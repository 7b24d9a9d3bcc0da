"""The subcommands `formopt run`, `verify` and `export`.

`cli.main` calls each on every rank, with the parsed options, and gets the exit status. `path` is a problem file or a
solver's input deck. A problem is built for a given coarseness: the factor by which its cells are larger than on the
finest mesh.
"""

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
from ..runs.ownership import writable_path
from ..runs.run import Output, complete
from ..sized import default_mesh_size
from . import catalog
from .decks import DeckProblem
from .rules import rules_of

# The most cells for `verify`. It uses direct solvers and a pyadjoint tape, and is as exact on a coarse mesh.
CHECKED_CELLS = 50_000
_TRIAL_COARSENESS = 6  # of the mesh from which `verify` estimates the number of cells


def _build(function: Callable[..., object], comm: MPI.Comm, mesh_size: float | None) -> api.Problem:
    """Build the problem on its finest mesh."""
    return _by_coarseness(function, comm, mesh_size)(1)


def _by_coarseness(
    function: Callable[..., object], comm: MPI.Comm, mesh_size: float | None
) -> Callable[[int], api.Problem]:
    """A function that builds the problem for a given coarseness."""
    if isinstance(function, DeckProblem):
        return function.by_coarseness(comm)
    return by_coarseness(function, comm, mesh_size)


def _load(path: Path, options: Namespace) -> Callable[..., object]:
    """The function `problem` of a problem file, or the `DeckProblem` that stands in for it."""
    return DeckProblem(path, options) if catalog.is_deck(path) else catalog.load(path)


def run(path: Path, options: Namespace) -> int:
    """Optimize the problem into a run folder, with the start, rules and finishing that the options add to it.

    A deck's design is also written as an STL. Raises SolveError if no design met the constraints.
    """
    if options.finish and options.no_fitted:
        raise InputError("--finish ends a run on a fitted mesh, which --no-fitted rules out")
    ensemble = api.ensemble(options.groups)
    folder = options.out or Path("runs", path.stem)
    flags = {"resume": options.resume, "overwrite": options.overwrite, "numbered": options.out is None}
    with claim(folder, MPI.COMM_WORLD, **flags) as place:
        # A resumed run has its start in its checkpoint.
        start = api.load_design(options.start_from) if options.start_from and not options.resume else None
        function = _load(path, options)
        build_given = _by_coarseness(function, ensemble.comm, options.mesh_size)
        overrides = {"start": start, "thinnest": options.thinnest, "finish": options.finish}

        def build(coarseness: int) -> api.Problem:
            problem = build_given(coarseness)
            changes: dict[str, Any] = {name: value for name, value in overrides.items() if value is not None}
            if options.finish and problem.finish:  # the problem's own may be a MovingMesh, whose settings must stay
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
    """The mesh size for `verify`: a multiple of the problem's default that gives few enough cells.

    The number of cells is extrapolated from a coarse trial mesh, whose size is the largest that is returned. Returns
    None if there is no default or the trial fails.
    """
    default = default_mesh_size(function)
    if default is None:
        return None
    try:
        model = _build(function, comm, _TRIAL_COARSENESS * default).model
        coarse = scales(mesh_of(model))
    except InputError:
        return None
    # A topological derivative is checked on holes with quadratic elements, whose factorization is large in 3D.
    max_cells = CHECKED_CELLS / (4 if coarse.dim == 3 and defines(model, "topological_derivative") else 1)
    for coarseness in (1, 2, 3, 4):
        if coarse.cells * (_TRIAL_COARSENESS / coarseness) ** coarse.dim < max_cells:
            return default * coarseness
    return default * _TRIAL_COARSENESS


def verify(path: Path, options: Namespace) -> int:
    """Cross-check the problem's derivatives at its start, and print the report. Returns 0 only if it has passed."""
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
    picture = options.plot
    if failed and not picture:
        picture = on_root(MPI.COMM_WORLD, lambda: writable_path(Path(f"{path.stem}-mismatch.png")))
    if picture:
        try:
            report.plot(picture)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot write {picture}: {error}") from None
        if root:
            show(f"{picture} shows where on the mesh the derivatives differ.")
    return 0 if report.passed else 1


def export(options: Namespace) -> int:
    """Write the design of a run folder to a file."""
    api.export(options.folder, options.file, thickness=options.thickness)
    if MPI.COMM_WORLD.rank == 0:
        show(f"wrote {options.file}")
    return 0
