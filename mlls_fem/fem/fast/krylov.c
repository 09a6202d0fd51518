/* Krylov iterations from zero, with the V-cycle as their preconditioner. The preconditioned
 * residual serves as an estimate of the error. */
#include <float.h>

#include "multigrid.c"

#define MAX_ITERATIONS 250
/* Of the estimated error before the last iteration, relative to the solution ... */
#define TOLERANCE 1e-10
/* ... and at each unknown, relative to its differences from its neighbours. */
#define LOCAL_TOLERANCE 1e-6
/* For a step of Newton's method. */
#define ROUGH_TOLERANCE 1e-2
/* Beside the largest unknown, an error that counts as none. */
#define NEGLIGIBLE 1e-20
/* From a start at zero, the error of load . solution is the square of the energy error, so it
 * needs half the digits. That is relied on only while the estimate is sure to be good: for a
 * moderate spread of the diagonal entries, and an iteration that converges quickly. */
#define TRUSTED_SPREAD 1e3
#define TRUSTED_ITERATIONS 15
/* An unsymmetric iteration that is slower than this loses to a factorisation. */
#define SLOWEST_RATE 0.7

typedef struct {
    Multigrid multigrid;
    const int *component;  /* of the solution, for each unknown */
    ptrdiff_t memory;      /* how many directions are kept */
    double *directions;    /* these, then their products, then one spare vector */
} Krylov;

/* Set p = z + beta p and the product A p. Returns p^T A p, if A is symmetric. */
static double turn(const Grid *g, const double *z, double beta, double *restrict p,
                   double *restrict product)
{
    const Rows a = g->matrix;
    const double *upper = a.value + g->upper;
    double energy = 0;
    for (int i = 0; i < g->size; i++) {
        int diagonal = a.start[i + 1] - 1;
        double own = p[i] = beta ? z[i] + beta * p[i] : z[i], sum = 0;
        for (int e = a.start[i]; e < diagonal; e++) {
            sum += a.value[e] * p[a.index[e]];
            product[a.index[e]] += upper[e] * own;
        }
        product[i] = sum + a.value[diagonal] * own;
        energy += own * (sum + product[i]);
    }
    return energy;
}

/* Partial sums, since one would wait for each addition in turn. */
static double dot(ptrdiff_t size, const double *a, const double *b)
{
    double sums[8] = {0}, total = 0;
    ptrdiff_t i = 0;
    for (; i + 8 <= size; i += 8)
        for (int k = 0; k < 8; k++)
            sums[k] += a[i + k] * b[i + k];
    for (; i < size; i++)
        total += a[i] * b[i];
    for (int k = 0; k < 8; k++)
        total += sums[k];
    return total;
}

static void add(ptrdiff_t size, double factor, const double *term, double *restrict sum)
{
    for (ptrdiff_t i = 0; i < size; i++)
        sum[i] += factor * term[i];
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

/* Whether each unknown's error is small beside the solution's variation around it, or else below
 * its rounding. A norm cannot tell: under a large offset, or where the coefficient is high, the
 * differences that carry the flux are lost in it. */
static int is_resolved(const Krylov *k, const double *x, const double *error, double tolerance)
{
    const Grid *g = k->multigrid.grids;
    const Rows a = g->matrix;
    double *restrict flux = g->work, largest = 0;
    for (int i = 0; i < g->size; i++) {
        double sum = 0;
        for (int e = a.start[i]; e < a.start[i + 1] - 1; e++) {
            int j = a.index[e];
            double difference = k->component[i] == k->component[j] ? x[i] - x[j] : 0;
            sum += fabs(a.value[e] * difference);
            flux[j] += fabs(a.value[g->upper + e] * difference);
        }
        flux[i] = sum;
        largest = fabs(x[i]) > largest ? fabs(x[i]) : largest;
    }
    int resolved = 1;
    for (int i = 0; i < g->size; i++)
        resolved &= fabs(error[i]) <= tolerance * flux[i] * g->inverse_diagonal[i]
                                          + DBL_EPSILON * fabs(x[i]) + NEGLIGIBLE * largest;
    return resolved;
}

static int conjugate_gradients(const Krylov *k, double *restrict x, int compliance,
                               double reduction)
{
    const Grid *g = k->multigrid.grids;
    const ptrdiff_t size = g->size;
    double *residual = g->load, *error = g->solution, *p = k->directions, *product = p + size;
    double energy = 0, previous = INFINITY;
    int lenient_until = compliance && has_moderate_spread(g) ? TRUSTED_ITERATIONS : 0;

    for (int iteration = 1; iteration <= MAX_ITERATIONS; iteration++) {
        cycle(&k->multigrid, g);
        double error_energy = dot(size, residual, error);
        if (error_energy == 0)
            return iteration;
        double step = error_energy / turn(g, error, error_energy / previous, p, product);
        if (!(step > 0))
            return -1;
        add(size, step, p, x);
        add(size, -step, product, residual);
        energy += step * error_energy;
        previous = error_energy;
        if (step * error_energy < reduction * reduction * energy)
            return iteration;
        if (iteration <= lenient_until && step * error_energy <= TOLERANCE * energy)
            return iteration;
        if (step * error_energy <= TOLERANCE * TOLERANCE * energy
            && dot(size, error, error) <= TOLERANCE * TOLERANCE * dot(size, x, x)
            && is_resolved(k, x, error, LOCAL_TOLERANCE))
            return iteration;
    }
    return -1;
}

/* Whether x leaves a residual as small as its estimated error promises. A cycle that is nearly
 * singular would hide one. */
static int has_small_residual(const Krylov *k, const double *load, const double *x, double bound)
{
    const Grid *g = k->multigrid.grids;
    double *residual = g->load;
    turn(g, x, 0, g->work, residual);
    for (int i = 0; i < g->size; i++)
        residual[i] = (load[i] - residual[i]) * g->inverse_diagonal[i];
    return dot(g->size, residual, residual) <= 100 * bound;
}

/* Truncated generalised conjugate residuals, which minimise the estimated error. If `reduction`
 * is not zero, they stop once that has fallen by this factor. */
static int conjugate_residuals(const Krylov *k, const double *load, double *restrict x,
                               double reduction)
{
    const Grid *g = k->multigrid.grids;
    const ptrdiff_t size = g->size, memory = k->memory;
    double *products = k->directions + memory * size, *error = products + memory * size;
    double squares[memory];

    cycle(&k->multigrid, g);
    memcpy(error, g->solution, size * sizeof(double));
    const double initial = dot(size, error, error);
    double remaining = initial, allowed = 100 * initial;
    for (int n = 0; n < MAX_ITERATIONS && remaining <= allowed; n++) {
        if (remaining == 0)
            return n + 1;
        double *p = k->directions + n % memory * size, *product = products + n % memory * size;
        turn(g, error, 0, p, g->load);
        cycle(&k->multigrid, g);
        memcpy(product, g->solution, size * sizeof(double));
        for (int earlier = n < memory ? 0 : n - memory + 1; earlier < n; earlier++) {
            ptrdiff_t i = earlier % memory;
            double overlap = dot(size, products + i * size, product) / squares[i];
            add(size, -overlap, products + i * size, product);
            add(size, -overlap, k->directions + i * size, p);
        }
        squares[n % memory] = dot(size, product, product);
        double step = dot(size, product, error) / squares[n % memory];
        add(size, step, p, x);
        add(size, -step, product, error);
        remaining = dot(size, error, error);
        allowed *= SLOWEST_RATE * SLOWEST_RATE;
        /* This is the error after the last step, so the tolerances are tighter. */
        double bound = reduction ? reduction * reduction * initial
                                 : TOLERANCE * TOLERANCE / 100 * dot(size, x, x);
        if (remaining <= bound && (reduction || is_resolved(k, x, error, LOCAL_TOLERANCE / 30)))
            return has_small_residual(k, load, x, bound) ? n + 2 : -1;
    }
    return -1;
}

/* Returns the cycles taken, or -1 on failure. A matrix that `is_new` is prepared first. `goal` is
 * 1 if only load . x is wanted, 2 for a rough solution, and otherwise 0. */
int solve_iteratively(const Krylov *k, double *matrix, double *coarse, ptrdiff_t is_new,
                      const double *load, double *restrict x, ptrdiff_t goal)
{
    const Grid *g = k->multigrid.grids;
    use_values(&k->multigrid, matrix, coarse);
    if (is_new && !prepare(&k->multigrid))
        return -1;
    memcpy(g->load, load, g->size * sizeof(double));
    memset(x, 0, g->size * sizeof(double));
    double reduction = goal == 2 ? ROUGH_TOLERANCE : 0;
    return g->upper ? conjugate_residuals(k, load, x, reduction)
                    : conjugate_gradients(k, x, goal == 1, reduction);
}
