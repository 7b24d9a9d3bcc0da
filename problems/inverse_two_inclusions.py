"""Two stiff inclusions, found from eight boundary measurements.

Linear elasticity in an ellipse that is clamped at its cut-off base. The stiffness factor A is 10 in the inclusion Ω and
1 outside. The measured displacements g_k are synthetic, computed for the inclusion `truth`.

    equations    −div(A σ(u_k)) = 0, with the k-th traction on the arc
                 −div(A σ(y_k)) = 0, with y_k = g_k on the boundary
    cost         the Kohn-Vogelius misfit J = Σ_k ½ ∫ |u_k − y_k|² + ½ ∫_arc |u_k − g_k|²
    constraints  none
"""

import numpy as np
from firedrake_formopt.problems.inverse_one_inclusion import TURN, search

import firedrake_formopt as fo


def truth(x):
    """A level set of the true inclusions, a rounded triangle and an ellipse, negative inside them."""
    X = (x[0] + 0.3) / 0.22
    Y = (x[1] - 0.3) / 0.22
    triangle = np.log(1 + 0.1 * ((X**2 + 2 * Y - 1) ** 2 + 4 * X**2 - 4))
    X, Y = TURN.T @ x
    ellipse = np.log(1 + 0.4 * (((X - 0.5) / 0.12) ** 2 + ((Y - 0.2) / 0.28) ** 2 - 1))
    return np.minimum(triangle, ellipse)


def outlines():
    """The boundaries of the two true inclusions, as polygons."""
    t = 2 * np.pi * np.arange(60) / 60
    triangle = np.column_stack([-0.3 + 0.22 * np.cos(t), 0.3 + 0.22 * (np.sin(t) + np.sin(t) ** 2 / 2)])
    return [triangle, np.column_stack([0.5 + 0.12 * np.cos(t), 0.2 + 0.28 * np.sin(t)]) @ TURN.T]


def problem(comm, mesh_size=0.015, noise=0.0):
    # An ellipse of 80 corners, cut off by its base, which is edge 80.
    t = np.linspace(-np.arcsin(0.35 / 0.5), np.pi + np.arcsin(0.35 / 0.5), 80)
    corners = np.column_stack([0.75 * np.cos(t), 0.35 + 0.5 * np.sin(t)])
    parts = {"base": [80], "arc": range(1, 80)}
    parts |= {f"load {k}": range(10 * k - 9, min(10 * k + 1, 80)) for k in range(1, 9)}
    angles = (2 * np.arange(1, 9) - 1) * np.pi / 16
    loads = [(f"load {k}", (np.cos(a), np.sin(a))) for k, a in enumerate(angles, 1)]
    start = fo.balls([(-0.3, 0.4), (0.3, 0.4)], 0.15)
    return search(corners, parts, loads, truth, outlines(), start, mesh_size, noise, comm)
