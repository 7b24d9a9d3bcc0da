"""Matrices with their solvers, one for all equations that share it."""

import hashlib
import itertools
from collections import Counter
from collections.abc import Hashable, Sequence
from contextlib import ExitStack

import firedrake as fd
import numpy as np
import ufl

from ..algebra import forms
from ..algebra.assembly import Assembler
from ..algebra.internals import held_components
from ..algebra.strategies import Options, Strategy, direct, for_states
from ..algebra.subspaces import solver_within, subspace_in
from ..errors import SolveError
from ..parallel.notices import warn
from .mixed import for_mixed
from .nodes import node_positions as node_positions
from .nodes import places_of
from .supports import Unsupported, loose_part


def held_nodes(bcs: Sequence[fd.DirichletBC]) -> Hashable:
    """Equal for boundary conditions that fix the same unknowns, whatever the values.

    Tags would not tell: `((1, 3),)` is a corner, and a subclass may choose nodes of its own.
    """
    if not bcs:
        return ()
    nodes: dict[Hashable, list[np.ndarray]] = {}
    for bc in bcs:
        nodes.setdefault(held_components(bc), []).append(np.ravel(bc.nodes).astype(np.int64))
    digests = {key: hashlib.sha256(np.unique(np.concatenate(each)).tobytes()).digest() for key, each in nodes.items()}
    everywhere = bcs[0].function_space().comm.allgather(frozenset(digests.items()))
    subspace = subspace_in(bcs)
    return tuple(everywhere), subspace and subspace.key


def matrix_key(form: ufl.Form, bcs: Sequence[fd.DirichletBC]) -> Hashable:
    return forms.fingerprint(form), held_nodes(bcs)


def strategy_for(space: fd.FunctionSpace, options: Options | None, solves: int) -> Strategy:
    """A user's options replace the choice if they name a preconditioner, and amend it otherwise."""
    lagrange = len(space) == 1 and space.ufl_element().family() == "Lagrange"
    automatic = for_states(space.mesh().geometric_dimension, solves, places_of(space)) if lagrange else direct
    automatic = for_mixed(space) if len(space) > 1 else automatic
    if not options:
        return automatic
    if "pc_type" in options:
        kind = "preonly" if options["pc_type"] in ("lu", "cholesky") else "gmres"
        return lambda matrix, symmetric: [{"ksp_type": kind, "ksp_rtol": 1e-8, **options}]

    def amended(matrix: fd.PETSc.Mat, symmetric: bool) -> list[Options]:
        """Options that suit the first choice, such as CG or a Cholesky package, must not break LU after it."""
        first, *others = automatic(matrix, symmetric)
        general = {key: value for key, value in options.items() if key != "pc_factor_mat_solver_type"}
        plain = [choice for choice in others[-1:] if choice["ksp_type"] == "preonly"]
        return [{**first, **options}, *({**choice, **general} for choice in others), *plain]

    return amended


class Operator:
    def __init__(self, form: ufl.Form, bcs: Sequence[fd.DirichletBC], name: str, strategy: Strategy) -> None:
        self.space = form.arguments()[0].function_space()
        self.held = held_nodes(bcs)
        self.assembler = Assembler(form, bcs)
        self._confined = subspace_in(bcs) is not None  # then the matrix alone does not tell what is held
        self.solver = solver_within(
            bcs, self.assembler.matrix, name, strategy, "Is the body supported, and is the void's material positive?"
        )
        self.assembled = False
        self._loose: str | None = None
        self._solved: list[tuple[fd.PETSc.Vec, fd.PETSc.Vec]] = []  # loads and solutions for the present matrix
        dim = self.space.mesh().geometric_dimension
        if self.space.value_shape == (dim,) and (x := node_positions(self.space)) is not None:
            coordinates = self.assembler.matrix.createVecLeft()
            coordinates.array[:] = x.ravel()[: coordinates.local_size]  # a restricted space drops the last nodes
            self.solver.node_positions = coordinates

    @property
    def loose(self) -> bool:
        return self._loose is not None

    def update(self, may_be_loose: bool = False) -> None:
        if self.assembler.update():
            self.solver.matrix_changed()
            for vector in itertools.chain(*self._solved):
                vector.destroy()
            self._solved = []
        if not (self.assembled or self._confined) and (loose := loose_part(self.assembler.matrix, self.space)):
            self._loose = loose
            if not may_be_loose:
                warn(self.space.mesh().comm, loose, every_group_knows=False)
        self.assembled = True

    def solve(self, loads: Sequence[fd.Cofunction], solutions: Sequence[fd.Function], transposed: bool = False) -> None:
        """Solve with the matrix as last assembled."""
        for part in (part for solution in solutions for part in solution.dat):
            # A restricted space's last nodes, which PETSc does not see. A Real part has no nodes.
            if held := getattr(part.dataset.set, "constrained_size", 0):
                part.data[-held:] = 0
        with ExitStack() as stack:
            b = [stack.enter_context(load.dat.vec_ro) for load in loads]
            x = [stack.enter_context(solution.dat.vec) for solution in solutions]
            for load, solution in zip(b, x, strict=True):
                self._start_from_a_multiple(load, solution)
            try:
                self.solver.solve_all(b, x, transposed)
                if self.solver.iterates_symmetrically and not self._solved:
                    self._solved = [(load.copy(), solution.copy()) for load, solution in zip(b, x, strict=True)]
            except SolveError:
                if self._loose:
                    raise Unsupported(self._loose) from None
                raise

    def _start_from_a_multiple(self, load: fd.PETSc.Vec, solution: fd.PETSc.Vec) -> None:
        """The adjoint of a compliance is a multiple of its state, which leaves an iterative solver nothing to do."""
        for known, answer in self._solved:
            product = known.dot(load)
            size = known.norm()
            if abs(product) > 0.999 * size * load.norm():
                answer.copy(solution)
                solution.scale(answer.dot(load) / answer.dot(known))
                return


class Operators:
    """The matrices that one group of ranks holds. Those with fewer than `factored_below` rows are factored."""

    def __init__(self, options: Options | None = None, factored_below: float = 0) -> None:
        self._options = options
        self._factored_below = factored_below
        self.known: dict[Hashable, Operator] = {}
        self._solves: Counter[Hashable] = Counter()

    def get(self, form: ufl.Form, bcs: Sequence[fd.DirichletBC], name: str, solves: int = 1) -> tuple[Operator, bool]:
        """The operator for a form, and whether it is the form's transpose. `solves` is the caller's for each design."""
        key = matrix_key(form, bcs)
        flipped = key not in self.known and (twin := matrix_key(fd.adjoint(form), bcs)) in self.known
        key = twin if flipped else key
        self._solves[key] += solves

        def strategy(matrix: fd.PETSc.Mat, symmetric: bool) -> list[Options]:  # called once all equations are known
            return strategy_for(self.known[key].space, self._options, self._solves[key])(matrix, symmetric)

        if key not in self.known:
            factored = form.arguments()[0].function_space().dim() < self._factored_below
            self.known[key] = Operator(form, bcs, name, direct if factored else strategy)
        return self.known[key], flipped

    def release(self) -> None:
        for operator in self.known.values():
            operator.solver.release()

    def equivalent(self, operator: Operator, transposed: bool) -> tuple[Operator, bool]:
        """An earlier operator with the same values though its form is written otherwise, or else `operator`."""
        for other in self.known.values():
            if other is operator:
                break
            if other.assembled and (other.space, other.held) == (operator.space, operator.held):
                other.update()
                for flipped in (False, True):
                    if other.solver.acts_like(operator.assembler.matrix, flipped):
                        return other, transposed != flipped
        return operator, transposed
