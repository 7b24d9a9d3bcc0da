"""Readers of solver decks into plain arrays: Abaqus and CalculiX input, and Nastran bulk data.

An Abaqus or CalculiX deck passes through these stages, which `deck.read_deck` runs:

1. `sources` and `cards` split its files into cards, each a keyword with options and lines of data.
2. `assembly` reads the nodes, elements and sets, and `simplices` splits the elements into triangles or tetrahedra.
3. `analysis` reads the materials, sections, couplings and steps.
4. `constraints` and `loading` transfer the constraints and loads to the Lagrange nodes of the simplices (`lagrange`).

The result is a `model.Deck`. Of Nastran bulk data, `bulk` and `nastran` read the mesh alone.
"""
