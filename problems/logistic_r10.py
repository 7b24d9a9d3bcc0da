"""The resource that feeds the largest population, at growth rate 10.

The population density u lives on the unit square. Its carrying capacity K is 1 in the resource Ω and 0.01 outside.

    equation     −Δu = 10 u (1 − u/K), with no flux through the boundary
    cost         J = −∫ u
    constraint   |Ω| = 0.5
"""

from itertools import product

import numpy as np

import firedrake_formopt as fo


def problem(comm, mesh_size=0.012, rate=10):
    def guess(x):  # the start of Newton's method for u
        return 1 + 0.2 * np.sin(6 * np.pi * x[0]) * np.sin(6 * np.pi * x[1])

    mesh = fo.polygon_mesh([(0, 0), (1, 0), (1, 1), (0, 1)], {}, mesh_size, comm=comm)
    model = fo.Logistic(mesh, rate=rate, volume=0.5, guess=guess)
    centers = list(product([0, 0.25, 0.5, 0.75, 1], repeat=2))

    # The published settings, which only --method ppl reads. `velocity` is the H¹ inner product that turns the shape
    # derivative into a velocity. `dfactor` scales the transport time, `lv_time` bounds it, and `lv_iter` bounds its
    # steps. `smooth` adds diffusion to the transport. `reinit_step` is the interval between reinitializations, and
    # `reinit_pars` are their steps and time. The stopping test has `ctrn_tol` for the constraint and `lgrn_tol` for the
    # Lagrangian's change.
    ppl = fo.PPL(
        velocity=fo.velocity_form(),
        max_iterations=300,
        dfactor=1,
        lv_time=(1e-3, 1),
        lv_iter=(10, 16),
        smooth=True,
        reinit_step=6,
        reinit_pars=(20, 0.1),
        ctrn_tol=1e-3,
        lgrn_tol=1e-3,
    )
    return fo.Problem(model, fo.balls(centers, 0.1), ppl=ppl)
