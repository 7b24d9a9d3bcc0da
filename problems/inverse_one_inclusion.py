"""A stiff, bean-shaped inclusion, found from three boundary measurements.

Linear elasticity in an ellipse that is clamped at its cut-off base. The stiffness factor A is 10 in the inclusion Ω and
1 outside. The measured displacements g_k are synthetic, computed for the inclusion `truth`.

    equations    −div(A σ(u_k)) = 0, with the k-th traction on the arc
                 −div(A σ(y_k)) = 0, with y_k = g_k on the boundary
    cost         the Kohn-Vogelius misfit J = Σ_k ½ ∫ |u_k − y_k|² + ½ ∫_arc |u_k − g_k|²
    constraints  none
"""

import numpy as np

import firedrake_formopt as fo

TURN = np.array([[np.sqrt(3), -1], [1, np.sqrt(3)]]) / 2  # by 30 degrees


def truth(x):
    """A level set of the true inclusion, negative inside it."""
    X, Y = TURN.T @ x
    Y = Y - 0.2
    return np.log(1 + 25 * ((X**2 + Y**2) ** 2 - (X**3 + Y**3) / 2))


def outlines():
    """The boundary of the true inclusion, as a list of one polygon."""
    t = np.pi * np.arange(60) / 60
    r = (np.cos(t) ** 3 + np.sin(t) ** 3) / 2
    return [np.column_stack([r * np.cos(t), 0.2 + r * np.sin(t)]) @ TURN.T]


def problem(comm, mesh_size=0.015, noise=0.0):
    # An ellipse of 80 corners, cut off by its base, which is edge 80.
    t = np.linspace(-np.arcsin(0.3 / 0.5), np.pi + np.arcsin(0.3 / 0.5), 80)
    corners = np.column_stack([0.75 * np.cos(t), 0.3 + 0.5 * np.sin(t)])
    parts = {"base": [80], "arc": range(1, 80), "right": range(11, 31), "top": range(31, 51), "left": range(51, 71)}
    loads = [("right", (-1, -1)), ("top", (0, -1)), ("left", (1, -1))]
    return search(corners, parts, loads, truth, outlines(), fo.balls([(0, 0.4)], 0.15), mesh_size, noise, comm)


def search(corners, parts, loads, truth, outlines, start, mesh_size, noise, comm):
    """Build the inverse problem of finding the inclusion `truth` from the initial guess `start`.

    The measurements are computed on a finer mesh that follows the `outlines`, with `noise` added.
    """
    mesh = fo.polygon_mesh(corners, parts, mesh_size, comm=comm)
    fine = fo.polygon_mesh(corners, parts, 0.6 * mesh_size, curves=outlines, comm=comm)
    data = fo.synthetic_displacements(mesh, fine, truth, "base", loads, noise=noise)
    model = fo.InverseElasticity(mesh, clamped="base", loads=loads, measured="arc", displacements=data)

    # The published settings, which only --method ppl reads. `velocity` is the H¹ inner product that turns the shape
    # derivative into a velocity. With `wall=None` the velocity is zero on the boundary. `dfactor` scales the transport
    # time, and `lv_time` bounds it. The stopping test has `cost_tol` for the cost's change.
    ppl = fo.PPL(
        velocity=fo.velocity_form(mass=0.1, wall=None), max_iterations=200, dfactor=0.1, lv_time=(1e-3, 1), cost_tol=0.1
    )
    return fo.Problem(model, start, ppl=ppl, outlines=outlines)
