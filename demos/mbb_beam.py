"""Half of the MBB beam: the stiffest design with half of the material.

The problem is:

    equation     linear elasticity, with symmetry at x = 0, a roller at (3, 0) and a unit force down at (0, 1)
    cost         the compliance
    constraint   a volume fraction of at most 0.5
"""

import firedrake_formopt as fo


def problem(comm, mesh_size=0.02):
    mesh = fo.polygon_mesh([(0, 0), (3, 0), (3, 1), (0, 1)], {"middle": [4]}, mesh_size, comm=comm)
    supports = [fo.Roller("middle"), fo.Roller(fo.point((3, 0)), (0, 1))]
    part = fo.Structure(mesh, supports, [fo.Force(fo.point((0, 1)), (0, -1))], young=1, poisson=0.3)
    return fo.Problem(part.minimize(part.compliance, part.fraction <= 0.5))
