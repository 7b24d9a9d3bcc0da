"""Nonlinear models whose states are hard to store. Stored runs belong to `mixed`, which must not change."""

import firedrake as fd
from firedrake import div, dx, grad, inner

import firedrake_formopt as fo


class Mixed(fo.Model):
    """One nonlinear equation in a mixed space: a P3 vector u, a piecewise constant c and a P2 scalar p."""

    def __init__(self, mesh, wall):
        spaces = fd.VectorFunctionSpace(mesh, "CG", 3), fd.FunctionSpace(mesh, "DG", 0), fd.FunctionSpace(mesh, "CG", 2)
        self.space = fd.MixedFunctionSpace(spaces)
        self.x = fd.SpatialCoordinate(mesh)
        self.bcs = [fd.DirichletBC(self.space.sub(0), 0, fo.boundary(mesh, wall))]

    def pde(self, phi):
        w = fd.Function(self.space)
        A = 0.1 + fo.indicator(phi)
        u, c, p = fd.split(w)
        v, d, q = fd.TestFunctions(self.space)
        first = A * inner(grad(u), grad(v)) - inner(self.x, v) + (c - u[0]) * d
        second = A * (1 + p * p) * inner(grad(p), grad(q)) + (p - u[1] - self.x[0]) * q
        return [((first + second) * dx(degree=4), self.bcs, None, w, None)]

    def cost(self, phi, U):
        return inner(U[0], U[0]) * dx

    def constraint(self, phi, U):
        return [fo.indicator(phi) / 0.7 * dx]


def mixed(mesh):
    return fo.Problem(Mixed(mesh, "wäll"), fo.holes([(0.5, 0.5)], 0.3))


class Darcy(fo.Model):
    """(1 + p²) σ/A + ∇p = 0 and div σ = 1, with Raviart-Thomas fluxes."""

    def __init__(self, mesh):
        self.space = fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "DG", 0)

    def pde(self, phi):
        w = fd.Function(self.space)
        sigma, p = fd.split(w)
        tau, q = fd.TestFunctions(self.space)
        resistance = (1 + p**2) * (5 - 4 * fo.indicator(phi))
        return [((resistance * inner(sigma, tau) - p * div(tau) - (div(sigma) - 1) * q) * dx, [], None, w, None)]

    def cost(self, phi, U):
        return U[0][2] * dx

    def constraint(self, phi, U):
        return [fo.indicator(phi) / 0.7 * dx]
