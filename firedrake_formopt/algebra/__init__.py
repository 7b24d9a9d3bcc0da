"""Assembly of UFL forms, and linear and eigenvalue solvers. Nothing here depends on a particular model."""
