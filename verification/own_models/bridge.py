"""A bridge as a user would write it, with no shape derivative by hand; 768 000 tetrahedra.

Linear elasticity in a 2 x 1 x 1 box, with Young's modulus 1 and Poisson's ratio 0.3, so λ = 15/26 and 2μ = 10/13. A is
1 in the material Ω and 0.0001 outside.

    equation     −div(A σ(u)) = 0, with u = 0 on the feet and the traction (0, 0, −1) on the deck
    cost         the work of the load, J = −∫_deck u_z
    constraint   |Ω| ≤ 0.6
"""

import firedrake as fd

import firedrake_formopt as fo


class Bridge(fo.Model):
    def __init__(self, mesh):
        self.space = fd.VectorFunctionSpace(mesh, "CG", 1)
        self.feet = fo.boundary(mesh, lambda x: (x[2] < 1e-9) & (abs(x[0] - 1) > 0.8 - 1e-9))
        self.deck = fd.ds(fo.boundary(mesh, lambda x: (x[2] > 1 - 1e-9) & (abs(x[1] - 0.5) < 0.2 + 1e-9)))

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        energy = 15 / 26 * fd.div(u) * fd.div(v) + 10 / 13 * fd.inner(fd.sym(fd.grad(u)), fd.sym(fd.grad(v)))
        form = (1e-4 + 0.9999 * fo.indicator(phi)) * energy * fd.dx + v[2] * self.deck
        return [(form, [fd.DirichletBC(self.space, 0, self.feet)])]

    def cost(self, phi, U):
        return -U[0][2] * self.deck

    def constraint(self, phi, U):
        return [fo.AtMost(fo.indicator(phi) / 0.6 * fd.dx)]


def problem(comm, mesh_size=1 / 40):
    return fo.Problem(Bridge(fo.box_mesh((2, 1, 1), mesh_size, comm=comm)))
