"""The design variables of a stage, and the geometric conditions on them.

`levelset` and `filters` belong to the level-set stage. `mesh` is the control of the moving-mesh stage, and the other
modules are its parts.
"""
