"""Derivatives of a model's cost and constraints with respect to the design, by the adjoint method.

`lagrangian` derives the adjoint equations and `adjoints` solves them. Four kinds of derivative build on those:

- `gradients`: the shape derivative on a level set's fixed mesh, from a model's tensors or from its Lagrangian.
- `moving`: the derivative by the vertices of a body-fitted mesh.
- `discrete`: the exact derivative by the nodal values of the level set φ.
- `topological`: the effect of a small hole or inclusion.
"""
