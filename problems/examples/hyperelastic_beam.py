"""The stiffest neo-Hookean cantilever, under a load that bends it visibly."""

import firedrake as fd
from firedrake import Identity, det, div, dx, grad, inner, sym

import firedrake_formopt as fo

LAME = 0.3 / (1 - 0.3**2)
SHEAR = 0.5 / 1.3


class Hyperelastic(fo.Model):
    """The void is linear, so that its cells may turn inside out without harm."""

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
        return [(fd.derivative(energy, u), self.bcs, None, u, 0)]

    def cost(self, phi, U):
        return inner(self.traction, U[0]) * self.tip

    def constraint(self, phi, U):
        return [fo.AtMost(fo.indicator(phi) / self.volume * dx)]


def problem(comm, mesh_size=0.03, force=0.002):
    corners = [(0, 0), (2, 0), (2, 0.45), (2, 0.55), (2, 1), (0, 1)]
    mesh = fo.polygon_mesh(corners, {"wall": [6], "tip": [3]}, mesh_size, comm=comm)
    return fo.Problem(Hyperelastic(mesh, traction=(0, -force / 0.1), volume=0.7))
