/* The compiled parts of plex.py, which builds a DMPlex from a rank's cells: numbering the edges and faces, and
 * creating the DMPlex from the cone (the list of sides) of each simplex. */
#include <petscdmplex.h>

/* Number the distinct pairs (first[k], second[k]) in the order of their first members, by a counting sort.
 * The members are less than `first_bound` and `second_bound`. Equal pairs get the same number in `numbers`. */
PetscErrorCode number_pairs(PetscInt count, const PetscInt *first, const PetscInt *second, PetscInt first_bound,
                            PetscInt second_bound, PetscInt *numbers)
{
  PetscInt *ends, *order, *latest;
  PetscCall(PetscCalloc1(first_bound + 1, &ends));
  PetscCall(PetscMalloc2(count, &order, second_bound, &latest));
  for (PetscInt k = 0; k < count; k++) ends[first[k] + 1]++;
  for (PetscInt i = 0; i < first_bound; i++) ends[i + 1] += ends[i];
  for (PetscInt k = 0; k < count; k++) order[ends[first[k]]++] = k;

  /* latest[j] is the number of the last pair whose second member is j. */
  for (PetscInt j = 0; j < second_bound; j++) latest[j] = -1;
  PetscInt next = 0;
  PetscInt place = 0;
  for (PetscInt i = 0; i < first_bound; i++) {
    const PetscInt first_of_group = next;
    for (; place < ends[i]; place++) {
      const PetscInt k = order[place];
      if (latest[second[k]] < first_of_group) latest[second[k]] = next++;
      numbers[k] = latest[second[k]];
    }
  }
  PetscCall(PetscFree(ends));
  PetscCall(PetscFree2(order, latest));
  return PETSC_SUCCESS;
}

/* Fill `plex` from its cones, and in parallel record that its cells include one layer of ghosts. petsc4py wraps neither
 * DMPlexCreateFromDAG nor DMPlexSetOverlap. */
PetscErrorCode create_from_cones(DM plex, PetscInt dim, const PetscInt *counts, const PetscInt *cone_sizes,
                                 const PetscInt *cones, const PetscInt *orientations, const double *coordinates)
{
  PetscMPIInt ranks;
  PetscCall(DMPlexCreateFromDAG(plex, dim, counts, cone_sizes, cones, orientations, coordinates));
  PetscCallMPI(MPI_Comm_size(PetscObjectComm((PetscObject)plex), &ranks));
  return DMPlexSetOverlap(plex, NULL, ranks > 1 ? 1 : 0);
}
