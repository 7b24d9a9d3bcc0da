"""The reinitialization of a level set φ: pseudo-time steps towards a signed distance, |∇φ| = 1.

The scheme is that of Díaz-Avalos and Laurain's toolbox FormOpt, and `PPLStepper` applies it now and then. h is the mesh
size, δt the time step, and ψ a piecewise linear test function.
"""

import firedrake as fd
from firedrake import dot, grad, inner

from ...algebra.assembly import Assembler
from ...algebra.linear import LinearSolver
from ...algebra.strategies import mass_like
from ...levelset.field import gradient_norm
from .transport import DEGREE


class Reinitialization:
    """Petrov-Galerkin Adams-Bashforth steps of ∂φ/∂t = S (1 − |∇φ|) + h² Δφ, with S = φ⁰/√((φ⁰)² + h²).

    With ψ̂ = ψ + τ S ∇φᵐ·∇ψ/|∇φᵐ| and τ = ½ (δt⁻² + S²/h²)^(−1/2), each step solves

        ∫ (φᵐ⁺¹ − φᵐ) ψ̂ = δt ∫ S (1 − (3|∇φᵐ| − |∇φᵐ⁻¹|)/2) ψ̂ − δt h² ∫ ∇(3φᵐ − φᵐ⁻¹)·∇ψ/2.

    As in FormOpt, an Euler step from φ⁰ stands in for φ⁻¹. Nothing holds the interface in place.
    """

    def __init__(self, phi: fd.Function, h: float) -> None:
        space = phi.function_space()
        self.phi = phi
        self._first = fd.Function(space)  # φ⁰
        self._older = fd.Function(space)  # φᵐ⁻¹
        self._change = fd.Function(space)  # φᵐ⁺¹ − φᵐ
        self._dt = fd.Constant(1.0)
        self._inverse_dt2 = fd.Constant(1.0)  # δt⁻²
        h2 = fd.Constant(h**2)
        u = fd.TrialFunction(space)
        psi = fd.TestFunction(space)
        dx = fd.dx(domain=space.mesh(), degree=DEGREE)
        sign = self._first / fd.sqrt(self._first**2 + h2)
        # The product τ S, written with one root and one division, since those take much of the assembly's time.
        radicand = (self._first**2 + h2) * self._inverse_dt2 + self._first**2 * fd.Constant(h**-2)
        tau_sign = 0.5 * self._first / fd.sqrt(radicand)
        upwind_test = psi + tau_sign * dot(grad(phi), grad(psi)) / gradient_norm(phi)
        eikonal = sign * (1 - (3 * gradient_norm(phi) - gradient_norm(self._older)) / 2) * upwind_test
        diffusion = h2 / 2 * inner(grad(3 * phi - self._older), grad(psi))
        rate = eikonal - diffusion
        self._mass = Assembler(u * upwind_test * dx)
        self._load = Assembler(self._dt * rate * dx)
        self._solver = LinearSolver(self._mass.matrix, "reinitialization", mass_like)

    def advance(self, time: float, steps: int) -> None:
        """Evolve φ in place for the pseudo-time `time`, in equal steps. Collective."""
        self._dt.assign(time / steps)
        self._inverse_dt2.assign((steps / time) ** 2)
        start = self.phi.dat.data_ro
        self._first.dat.data_wo[:] = start
        self._older.dat.data_wo[:] = start
        self._change.dat.zero()
        self._solve()
        self._older.dat.data[:] += self._change.dat.data_ro
        for _ in range(steps):
            self._solve()
            self._older.dat.data_wo[:] = self.phi.dat.data_ro
            self.phi.dat.data[:] += self._change.dat.data_ro

    def _solve(self) -> None:
        """Solve for the change of φ in one step."""
        if self._mass.update():
            self._solver.matrix_changed()
        with self._load().dat.vec_ro as load, self._change.dat.vec as change:
            self._solver.solve(load, change)
