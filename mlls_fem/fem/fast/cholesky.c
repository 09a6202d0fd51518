/* Sparse L D L^T factorisation on a fixed pattern, of LANES matrices at once.
 *
 * Each matrix has a SIMD lane to itself and meets the same operations in the same order whatever
 * LANES is, so that its solution does not depend on the batch that it came in.
 */
#include <stddef.h>
#include <string.h>

#if LANES == 1
typedef double lanes;
#define LANE(value, lane) (value)
#else
typedef double lanes __attribute__((vector_size(LANES * sizeof(double))));
#define LANE(value, lane) (value)[lane]
#endif

/* A pivot that has lost more of its diagonal entry than this marks a singular matrix. */
#define SMALLEST_PIVOT 1e-10

typedef struct {
    ptrdiff_t size, entries;
    const int *rank;                /* each unknown's place in the elimination order */
    const int *position;            /* each matrix entry's place in the factor */
    const int *column_start, *row;  /* the factor by columns, each led by its diagonal */
    const int *row_start, *column;  /* the factor by rows, without the diagonal ... */
    const int *row_position;        /* ... and these entries' places in the columns */
    lanes *factor, *work;
} Cholesky;

/* Left-looking. The diagonal ends up holding D. Returns a bit for each lane that failed. */
static int factorise(const Cholesky *c, const double *const matrices[LANES])
{
    lanes *restrict factor = c->factor, *restrict work = c->work;
    const int *start = c->column_start, *row = c->row;
    int failed = 0;

    memset(factor, 0, start[c->size] * sizeof(lanes));
    for (ptrdiff_t entry = 0; entry < c->entries; entry++)
        for (int lane = 0; lane < LANES; lane++)
            LANE(factor[c->position[entry]], lane) = matrices[lane][entry];

    for (int j = 0; j < c->size; j++) {
        for (int p = start[j]; p < start[j + 1]; p++)
            work[row[p]] = factor[p];
        for (int q = c->row_start[j]; q < c->row_start[j + 1]; q++) {
            int k = c->column[q], first = c->row_position[q], end = start[k + 1];
            lanes multiple = factor[first] * factor[start[k]];
            for (int p = first; p < end; p++)
                work[row[p]] -= multiple * factor[p];
        }
        lanes pivot = work[j], least = SMALLEST_PIVOT * factor[start[j]], inverse = 1.0 / pivot;
        for (int lane = 0; lane < LANES; lane++)
            failed |= !(LANE(pivot, lane) > LANE(least, lane) && LANE(least, lane) > 0) << lane;
        factor[start[j]] = pivot;
        for (int p = start[j] + 1; p < start[j + 1]; p++)
            factor[p] = work[row[p]] * inverse;
    }
    return failed;
}

static void substitute(const Cholesky *c, const double *const loads[LANES],
                       double *const solutions[LANES])
{
    const lanes *restrict factor = c->factor;
    lanes *restrict x = c->work;
    const int *start = c->column_start, *row = c->row;

    for (int i = 0; i < c->size; i++)
        for (int lane = 0; lane < LANES; lane++)
            LANE(x[c->rank[i]], lane) = loads[lane][i];
    for (int j = 0; j < c->size; j++) {
        lanes known = x[j];
        for (int p = start[j] + 1; p < start[j + 1]; p++)
            x[row[p]] -= factor[p] * known;
    }
    for (int j = c->size - 1; j >= 0; j--) {
        lanes sum = x[j] / factor[start[j]];
        for (int p = start[j + 1] - 1; p > start[j]; p--)
            sum -= factor[p] * x[row[p]];
        x[j] = sum;
    }
    for (int i = 0; i < c->size; i++)
        for (int lane = 0; lane < LANES; lane++)
            solutions[lane][i] = LANE(x[c->rank[i]], lane);
}

/* Solve `count` systems, one a row. Matrices lie `stride` apart. Spare lanes repeat the last. */
void solve_directly(const Cholesky *c, ptrdiff_t count, const double *matrices, ptrdiff_t stride,
                    const double *loads, double *solutions, _Bool *solved)
{
    for (ptrdiff_t first = 0; first < count; first += LANES) {
        const double *matrix[LANES], *load[LANES];
        double *solution[LANES];
        for (int lane = 0; lane < LANES; lane++) {
            ptrdiff_t sample = first + lane < count ? first + lane : count - 1;
            matrix[lane] = matrices + sample * stride;
            load[lane] = loads + sample * c->size;
            solution[lane] = solutions + sample * c->size;
        }
        int failed = factorise(c, matrix);
        substitute(c, load, solution);
        for (int lane = 0; lane < LANES && first + lane < count; lane++)
            solved[first + lane] = !(failed >> lane & 1);
    }
}
