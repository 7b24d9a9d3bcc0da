"""A periodic cell that widens when it is stretched: the least Poisson ratio at a given stiffness.

Periodic homogenization on the unit square, with Young's modulus 1 and Poisson's ratio 0.3 in plane stress. The stress σ
is scaled by 0.00001 outside the material Ω. C is the homogenized stiffness, with the entries C_xx, C_yy and C_xy for
the two axial strains.

    equations    div σ(E + ε(u)) = 0 for a periodic u, with a unit mean strain E along x, and along y
    cost         J = C_xy / √(C_xx C_yy) + 0.01 · (the length of the interface)
    constraints  |Ω| ≤ 0.5, and Young's moduli C_xx − C_xy²/C_yy and C_yy − C_xy²/C_xx of at least 0.05
"""

import firedrake as fd
from firedrake import dx
from firedrake_formopt.problems.examples.bulk_cell import Cell

import firedrake_formopt as fo


class AuxeticCell(Cell):
    """Minimize the mean Poisson ratio along the axes, with a perimeter penalty and a least Young's modulus."""

    def __init__(self, mesh, least_modulus=0.05):
        super().__init__(mesh, [[[1, 0], [0, 0]], [[0, 0], [0, 1]]])
        self.least_modulus = least_modulus

    def entries(self, phi, U):
        """The homogenized stiffnesses C_xx, C_yy and C_xy."""
        return (self.stiffness(phi, U, i, j) for i, j in ((0, 0), (1, 1), (0, 1)))

    def cost(self, phi, U):
        xx, yy, xy = self.entries(phi, U)
        return xy / fd.sqrt(xx * yy) + 0.01 * fo.integral(fo.interface(phi) * dx)

    def constraint(self, phi, U):
        xx, yy, xy = self.entries(phi, U)
        moduli = xx - xy**2 / yy, yy - xy**2 / xx
        return [fo.integral(fo.indicator(phi) * dx) <= 0.5, *(young >= self.least_modulus for young in moduli)]


def problem(comm, mesh_size=0.02):
    n = round(1 / mesh_size)
    mesh = fo.load_mesh(fd.PeriodicUnitSquareMesh(n, n, diagonal="crossed", comm=comm))
    return fo.Problem(AuxeticCell(mesh))
