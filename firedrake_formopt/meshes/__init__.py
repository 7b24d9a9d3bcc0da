"""Mesh generation and the readers of mesh and geometry files.

The entry points are `box.box_mesh`, `polygon.polygon_mesh` and `files.load_mesh`. Each reader returns a
`contents.Contents`, which `contents.tagged_mesh` turns into tagged arrays for distribution over the ranks. `decks/`
reads the input files of finite element solvers, and `fitting/` makes the body-fitted mesh of a design.
"""
