"""A 2 x 1 x 1 cantilever with a load on a patch of its tip; 2 592 000 tetrahedra.

Linear elasticity, with Young's modulus 1 and Poisson's ratio 0.3. A is 1 in the material Ω and 0.0001 outside.

    equation     −div(A σ(u)) = 0, with u = 0 on the left side
    load         the traction (0, 0, −4) on a square of side 0.2 at the middle of the right side
    cost         the compliance J = ∫ A σ(u):ε(u)
    constraint   |Ω| = 1
"""

from itertools import product

import numpy as np
from firedrake import SpatialCoordinate

import firedrake_formopt as fo


def problem(comm, mesh_size=1 / 60):
    def patch(x):  # the mesh resolves it exactly if 1 / mesh_size is a multiple of 10
        return (x[0] > 2 - 1e-9) & (np.maximum(abs(x[1] - 0.5), abs(x[2] - 0.5)) < 0.1 + 1e-9)

    mesh = fo.box_mesh((2, 1, 1), mesh_size, comm=comm)
    model = fo.Compliance(mesh, clamped="xmin", loads=[(patch, (0, 0, -4))], volume=1.0)
    grid = list(product([0, 0.5, 1], repeat=2))
    quarters = list(product([0.25, 0.75], repeat=2))
    tip = [yz for yz in [*grid, *product([0.3, 0.5, 0.7], repeat=2)] if yz != (0.5, 0.5)]  # no hole under the load
    layers = {  # the centres (y, z) of the initial cubic holes, by x
        0: [*quarters, *(yz for yz in grid if 0.5 in yz)],  # the grid without its corners
        0.3: grid,
        0.65: quarters,
        1: grid,
        1.35: quarters,
        1.7: grid,
        2: tip,
    }
    centers = [(x, *yz) for x, layer in layers.items() for yz in layer]

    # The settings of the FormOpt paper, which only --method ppl reads. `velocity` is the H¹ inner product that turns
    # the shape derivative into a velocity. Its L² term has the weight `mass`, and it penalizes motion in the `frozen`
    # regions. `dfactor` scales the transport time, and `smooth` adds diffusion to the transport. `reinit_step` is the
    # interval between reinitializations, and `reinit_pars` are their steps and time. The stopping test has `ctrn_tol`
    # for the constraint.
    x, y, z = SpatialCoordinate(mesh)
    velocity = fo.velocity_form(mass=0.1, frozen=[fo.region(x > 1.9, y > 0.35, y < 0.65, z > 0.35, z < 0.65)])
    ppl = fo.PPL(velocity=velocity, dfactor=0.1, smooth=True, reinit_step=4, reinit_pars=(4, 0.01), ctrn_tol=1e-3)
    return fo.Problem(model, fo.holes(centers, 0.1, norm=np.inf), ppl=ppl)
