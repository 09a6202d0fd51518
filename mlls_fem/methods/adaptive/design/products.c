/* Products with a design matrix that is never stored. REAL is float or double.
 *
 * For a few dozen points at a time, all univariate polynomials go into a table, whose row 0 holds
 * ones. A term is a product of rows. Terms are grouped under parents, from which each differs by
 * one row, so that an entry of the matrix costs little more than one multiplication and addition.
 *
 * The order of all sums is fixed, so the result is the same on every processor.
 */
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

typedef REAL vector __attribute__((vector_size(32)));
enum { LANES = sizeof(vector) / sizeof(REAL), VECTORS = 8, WIDTH = LANES * VECTORS };
typedef union {
    vector v[VECTORS];
    REAL at[WIDTH];
} Row;

#define EACH(k) _Pragma("GCC unroll 8") for (int k = 0; k < VECTORS; k++)

typedef struct {
    const double *points; /* (blocks, dim, BLOCK), in the standard variables */
    ptrdiff_t count, dim;
    const ptrdiff_t *tops; /* each variable's highest degree */
    const double *steps;   /* (rows - 1, 3): p[n + 1] = (s0 t + s1) p[n] + s2 p[n - 1] */
    ptrdiff_t rows;
    const ptrdiff_t *factors; /* (products, width): table rows, after a padding of zeros */
    ptrdiff_t products, width;
} Basis;

static void fill(Row *restrict table, const Basis *basis, ptrdiff_t first, int squared)
{
    const double *step = basis->steps;
    for (int i = 0; i < WIDTH; i++)
        table->at[i] = 1;
    for (ptrdiff_t j = 0; j < basis->dim; j++) {
        if (!basis->tops[j])
            continue;
        const double *t = basis->points + (first / BLOCK * basis->dim + j) * BLOCK + first % BLOCK;
        double before[WIDTH], now[WIDTH];
        for (int i = 0; i < WIDTH; i++)
            before[i] = 0, now[i] = 1;
        for (ptrdiff_t n = 0; n < basis->tops[j]; n++, step += 3) {
            const double slope = step[0], shift = step[1], back = step[2];
            table++;
            for (int i = 0; i < WIDTH; i++) {
                double next = (slope * t[i] + shift) * now[i] + back * before[i];
                before[i] = now[i], now[i] = next, table->at[i] = next;
            }
            if (squared)
                EACH(k) table->v[k] *= table->v[k];
        }
    }
}

static inline void multiply(vector *x, const Row *table, const Basis *basis, ptrdiff_t product)
{
    const ptrdiff_t *rows = basis->factors + product * basis->width;
    for (ptrdiff_t f = basis->width - 1; f >= 0 && rows[f]; f--)
        EACH(k) x[k] *= table[rows[f]].v[k];
}

/* The products themselves, each point's times its scale, as `out` (products, count). */
int matrix(const Basis *basis, const double *scales, double *out)
{
    Row *table = aligned_alloc(sizeof(Row), basis->rows * sizeof(Row));
    if (!table)
        return 1;
    for (ptrdiff_t first = 0; first < basis->count; first += WIDTH) {
        ptrdiff_t used = basis->count - first < WIDTH ? basis->count - first : WIDTH;
        fill(table, basis, first, 0);
        for (ptrdiff_t p = 0; p < basis->products; p++) {
            Row x = table[0];
            multiply(x.v, table, basis, p);
            for (ptrdiff_t i = 0; i < used; i++)
                out[p * basis->count + first + i] = x.at[i] * scales[first + i];
        }
    }
    free(table);
    return 0;
}

/* Parent p has the terms from ends[p - 1] to ends[p], and term c is its parent times rows[c]. */
typedef struct {
    const ptrdiff_t *ends, *rows;
    ptrdiff_t count;
} Children;

static Row expand(const Row *table, const Basis *basis, Children children, const REAL *coefficients)
{
    Row total = {0};
    for (ptrdiff_t p = 0, c = 0; p < basis->products; p++) {
        vector x[VECTORS];
        EACH(k) x[k] = coefficients[c] * table[children.rows[c]].v[k];
        for (c++; c < children.ends[p]; c++)
            EACH(k) x[k] += coefficients[c] * table[children.rows[c]].v[k];
        multiply(x, table, basis, p);
        EACH(k) total.v[k] += x[k];
    }
    return total;
}

static void collect(
    const Row *table, const Basis *basis, Children children, const Row *seed, vector *restrict sums)
{
    for (ptrdiff_t p = 0, c = 0; p < basis->products; p++) {
        vector x[VECTORS];
        EACH(k) x[k] = seed->v[k];
        multiply(x, table, basis, p);
        for (; c < children.ends[p]; c++) {
            const vector *y = table[children.rows[c]].v;
            sums[c] += ((x[0] * y[0] + x[1] * y[1]) + (x[2] * y[2] + x[3] * y[3]))
                + ((x[4] * y[4] + x[5] * y[5]) + (x[6] * y[6] + x[7] * y[7]));
        }
    }
}

/* With B the terms at the points, or their squares:
 *     values (count, columns) += B coefficients (columns, terms),
 *     sums (segments, columns, terms) = B^T (weights values), for each SEGMENT points.
 * A null `coefficients` or `weights` leaves its line out.
 */
int sweep(const Basis *basis, const Children *children, ptrdiff_t squared, ptrdiff_t columns,
    const REAL *coefficients, double *values, const double *weights, REAL *sums)
{
    const ptrdiff_t terms = children->count, entries = weights ? columns * terms : 0;
    Row *table = aligned_alloc(sizeof(Row), (basis->rows + entries / VECTORS + 1) * sizeof(Row));
    if (!table)
        return 1;
    vector *lanes = (vector *)(table + basis->rows);
    for (ptrdiff_t first = 0; first < basis->count; first += WIDTH) {
        ptrdiff_t used = basis->count - first < WIDTH ? basis->count - first : WIDTH;
        if (first % SEGMENT == 0)
            memset(lanes, 0, entries * sizeof(vector));
        fill(table, basis, first, squared);
        for (ptrdiff_t q = 0; q < columns; q++) {
            double *own = values + first * columns + q;
            if (coefficients) {
                Row total = expand(table, basis, *children, coefficients + q * terms);
                for (ptrdiff_t i = 0; i < used; i++)
                    own[i * columns] += total.at[i];
            }
            if (weights) {
                Row seed = {0};
                for (ptrdiff_t i = 0; i < used; i++)
                    seed.at[i] = weights[first + i] * own[i * columns];
                collect(table, basis, *children, &seed, lanes + q * terms);
            }
        }
        if ((first + WIDTH) % SEGMENT == 0 || first + WIDTH >= basis->count)
            for (ptrdiff_t e = 0; e < entries; e++) {
                REAL sum = 0;
                for (int i = 0; i < LANES; i++)
                    sum += lanes[e][i];
                *sums++ = sum;
            }
    }
    free(table);
    return 0;
}
