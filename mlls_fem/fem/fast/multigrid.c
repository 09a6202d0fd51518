/* A V-cycle with a forward and a backward Gauss-Seidel sweep, and Galerkin coarse matrices.
 *
 * A matrix is its lower triangle by rows, each row ending with its diagonal entry, and its upper
 * triangle by columns, which for a symmetric matrix is the same array. A sweep gathers along a row
 * of the one and scatters along a column of the other.
 */
#include <math.h>

#include "factorisation.c"

typedef struct {
    const int *start, *index;
    double *value;
} Rows;

typedef struct {
    ptrdiff_t size;
    Rows matrix;
    ptrdiff_t upper;                         /* where the upper triangle starts; 0 if symmetric */
    const int *neighbour_start, *neighbour;  /* the pattern of both triangles, and ... */
    const int *neighbour_entry;              /* ... each neighbour's place in `matrix` */
    Rows prolongation, restriction;          /* from and to the next coarser grid */
    double *inverse_diagonal, *load, *solution, *work;
} Grid;

typedef struct {
    ptrdiff_t depth;
    Grid *grids;  /* finest first */
    const Elimination *coarsest;
    double *factors;
} Multigrid;

/* P^T A P is H + G^T, with H = P^T (L + D/2) P and G the same of U^T. This adds H, or else G^T,
 * from the fine triangle at `from`. For a symmetric matrix the two go to the same places. */
static void coarsen(const Grid *fine, const Grid *coarse, ptrdiff_t from)
{
    const Rows a = fine->matrix, p = fine->prolongation, r = fine->restriction;
    double *restrict sums = coarse->work, *restrict entries = coarse->matrix.value;

    memset(sums, 0, coarse->size * sizeof(double));
    for (int row = 0; row < coarse->size; row++) {
        for (int k = r.start[row]; k < r.start[row + 1]; k++) {
            int i = r.index[k], diagonal = a.start[i + 1] - 1;
            for (int e = a.start[i]; e <= diagonal; e++) {
                double term = r.value[k] * (e == diagonal ? a.value[e] / 2 : a.value[from + e]);
                for (int q = p.start[a.index[e]]; q < p.start[a.index[e] + 1]; q++)
                    sums[p.index[q]] += term * p.value[q];
            }
        }
        sums[row] *= coarse->upper ? 1 : 2;
        for (int k = coarse->neighbour_start[row]; k < coarse->neighbour_start[row + 1]; k++) {
            int column = coarse->neighbour[k], is_upper = from ? column < row : column > row;
            entries[coarse->neighbour_entry[k] + is_upper * coarse->upper] += sums[column];
            sums[column] = 0;
        }
    }
}

/* The coarse grids' values follow each other in `coarse`. */
static void use_values(const Multigrid *m, double *matrix, double *coarse)
{
    m->grids[0].matrix.value = matrix;
    for (Grid *g = m->grids + 1; g < m->grids + m->depth; g++) {
        g->matrix.value = coarse;
        coarse += g->upper + g->matrix.start[g->size];
    }
}

/* Add all coarse grids' matrices to `coarse`, which must be zero. */
void coarsen_all(const Multigrid *m, double *matrix, double *coarse)
{
    use_values(m, matrix, coarse);
    for (const Grid *g = m->grids; g < m->grids + m->depth - 1; g++) {
        coarsen(g, g + 1, 0);
        if (g->upper)
            coarsen(g, g + 1, g->upper);
    }
}

/* Returns whether the diagonals are positive and the coarsest matrix could be factorised. */
static int prepare(const Multigrid *m)
{
    int positive = 1;
    for (const Grid *g = m->grids; g < m->grids + m->depth - 1; g++)
        for (int i = 0; i < g->size; i++) {
            double diagonal = g->matrix.value[g->matrix.start[i + 1] - 1];
            positive &= diagonal > 0;
            g->inverse_diagonal[i] = 1 / diagonal;
        }
    const double *coarsest = m->grids[m->depth - 1].matrix.value;
    return positive && factorise(m->coarsest, &coarsest, m->factors);
}

/* A forward sweep from zero, which leaves its residual in `work`. */
static void sweep_forward(const Grid *g)
{
    const Rows a = g->matrix;
    const double *upper = a.value + g->upper;
    double *restrict x = g->solution, *restrict residual = g->work;
    for (int i = 0; i < g->size; i++) {
        int first = a.start[i], diagonal = a.start[i + 1] - 1;
        double sum = g->load[i];
        for (int e = first; e < diagonal; e++)
            sum -= a.value[e] * x[a.index[e]];
        x[i] = sum *= g->inverse_diagonal[i];
        residual[i] = 0;
        for (int e = first; e < diagonal; e++)
            residual[a.index[e]] -= upper[e] * sum;
    }
}

static void sweep_backward(const Grid *g)
{
    const Rows a = g->matrix;
    const double *upper = a.value + g->upper;
    double *restrict x = g->solution, *restrict remainder = g->work;
    memcpy(remainder, g->load, g->size * sizeof(double));
    for (int i = g->size - 1; i >= 0; i--) {
        int first = a.start[i], diagonal = a.start[i + 1] - 1;
        double sum = 0;
        for (int e = first; e < diagonal; e++)
            sum += a.value[e] * x[a.index[e]];
        x[i] = sum = (remainder[i] - sum) * g->inverse_diagonal[i];
        for (int e = first; e < diagonal; e++)
            remainder[a.index[e]] -= upper[e] * sum;
    }
}

static inline double row_product(Rows rows, int i, const double *x)
{
    double sum = 0;
    for (int k = rows.start[i]; k < rows.start[i + 1]; k++)
        sum += rows.value[k] * x[rows.index[k]];
    return sum;
}

static void cycle(const Multigrid *m, const Grid *g)
{
    if (g == m->grids + m->depth - 1) {
        const double *load = g->load;
        substitute(m->coarsest, m->factors, &load, &g->solution);
        return;
    }
    const Grid *coarse = g + 1;
    sweep_forward(g);
    for (int i = 0; i < coarse->size; i++)
        coarse->load[i] = row_product(g->restriction, i, g->work);
    cycle(m, coarse);
    for (int i = 0; i < g->size; i++)
        g->solution[i] += row_product(g->prolongation, i, coarse->solution);
    sweep_backward(g);
}
