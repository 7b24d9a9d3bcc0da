"""Assemblers and solvers, built once and reused."""
