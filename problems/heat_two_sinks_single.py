"""A uniformly heated square, cooled through two sinks at once.

Steady heat conduction. The conductivity A is 1 in the material Ω and 0.001 outside.

    equation     −div(A ∇u) = f, with u = 0 on the lower and on the right sink
    source       f = 1
    cost         the thermal compliance J = ∫ A |∇u|²
    constraint   |Ω| = 0.4

The mesh and the start are those of heat_two_sinks_multiple.
"""

from dataclasses import replace

import firedrake_formopt as fo
from firedrake_formopt.problems import heat_two_sinks_multiple


def problem(comm, mesh_size=0.005):
    either = heat_two_sinks_multiple.problem(comm, mesh_size)
    model = fo.Heat(either.model.space.mesh(), cases=[(["bottom", "right"], 1.0)], volume=0.4)
    return replace(either, model=model, ppl=replace(either.ppl, lgrn_tol=0.05))
