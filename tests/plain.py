"""The problem of the stored runs `conditional-format-1` and `format-2`. It must stay as it is."""

import firedrake as fd

import firedrake_formopt as fo


class Plain(fo.Model):
    def __init__(self):
        self.space = fd.FunctionSpace(fd.UnitSquareMesh(10, 10), "CG", 1)

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        form = (fd.conditional(phi < 0, 1, 0.01) * fd.inner(fd.grad(u), fd.grad(v)) - v) * fd.dx
        return [(form, [fd.DirichletBC(self.space, 0, 1)])]

    def cost(self, phi, U):
        return U[0] * fd.dx

    def constraint(self, phi, U):
        return [fd.conditional(phi < 0, 1 / 0.4, 0) * fd.dx]


def problem():
    return fo.Problem(Plain(), fo.holes([(0.55, 0.45)], 0.33))
