"""Manufacturing constraints ("rules") on a design, and the regions that it must fill or keep clear.

`given` has the rules as a user states them, `interface` what each offers to the optimizer, and `combined` applies
several at once. `symmetry`, `extrusion`, `casting` and `printing` implement one rule each.
"""
