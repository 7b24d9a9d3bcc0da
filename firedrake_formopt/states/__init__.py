"""Solving a model's state and adjoint equations for the present design.

`system.System` is the entry point. It picks a solver for each equation: linear or Newton (`solvers`), eigenvalue
(`modes`) or time stepping (`marching`). Equations with the same matrix share it through `operators`.
"""
