"""Integrands and shape-derivative tensors as formulas in vector notation, for people to read.

`reading` turns UFL into the trees of `nodes` and `algebra`, with the model's own `names`. `differentiation` derives the
tensors of a term, `terms` collects those of a Lagrangian, and `printing` writes them as LaTeX or as UFL source.
"""
