"""The cases of the FormOpt paper, each a problem file that `formopt run NAME` runs.

A problem file defines `problem(comm, mesh_size=...)`, which builds the mesh on `comm` and returns a `fo.Problem`: a
model, an initial design, and here also the paper's settings for its method, `fo.PPL`.
"""
