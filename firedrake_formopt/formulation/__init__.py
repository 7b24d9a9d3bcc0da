"""The mathematical problem that a user's `Model` states: its equations, cost and constraints as checked UFL forms.

`Formulation` calls each method of the model once. `states` solves the resulting equations, and `derivatives`
differentiates the functionals.
"""
