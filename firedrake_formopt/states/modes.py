"""Solving an Eigenproblem a(u, v) = λ m(u, v) for one design after another, and the adjoints of its modes.

The eigensolver, `algebra.eigen.Pencil`, needs a definite matrix to invert. `Modes` therefore solves

    (a + σ m)(u, v) = (λ + σ) m(u, v),

with a shift σ that is carried from one design to the next:

- σ = 0 if a is definite, as for a supported body.
- σ > 0 if a is singular or indefinite, as for a free body. It is raised tenfold until the solve succeeds.
- σ < 0 if m changes sign, as in buckling, and the unshifted solve fails. Then −σ lies below the lowest positive λ.

The previous design's modes start the iteration. Spurious modes, which live in the weak material that stands in for the
void, are skipped.
"""

from contextlib import suppress

import firedrake as fd
import numpy as np

from ..algebra import forms
from ..algebra.assembly import Assembler
from ..algebra.eigen import Pencil, Vec, has_negative_part, slepc, with_outer_products
from ..algebra.strategies import ITERATIVE_FROM
from ..errors import InputError, SolveError
from ..formulation.eigenproblems import Spectrum
from ..formulation.equations import Equation
from ..formulation.formulas import set_value
from ..levelset.field import LevelSet
from .operators import Operator, Operators
from .solvers import EquationSolver, right_side
from .spurious import VoidModes

MOST_SPURIOUS = 40  # the largest number of spurious modes that are skipped
SHIFT_FRACTION = 0.7  # for a negative shift, −σ is this fraction of the lowest positive eigenvalue
POSITIVE_RANGE = (1e-9, 1e3)  # the interval in which that eigenvalue is sought, in units of the least |a_ii / m_ii|
MAX_SHIFTS = 16  # the largest number of positive shifts that are tried for one design


class NoPositiveEigenvalue(SolveError):
    """An Eigenproblem has no positive eigenvalue, as in buckling under a load that compresses nothing."""


class Modes(EquationSolver):
    """Solves for all modes of one Eigenproblem. `exact` asks for an accuracy near rounding error.

    `spectrum` has the forms a and m, the boundary conditions, and the Functions `modes` that receive the result. The
    model asked for the first `count` of those, and the others tell whether the last eigenvalue is repeated. Each of its
    `outer_products` is a vector w that adds w wᵀ to the matrix of m. `operators` is the cache of matrices and their
    linear solvers, and `phi` the design's level set.

    Where a is not definite, as for a free body, a + σ m stands in for it, with a shift σ that follows the design.
    """

    def __init__(self, spectrum: Spectrum, operators: Operators, phi: LevelSet, exact: bool) -> None:
        slepc()
        super().__init__(*spectrum.modes)
        self._spectrum = spectrum
        self._operators = operators
        self._phi = phi
        self._stiffness: Operator = operators.get(spectrum.a, spectrum.bcs, "state", solves=20)[0]
        self._operator = self._stiffness  # the matrix of a + σ m
        self._mass = Assembler(spectrum.m, spectrum.bcs)
        self._void = VoidModes(spectrum, phi)
        space = spectrum.modes[0].function_space()
        self._large = space.dim() >= ITERATIVE_FROM[phi.scales.dim] and not exact
        if exact:
            self._tolerance = 1e-10
        elif self._large:
            self._tolerance = 1e-4
        else:
            self._tolerance = 1e-6
        free = fd.Function(space).assign(1)
        for bc in spectrum.bcs:
            bc.zero(free)
        self._free = _vector(free)  # 1 at the unconstrained DOFs, and 0 at the others
        self._shift = fd.Constant(0.0)
        self._least_shift = 0.0  # stays zero until a positive shift is needed
        self._needs_check = True  # whether a + σ m has yet to be checked for symmetry and definiteness
        self._next_shift = 0.0
        self._changes_sign = False  # of m
        self._spurious: list[Vec] = []  # the modes that the last search skipped
        self._mass_matrix = with_outer_products(self._mass.matrix, list(map(_vector, spectrum.outer_products)))

    def solve(self) -> None:
        """Find the modes for the present design, keep their signs continuous, and choose the next design's shift."""
        spectrum = self._spectrum
        self._mass.update()
        set_value(self._shift, self._next_shift)
        start = [x for x in (*map(_vector, spectrum.modes), *self._spurious) if x.norm()]
        self._changes_sign = self._mass.matrix.getDiagonal().min()[1] < 0 and not self._least_shift
        if self._changes_sign:
            values, modes = self._search_from_below(start)
        else:
            values, modes = self._shifted_search(start)
        for u, x in zip(spectrum.modes, modes, strict=True):
            with u.dat.vec as old:
                # Keep the sign of the previous mode if this resembles it, or else make the largest entry positive.
                resembles = abs(old.dot(x)) > 0.1 * old.norm() * x.norm()
                orientation = old.dot(x) if resembles else x.max()[1] + x.min()[1]
                x.copy(old)
                old.scale(np.copysign(1, orientation))
        lowest, highest = np.array([values.min(), values.max()]) - float(self._shift)
        if float(self._shift) < 0:
            self._next_shift = -SHIFT_FRACTION * lowest
            return
        self._needs_check = lowest < -1e-6 * float(self._shift)  # the next design may go below the shift
        if self._least_shift:
            # Keep a + σ m definite, by a margin that grows with the spread of the computed eigenvalues.
            self._next_shift = max(1.2 * max(-lowest, 0) + 0.3 * (highest - lowest), self._least_shift)

    def _search_from_below(self, start: list[Vec]) -> tuple[np.ndarray, list[Vec]]:
        """Return the shifted eigenvalues and the modes for an m of both signs, as in buckling.

        Under a load that is mostly tension, the positive eigenvalues lie far beyond the first negative ones, and the
        iteration stalls. A shift to just below the lowest then makes that one dominant. It is found by bisection, since
        a − s m is definite exactly while s is below the lowest positive eigenvalue.
        """
        if self._needs_check:
            self._pencil()
            self._require_symmetry()
        if not float(self._shift) or self._is_definite():
            with suppress(SolveError):
                return self._search(self._pencil(), start, thorough=False)
        ratios = (self._mass.matrix.getDiagonal() * self._free) / self._stiffness.assembler.matrix.getDiagonal()
        largest = ratios.norm(fd.PETSc.NormType.INFINITY)
        self._use_shifted_operator()
        below = POSITIVE_RANGE[0] / (largest or 1)
        above = POSITIVE_RANGE[1] / (largest or 1)
        set_value(self._shift, -above)
        if self._is_definite():
            raise NoPositiveEigenvalue(
                "the Eigenproblem has no positive eigenvalue. In buckling, that means that the load compresses nothing."
            )
        while above > 2 * below:
            middle = (below * above) ** 0.5
            set_value(self._shift, -middle)
            if self._is_definite():
                below = middle
            else:
                above = middle
        set_value(self._shift, -SHIFT_FRACTION * below)
        return self._search(self._pencil(), start)

    def _is_definite(self) -> bool:
        """Tell whether a + σ m is definite for the present shift."""
        self._operator.update(may_be_unsupported=True)
        return not has_negative_part(self._operator.solver.matrix)

    def _use_shifted_operator(self) -> None:
        """Switch from the matrix of a to that of a + σ m."""
        if self._operator is self._stiffness:
            shifted = forms.add([self._spectrum.a, self._shift * self._spectrum.m])
            self._operator = self._operators.get(shifted, self._spectrum.bcs, "state", solves=20)[0]

    def _shifted_search(self, start: list[Vec]) -> tuple[np.ndarray, list[Vec]]:
        """Return the shifted eigenvalues and the modes, raising the shift until a + σ m is definite."""
        for _ in range(MAX_SHIFTS):
            pencil = self._pencil()
            if self._needs_check:
                self._require_symmetry()
            is_singular = self._operator.is_unsupported and not self._least_shift  # a free body, not yet shifted
            if not is_singular and not self._is_indefinite(pencil):
                try:
                    return self._search(pencil, start)
                except _NoShiftHelps:
                    raise
                except SolveError:
                    if self._needs_check and (self._least_shift or pencil.is_saddle):
                        raise
            self._raise_shift()
        raise SolveError(
            "the Eigenproblem has no lowest eigenvalue: a + σ m is not definite for any σ that was tried. Is the body "
            "supported, and is the void's material positive? If m changes sign, a must be definite."
        )

    def _pencil(self) -> Pencil:
        """Assemble a + σ m, and return the eigensolver for it and the mass matrix."""
        self._operator.update(may_be_unsupported=True)
        K = self._operator.assembler.matrix
        # If an earlier equation, such as a static load case, has the same matrix, its solver is shared.
        solver = self._operators.equivalent(self._operator, False)[0].solver
        return Pencil(solver, K, self._mass_matrix, self._free, self._tolerance)

    def _is_indefinite(self, pencil: Pencil) -> bool:
        """Tell whether a + σ m is found to be indefinite, if that is in doubt.

        A large matrix is not factored for this. If it is indefinite, the failure of conjugate gradients shows that.
        """
        if not self._needs_check or self._large or pencil.is_saddle:
            return False
        return has_negative_part(self._operator.assembler.matrix)

    def _require_symmetry(self) -> None:
        """Check that both matrices are symmetric, by comparing A x with Aᵀ x for a random x."""
        x = self._free.copy()
        x.array[:] *= np.random.default_rng(x.comm.rank).uniform(-1, 1, x.local_size)
        for name, matrix in (("a", self._operator.assembler.matrix), ("m", self._mass.matrix)):
            y = x.duplicate()
            matrix.multTranspose(x, y)
            if (matrix * x - y).norm() > 1e-10 * y.norm():
                raise InputError(f"an Eigenproblem's forms must be symmetric, and its {name} is not")

    def _raise_shift(self) -> None:
        """Raise the shift tenfold, starting from about the lowest eigenvalue of a plate of this size and stiffness.

        That start is Σ|a_ii| / Σ|m_ii| times (h/L)⁴, where h is the cell size and L the domain's size.
        """
        scales = self._phi.scales
        if not self._least_shift:
            stiffness = (self._operator.assembler.matrix.getDiagonal() * self._free).norm(fd.PETSc.NormType.N1)
            mass = (self._mass.matrix.getDiagonal() * self._free).norm(fd.PETSc.NormType.N1)
            self._least_shift = (stiffness / (mass or 1) or 1) * max((scales.h / scales.length) ** 4, 1e-9)
            self._use_shifted_operator()
        set_value(self._shift, max(10 * float(self._shift), self._least_shift))
        self._needs_check = True

    def _search(self, pencil: Pencil, start: list[Vec], thorough: bool = True) -> tuple[np.ndarray, list[Vec]]:
        """Return the lowest shifted eigenvalues and their modes, skipping the spurious modes of the void.

        The number of computed modes doubles until those of the material fill the spectrum's `modes`. The search also
        ends once it has the `count` that the model asked for, and has reached 20% beyond the last of their shifted
        eigenvalues. The highest spurious modes then fill the rest of the list.
        """
        wanted = len(self._spectrum.modes)
        needed = self._spectrum.count
        count = wanted + len(self._spurious)
        while True:
            values, start = pencil.lowest(count, start, thorough)
            if len(values) < wanted:
                raise _NoShiftHelps(
                    f"the Eigenproblem has only {len(values)} positive eigenvalue(s), and {wanted} are needed to tell "
                    "the lowest from their neighbours. Is m positive in the material, and the mesh fine enough?"
                )
            physical = [k for k, x in enumerate(start) if not self._void(x)]
            if len(physical) >= wanted or (len(physical) >= needed and values[-1] > 1.2 * values[physical[needed - 1]]):
                break
            if count >= wanted + MOST_SPURIOUS or len(values) < count:
                raise _NoShiftHelps(f"the lowest {count} modes are nearly all in the void. {self._void.ADVICE}")
            count = min(2 * count, wanted + MOST_SPURIOUS)
        spurious = [k for k in range(len(values)) if k not in physical]
        skipped = sum(k < physical[needed - 1] for k in spurious)
        if skipped and not self._changes_sign:  # the warning's advice applies only if m is a mass
            self._void.warn_once(skipped)
        chosen = [*physical, *spurious[::-1]][:wanted]
        self._spurious = [start[k] for k in spurious if k not in chosen and k < max(chosen)]
        return values[chosen], [start[k] for k in chosen]

    def solve_adjoint(self, load: fd.Cofunction, mode: fd.Function, solution: fd.Function) -> float:
        """Solve the adjoint equation of a mode u for p, in `solution`, and return the Lagrange multiplier μ.

        For all test functions v,

            (a − λ m)(p, v) + μ m(u, v) = load(v),    m(u, p) = 0.
        """
        self._mass.update()
        pencil = self._pencil()
        K = self._operator.assembler.matrix
        modes = [*map(_vector, self._spectrum.modes), *self._spurious]
        values = np.array([(K * x).dot(x) for x in modes])
        index = next(k for k, u in enumerate(self._spectrum.modes) if u is mode)
        with solution.dat.vec_wo as p:
            right_hand_side = _vector(load)
            pencil.solve_adjoint(right_hand_side, index, values, modes).copy(p)
        return right_hand_side.dot(modes[index])


class _NoShiftHelps(SolveError):
    """A failure of the eigensolver that no other shift would cure."""


class ModeAdjoint(EquationSolver):
    """Solves the adjoint equation of one mode, and sets the Lagrange multiplier of the mode's normalization."""

    def __init__(self, equation: Equation, modes: Modes) -> None:
        super().__init__(equation.unknown)
        self._equation = equation
        self._modes = modes
        self._load = None if forms.is_zero(equation.load) else Assembler(equation.load, equation.bcs)

    def solve(self) -> None:
        equation = self._equation
        assert equation.of_mode
        mode, multiplier = equation.of_mode
        set_value(multiplier, self._modes.solve_adjoint(right_side(equation, self._load), mode, equation.unknown))


def _vector(field: fd.Function | fd.Cofunction) -> Vec:
    """Copy a field's DOFs into a PETSc vector."""
    with field.dat.vec_ro as vector:
        return vector.copy()
