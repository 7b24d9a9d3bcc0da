/* The distance from many points to a set of facets in DIM dimensions, for nearest.py. A facet has DIM corners: it is a
 * segment or a triangle. A k-d tree finds the few facets whose centres are nearest to a point, and the exact distance
 * to those is computed. The entry point is lower_to_nearest, at the end.
 */
#include <petscsys.h>

#define FOR(index, count) for (PetscInt index = 0; index < (count); index++)
#define LEAF 24      /* the most centres in a leaf of the tree */
#define MOST_TRIED 8 /* the most facets that are examined for one point */

typedef double Point[DIM];

static double dot(const double *a, const double *b)
{
  double sum = 0;
  FOR(d, DIM) sum += a[d] * b[d];
  return sum;
}

/* The squared distance from the origin to the segment between a and b. */
static double to_segment(const Point a, const Point b)
{
  Point along, foot;
  FOR(d, DIM) along[d] = b[d] - a[d];
  const double length = dot(along, along);
  const double share  = length > 0 ? PetscClipInterval(-dot(a, along) / length, 0, 1) : 0;
  FOR(d, DIM) foot[d] = a[d] + share * along[d];
  return dot(foot, foot);
}

#if DIM == 3
static void cross(const Point a, const Point b, Point result)
{
  FOR(d, 3) result[d] = a[(d + 1) % 3] * b[(d + 2) % 3] - a[(d + 2) % 3] * b[(d + 1) % 3];
}
#endif

/* The squared distance from x to a facet. The nearest point of a triangle is the foot of the perpendicular, or else
 * lies on one of its sides. */
static double to_facet(const Point x, const double *facet)
{
  Point p[DIM];
  FOR(k, DIM) FOR(d, DIM) p[k][d] = facet[k * DIM + d] - x[d];
#if DIM == 2
  return to_segment(p[0], p[1]);
#else
  Point sides[3], normal, turned;
  bool  is_above = true;
  FOR(k, 3) FOR(d, 3) sides[k][d] = p[(k + 1) % 3][d] - p[k][d];
  cross(sides[0], sides[1], normal);
  FOR(k, 3) {
    cross(normal, p[k], turned);
    is_above &= dot(turned, sides[k]) > 0;
  }
  if (is_above) return dot(p[0], normal) * dot(p[0], normal) / dot(normal, normal);
  return fmin(to_segment(p[0], p[1]), fmin(to_segment(p[1], p[2]), to_segment(p[2], p[0])));
#endif
}

/* A k-d tree of the facets' centres. Node n has the children 2n + 1 and 2n + 2, with half of its centres each. */
typedef struct {
  double   *axes[DIM]; /* the centres' coordinates, in the order of the leaves */
  PetscInt *facets;    /* in the same order */
  Point    *low, *high; /* the corners of each node's bounding box */
} Tree;

static void swap(Tree *tree, PetscInt i, PetscInt j)
{
  const PetscInt facet = tree->facets[i];
  tree->facets[i]      = tree->facets[j];
  tree->facets[j]      = facet;
  FOR(d, DIM) {
    const double x   = tree->axes[d][i];
    tree->axes[d][i] = tree->axes[d][j];
    tree->axes[d][j] = x;
  }
}

/* Hoare's selection: afterwards no centre before `middle` is farther along the axis than one after it. */
static void select_median(Tree *tree, const double *axis, PetscInt first, PetscInt last, PetscInt middle)
{
  while (first < last) {
    const double pivot = axis[middle];
    PetscInt     i = first, j = last;
    while (i <= j) {
      while (axis[i] < pivot) i++;
      while (pivot < axis[j]) j--;
      if (i <= j) swap(tree, i++, j--);
    }
    if (j < middle) first = i;
    if (middle < i) last = j;
  }
}

/* Build the subtree of `node` from the centres [first, end), by splitting at the median of their longest extent. */
static void build(Tree *tree, PetscInt node, PetscInt first, PetscInt end)
{
  double  *low = tree->low[node], *high = tree->high[node];
  PetscInt longest = 0;
  FOR(d, DIM) {
    double least = tree->axes[d][first], most = least;
    for (PetscInt k = first; k < end; k++) {
      least = fmin(least, tree->axes[d][k]);
      most  = fmax(most, tree->axes[d][k]);
    }
    low[d]  = least;
    high[d] = most;
    if (most - least > high[longest] - low[longest]) longest = d;
  }
  if (end - first <= LEAF) return;
  const PetscInt middle = (first + end) / 2;
  select_median(tree, tree->axes[longest], first, end - 1, middle);
  build(tree, 2 * node + 1, first, middle);
  build(tree, 2 * node + 2, middle, end);
}

/* The `count` nearest centres so far, by rising squared distance. A place that is not taken has the facet -1. */
typedef struct {
  const double *x;
  PetscInt      count;
  double        squares[MOST_TRIED];
  PetscInt      facets[MOST_TRIED];
} Search;

/* The squared distance from x to the bounding box of a node. */
static double to_box(const Tree *tree, PetscInt node, const double *x)
{
  double sum = 0;
  FOR(d, DIM) {
    const double gap = fmax(0, fmax(tree->low[node][d] - x[d], x[d] - tree->high[node][d]));
    sum += gap * gap;
  }
  return sum;
}

/* Insert the centres [first, end) into the sorted list of the nearest ones. */
static void search_leaf(const Tree *tree, PetscInt first, PetscInt end, Search *search)
{
  double squares[LEAF] = {0};
  FOR(d, DIM) FOR(k, end - first) {
    const double gap = tree->axes[d][first + k] - search->x[d];
    squares[k] += gap * gap;
  }
  FOR(k, end - first) {
    PetscInt place = search->count - 1;
    if (squares[k] >= search->squares[place]) continue;
    for (; place > 0 && search->squares[place - 1] > squares[k]; place--) {
      search->squares[place] = search->squares[place - 1];
      search->facets[place]  = search->facets[place - 1];
    }
    search->squares[place] = squares[k];
    search->facets[place]  = tree->facets[first + k];
  }
}

/* Search a subtree, skipping each child whose box is farther away than the last of the nearest centres so far. */
static void search_node(const Tree *tree, PetscInt node, PetscInt first, PetscInt end, Search *search)
{
  if (end - first <= LEAF) {
    search_leaf(tree, first, end, search);
    return;
  }
  const PetscInt bounds[3] = {first, (first + end) / 2, end};
  const double   gaps[2]   = {to_box(tree, 2 * node + 1, search->x), to_box(tree, 2 * node + 2, search->x)};
  FOR(turn, 2) {
    const PetscInt side = turn ^ (gaps[1] < gaps[0]); /* the nearer one first */
    if (gaps[side] < search->squares[search->count - 1]) {
      search_node(tree, 2 * node + 1 + side, bounds[side], bounds[side + 1], search);
    }
  }
}

/* Lower each of the `distances` to that of the facets with the `tried` nearest centres within `reach`.
 * `points` is laid out as [point][coordinate], `facets` as [facet][corner][coordinate], and `distances` as [point]. */
PetscErrorCode lower_to_nearest(PetscInt point_count, const double *points, PetscInt facet_count, const double *facets,
                                PetscInt tried, double reach, double *distances)
{
  Tree    tree;
  double *centres;
  PetscCheck(tried <= MOST_TRIED, PETSC_COMM_SELF, PETSC_ERR_ARG_OUTOFRANGE, "too many facets to try");
  if (!facet_count) return PETSC_SUCCESS;
  /* The deepest level of the tree has fewer than 2 facet_count / LEAF nodes, and all others together have fewer. */
  const PetscInt most_nodes = 4 * (facet_count / LEAF + 1);
  PetscCall(PetscMalloc4(DIM * facet_count, &centres, facet_count, &tree.facets, most_nodes, &tree.low, most_nodes,
                         &tree.high));
  FOR(d, DIM) tree.axes[d] = centres + d * facet_count;
  FOR(f, facet_count) {
    tree.facets[f] = f;
    FOR(d, DIM) {
      tree.axes[d][f] = 0;
      FOR(k, DIM) tree.axes[d][f] += facets[(f * DIM + k) * DIM + d] / DIM;
    }
  }
  build(&tree, 0, 0, facet_count);
  /* The search radius. By the triangle inequality, the previous point's radius plus the step from there suffices.
   * It is enlarged a little against rounding. */
  double bound = reach;
  FOR(p, point_count) {
    Search search = {.x = points + p * DIM, .count = tried};
    Point  step;
    FOR(d, DIM) step[d] = p ? search.x[d] - search.x[d - DIM] : 0;
    bound = fmin(reach, 1.000001 * (bound + sqrt(dot(step, step))) + 1e-9 * reach);
    FOR(k, tried) {
      search.squares[k] = bound * bound;
      search.facets[k]  = -1;
    }
    search_node(&tree, 0, 0, facet_count, &search);
    bound = sqrt(search.squares[tried - 1]);
    for (PetscInt k = 0; k < tried && search.facets[k] >= 0; k++) {
      distances[p] = fmin(distances[p], sqrt(to_facet(search.x, facets + search.facets[k] * DIM * DIM)));
    }
  }
  return PetscFree4(centres, tree.facets, tree.low, tree.high);
}
