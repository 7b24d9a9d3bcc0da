"""Assembled matrices with their linear solvers, each shared by all equations that have that matrix.

Several load cases and their adjoints often have one stiffness matrix, or its transpose. `Operators` recognizes that,
from the forms or from the assembled values, so that the matrix is factored or preconditioned once for each design. A
`Strategy` lists the PETSc options to try for a matrix, in order.

A "load" is a right-hand side. Besides Dirichlet conditions, `bcs` may hold one `Subspace`: a multipoint or null-space
constraint, which brings its own linear solver.
"""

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
from ..algebra.internals import constrained_components
from ..algebra.strategies import Options, Strategy, direct, for_states
from ..algebra.subspaces import solver_within, subspace_in
from ..errors import SolveError
from ..parallel.notices import warn
from .mixed import for_mixed
from .nodes import multigrid_positions
from .nodes import node_positions as node_positions
from .supports import Unsupported, unsupported_part

PARALLEL_COSINE = 0.999  # loads whose angle has a larger cosine count as multiples of each other


def dirichlet_key(bcs: Sequence[fd.DirichletBC]) -> Hashable:
    """Return a key that is equal for boundary conditions that constrain the same DOFs, whatever their values.

    Tags would not tell: `((1, 3),)` is a corner, and a subclass may choose nodes of its own. Collective.
    """
    if not bcs:
        return ()
    nodes: dict[Hashable, list[np.ndarray]] = {}
    for bc in bcs:
        nodes.setdefault(constrained_components(bc), []).append(np.ravel(bc.nodes).astype(np.int64))
    digests = {
        key: hashlib.sha256(np.unique(np.concatenate(arrays)).tobytes()).digest() for key, arrays in nodes.items()
    }
    of_all_ranks = bcs[0].function_space().comm.allgather(frozenset(digests.items()))
    subspace = subspace_in(bcs)
    return tuple(of_all_ranks), subspace and subspace.key


def matrix_key(form: ufl.Form, bcs: Sequence[fd.DirichletBC]) -> Hashable:
    """Return a key that is equal for forms and conditions that assemble to the same matrix. Collective."""
    return forms.fingerprint(form), dirichlet_key(bcs)


def strategy_for(space: fd.FunctionSpace, options: Options | None, solves: int) -> Strategy:
    """Choose the solver strategy for a matrix on `space` that serves for `solves` solves in each design.

    A user's options replace the choice if they name a preconditioner, and amend it otherwise.
    """
    lagrange = len(space) == 1 and space.ufl_element().family() == "Lagrange"
    automatic = for_states(space.mesh().geometric_dimension, solves, multigrid_positions(space)) if lagrange else direct
    if len(space) > 1:
        automatic = for_mixed(space)
    if not options:
        return automatic
    if "pc_type" in options:
        kind = "preonly" if options["pc_type"] in ("lu", "cholesky") else "gmres"
        return lambda matrix, symmetric: [{"ksp_type": kind, "ksp_rtol": 1e-8, **options}]

    def amended(matrix: fd.PETSc.Mat, symmetric: bool) -> list[Options]:
        """Add the user's options to each of the automatic choices.

        Options that suit the first choice, such as CG or a Cholesky package, must not break LU after it. So only the
        first choice gets the user's package, and a final direct solver is tried once more without any of the options.
        """
        first, *others = automatic(matrix, symmetric)
        general = {key: value for key, value in options.items() if key != "pc_factor_mat_solver_type"}
        plain = [choice for choice in others[-1:] if choice["ksp_type"] == "preonly"]
        return [{**first, **options}, *({**choice, **general} for choice in others), *plain]

    return amended


class Operator:
    """One matrix, which is assembled again when its inputs change, and its linear solver.

    `name` is what error messages call the equation, "state" or "adjoint".
    """

    def __init__(self, form: ufl.Form, bcs: Sequence[fd.DirichletBC], name: str, strategy: Strategy) -> None:
        self.space = form.arguments()[0].function_space()
        self.constrained_dofs = dirichlet_key(bcs)
        self.assembler = Assembler(form, bcs)
        self._has_subspace = subspace_in(bcs) is not None  # then the matrix alone does not tell what is constrained
        self.solver = solver_within(
            bcs, self.assembler.matrix, name, strategy, "Is the body supported, and is the void's material positive?"
        )
        self.assembled = False
        self._unsupported: str | None = None  # the message about an unsupported part, if there is one
        self._solved: list[tuple[fd.PETSc.Vec, fd.PETSc.Vec]] = []  # loads and solutions for the present matrix
        dim = self.space.mesh().geometric_dimension
        if self.space.value_shape == (dim,) and (x := node_positions(self.space)) is not None:
            coordinates = self.assembler.matrix.createVecLeft()
            coordinates.array[:] = x.ravel()[: coordinates.local_size]  # a restricted space drops the last nodes
            self.solver.node_positions = coordinates

    @property
    def is_unsupported(self) -> bool:
        """Whether the matrix was found singular because a part of the mesh is not supported."""
        return self._unsupported is not None

    def update(self, may_be_unsupported: bool = False) -> None:
        """Assemble the matrix if its inputs have changed, and on the first call check that the body is supported.

        If it is not, this warns, unless the caller says that it `may_be_unsupported`.
        """
        if self.assembler.update():
            self.solver.matrix_changed()
            for vector in itertools.chain(*self._solved):
                vector.destroy()
            self._solved = []
        if not (self.assembled or self._has_subspace):
            message = unsupported_part(self.assembler.matrix, self.space)
            if message:
                self._unsupported = message
                if not may_be_unsupported:
                    warn(self.space.mesh().comm, message, every_group_knows=False)
        self.assembled = True

    def solve(self, loads: Sequence[fd.Cofunction], solutions: Sequence[fd.Function], transposed: bool = False) -> None:
        """Solve for several loads with the matrix as last assembled. An iterative solver starts from `solutions`."""
        for part in (part for solution in solutions for part in solution.dat):
            # Zero the constrained nodes of a restricted space, which come last and are not in PETSc's vector.
            # A Real part has no nodes.
            if constrained := getattr(part.dataset.set, "constrained_size", 0):
                part.data[-constrained:] = 0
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
                if self._unsupported:
                    raise Unsupported(self._unsupported) from None
                raise

    def _start_from_a_multiple(self, load: fd.PETSc.Vec, solution: fd.PETSc.Vec) -> None:
        """If the load is nearly parallel to one already solved for, start from that solution, scaled.

        The adjoint of a compliance is a multiple of its state, which leaves an iterative solver nothing to do.
        """
        for solved_load, solved_solution in self._solved:
            product = solved_load.dot(load)
            size = solved_load.norm()
            if abs(product) > PARALLEL_COSINE * size * load.norm():
                solved_solution.copy(solution)
                # The factor minimizes the error in the energy norm of the symmetric matrix.
                solution.scale(solved_solution.dot(load) / solved_solution.dot(solved_load))
                return


class Operators:
    """The cache of the matrices that one group of ranks holds.

    `options` are the user's PETSc options. Matrices with fewer than `factored_below` rows are always factored, and
    those options do not apply to them.
    """

    def __init__(self, options: Options | None = None, factored_below: float = 0) -> None:
        self._options = options
        self._factored_below = factored_below
        self.known: dict[Hashable, Operator] = {}
        self._solves: Counter[Hashable] = Counter()

    def get(self, form: ufl.Form, bcs: Sequence[fd.DirichletBC], name: str, solves: int = 1) -> tuple[Operator, bool]:
        """Return the operator for a bilinear form, and whether its matrix is the transpose of the form's.

        `solves` is how often the caller solves with it for each design. Their total guides the choice of the solver.
        """
        key = matrix_key(form, bcs)
        is_transpose = False
        if key not in self.known:
            transpose_key = matrix_key(fd.adjoint(form), bcs)
            if transpose_key in self.known:
                is_transpose = True
                key = transpose_key
        self._solves[key] += solves

        def strategy(matrix: fd.PETSc.Mat, symmetric: bool) -> list[Options]:  # called once all equations are known
            return strategy_for(self.known[key].space, self._options, self._solves[key])(matrix, symmetric)

        if key not in self.known:
            factored = form.arguments()[0].function_space().dim() < self._factored_below
            self.known[key] = Operator(form, bcs, name, direct if factored else strategy)
        return self.known[key], is_transpose

    def release(self) -> None:
        """Free the factorizations and preconditioners."""
        for operator in self.known.values():
            operator.solver.release()

    def equivalent(self, operator: Operator, transposed: bool) -> tuple[Operator, bool]:
        """Return an earlier operator with the same values though its form is written otherwise, or else `operator`.

        The second result tells whether to solve with its transpose, given that `transposed` says so for `operator`.
        """
        for other in self.known.values():
            if other is operator:
                break
            if other.assembled and (other.space, other.constrained_dofs) == (operator.space, operator.constrained_dofs):
                other.update()
                for is_transpose in (False, True):
                    if other.solver.acts_like(operator.assembler.matrix, is_transpose):
                        return other, transposed != is_transpose
        return operator, transposed
