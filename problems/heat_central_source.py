"""A square heated at its centre and cooled all around.

Steady heat conduction. The conductivity A is 1 in the material Ω and 0.001 outside.

    equation     −div(A ∇u) = f in the unit square, with u = 0 on its boundary
    source       f is a bump of radius 0.1 at the centre
    cost         the thermal compliance J = ∫ A |∇u|²
    constraint   |Ω| = 0.5
"""

from itertools import product

import firedrake_formopt as fo


def problem(comm, mesh_size=0.01):
    mesh = fo.polygon_mesh([(0, 0), (1, 0), (1, 1), (0, 1)], {"sink": [1, 2, 3, 4]}, mesh_size, comm=comm)
    model = fo.Heat(mesh, cases=[("sink", fo.bump(mesh, (0.5, 0.5), 0.1))], volume=0.5)
    centers = list(product([0, 1 / 3, 2 / 3, 1], repeat=2))

    # The published settings, which only --method ppl reads. `velocity` is the H¹ inner product that turns the shape
    # derivative into a velocity. `dfactor` scales the transport time. `smooth` adds diffusion to the transport.
    # `reinit_step` is the interval between reinitializations, and `reinit_pars` are their steps and time. The stopping
    # test has `ctrn_tol` for the constraint and `lgrn_tol` for the Lagrangian's change.
    ppl = fo.PPL(
        velocity=fo.velocity_form(),
        max_iterations=250,
        dfactor=1,
        smooth=True,
        reinit_step=6,
        reinit_pars=(8, 0.01),
        ctrn_tol=1e-3,
        lgrn_tol=1e-3,
    )
    return fo.Problem(model, fo.holes(centers, 0.08), ppl=ppl)
