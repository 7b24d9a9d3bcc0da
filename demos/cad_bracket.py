"""A titanium wall bracket from a STEP file to an STL, in millimetres and newtons.

The problem is:

    equation     linear elasticity, clamped at x = 0, with 5 kN down or 1 kN sideways on the bore
    cost         the sum of the two load cases' compliances
    constraints  a volume of 90 000 mm³; a collar around the pin stays solid

Run it with:

    mpiexec -n 2 formopt run demos/cad_bracket.py
    formopt export runs/cad_bracket cad_bracket.stl

cad_bracket.step is the room that the part may take: a block of 120 x 40 x 60 with a bore of radius 8 for a pin. STEP
faces have no names, so predicates on x pick them.
"""

from pathlib import Path

import numpy as np

import firedrake_formopt as fo


def from_pin(x):
    """The distance from the pin's axis, which runs along y."""
    return np.hypot(x[0] - 100, x[2] - 30)


def problem(comm, mesh_size=2.5):
    mesh = fo.load_mesh(Path(__file__).with_suffix(".step"), mesh_size, comm=comm)
    bore = fo.boundary(mesh, lambda x: from_pin(x) < 8.01)
    area = 2 * np.pi * 8 * 40
    loads = [(bore, (0, 0, -5000 / area)), (bore, (0, 1000 / area, 0))]  # 5 kN down, or 1 kN sideways
    model = fo.Compliance(mesh, lambda x: x[0] < 1e-6, loads, volume=90e3, young=114e3, poisson=0.34)
    return fo.Problem(model, solid=lambda x: from_pin(x) < 12)  # a collar around the pin
