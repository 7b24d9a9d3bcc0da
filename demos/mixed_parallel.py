"""Mixed parallelism: two groups of ranks, each with the mesh spread over it, and one load case each.

The problem is:

    equation     linear elasticity, clamped on the left, loaded at the lower or at the upper right corner
    cost         the sum of the two load cases' compliances
    constraint   a volume of 0.5, which is half of the square

Run it with:

    mpiexec -n 4 python demos/mixed_parallel.py
"""

import firedrake_formopt as fo

ensemble = fo.ensemble(groups=2)
corners = [(0, 0), (1, 0), (1, 0.1), (1, 0.9), (1, 1), (0, 1)]
mesh = fo.polygon_mesh(corners, {"wall": [6], "bottom": [2], "top": [4]}, mesh_size=0.02, comm=ensemble.comm)
model = fo.Compliance(mesh, clamped="wall", loads=[("bottom", (0, -2)), ("top", (0, -2))], volume=0.5)
result = fo.optimize(fo.Problem(model), out="runs/mixed-demo", overwrite=True, ensemble=ensemble)
