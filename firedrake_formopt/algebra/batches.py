"""Processing long arrays in batches."""


def batches(count: int, size: int = 2**14) -> list[slice]:
    """Slices of at most `size` rows that cover `count` rows.

    Work on a batch stays in the cache, and creates no temporary arrays as large as the mesh.
    """
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
