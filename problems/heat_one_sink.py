"""A uniformly heated square, cooled through a short sink on its lower side.

Steady heat conduction. The conductivity A is 1 in the material Ω and 0.001 outside.

    equation     −div(A ∇u) = f, with u = 0 on 0.4 < x < 0.6 of the lower side and no flux elsewhere
    source       f = 1
    cost         the thermal compliance J = ∫ A |∇u|²
    constraint   |Ω| = 0.25
"""

from itertools import product

import numpy as np
from firedrake import SpatialCoordinate

import firedrake_formopt as fo


def problem(comm, mesh_size=0.005):
    corners = [(0, 0), (0.4, 0), (0.6, 0), (1, 0), (1, 1), (0, 1)]
    mesh = fo.polygon_mesh(corners, {"sink": [2]}, mesh_size, comm=comm)
    model = fo.Heat(mesh, cases=[("sink", 1.0)], volume=0.25)
    tenths = np.linspace(0, 1, 11)
    centers = [
        *product([0.1, 0.2, 0.3, 0.7, 0.8, 0.9], [0]),
        *product([0, 1], tenths[:-1]),
        *product(tenths, [1]),
        *product([0.25, 0.75], [0.2, 0.4, 0.6, 0.8]),
        *product([0.5], [0.3, 0.5, 0.7, 0.9]),
    ]

    # The published settings, which only --method ppl reads. `velocity` is the H¹ inner product that turns the shape
    # derivative into a velocity, with a penalty on motion in the `frozen` regions. With `wall=None` the velocity is
    # zero on the boundary. The stopping test has `ctrn_tol` for the constraint.
    x, y = SpatialCoordinate(mesh)
    velocity = fo.velocity_form(wall=None, frozen=[fo.region(x > 0.3, x < 0.7, y < 0.05)])
    ppl = fo.PPL(velocity=velocity, max_iterations=250, ctrn_tol=1e-3)
    return fo.Problem(model, fo.holes(centers, 0.08), ppl=ppl)
