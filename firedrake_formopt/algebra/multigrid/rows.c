/* The inner loops of multigrid: the Gauss-Seidel sweeps of smoother.py, and the transfers and Galerkin products of
 * grids.py. rows.py compiles them. Matrices are made of B x B blocks, one for each pair of nodes that are coupled.
 *
 * On each rank a symmetric matrix is split as A = L + D + L' + G, where L is strictly lower triangular, D is block
 * diagonal, and G has the columns of other ranks. P interpolates from a coarse grid, and ' transposes.
 *
 * Nodes have local numbers: first the rank's own, then its ghosts. A pattern is stored by compressed rows, as `starts`
 * and `columns`. A vector has B consecutive entries for each node.
 */
#include <petscmat.h>

#define B BLOCK_SIZE
#define FOR(index, count) for (PetscInt index = 0; index < (count); index++)

typedef double Block[B][B];

/* The global numbers of the nodes that each own node is coupled to, in rising order. */
PetscErrorCode find_pattern(Mat matrix, PetscInt nodes, PetscInt first_node, PetscInt *starts, PetscInt *columns)
{
  starts[0] = 0;
  FOR(i, nodes) {
    PetscInt *coupled = columns + starts[i];
    PetscInt  count = 0;
    FOR(r, B) {
      const PetscInt *entries;
      PetscInt        length;
      PetscInt        earlier = count, k = 0;
      PetscCall(MatGetRow(matrix, (first_node + i) * B + r, &length, &entries, NULL));
      FOR(e, length) {
        const PetscInt node = entries[e] / B;
        while (k < earlier && coupled[k] < node) k++;
        const bool is_known = (k < earlier && coupled[k] == node) || (count > earlier && coupled[count - 1] == node);
        if (!is_known) coupled[count++] = node;
      }
      PetscCall(MatRestoreRow(matrix, (first_node + i) * B + r, &length, &entries, NULL));
      if (earlier && count > earlier) PetscCall(PetscSortInt(count, coupled));
    }
    starts[i + 1] = starts[i] + count;
  }
  return PETSC_SUCCESS;
}

/* The blocks of one node's row, whose `count` columns have the global numbers numbers[columns[k]]. */
static PetscErrorCode read_row(Mat matrix, PetscInt node, PetscInt count, const PetscInt *columns,
                               const PetscInt *numbers, Block *blocks)
{
  FOR(r, B) {
    const PetscInt *entries;
    const double   *values;
    PetscInt        length;
    PetscCall(MatGetRow(matrix, node * B + r, &length, &entries, &values));
    if (length == count * B) {
      FOR(k, count) FOR(c, B) blocks[k][r][c] = values[k * B + c];
    } else {
      FOR(k, count) FOR(c, B) blocks[k][r][c] = 0;
      PetscInt k = 0;
      FOR(e, length) {
        while (k < count - 1 && numbers[columns[k]] < entries[e] / B) k++;
        blocks[k][r][entries[e] % B] = values[e];
      }
    }
    PetscCall(MatRestoreRow(matrix, node * B + r, &length, &entries, &values));
  }
  return PETSC_SUCCESS;
}

/* The largest number of blocks in a row, and at least 1. */
static PetscInt longest_row(PetscInt nodes, const PetscInt *starts)
{
  PetscInt longest = 1;
  FOR(i, nodes) longest = PetscMax(longest, starts[i + 1] - starts[i]);
  return longest;
}

/* Invert a block in place, by Gauss-Jordan elimination. A DOF without a positive pivot gets a zero row and column, so
 * the sweeps never correct it. */
static void invert(Block a)
{
  double diagonal[B];
  FOR(r, B) diagonal[r] = a[r][r];
  FOR(p, B) {
    const double inverse = a[p][p] > 1e-12 * diagonal[p] && a[p][p] > 0 ? 1 / a[p][p] : 0;
    a[p][p] = 1;
    FOR(c, B) a[p][c] *= inverse;
    FOR(r, B) {
      if (r == p) continue;
      const double factor = a[r][p];
      a[r][p] = 0;
      FOR(c, B) a[r][c] -= factor * a[p][c];
    }
  }
}

/* Split the matrix into L + D + L' + G: `lower` gets the blocks of L, `inverses` those of the inverse of D, and
 * `coupling` those of G. A row of G has the blocks of the ghost columns, and then minus what was added to D. */
PetscErrorCode split(Mat matrix, PetscInt nodes, const PetscInt *starts, const PetscInt *columns,
                     const PetscInt *numbers, float *lower, double *inverses, double *coupling)
{
  Block *row;
  PetscCall(PetscMalloc1(longest_row(nodes, starts), &row));
  FOR(i, nodes) {
    const PetscInt count = starts[i + 1] - starts[i];
    Block diagonal = {{0}};
    double added[B] = {0};
    bool has_ghosts = false;
    PetscCall(read_row(matrix, numbers[i], count, columns + starts[i], numbers, row));
    FOR(k, count) {
      const PetscInt j = columns[starts[i] + k];
      if (j < i) {
        FOR(r, B) FOR(c, B) *lower++ = row[k][r][c];
      } else if (j == i) {
        FOR(r, B) FOR(c, B) diagonal[r][c] = row[k][r][c];
      } else if (j >= nodes) {
        has_ghosts = true;
        FOR(r, B) FOR(c, B) {
          *coupling++ = row[k][r][c];
          added[r] += fabs(row[k][r][c]) / 2;
        }
      }
    }
    if (has_ghosts) {
      FOR(r, B) FOR(c, B) *coupling++ = r == c ? -added[r] : 0;
      FOR(r, B) diagonal[r][r] += added[r];
    }
    invert(diagonal);
    FOR(r, B) FOR(c, B) *inverses++ = diagonal[r][c];
  }
  return PetscFree(row);
}

/* x = (D + L)^-1 b and residual = -L' x, in one pass over L. */
PetscErrorCode sweep_forward(PetscInt nodes, const PetscInt *starts, const PetscInt *columns, const float *lower,
                             const double *inverses, const double *b, double *x, double *residual)
{
  const float (*L)[B][B] = (const float (*)[B][B])lower;
  FOR(i, nodes) {
    double rest[B], x_i[B] = {0};
    FOR(r, B) rest[r] = b[i * B + r];
    for (PetscInt k = starts[i]; k < starts[i + 1]; k++) {
      FOR(r, B) FOR(c, B) rest[r] -= L[k][r][c] * x[columns[k] * B + c];
    }
    FOR(r, B) FOR(c, B) x_i[r] += inverses[(i * B + r) * B + c] * rest[c];
    FOR(r, B) {
      x[i * B + r] = x_i[r];
      residual[i * B + r] = 0;
    }
    for (PetscInt k = starts[i]; k < starts[i + 1]; k++) {
      FOR(c, B) {
        double sum = 0;
        FOR(r, B) sum += L[k][r][c] * x_i[r];
        residual[columns[k] * B + c] -= sum;
      }
    }
  }
  return PETSC_SUCCESS;
}

/* x = (D + L')^-1 (b - L x), in one pass over L. This overwrites b. */
PetscErrorCode sweep_backward(PetscInt nodes, const PetscInt *starts, const PetscInt *columns, const float *lower,
                              const double *inverses, double *b, double *x)
{
  const float (*L)[B][B] = (const float (*)[B][B])lower;
  for (PetscInt i = nodes - 1; i >= 0; i--) {
    double rest[B], x_i[B] = {0};
    FOR(r, B) rest[r] = b[i * B + r];
    for (PetscInt k = starts[i]; k < starts[i + 1]; k++) {
      FOR(r, B) FOR(c, B) rest[r] -= L[k][r][c] * x[columns[k] * B + c];
    }
    FOR(r, B) FOR(c, B) x_i[r] += inverses[(i * B + r) * B + c] * rest[c];
    FOR(r, B) x[i * B + r] = x_i[r];
    for (PetscInt k = starts[i]; k < starts[i + 1]; k++) {
      FOR(c, B) {
        double sum = 0;
        FOR(r, B) sum += L[k][r][c] * x_i[r];
        b[columns[k] * B + c] -= sum;
      }
    }
  }
  return PETSC_SUCCESS;
}

/* y -= G x, for the `count` blocks of G. */
PetscErrorCode subtract_coupling(PetscInt count, const PetscInt *rows, const PetscInt *columns, const double *coupling,
                                 const double *x, double *y)
{
  FOR(k, count) FOR(r, B) FOR(c, B) y[rows[k] * B + r] -= coupling[(k * B + r) * B + c] * x[columns[k] * B + c];
  return PETSC_SUCCESS;
}

/* fine += P coarse, for the interpolation P in the rows of `starts`, `corners` and `weights`. */
PetscErrorCode add_interpolated(PetscInt nodes, const PetscInt *starts, const PetscInt *corners, const double *weights,
                                const double *coarse, double *fine)
{
  FOR(i, nodes) {
    for (PetscInt k = starts[i]; k < starts[i + 1]; k++) {
      FOR(c, B) fine[i * B + c] += weights[k] * coarse[corners[k] * B + c];
    }
  }
  return PETSC_SUCCESS;
}

/* coarse += P' fine. */
PetscErrorCode add_restricted(PetscInt nodes, const PetscInt *starts, const PetscInt *corners, const double *weights,
                              const double *fine, double *coarse)
{
  FOR(i, nodes) {
    for (PetscInt k = starts[i]; k < starts[i + 1]; k++) {
      FOR(c, B) coarse[corners[k] * B + c] += weights[k] * fine[i * B + c];
    }
  }
  return PETSC_SUCCESS;
}

/* The row of a Dirichlet DOF has only its diagonal entry. Clear that, so that it does not constrain the coarse grid.
 * The node's `row` has `count` blocks, of which that with the index `diagonal` is on the diagonal. */
static void clear_dirichlet_diagonal(PetscInt count, PetscInt diagonal, Block *row)
{
  FOR(r, B) {
    bool is_dirichlet = true;
    for (PetscInt k = 0; k < count && is_dirichlet; k++) {
      FOR(c, B) is_dirichlet &= row[k][r][c] == 0 || (k == diagonal && c == r);
    }
    if (is_dirichlet) row[diagonal][r][r] = 0;
  }
}

/* Add this rank's rows' share of P' A P to `product`, which has the pattern `coarse_starts`, `coarse_columns`. */
PetscErrorCode add_galerkin_product(Mat matrix, PetscInt nodes, const PetscInt *starts, const PetscInt *columns,
                                    const PetscInt *numbers, const PetscInt *weight_starts, const PetscInt *corners,
                                    const double *weights, PetscInt coarse_nodes, const PetscInt *coarse_starts,
                                    const PetscInt *coarse_columns, double *product)
{
  Block    *row, *sums;      /* a row of A, and that of A P */
  PetscInt *reached, *slots; /* the coarse node of each of the sums, and the sum of each coarse node or -1 */
  const PetscInt most_sums = longest_row(coarse_nodes, coarse_starts);
  PetscCall(PetscMalloc4(longest_row(nodes, starts), &row, most_sums, &sums, most_sums, &reached, coarse_nodes, &slots));
  FOR(J, coarse_nodes) slots[J] = -1;
  FOR(i, nodes) {
    const PetscInt count = starts[i + 1] - starts[i];
    PetscInt       used = 0;
    PetscCall(read_row(matrix, numbers[i], count, columns + starts[i], numbers, row));
    FOR(k, count) {
      const PetscInt j = columns[starts[i] + k];
      if (j == i) clear_dirichlet_diagonal(count, k, row);
      for (PetscInt w = weight_starts[j]; w < weight_starts[j + 1]; w++) {
        if (slots[corners[w]] < 0) {
          FOR(r, B) FOR(c, B) sums[used][r][c] = 0;
          reached[used] = corners[w];
          slots[corners[w]] = used++;
        }
        FOR(r, B) FOR(c, B) sums[slots[corners[w]]][r][c] += weights[w] * row[k][r][c];
      }
    }
    for (PetscInt w = weight_starts[i]; w < weight_starts[i + 1]; w++) {
      for (PetscInt k = coarse_starts[corners[w]]; k < coarse_starts[corners[w] + 1]; k++) {
        const PetscInt slot = slots[coarse_columns[k]];
        if (slot >= 0) FOR(r, B) FOR(c, B) product[((int64_t)k * B + r) * B + c] += weights[w] * sums[slot][r][c];
      }
    }
    FOR(s, used) slots[reached[s]] = -1;
  }
  return PetscFree4(row, sums, reached, slots);
}

/* Add blocks in local numbers to a distributed matrix. */
PetscErrorCode add_blocks(Mat matrix, PetscInt nodes, const PetscInt *starts, const PetscInt *columns,
                          const PetscInt *numbers, const double *blocks)
{
  double   *values; /* the node's B rows, one after the other */
  PetscInt *places;
  const PetscInt longest = longest_row(nodes, starts);
  PetscCall(PetscMalloc2(longest * B * B, &values, longest, &places));
  FOR(i, nodes) {
    const PetscInt count = starts[i + 1] - starts[i];
    const Block   *row = (const Block *)blocks + starts[i];
    FOR(k, count) {
      places[k] = numbers[columns[starts[i] + k]];
      FOR(r, B) FOR(c, B) values[(r * count + k) * B + c] = row[k][r][c];
    }
    PetscCall(MatSetValuesBlocked(matrix, 1, &numbers[i], count, places, values, ADD_VALUES));
  }
  return PetscFree2(values, places);
}
