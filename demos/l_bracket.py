"""An aluminium L-bracket from a gmsh script, in millimetres and newtons.

The problem is:

    equation     linear elasticity in plane strain, clamped at the ceiling and loaded at the hook
    cost         the compliance
    constraint   a volume of 45 % of the L

Run it with:

    formopt run demos/l_bracket.py
    formopt export runs/l_bracket l_bracket.svg
"""

from pathlib import Path

import firedrake_formopt as fo


def problem(comm, mesh_size=1.0):
    mesh = fo.load_mesh(Path(__file__).with_suffix(".geo"), mesh_size, comm=comm)
    # 60 N on the 6 mm of the hook, for each millimetre of thickness; 45 % of the L's 6400 mm² may be material.
    model = fo.Compliance(mesh, "ceiling", [("hook", (0, -10))], volume=0.45 * 6400, young=70e3, poisson=0.33)
    return fo.Problem(model)
