"""An engineer's part: supports, loads and limits, from which an ordinary model is built.

The modules, from the user's side inwards:

- `structure` and `from_deck` make a `Structure`. Its quantities and limits are the formulas of `responses`.
- `supports`, `couplings`, `loads`, `masses` and `properties` describe it, and `places` says where each acts.
- `setup` resolves the description on a mesh, into `nodes`, a `material`, and `cases` that each have a `restraint`.
- `mechanics` has the forms of elasticity. `elasticity` and `model` make a `Model` of them, with `stress` and
  `buckling`.
- `part` keeps the description as arrays, from which `fitted` and `fitter` rebuild it on a body-fitted mesh.
- `figures`, `solution` and `symbols` give the results for reports, files and drawings.
"""
