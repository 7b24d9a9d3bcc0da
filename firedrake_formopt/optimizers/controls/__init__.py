"""The design variables of a stage, and the geometric conditions on them."""
