/* The search that patterns.py makes once for each cell, so that the assembly needs none. In NumPy it would take a table
 * of 64-bit keys for all pairs of nodes in all cells. An offset has OFFSET_BYTES bytes. */
#include <petscsys.h>

/* For the nodes i and j of each of `count` cells, the offset of j among the columns in the row of i. `cells` lists the
 * `width` nodes of each cell. The graph has the compressed rows `starts` and `columns`, in which the columns rise, so
 * the offset is the number of smaller columns. */
PetscErrorCode find_offsets(PetscInt count, PetscInt width, const PetscInt *cells, const PetscInt *starts,
                            const PetscInt *columns, int8_t *bytes)
{
#if OFFSET_BYTES == 1
  uint8_t *offsets = (uint8_t *)bytes;
#else
  uint16_t *offsets = (uint16_t *)bytes;
#endif
  for (PetscInt c = 0; c < count; c++) {
    const PetscInt *nodes = cells + (int64_t)c * width;
    for (PetscInt i = 0; i < width; i++) {
      for (PetscInt j = 0; j < width; j++) {
        PetscInt smaller = 0;
        for (PetscInt k = starts[nodes[i]]; k < starts[nodes[i] + 1]; k++) smaller += columns[k] < nodes[j];
        *offsets++ = smaller;
      }
    }
  }
  return PETSC_SUCCESS;
}
