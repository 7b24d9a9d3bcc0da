"""Shape derivatives, from a model's tensors or from its Lagrangian."""
