"""An aluminium arm on four bolted feet, symmetric and with no member under 7 mm, for a printer.

The problem is:

    equation     linear elasticity, clamped at the wall, with 2 kN down or 1.2 kN sideways on the pin
    cost         the sum of the two load cases' compliances
    constraints  a volume fraction of at most 0.25; two mirror symmetries; a least thickness of 7 mm;
                 the region "kept" stays solid

Run it with:

    mpiexec -n 2 formopt run demos/wall_arm.py
    formopt export runs/wall_arm wall_arm.stl
"""

from pathlib import Path

import firedrake_formopt as fo


def problem(comm, mesh_size=2.6):
    mesh = fo.load_mesh(Path(__file__).with_suffix(".geo"), mesh_size, comm=comm)
    loads = {"down": [fo.Force("pin", (0, 0, -2000))], "sideways": [fo.Force("pin", (0, 1200, 0))]}
    part = fo.Structure(mesh, [fo.Clamp("wall")], loads, young=70e3, poisson=0.33, density=2.7e-9)
    model = part.minimize(part.compliance, part.fraction <= 0.25)
    return fo.Problem(model, solid="kept", thinnest=7, rules=[fo.Mirror((0, 1, 0)), fo.Mirror((0, 0, 1))])
