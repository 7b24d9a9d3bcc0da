"""The periodic cube of half material that is stiffest in bulk. Hashin and Shtrikman bound its modulus by 0.229885.

Periodic homogenization on the unit cube, with Young's modulus 1 and Poisson's ratio 0.3. The stress σ is scaled by
0.00001 outside the material Ω.

    equation     div σ(E + ε(u)) = 0 for a periodic u, with the mean strain E = I/3
    cost         minus the bulk modulus, J = −∫ σ(E + ε(u)):(E + ε(u))
    constraint   |Ω| ≤ 0.5
"""

import firedrake as fd
from firedrake_formopt.problems.examples.bulk_cell import BulkCell

import firedrake_formopt as fo


def problem(comm, mesh_size=0.05):
    n = round(1 / mesh_size)
    mesh = fo.load_mesh(fd.PeriodicUnitCubeMesh(n, n, n, comm=comm))
    return fo.Problem(BulkCell(mesh), fo.holes([(0.8, 0.1, 0.8)], 0.35))
