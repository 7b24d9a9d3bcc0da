"""A square cantilever with two load cases, at its lower and upper corner.

Plane strain, with Young's modulus 1 and Poisson's ratio 0.3. A is 1 in the material Ω and 0.0001 outside.

    equation     −div(A σ(u_k)) = 0, with u_k = 0 on the left side
    loads        the traction (0, −2) on a length of 0.1, at the lower or at the upper end of the right side
    cost         the compliance J = Σ_k ∫ A σ(u_k):ε(u_k)
    constraint   |Ω| = 0.5
"""

from itertools import product

import firedrake_formopt as fo


def problem(comm, mesh_size=0.012, radius=0.08):
    corners = [(0, 0), (1, 0), (1, 0.1), (1, 0.9), (1, 1), (0, 1)]
    mesh = fo.polygon_mesh(corners, {"wall": [6], "bottom": [2], "top": [4]}, mesh_size, comm=comm)
    model = fo.Compliance(mesh, clamped="wall", loads=[("bottom", (0, -2)), ("top", (0, -2))], volume=0.5)
    centers = [*product([0, 0.2, 0.4, 0.6, 0.8], [0.25, 0.75]), *product([0.1, 0.3, 0.5, 0.7, 0.9], [0.5])]

    # The published settings, which only --method ppl reads. `velocity` is the H¹ inner product that turns the shape
    # derivative into a velocity. `dfactor` scales the transport time. `smooth` adds diffusion to the transport.
    # `reinit_step` is the interval between reinitializations, and `reinit_pars` are their steps and time. The stopping
    # test has `ctrn_tol` for the constraint.
    ppl = fo.PPL(
        velocity=fo.velocity_form(mass=0.1),
        dfactor=0.1,
        smooth=True,
        reinit_step=4,
        reinit_pars=(16, 0.05),
        ctrn_tol=1e-3,
    )
    return fo.Problem(model, fo.holes(centers, radius), ppl=ppl)
