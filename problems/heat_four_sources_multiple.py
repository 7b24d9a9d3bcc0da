"""A square cooled at its cut corners, heated by any one of four sources: four states.

Steady heat conduction. The conductivity A is 1 in the material Ω and 0.001 outside.

    equation     −div(A ∇u_k) = f_k for k = 1, ..., 4, with u_k = 0 on the four cut corners
    source       f_k is a bump of radius 0.1 at the k-th of SOURCES
    cost         the mean thermal compliance J = ¼ Σ_k ∫ A |∇u_k|²
    constraint   |Ω| = 0.45
"""

from itertools import product

import numpy as np
from firedrake import SpatialCoordinate

import firedrake_formopt as fo

SOURCES = [(0.5, 0.25), (0.75, 0.5), (0.5, 0.75), (0.25, 0.5)]


def problem(comm, mesh_size=0.01):
    corners = [(0.05, 0), (0.95, 0), (1, 0.05), (1, 0.95), (0.95, 1), (0.05, 1), (0, 0.95), (0, 0.05)]
    mesh = fo.polygon_mesh(corners, {"corners": [2, 4, 6, 8]}, mesh_size, comm=comm)
    cases = [("corners", fo.bump(mesh, c, 0.1)) for c in SOURCES]
    model = fo.Heat(mesh, cases, weights=[0.25] * 4, volume=0.45)
    tenths = np.linspace(0.1, 0.9, 9)
    centers = [
        *product([0.2, 0.32, 0.68, 0.8], repeat=2),
        *product([0.44, 0.56], repeat=2),
        *product(tenths, [0, 1]),
        *product([0, 1], tenths),
    ]

    # The published settings, which only --method ppl reads. `velocity` is the H¹ inner product that turns the shape
    # derivative into a velocity, with a penalty on motion in the `frozen` regions. With `wall=None` the velocity is
    # zero on the boundary. `dfactor` scales the transport time. `smooth` adds diffusion to the transport. `reinit_step`
    # is the interval between reinitializations, and `reinit_pars` are their steps and time. The stopping test has
    # `ctrn_tol` for the constraint.
    x, y = SpatialCoordinate(mesh)
    discs = [fo.region((x - a) ** 2 + (y - b) ** 2 < 0.12**2) for a, b in SOURCES]
    ppl = fo.PPL(
        velocity=fo.velocity_form(wall=None, frozen=discs),
        dfactor=0.1,
        smooth=True,
        reinit_step=4,
        reinit_pars=(12, 0.01),
        ctrn_tol=1e-3,
    )
    return fo.Problem(model, fo.holes(centers, 0.05), ppl=ppl)
