"""Task parallelism: every rank holds the whole mesh and solves its share of the states.

The problem is:

    equation     −div(A ∇u_k) = 1, with u_k = 0 on the k-th of two sinks; A is 1 in the material, 0.001 outside
    cost         the mean thermal compliance ½ Σ_k ∫ A |∇u_k|²
    constraint   a volume of 0.4 of the unit square

Run it with:

    mpiexec -n 2 python demos/task_parallel.py
"""

from mpi4py import MPI

import firedrake_formopt as fo

ensemble = fo.ensemble(groups=MPI.COMM_WORLD.size)
corners = [(0, 0), (0.4, 0), (0.6, 0), (1, 0), (1, 0.4), (1, 0.6), (1, 1), (0, 1)]
mesh = fo.polygon_mesh(corners, {"bottom": [2], "right": [5]}, mesh_size=0.0125, comm=ensemble.comm)
model = fo.Heat(mesh, cases=[("bottom", 1.0), ("right", 1.0)], weights=[0.5, 0.5], volume=0.4)
result = fo.optimize(fo.Problem(model), out="runs/task-demo", overwrite=True, ensemble=ensemble)
