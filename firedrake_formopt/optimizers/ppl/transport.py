"""The transport of a level set φ by a velocity field θ, with a streamline-upwind finite element scheme.

The scheme is that of Díaz-Avalos and Laurain, and `PPLStepper` calls it once in each iteration. h is the mesh size, δt
the time step, and ψ a piecewise linear test function.
"""

import firedrake as fd
from firedrake import dot, grad, inner

from ...algebra.assembly import Assembler
from ...algebra.linear import LinearSolver
from ...algebra.strategies import mass_like
from .stepping import repeat

DEGREE = 2  # of the quadrature


class Transport:
    """Petrov-Galerkin Crank-Nicolson steps of ∂φ/∂t + θ·∇φ = ν h² Δφ.

    With ψ̂ = ψ + τ θ·∇ψ, τ = ½ (δt⁻² + |θ|²/h²)^(−1/2) and N(φ, ψ) = ∫ (θ·∇φ) ψ̂ + ν h² ∇φ·∇ψ, each step solves

        ∫ d ψ̂ + (δt/2) N(d, ψ) = −δt N(φ, ψ)

    for the change d of φ. Both matrices serve all steps of a call.
    """

    def __init__(self, phi: fd.Function, theta: fd.Function, h: float) -> None:
        self.phi = phi
        self._dt = fd.Constant(1.0)
        self._inverse_dt2 = fd.Constant(1.0)  # δt⁻², since divisions take much of the assembly's time
        self._diffusion = fd.Constant(0.0)
        self._h2 = h**2
        space = phi.function_space()
        u = fd.TrialFunction(space)
        psi = fd.TestFunction(space)
        dx = fd.dx(domain=space.mesh(), degree=DEGREE)
        tau = 0.5 / fd.sqrt(self._inverse_dt2 + dot(theta, theta) * fd.Constant(h**-2))
        upwind_test = psi + tau * dot(theta, grad(psi))
        flow = dot(theta, grad(u)) * upwind_test + self._diffusion * inner(grad(u), grad(psi))
        self._mass = Assembler(u * upwind_test * dx)
        self._flow = Assembler(-self._dt * flow * dx)
        self._mass.update()
        self._left = self._mass.matrix.duplicate()
        self._solver = LinearSolver(self._left, "transport", mass_like)
        self._load = self._left.createVecLeft()
        self._assemble()  # compiling belongs to the set-up, not to the first iteration's time

    def _assemble(self) -> None:
        """Assemble the right-hand side's matrix −δt N, and the left one as the mass matrix minus half of that."""
        self._mass.update()
        self._flow.update()
        same_pattern = fd.PETSc.Mat.Structure.SAME_NONZERO_PATTERN
        self._mass.matrix.copy(self._left, same_pattern)
        self._left.axpy(-0.5, self._flow.matrix, same_pattern)
        self._solver.matrix_changed()

    def advance(self, time: float, steps: int, diffusion: float = 0.0) -> None:
        """Move φ for `time` in equal steps. `diffusion` is ν."""
        self._dt.assign(time / steps)
        self._inverse_dt2.assign((steps / time) ** 2)
        self._diffusion.assign(diffusion * self._h2)
        self._assemble()
        with self.phi.dat.vec as phi:
            repeat(self._change, phi, steps)

    def _change(self, values: fd.PETSc.Vec, slack: float) -> fd.PETSc.Vec:
        """Return the change of φ in one step from these values. The solve may be `slack` times less accurate."""
        change = self._left.createVecRight()
        self._flow.matrix.mult(values, self._load)
        self._solver.solve(self._load, change, slack=slack)
        return change
