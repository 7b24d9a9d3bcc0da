"""Solving an Eigenproblem for one design after another, and the adjoints of its modes."""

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

MOST_SPURIOUS = 40  # modes of the void that are passed over
NEAR_THE_LOWEST = 0.7  # the share of the lowest positive eigenvalue that a shift from below has
POSITIVE_RANGE = (1e-9, 1e3)  # where that eigenvalue is sought, over the least |a_ii / m_ii|


class NoPositiveEigenvalue(SolveError):
    pass


class Modes(EquationSolver):
    """Where a is not definite, as for a free body, a + σ m stands in for it, with a shift σ that follows the design."""

    def __init__(self, spectrum: Spectrum, operators: Operators, phi: LevelSet, exact: bool) -> None:
        slepc()
        super().__init__(*spectrum.modes)
        self._spectrum = spectrum
        self._operators = operators
        self._phi = phi
        self._stiffness: Operator = operators.get(spectrum.a, spectrum.bcs, "state", solves=20)[0]
        self._operator = self._stiffness
        self._mass = Assembler(spectrum.m, spectrum.bcs)
        self._void = VoidModes(spectrum, phi)
        space = spectrum.modes[0].function_space()
        self._large = space.dim() >= ITERATIVE_FROM[phi.scales.dim] and not exact
        self._tolerance = 1e-10 if exact else 1e-4 if self._large else 1e-6
        free = fd.Function(space).assign(1)
        for bc in spectrum.bcs:
            bc.zero(free)
        self._free = _vector(free)
        self._shift = fd.Constant(0.0)
        self._least_shift = 0.0
        self._doubtful = True
        self._next_shift = 0.0
        self._changes_sign = False  # of m
        self._spurious: list[Vec] = []
        self._mass_matrix = with_outer_products(self._mass.matrix, list(map(_vector, spectrum.outer_products)))

    def solve(self) -> None:
        spectrum = self._spectrum
        self._mass.update()
        set_value(self._shift, self._next_shift)
        start = [x for x in (*map(_vector, spectrum.modes), *self._spurious) if x.norm()]
        self._changes_sign = self._mass.matrix.getDiagonal().min()[1] < 0 and not self._least_shift
        values, modes = self._search_from_below(start) if self._changes_sign else self._shifted_search(start)
        for u, x in zip(spectrum.modes, modes, strict=True):
            with u.dat.vec as old:
                overlap = old.dot(x) if abs(old.dot(x)) > 0.1 * old.norm() * x.norm() else x.max()[1] + x.min()[1]
                x.copy(old)
                old.scale(np.copysign(1, overlap))
        low, high = np.array([values.min(), values.max()]) - float(self._shift)
        if float(self._shift) < 0:
            self._next_shift = -NEAR_THE_LOWEST * low
            return
        self._doubtful = low < -1e-6 * float(self._shift)  # the next design may go below the shift
        if self._least_shift:
            self._next_shift = max(1.2 * max(-low, 0) + 0.3 * (high - low), self._least_shift)

    def _search_from_below(self, start: list[Vec]) -> tuple[np.ndarray, list[Vec]]:
        """For an m of both signs, as in buckling.

        Under a load that is mostly tension, the positive eigenvalues lie far beyond the first negative ones, and the
        iteration stalls. A shift to just below the lowest then brings that to the fore.
        """
        if self._doubtful:
            self._pencil()
            self._require_symmetry()
        if not float(self._shift) or self._is_definite():
            with suppress(SolveError):
                return self._search(self._pencil(), start, thorough=False)
        ratios = (self._mass.matrix.getDiagonal() * self._free) / self._stiffness.assembler.matrix.getDiagonal()
        largest = ratios.norm(fd.PETSc.NormType.INFINITY)
        self._use_shifted_operator()
        below, above = (share / (largest or 1) for share in POSITIVE_RANGE)
        set_value(self._shift, -above)
        if self._is_definite():
            raise NoPositiveEigenvalue(
                "the Eigenproblem has no positive eigenvalue. In buckling, that means that the load compresses nothing."
            )
        while above > 2 * below:
            middle = (below * above) ** 0.5
            set_value(self._shift, -middle)
            below, above = (middle, above) if self._is_definite() else (below, middle)
        set_value(self._shift, -NEAR_THE_LOWEST * below)
        return self._search(self._pencil(), start)

    def _is_definite(self) -> bool:
        self._operator.update(may_be_loose=True)
        return not has_negative_part(self._operator.solver.matrix)

    def _use_shifted_operator(self) -> None:
        if self._operator is self._stiffness:
            shifted = forms.add([self._spectrum.a, self._shift * self._spectrum.m])
            self._operator = self._operators.get(shifted, self._spectrum.bcs, "state", solves=20)[0]

    def _shifted_search(self, start: list[Vec]) -> tuple[np.ndarray, list[Vec]]:
        for _ in range(16):
            pencil = self._pencil()
            if self._doubtful:
                self._require_symmetry()
            if not (self._operator.loose and not self._least_shift) and not self._is_indefinite(pencil):
                try:
                    return self._search(pencil, start)
                except _Refused:
                    raise
                except SolveError:
                    if self._doubtful and (self._least_shift or pencil.is_saddle):
                        raise
            self._raise_shift()
        raise SolveError(
            "the Eigenproblem has no lowest eigenvalue: a + σ m is not definite for any σ that was tried. Is the body "
            "supported, and is the void's material positive? If m changes sign, a must be definite."
        )

    def _pencil(self) -> Pencil:
        self._operator.update(may_be_loose=True)
        K = self._operator.assembler.matrix
        solver = self._operators.equivalent(self._operator, False)[0].solver  # that of a load case, if it has K too
        return Pencil(solver, K, self._mass_matrix, self._free, self._tolerance)

    def _is_indefinite(self, pencil: Pencil) -> bool:
        """A large matrix is not factored for this: conjugate gradients fail on it."""
        if not self._doubtful or self._large or pencil.is_saddle:
            return False
        return has_negative_part(self._operator.assembler.matrix)

    def _require_symmetry(self) -> None:
        x = self._free.copy()
        x.array[:] *= np.random.default_rng(x.comm.rank).uniform(-1, 1, x.local_size)
        for name, matrix in (("a", self._operator.assembler.matrix), ("m", self._mass.matrix)):
            matrix.multTranspose(x, y := x.duplicate())
            if (matrix * x - y).norm() > 1e-10 * y.norm():
                raise InputError(f"an Eigenproblem's forms must be symmetric, and its {name} is not")

    def _raise_shift(self) -> None:
        """From about the lowest eigenvalue that a plate of this size and stiffness could have."""
        scales = self._phi.scales
        if not self._least_shift:
            stiffness, mass = (
                (A.getDiagonal() * self._free).norm(fd.PETSc.NormType.N1)
                for A in (self._operator.assembler.matrix, self._mass.matrix)
            )
            self._least_shift = (stiffness / (mass or 1) or 1) * max((scales.h / scales.length) ** 4, 1e-9)
            self._use_shifted_operator()
        set_value(self._shift, max(10 * float(self._shift), self._least_shift))
        self._doubtful = True

    def _search(self, pencil: Pencil, start: list[Vec], thorough: bool = True) -> tuple[np.ndarray, list[Vec]]:
        """The modes of the material, and if too few of them are known to fill the list, then the highest others."""
        wanted = len(self._spectrum.modes)
        needed = self._spectrum.count
        count = wanted + len(self._spurious)
        while True:
            values, start = pencil.lowest(count, start, thorough)
            if len(values) < wanted:
                raise _Refused(
                    f"the Eigenproblem has only {len(values)} positive eigenvalue(s), and {wanted} are needed to tell "
                    "the lowest from their neighbours. Is m positive in the material, and the mesh fine enough?"
                )
            real = [k for k, x in enumerate(start) if not self._void(x)]
            if len(real) >= wanted or (len(real) >= needed and values[-1] > 1.2 * values[real[needed - 1]]):
                break
            if count >= wanted + MOST_SPURIOUS or len(values) < count:
                raise _Refused(f"the lowest {count} modes are nearly all in the void. {self._void.ADVICE}")
            count = min(2 * count, wanted + MOST_SPURIOUS)
        others = [k for k in range(len(values)) if k not in real]
        passed = sum(k < real[needed - 1] for k in others)
        if passed and not self._changes_sign:  # the advice is about a mass
            self._void.mention(passed)
        chosen = [*real, *others[::-1]][:wanted]
        self._spurious = [start[k] for k in others if k not in chosen and k < max(chosen)]
        return values[chosen], [start[k] for k in chosen]

    def beside(self, load: fd.Cofunction, mode: fd.Function, solution: fd.Function) -> float:
        """Solve (a − λ m)(p, v) + μ m(u, v) = load(v) and m(u, p) = 0 for the mode u, and return μ."""
        self._mass.update()
        pencil = self._pencil()
        K = self._operator.assembler.matrix
        modes = [*map(_vector, self._spectrum.modes), *self._spurious]
        values = np.array([(K * x).dot(x) for x in modes])
        index = next(k for k, u in enumerate(self._spectrum.modes) if u is mode)
        with solution.dat.vec_wo as p:
            pencil.beside(right := _vector(load), index, values, modes).copy(p)
        return right.dot(modes[index])


class _Refused(SolveError):
    """No shift would help."""


class ModeAdjoint(EquationSolver):
    def __init__(self, equation: Equation, modes: Modes) -> None:
        super().__init__(equation.unknown)
        self._equation = equation
        self._modes = modes
        self._load = None if forms.is_zero(equation.load) else Assembler(equation.load, equation.bcs)

    def solve(self) -> None:
        equation = self._equation
        assert equation.of_mode
        mode, multiplier = equation.of_mode
        set_value(multiplier, self._modes.beside(right_side(equation, self._load), mode, equation.unknown))


def _vector(field: fd.Function | fd.Cofunction) -> Vec:
    with field.dat.vec_ro as vector:
        return vector.copy()
