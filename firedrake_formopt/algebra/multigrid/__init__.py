"""Geometric multigrid for symmetric positive definite matrices on unstructured 3D meshes."""
