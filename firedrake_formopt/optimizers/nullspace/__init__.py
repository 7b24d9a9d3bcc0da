"""The default method: a sequential quadratic programming method on the level set, with exact discrete gradients.

`stepper` has the iteration, and `method` its settings. See docs/method/level-set.md.
"""
