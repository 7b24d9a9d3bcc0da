/* The transfers between vertices and cells that LevelSet in field.py uses. `cells` lists the CORNERS vertices of each
 * of `count` cells. In NumPy these loops would copy that table. */
#include <petscsys.h>

/* How many of each cell's vertices are marked. */
PetscErrorCode count_marked(PetscInt count, const PetscInt *cells, const bool *marks, int8_t *counts)
{
  for (PetscInt c = 0; c < count; c++) {
    int8_t sum = 0;
    for (PetscInt k = 0; k < CORNERS; k++) sum += marks[cells[c * CORNERS + k]];
    counts[c] = sum;
  }
  return PETSC_SUCCESS;
}

/* For each cell, the sum of the values at its vertices. */
PetscErrorCode sum_over_vertices(PetscInt count, const PetscInt *cells, const double *values, double *sums)
{
  for (PetscInt c = 0; c < count; c++) {
    double sum = 0;
    for (PetscInt k = 0; k < CORNERS; k++) sum += values[cells[c * CORNERS + k]];
    sums[c] = sum;
  }
  return PETSC_SUCCESS;
}

/* Add to the sum at each corner of a cell that cell's amount, or with `by_corner` that corner's own. */
PetscErrorCode add_to_vertices(PetscInt count, const PetscInt *cells, const double *amounts, bool by_corner, double *sums)
{
  for (PetscInt c = 0; c < count; c++) {
    for (PetscInt k = 0; k < CORNERS; k++) sums[cells[c * CORNERS + k]] += amounts[by_corner ? c * CORNERS + k : c];
  }
  return PETSC_SUCCESS;
}
