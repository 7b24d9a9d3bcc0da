"""A cantilever from a script. Under mpiexec its mesh is spread over the ranks: data parallelism.

The problem is:

    equation     linear elasticity, clamped on the left, with the traction (0, −2) at the middle of the tip
    cost         the compliance
    constraint   a volume of 1, which is half of the 2 x 1 box

Run it with:

    mpiexec -n 2 python demos/cantilever.py
"""

import firedrake_formopt as fo

corners = [(0, 0), (2, 0), (2, 0.45), (2, 0.55), (2, 1), (0, 1)]
mesh = fo.polygon_mesh(corners, {"wall": [6], "tip": [3]}, mesh_size=0.02)
model = fo.Compliance(mesh, clamped="wall", loads=[("tip", (0, -2))], volume=1.0)
result = fo.optimize(fo.Problem(model), out="runs/cantilever-demo", overwrite=True)
