/* Conjugate gradients, preconditioned by a V-cycle with symmetric Gauss-Seidel smoothing.
 *
 * A matrix is its lower triangle by rows, each row ending with its diagonal entry. A sweep reads
 * it once: it gathers along a row for the lower triangle and scatters along it for the upper one.
 */
#include <math.h>

#include "cholesky.c"

#define MAX_ITERATIONS 250
/* Of the estimated error before the last iteration, relative to the solution. */
#define TOLERANCE 1e-10
/* From a start at zero, the error of load . solution is the square of the energy error, so it
 * needs half the digits. That is relied on only while the estimate is sure to be good: for a
 * moderate spread of the diagonal entries, and an iteration that converges quickly. */
#define TRUSTED_SPREAD 1e3
#define TRUSTED_ITERATIONS 15

typedef struct {
    const int *start, *index;
    double *value;
} Rows;

typedef struct {
    ptrdiff_t size;
    Rows matrix;
    const int *neighbour_start, *neighbour;  /* the pattern of both triangles, and ... */
    const int *neighbour_entry;              /* ... each neighbour's place in `matrix` */
    Rows prolongation, restriction;          /* from and to the next coarser grid */
    double *inverse_diagonal, *load, *solution, *work;
} Grid;

typedef struct {
    ptrdiff_t depth;
    Grid *grids;  /* finest first */
    const Cholesky *coarsest;
    double *direction, *product;
} Multigrid;

/* The coarse matrix P^T A P, as H + H^T with H = P^T (L + D/2) P. */
static void coarsen(const Grid *fine, const Grid *coarse)
{
    const Rows a = fine->matrix, p = fine->prolongation, r = fine->restriction;
    double *restrict sums = coarse->work, *restrict entries = coarse->matrix.value;

    memset(sums, 0, coarse->size * sizeof(double));
    for (int row = 0; row < coarse->size; row++) {
        for (int k = r.start[row]; k < r.start[row + 1]; k++) {
            int i = r.index[k], diagonal = a.start[i + 1] - 1;
            for (int e = a.start[i]; e <= diagonal; e++) {
                double term = r.value[k] * a.value[e] * (e == diagonal ? 0.5 : 1.0);
                for (int q = p.start[a.index[e]]; q < p.start[a.index[e] + 1]; q++)
                    sums[p.index[q]] += term * p.value[q];
            }
        }
        sums[row] *= 2;
        for (int k = coarse->neighbour_start[row]; k < coarse->neighbour_start[row + 1]; k++) {
            entries[coarse->neighbour_entry[k]] += sums[coarse->neighbour[k]];
            sums[coarse->neighbour[k]] = 0;
        }
    }
}

/* The coarse grids' values follow each other in `coarse`. */
static void use_values(const Multigrid *m, double *matrix, double *coarse)
{
    m->grids[0].matrix.value = matrix;
    for (Grid *g = m->grids + 1; g < m->grids + m->depth; g++) {
        g->matrix.value = coarse;
        coarse += g->matrix.start[g->size];
    }
}

/* Add all coarse grids' matrices to `coarse`, which must be zero. */
void coarsen_all(const Multigrid *m, double *matrix, double *coarse)
{
    use_values(m, matrix, coarse);
    for (const Grid *g = m->grids; g < m->grids + m->depth - 1; g++)
        coarsen(g, g + 1);
}

/* Returns whether the matrix can be positive definite. */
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
    return positive && !factorise(m->coarsest, &coarsest);
}

/* A forward sweep from zero, which leaves its residual in `work`. */
static void sweep_forward(const Grid *g)
{
    const Rows a = g->matrix;
    double *restrict x = g->solution, *restrict residual = g->work;
    for (int i = 0; i < g->size; i++) {
        int first = a.start[i], diagonal = a.start[i + 1] - 1;
        double sum = g->load[i];
        for (int e = first; e < diagonal; e++)
            sum -= a.value[e] * x[a.index[e]];
        x[i] = sum *= g->inverse_diagonal[i];
        residual[i] = 0;
        for (int e = first; e < diagonal; e++)
            residual[a.index[e]] -= a.value[e] * sum;
    }
}

static void sweep_backward(const Grid *g)
{
    const Rows a = g->matrix;
    double *restrict x = g->solution, *restrict remainder = g->work;
    memcpy(remainder, g->load, g->size * sizeof(double));
    for (int i = g->size - 1; i >= 0; i--) {
        int first = a.start[i], diagonal = a.start[i + 1] - 1;
        double sum = 0;
        for (int e = first; e < diagonal; e++)
            sum += a.value[e] * x[a.index[e]];
        x[i] = sum = (remainder[i] - sum) * g->inverse_diagonal[i];
        for (int e = first; e < diagonal; e++)
            remainder[a.index[e]] -= a.value[e] * sum;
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
        substitute(m->coarsest, &load, &g->solution);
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

/* Set p = z + beta p and the product A p, and return p^T A p. */
static double turn(const Grid *g, double beta, double *restrict p, double *restrict product)
{
    const Rows a = g->matrix;
    double energy = 0;
    for (int i = 0; i < g->size; i++) {
        int diagonal = a.start[i + 1] - 1;
        double own = p[i] = g->solution[i] + beta * p[i], sum = 0;
        for (int e = a.start[i]; e < diagonal; e++) {
            sum += a.value[e] * p[a.index[e]];
            product[a.index[e]] += a.value[e] * own;
        }
        product[i] = sum + a.value[diagonal] * own;
        energy += own * (sum + product[i]);
    }
    return energy;
}

/* Four partial sums, since one would wait for each addition in turn. */
static double dot(ptrdiff_t size, const double *a, const double *b)
{
    double sums[4] = {0};
    ptrdiff_t i = 0;
    for (; i + 4 <= size; i += 4)
        for (int k = 0; k < 4; k++)
            sums[k] += a[i + k] * b[i + k];
    for (; i < size; i++)
        sums[0] += a[i] * b[i];
    return sums[0] + sums[1] + sums[2] + sums[3];
}

static int has_moderate_spread(const Grid *g)
{
    double least = INFINITY, most = 0;
    for (int i = 0; i < g->size; i++) {
        least = g->inverse_diagonal[i] < least ? g->inverse_diagonal[i] : least;
        most = g->inverse_diagonal[i] > most ? g->inverse_diagonal[i] : most;
    }
    return most <= TRUSTED_SPREAD * least;
}

/* Iterate from zero until the preconditioned residual, which estimates the error, is small beside
 * the solution in both the energy and the Euclidean norm. `compliance` says that only load . x is
 * wanted. Returns the iterations taken, or -1 if the matrix is not positive definite or they did
 * not suffice. */
int solve_iteratively(const Multigrid *m, double *matrix, double *coarse, const double *load,
                      double *restrict x, ptrdiff_t compliance)
{
    const Grid *g = m->grids;
    const ptrdiff_t size = g->size;
    double *residual = g->load, *error = g->solution, *p = m->direction, *product = m->product;
    double energy = 0, previous = INFINITY;

    use_values(m, matrix, coarse);
    if (!prepare(m))
        return -1;
    int lenient_until = compliance && has_moderate_spread(g) ? TRUSTED_ITERATIONS : 0;
    memcpy(residual, load, size * sizeof(double));
    memset(x, 0, size * sizeof(double));
    memset(p, 0, size * sizeof(double));
    for (int iteration = 1; iteration <= MAX_ITERATIONS; iteration++) {
        cycle(m, g);
        double error_energy = dot(size, residual, error);
        if (error_energy == 0)
            return iteration;
        double step = error_energy / turn(g, error_energy / previous, p, product);
        if (!(step > 0))
            return -1;
        for (ptrdiff_t i = 0; i < size; i++) {
            x[i] += step * p[i];
            residual[i] -= step * product[i];
        }
        energy += step * error_energy;
        previous = error_energy;
        if (iteration <= lenient_until && step * error_energy <= TOLERANCE * energy)
            return iteration;
        if (step * error_energy <= TOLERANCE * TOLERANCE * energy
            && dot(size, error, error) <= TOLERANCE * TOLERANCE * dot(size, x, x))
            return iteration;
    }
    return -1;
}
