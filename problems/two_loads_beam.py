"""A 2 x 1 cantilever with two load cases, under its middle and at its tip.

Plane strain, with Young's modulus 1 and Poisson's ratio 0.3. A is 1 in the material Ω and 0.0001 outside.

    equation     −div(A σ(u_k)) = 0, with u_k = 0 on the left side
    loads        on a length of 0.1, the traction (0, −2) under the middle, or (0, 2) at the tip
    cost         the compliance J = Σ_k ∫ A σ(u_k):ε(u_k)
    constraint   |Ω| = 1.1
"""

from itertools import product

from firedrake import SpatialCoordinate

import firedrake_formopt as fo


def problem(comm, mesh_size=0.0095):
    corners = [(0, 0), (0.95, 0), (1.05, 0), (2, 0), (2, 0.45), (2, 0.55), (2, 1), (0, 1)]
    mesh = fo.polygon_mesh(corners, {"wall": [8], "middle": [2], "tip": [5]}, mesh_size, comm=comm)
    model = fo.Compliance(mesh, clamped="wall", loads=[("middle", (0, -2)), ("tip", (0, 2))], volume=1.1)
    centers = [
        *product([2], [0, 0.35, 0.65, 1]),
        *product([0], [0.25, 0.5, 0.75]),
        *product([0.3, 0.65, 1.15, 1.2, 1.35, 1.7], [0]),
        *product([0.3, 0.65, 1, 1.35, 1.7], [0.5, 1]),
        *product([0.475, 0.825, 1.175, 1.525], [0.25, 0.75]),
    ]

    # The published settings, which only --method ppl reads. `velocity` is the H¹ inner product that turns the shape
    # derivative into a velocity, with a penalty on motion in the `frozen` regions. `dfactor` scales the transport time.
    # `smooth` adds diffusion to the transport. `reinit_step` is the interval between reinitializations, and
    # `reinit_pars` are their steps and time. The stopping test has `ctrn_tol` for the constraint and `lgrn_tol` for the
    # Lagrangian's change.
    x, y = SpatialCoordinate(mesh)
    frozen = [fo.region(x > 1.95, y > 0.42, y < 0.58), fo.region(x > 0.94, x < 1.06, y < 0.05)]
    ppl = fo.PPL(
        velocity=fo.velocity_form(mass=0.1, frozen=frozen, penalty=1e5),
        dfactor=0.1,
        smooth=True,
        reinit_step=4,
        reinit_pars=(20, 0.01),
        ctrn_tol=1e-3,
        lgrn_tol=1e-3,
    )
    return fo.Problem(model, fo.holes(centers, 0.1), ppl=ppl)
