"""Integrands and tensors as formulas in vector notation, for people to read."""
