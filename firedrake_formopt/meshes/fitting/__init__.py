"""Body-fitted meshes of a design's material {φ < 0}: cut out of the design space, remeshed by mmg, and smoothed.

`fitted` is the entry point for a level set, and `remeshing` and `shapes` serve the moving-mesh stage. All work on the
`labelled.Labelled` mesh, which is held whole by one rank.
"""
