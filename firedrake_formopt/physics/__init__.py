"""The models that ship with the library, and the code that puts a model on a body-fitted mesh.

`compliance`, `heat`, `inverse` and `logistic` have one model each, with hand-written shape derivatives. `structure`
builds a model from an engineer's description of an elastic part.
"""
