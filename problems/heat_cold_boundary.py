"""A uniformly heated square, cooled all around.

Steady heat conduction. The conductivity A is 1 in the material Ω and 0.001 outside.

    equation     −div(A ∇u) = f in the unit square, with u = 0 on its boundary
    source       f = 1
    cost         the thermal compliance J = ∫ A |∇u|²
    constraint   |Ω| = 0.6
"""

from itertools import product

from firedrake import SpatialCoordinate

import firedrake_formopt as fo


def problem(comm, mesh_size=0.004):
    mesh = fo.polygon_mesh([(0, 0), (1, 0), (1, 1), (0, 1)], {"sink": [1, 2, 3, 4]}, mesh_size, comm=comm)
    model = fo.Heat(mesh, cases=[("sink", 1.0)], volume=0.6)
    centers = [*product([0.3, 0.5, 0.7], repeat=2), *product([0.2, 0.4, 0.6, 0.8], repeat=2)]

    # The published settings, which only --method ppl reads. `velocity` is the H¹ inner product that turns the shape
    # derivative into a velocity, with a penalty on motion in the `frozen` regions. With `wall=None` the velocity is
    # zero on the boundary. `dfactor` scales the transport time. The stopping test has `ctrn_tol` for the constraint.
    x, y = SpatialCoordinate(mesh)
    strips = [fo.region(side) for side in (y < 0.1, x > 0.9, y > 0.9, x < 0.1)]
    ppl = fo.PPL(velocity=fo.velocity_form(wall=None, frozen=strips), max_iterations=200, dfactor=0.1, ctrn_tol=1e-3)
    return fo.Problem(model, fo.holes(centers, 0.05), ppl=ppl)
