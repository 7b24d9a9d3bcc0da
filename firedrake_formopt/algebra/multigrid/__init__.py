"""Geometric multigrid for symmetric positive definite matrices on unstructured 3D meshes.

`cycle.Multigrid` is the preconditioner. It uses the coarse grids of `grids.py` and the smoother of `smoother.py`, whose
inner loops are in `rows.c`.
"""
