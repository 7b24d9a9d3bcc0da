"""The periodic cell of half material that is stiffest in bulk. Hashin and Shtrikman bound its modulus by 0.185185.

Periodic homogenization on the unit square, with Young's modulus 1 and Poisson's ratio 0.3 in plane stress. The stress σ
is scaled by 0.00001 outside the material Ω.

    equation     div σ(E + ε(u)) = 0 for a periodic u, with the mean strain E = I/2
    cost         minus the bulk modulus, J = −∫ σ(E + ε(u)):(E + ε(u))
    constraint   |Ω| ≤ 0.5
"""

import firedrake as fd
from firedrake import Identity, dx, grad, inner, sym, tr

import firedrake_formopt as fo

POISSON = 0.3
VOID = 1e-5  # the stiffness of the void, relative to the material's


def stress(phi, strain):
    """Hooke's law for Young's modulus 1, in 2D under plane stress, scaled down in the void."""
    dim = strain.ufl_shape[0]
    solid = (strain + POISSON / (1 - (dim - 1) * POISSON) * tr(strain) * Identity(dim)) / (1 + POISSON)
    return (VOID + (1 - VOID) * fo.indicator(phi)) * solid


class Cell(fo.Model):
    """A unit cell, with a state for each mean strain E: the periodic u with div σ(E + ε(u)) = 0."""

    def __init__(self, mesh, strains):
        self.space = fd.VectorFunctionSpace(mesh, "CG", 1)
        self.strains = [fd.Constant(E) for E in strains]

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        translations = fd.VectorSpaceBasis(constant=True, comm=self.space.comm)
        return [(inner(stress(phi, E + sym(grad(u))), grad(v)) * dx, [translations]) for E in self.strains]

    def stiffness(self, phi, U, i, j):
        """The entry E_i : C E_j of the homogenized tensor C, for the mean strains number i and j."""
        first, second = (self.strains[k] + sym(grad(U[k])) for k in (i, j))
        return fo.integral(inner(stress(phi, first), second) * dx)


class BulkCell(Cell):
    """Maximize the bulk modulus, which is the stiffness under the mean strain I/dim, with at most half material."""

    def __init__(self, mesh):
        dim = mesh.geometric_dimension
        super().__init__(mesh, [[[(i == j) / dim for j in range(dim)] for i in range(dim)]])

    def cost(self, phi, U):
        return -self.stiffness(phi, U, 0, 0)

    def constraint(self, phi, U):
        return [fo.integral(fo.indicator(phi) * dx) <= 0.5]


def problem(comm, mesh_size=0.02):
    n = round(1 / mesh_size)
    mesh = fo.load_mesh(fd.PeriodicUnitSquareMesh(n, n, diagonal="crossed", comm=comm))
    return fo.Problem(BulkCell(mesh), fo.holes([(0.2, 0.3)], 0.25, norm=1))
