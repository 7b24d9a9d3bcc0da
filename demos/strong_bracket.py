"""The lightest aluminium bracket within cad_bracket.step that stays under 60 MPa; 300 000 tetrahedra, on two levels.

The problem is:

    equation     linear elasticity, clamped at x = 0, with 8 kN down on the bore
    cost         the mass
    constraints  a peak von Mises stress of at most 60 MPa; a collar around the pin stays solid

Run it with:

    mpiexec -n 2 formopt run demos/strong_bracket.py
    formopt export runs/strong_bracket strong_bracket.stl
"""

from pathlib import Path

import numpy as np

import firedrake_formopt as fo


def from_pin(x):
    """The distance from the pin's axis, which runs along y."""
    return np.hypot(x[0] - 100, x[2] - 30)


def problem(comm, mesh_size=1.6):
    mesh = fo.load_mesh(Path(__file__).with_name("cad_bracket.step"), mesh_size, comm=comm)
    supports = [fo.Clamp(lambda x: x[0] < 1e-6)]
    loads = [fo.Force(lambda x: from_pin(x) < 8.01, (0, 0, -8000))]
    part = fo.Structure(mesh, supports, loads, young=70e3, poisson=0.33, density=2.7e-9)
    return fo.Problem(part.minimize(part.mass, part.stress <= 60), solid=lambda x: from_pin(x) < 12)
