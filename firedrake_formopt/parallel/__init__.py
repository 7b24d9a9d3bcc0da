"""Groups of ranks, and failing together."""
