"""A bracket that is printed upright, without any supports.

The problem is:

    equation     linear elasticity, clamped at the bolts, with 400 N down or 300 N sideways on the pad
    cost         the sum of the two load cases' compliances
    constraints  a volume fraction of at most 0.18; no underside flatter than 45°; the region "kept" stays solid

Run it with:

    mpiexec -n 2 formopt run demos/printed_bracket.py
    formopt export runs/printed_bracket bracket.stl
"""

from pathlib import Path

import firedrake_formopt as fo


def problem(comm, mesh_size=2.6):
    mesh = fo.load_mesh(Path(__file__).with_suffix(".geo"), mesh_size, comm=comm)
    loads = {"down": [fo.Force("pad", (0, 0, -400))], "sideways": [fo.Force("pad", (0, 300, 0))]}
    part = fo.Structure(mesh, [fo.Clamp("bolts")], loads, young=70e3, poisson=0.33, density=2.7e-9)
    model = part.minimize(part.compliance, part.fraction <= 0.18)
    return fo.Problem(model, solid="kept", rules=[fo.Overhang((0, 0, 1))])
