"""Simplex meshes as arrays and in Firedrake: distributing and gathering them, their boundaries, and cutting them."""
