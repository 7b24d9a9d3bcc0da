"""Small meshes and an aluminium for the tests of `fo.Structure`, and a way to evaluate its quantities."""

import numpy as np
from support import SIDES, SQUARE

import firedrake_formopt as fo

E = 70e3
NU = 0.25
RHO = 2.7e-9
ALPHA = 2e-5  # the coefficient of thermal expansion
ALU = {"young": E, "poisson": NU, "density": RHO}


def plate(length=8, height=2, size=0.5):
    return fo.polygon_mesh(np.array(SQUARE) * (length, height), SIDES, size)


def circle(radius, centre=(0, 0), corners=48):
    angles = np.linspace(0, 2 * np.pi, corners, endpoint=False)
    return centre + radius * np.column_stack([np.cos(angles), np.sin(angles)])


def within(radius, centre=(0, 0)):
    """A predicate on x for the disc, with 1 % of slack so that it includes the points on the circle."""
    return lambda x: np.hypot(x[0] - centre[0], x[1] - centre[1]) < 1.01 * radius


def measured(part, *quantities, phi=lambda x: -1.0):
    """The values of the `quantities` of the structure `part` for the level set `phi`, by default all material.

    They are posed as constraints with an arbitrary bound, since `fo.evaluate` returns the values of those.
    """
    return fo.evaluate(part.minimize(part.volume, *(q <= 1 for q in quantities)), phi, cut_cells=True).values
