"""Meshes and their boundaries."""
