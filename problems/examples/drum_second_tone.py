"""The membrane of area 1 with the lowest second tone: two equal discs, with the double eigenvalue 36.33683.

    equation     −Δu + 10⁴ (1 − χ) u = λu in a rectangle, with u = 0 on its boundary
    cost         the second eigenvalue λ₂
    constraint   |Ω| ≤ 1

χ is the indicator of the membrane Ω. The penalty term imposes u ≈ 0 outside it.
"""

from firedrake_formopt.problems.examples.drum import Drum

import firedrake_formopt as fo


def problem(comm, mesh_size=0.02):
    mesh = fo.polygon_mesh([(0, 0), (2.4, 0), (2.4, 1.2), (0, 1.2)], {}, mesh_size, comm=comm)
    return fo.Problem(Drum(mesh, tone=2), fo.balls([(0.65, 0.6), (1.7, 0.6)], [0.42, 0.3], norm=4))
