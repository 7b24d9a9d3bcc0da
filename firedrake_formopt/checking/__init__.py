"""Cross-checks of a model's derivatives, and the diagnosis of mistakes in hand-derived ones.

A model may give the shape derivative of a functional J by tensors:

    dJ(θ) = ∫ S0·θ + S1:Dθ  (+ S2⋮D²θ for a fourth-order equation).

- `check` and `moving` have the public checks, for a level set and for a moving mesh. Both return a `report.Report`.
- `comparison` compares dJ with UFL, with finite differences (`moved`) and with pyadjoint (`taped`), over the velocities
  θ of `directions`. `second_order` checks S2.
- `diagnosis` names the mistake, with `adjoints`, `wrong_terms` and `sparse_fit`.
- `topological` checks a topological derivative against real small inclusions (`balls`, `refined_model`).
"""
