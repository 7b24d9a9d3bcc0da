"""The optimization loop and the methods that steer it.

`stages` chains the stages of a run. `loop` is a level-set stage, which steps by `nullspace` (the default method) or by
`ppl` (that of Díaz-Avalos and Laurain), and `moving` is the moving-mesh stage. `controls` has their design variables,
and `sqp` the quadratic subproblems, the line search and the stopping tests.
"""
