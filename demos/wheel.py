"""A wheel with five equal sectors, though the road touches only one of them.

The problem is:

    equation     linear elasticity, clamped at the bore, with a driving or a cornering force from the road
    cost         the sum of the two load cases' compliances
    constraints  a volume fraction of at most 0.5; five-fold symmetry; the rim stays solid;
                 castable along the axis in a mould of two halves, with a draft of 3°

Run it with:

    mpiexec -n 2 formopt run demos/wheel.py
    formopt export runs/wheel wheel.stl
"""

from pathlib import Path

import firedrake_formopt as fo


def problem(comm, mesh_size=3.3):
    mesh = fo.load_mesh(Path(__file__).with_suffix(".geo"), mesh_size, comm=comm)
    loads = {"driving": [fo.Force("road", (600, 1000, 0))], "cornering": [fo.Force("road", (0, 1000, 500))]}
    part = fo.Structure(mesh, [fo.Clamp("bore")], loads, young=70e3, poisson=0.33, density=2.7e-9)
    model = part.minimize(part.compliance, part.fraction <= 0.5)
    return fo.Problem(model, solid="rim", rules=[fo.Cyclic(5), fo.Cast((0, 0, 1), draft=3, halves=2)])
