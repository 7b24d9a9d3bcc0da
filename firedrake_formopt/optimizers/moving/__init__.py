"""The moving-mesh stage."""
