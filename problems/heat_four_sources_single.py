"""A square cooled at its cut corners, heated by four sources at once.

Steady heat conduction. The conductivity A is 1 in the material Ω and 0.001 outside.

    equation     −div(A ∇u) = f, with u = 0 on the four cut corners
    source       f is the sum of four bumps of radius 0.05
    cost         the thermal compliance J = ∫ A |∇u|²
    constraint   |Ω| = 0.45

The mesh, the start and the sources' centres are those of heat_four_sources_multiple.
"""

from dataclasses import replace

import firedrake_formopt as fo
from firedrake_formopt.problems import heat_four_sources_multiple


def problem(comm, mesh_size=0.01):
    any_one = heat_four_sources_multiple.problem(comm, mesh_size)
    mesh = any_one.model.space.mesh()
    source = sum(fo.bump(mesh, center, 0.05) for center in heat_four_sources_multiple.SOURCES)
    model = fo.Heat(mesh, cases=[("corners", source)], volume=0.45)
    return replace(any_one, model=model, ppl=replace(any_one.ppl, velocity=fo.velocity_form(wall=None), dfactor=1))
