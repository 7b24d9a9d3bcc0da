"""The stiffest neo-Hookean cantilever, under a load that bends it visibly.

With F = I + Du and the Lamé constants λ and μ, the material Ω stores the energy density

    W = μ (F:F/2 − det F) + (λ + μ)(det F − 1)²/2.

A linear material 0.0001 times as stiff fills the whole 2 x 1 box, so that the void has some stiffness.

    equation     u makes the stored energy less ∫_tip g·u stationary, with u = 0 on the wall
    cost         the work of the traction g, J = ∫_tip g·u
    constraint   |Ω| ≤ 0.7
"""

import firedrake as fd
from firedrake import Identity, det, div, dx, grad, inner, sym

import firedrake_formopt as fo

# The Lamé constants λ and μ in plane stress, for Young's modulus 1 and Poisson's ratio 0.3.
LAME = 0.3 / (1 - 0.3**2)
SHEAR = 0.5 / 1.3


class Hyperelastic(fo.Model):
    """Minimize the work of the load. The void is linear elastic, so that its cells may invert without harm."""

    def __init__(self, mesh, traction, volume):
        self.space = fd.VectorFunctionSpace(mesh, "CG", 1)
        self.volume = volume
        self.bcs = [fd.DirichletBC(self.space, 0, fo.boundary(mesh, "wall"))]
        self.traction = fd.Constant(traction)
        self.tip = fd.ds(fo.boundary(mesh, "tip"))

    def pde(self, phi):
        u = fd.Function(self.space)
        F = Identity(2) + grad(u)
        strain = sym(grad(u))
        swelling = det(F) - 1
        rubber = SHEAR * (inner(F, F) / 2 - 1 - swelling) + (LAME + SHEAR) * swelling**2 / 2
        void = SHEAR * inner(strain, strain) + LAME * div(u) ** 2 / 2
        energy = (fo.indicator(phi) * rubber + 1e-4 * void) * dx - self.cost(phi, [u])
        # A nonlinear equation is (residual, conditions, Jacobian or None, unknown, initial guess).
        return [(fd.derivative(energy, u), self.bcs, None, u, 0)]

    def cost(self, phi, U):
        return inner(self.traction, U[0]) * self.tip

    def constraint(self, phi, U):
        return [fo.AtMost(fo.indicator(phi) / self.volume * dx)]


def problem(comm, mesh_size=0.03, force=0.002):
    corners = [(0, 0), (2, 0), (2, 0.45), (2, 0.55), (2, 1), (0, 1)]
    mesh = fo.polygon_mesh(corners, {"wall": [6], "tip": [3]}, mesh_size, comm=comm)
    return fo.Problem(Hyperelastic(mesh, traction=(0, -force / 0.1), volume=0.7))
