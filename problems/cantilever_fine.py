"""The cantilever on a finer mesh, from more holes.

Plane strain, with Young's modulus 1 and Poisson's ratio 0.3. A is 1 in the material Ω and 0.0001 outside.

    equation     −div(A σ(u)) = 0, with u = 0 on the left side
    load         the traction (0, −2) on a length of 0.1 at the middle of the right side
    cost         the compliance J = ∫ A σ(u):ε(u)
    constraint   |Ω| = 1
"""

from itertools import product

import numpy as np
from firedrake import SpatialCoordinate

import firedrake_formopt as fo


def problem(comm, mesh_size=0.0095):
    corners = [(0, 0), (2, 0), (2, 0.45), (2, 0.55), (2, 1), (0, 1)]
    mesh = fo.polygon_mesh(corners, {"wall": [6], "tip": [3]}, mesh_size, comm=comm)
    model = fo.Compliance(mesh, clamped="wall", loads=[("tip", (0, -2))], volume=1.0)
    centers = [
        (0, 0.5),
        (2, 0.35),
        (2, 0.65),
        *product(np.linspace(0.25, 2, 8), [0, 1]),
        *product([0, 0.5, 1, 1.5, 2], [0.25, 0.75]),
        *product([0.25, 0.75, 1.25, 1.75], [0.5]),
    ]

    # The published settings, which only --method ppl reads. `velocity` is the H¹ inner product that turns the shape
    # derivative into a velocity, with a penalty on motion in the `frozen` regions. `dfactor` scales the transport time.
    # `smooth` adds diffusion to the transport. `reinit_step` is the interval between reinitializations, and
    # `reinit_pars` are their steps and time. The stopping test has `ctrn_tol` for the constraint.
    x, y = SpatialCoordinate(mesh)
    velocity = fo.velocity_form(mass=0.1, frozen=[fo.region(x > 1.9, y > 0.42, y < 0.58)])
    ppl = fo.PPL(
        velocity=velocity,
        max_iterations=51,
        dfactor=0.1,
        smooth=True,
        reinit_step=4,
        reinit_pars=(15, 0.01),
        ctrn_tol=1e-3,
    )
    return fo.Problem(model, fo.holes(centers, 0.1), ppl=ppl)
