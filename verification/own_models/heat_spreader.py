"""A heat spreader of two materials on one of Firedrake's own meshes; 750 000 tetrahedra.

The conductivity k is 1 in the material Ω and 0.1 in the rest of the unit cube.

    equation     −div(k ∇u) = 1, with u = 0 on a sink at the middle of the bottom face
    cost         the mean temperature J = ∫ u
    constraint   |Ω| ≤ 0.3
"""

import firedrake as fd

import firedrake_formopt as fo


class Spreader(fo.Model):
    def __init__(self, mesh):
        self.space = fd.FunctionSpace(mesh, "CG", 1)
        self.sink = fo.boundary(mesh, lambda x: (x[2] < 1e-9) & (abs(x[0] - 0.5) < 0.21) & (abs(x[1] - 0.5) < 0.21))

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        conductivity = 0.1 + 0.9 * fo.indicator(phi)
        form = (conductivity * fd.inner(fd.grad(u), fd.grad(v)) - v) * fd.dx
        return [(form, [fd.DirichletBC(self.space, 0, self.sink)])]

    def cost(self, phi, U):
        return U[0] * fd.dx

    def constraint(self, phi, U):
        return [fo.AtMost(fo.indicator(phi) / 0.3 * fd.dx)]


def problem(comm, mesh_size=1 / 50):
    cubes = round(1 / mesh_size)
    return fo.Problem(Spreader(fd.UnitCubeMesh(cubes, cubes, cubes, comm=comm)))
