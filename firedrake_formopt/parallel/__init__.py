"""MPI utilities: collective operations, groups of ranks, and errors and warnings that are reported once."""
