"""The moving-mesh stage: shape optimization on a body-fitted mesh. `stage` has its iteration.

See docs/method/moving-mesh.md.
"""
