/* Sparse L D U factorisation on a fixed symmetric pattern, of LANES matrices at once.
 *
 * Each matrix has a SIMD lane to itself and meets the same operations in the same order whatever
 * LANES is, so that its solution does not depend on the batch that it came in. There is no
 * pivoting. A symmetric matrix has U = L^T, and must be positive definite.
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

/* A pivot that is smaller than this beside its terms marks a singular matrix. */
#define SMALLEST_PIVOT 1e-10

typedef struct {
    ptrdiff_t size, entries;
    ptrdiff_t upper;                /* where a matrix's upper triangle starts; 0 if symmetric */
    const int *rank;                /* each unknown's place in the elimination order */
    const int *position, *mirror;   /* in the factors, each lower entry's place and its mirror's */
    const int *column_start, *row;  /* L by columns, each led by its diagonal */
    const int *row_start, *column;  /* L by rows, without the diagonal ... */
    const int *row_position;        /* ... and these entries' places in the columns */
    lanes *work;
} Elimination;

/* The factors hold L, with D as its diagonal, and then U^T unless that is the same. */
static ptrdiff_t second_factor(const Elimination *c)
{
    return c->upper ? c->column_start[c->size] : 0;
}

/* Whether the four columns from the q-th entry of row j on have the same rows from j down. */
static inline int begins_supernode(const Elimination *c, int j, int q)
{
    const int *start = c->column_start, k = c->column[q];
    if (q + 3 >= c->row_start[j + 1] || c->column[q + 3] != k + 3)
        return 0;
    for (int i = k; i < k + 3; i++)
        if (c->row[start[i] + 1] != i + 1 || start[i + 1] - start[i] != start[i + 2] - start[i + 1] + 1)
            return 0;
    return 1;
}

/* Finish column j of `own` but for its division by the pivot, which is returned in `work[j]`.
 * `terms` gains the squares of what is subtracted from the pivot. */
static inline void eliminate(const Elimination *c, int j, const lanes *diagonal, const lanes *own,
                             const lanes *other, lanes *restrict work, lanes *terms)
{
    const int *start = c->column_start, *row = c->row;
    for (int p = start[j]; p < start[j + 1]; p++)
        work[row[p]] = own[p];
    for (int q = c->row_start[j]; q < c->row_start[j + 1];) {
        const int k = c->column[q], *first = c->row_position + q, length = start[k + 1] - *first;
        const int *target = row + *first;
        const lanes *a = own + *first, ma = other[*first] * diagonal[start[k]];
        *terms += (ma * *a) * (ma * *a);
        if (!begins_supernode(c, j, q)) {
            for (int p = 0; p < length; p++)
                work[target[p]] -= ma * a[p];
            q += 1;
            continue;
        }
        const lanes *b = own + first[1], mb = other[first[1]] * diagonal[start[k + 1]];
        const lanes *d = own + first[2], md = other[first[2]] * diagonal[start[k + 2]];
        const lanes *e = own + first[3], me = other[first[3]] * diagonal[start[k + 3]];
        *terms += (mb * *b) * (mb * *b) + (md * *d) * (md * *d) + (me * *e) * (me * *e);
        for (int p = 0; p < length; p++)
            work[target[p]] -= (ma * a[p] + mb * b[p]) + (md * d[p] + me * e[p]);
        q += 4;
    }
}

/* Left-looking. A lane that fails gets NaN as a pivot. Returns whether all succeeded. */
static int factorise(const Elimination *c, const double *const matrices[LANES], lanes *lower)
{
    lanes *upper = lower + second_factor(c), *work = c->work;
    const int *start = c->column_start, *row = c->row;
    int all_regular = 1;

    memset(lower, 0, (second_factor(c) + start[c->size]) * sizeof(lanes));
    for (ptrdiff_t entry = 0; entry < c->entries; entry++)
        for (int lane = 0; lane < LANES; lane++) {
            if (c->upper)
                LANE(lower[c->mirror[entry]], lane) = matrices[lane][c->upper + entry];
            LANE(lower[c->position[entry]], lane) = matrices[lane][entry];
        }

    for (int j = 0; j < c->size; j++) {
        lanes terms = lower[start[j]] * lower[start[j]];
        eliminate(c, j, lower, lower, upper, work, &terms);
        lanes pivot = work[j], least = SMALLEST_PIVOT * SMALLEST_PIVOT * terms;
        for (int lane = 0; lane < LANES; lane++) {
            double value = LANE(pivot, lane);
            if (!(value * value > LANE(least, lane) && (c->upper || value > 0))) {
                LANE(pivot, lane) = __builtin_nan("");
                all_regular = 0;
            }
        }
        lanes inverse = 1.0 / pivot;
        lower[start[j]] = pivot;
        for (int p = start[j] + 1; p < start[j + 1]; p++)
            lower[p] = work[row[p]] * inverse;
        if (!c->upper)
            continue;
        eliminate(c, j, lower, upper, lower, work, &terms);
        for (int p = start[j] + 1; p < start[j + 1]; p++)
            upper[p] = work[row[p]] * inverse;
    }
    return all_regular;
}

static void substitute(const Elimination *c, const lanes *lower, const double *const loads[LANES],
                       double *const solutions[LANES])
{
    const lanes *upper = lower + second_factor(c);
    lanes *restrict x = c->work;
    const int *start = c->column_start, *row = c->row;

    for (int i = 0; i < c->size; i++)
        for (int lane = 0; lane < LANES; lane++)
            LANE(x[c->rank[i]], lane) = loads[lane][i];
    for (int j = 0; j < c->size; j++) {
        lanes known = x[j];
        for (int p = start[j] + 1; p < start[j + 1]; p++)
            x[row[p]] -= lower[p] * known;
    }
    for (int j = c->size - 1; j >= 0; j--) {
        /* Two sums, since one would wait for each addition in turn. */
        lanes sum = x[j] / lower[start[j]], other = {0};
        int p = start[j + 1] - 1;
        for (; p > start[j] + 1; p -= 2) {
            other += upper[p] * x[row[p]];
            sum -= upper[p - 1] * x[row[p - 1]];
        }
        if (p > start[j])
            other += upper[p] * x[row[p]];
        x[j] = sum - other;
    }
    for (int i = 0; i < c->size; i++)
        for (int lane = 0; lane < LANES; lane++)
            solutions[lane][i] = LANE(x[c->rank[i]], lane);
}

/* Solve `count` systems, one a row. Matrices lie `stride` apart. Spare lanes repeat the last.
 * Matrices that are not new have the factors of the call before. Zero loads are passed over. */
void solve_directly(const Elimination *c, lanes *factors, ptrdiff_t count, const _Bool *is_new,
                    const double *matrices, ptrdiff_t stride, const double *loads, double *solutions)
{
    for (ptrdiff_t first = 0; first < count; first += LANES) {
        const double *matrix[LANES], *load[LANES];
        double *solution[LANES];
        int any_new = 0, any_load = 0;
        for (int lane = 0; lane < LANES; lane++) {
            ptrdiff_t sample = first + lane < count ? first + lane : count - 1;
            matrix[lane] = matrices + sample * stride;
            load[lane] = loads + sample * c->size;
            solution[lane] = solutions + sample * c->size;
            any_new |= is_new[sample];
            for (ptrdiff_t i = 0; i < c->size && !any_load; i++)
                any_load = load[lane][i] != 0;
        }
        if (any_new)
            factorise(c, matrix, factors);
        if (any_new || any_load)
            substitute(c, factors, load, solution);
        factors += second_factor(c) + c->column_start[c->size];
    }
}
