"""A uniformly heated square, cooled through either of two sinks: two states.

Steady heat conduction. The conductivity A is 1 in the material Ω and 0.001 outside.

    equation     −div(A ∇u_k) = f, with u_1 = 0 on the lower sink and u_2 = 0 on the right one
    source       f = 1
    cost         the mean thermal compliance J = ½ Σ_k ∫ A |∇u_k|²
    constraint   |Ω| = 0.4
"""

from itertools import product

import numpy as np
from firedrake import SpatialCoordinate

import firedrake_formopt as fo


def problem(comm, mesh_size=0.005):
    corners = [(0, 0), (0.4, 0), (0.6, 0), (1, 0), (1, 0.4), (1, 0.6), (1, 1), (0, 1)]
    mesh = fo.polygon_mesh(corners, {"bottom": [2], "right": [5]}, mesh_size, comm=comm)
    model = fo.Heat(mesh, cases=[("bottom", 1.0), ("right", 1.0)], weights=[0.5, 0.5], volume=0.4)
    tenths = np.linspace(0, 1, 11)
    beside = [0.1, 0.2, 0.3, 0.7, 0.8, 0.9]
    outer = [*product(beside, [0]), (1, 0), *product([1], beside), *product([0], tenths), *product(tenths[1:], [1])]
    inner = [*product([0.1, 0.3, 0.5, 0.7], [0.3, 0.5, 0.7, 0.9]), *product([0.2, 0.4, 0.6, 0.8], repeat=2)]
    start = fo.holes(outer + inner, [0.08] * len(outer) + [0.05] * len(inner))

    # The published settings, which only --method ppl reads. `velocity` is the H¹ inner product that turns the shape
    # derivative into a velocity, with a penalty on motion in the `frozen` regions. With `wall=None` the velocity is
    # zero on the boundary. The stopping test has `ctrn_tol` for the constraint.
    x, y = SpatialCoordinate(mesh)
    frozen = [fo.region(x > 0.3, x < 0.7, y < 0.05), fo.region(x > 0.95, y > 0.3, y < 0.7)]
    ppl = fo.PPL(velocity=fo.velocity_form(wall=None, frozen=frozen), max_iterations=250, ctrn_tol=1e-3)
    return fo.Problem(model, start, ppl=ppl)
