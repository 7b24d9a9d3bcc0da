"""The resource that feeds the largest population, at growth rate 40.

The population density u lives on the unit square. Its carrying capacity K is 1 in the resource Ω and 0.01 outside.

    equation     −Δu = 40 u (1 − u/K), with no flux through the boundary
    cost         J = −∫ u
    constraint   |Ω| = 0.5

All else is as in logistic_r10.
"""

from firedrake_formopt.problems import logistic_r10


def problem(comm, mesh_size=0.012):
    return logistic_r10.problem(comm, mesh_size, rate=40)
