"""The square with two load cases on a finer mesh, from smaller holes.

Plane strain, with Young's modulus 1 and Poisson's ratio 0.3. A is 1 in the material Ω and 0.0001 outside.

    equation     −div(A σ(u_k)) = 0, with u_k = 0 on the left side
    loads        the traction (0, −2) on a length of 0.1, at the lower or at the upper end of the right side
    cost         the compliance J = Σ_k ∫ A σ(u_k):ε(u_k)
    constraint   |Ω| = 0.5

The paper gives a triangle count and pictures only. The mesh size and the radius are read from those. The other settings
are those of two_loads_square, except for the steps and the time of the reinitialization. Its values tear the design
apart on this mesh, so those of cantilever_fine are used.
"""

from dataclasses import replace

from firedrake_formopt.problems import two_loads_square


def problem(comm, mesh_size=0.008):
    square = two_loads_square.problem(comm, mesh_size, radius=0.06)
    return replace(square, ppl=replace(square.ppl, reinit_pars=(15, 0.01)))
