"""Cross-checks of hand-derived tensors."""
