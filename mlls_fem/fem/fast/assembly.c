/* Loops that run FFCx's element kernels over a mesh and add the results at known places. */
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

typedef double lanes __attribute__((vector_size(LANES * sizeof(double))));

/* ufcx_tabulate_tensor_float64 of the UFCx interface, with a cell in each lane: see lanes.py. */
typedef void Kernel(lanes *tensor, const lanes *coefficients, const lanes *constants,
                    const lanes *coordinates, const int *facet, const uint8_t *permutation,
                    void *custom);

/* Where an array keeps a cell's values: `block` at each of `width` nodes. If `nodes` is null, the
 * cells' values simply follow each other. */
typedef struct {
    const int *nodes;
    ptrdiff_t width, block;
} Layout;

/* An array for each sample, `stride` apart. */
typedef struct {
    const double *values;
    ptrdiff_t stride;
} Source;

typedef struct {
    Kernel *kernel;
    const int *cells, *facets;  /* each entity's cell, and its local facet number */
    const int *nodes;           /* of the geometry, by cell */
    ptrdiff_t node_count;
    const double *x;
    ptrdiff_t constant_count, coefficient_count;
    const Layout *layouts;      /* of the constants, which are the first cell's, and coefficients */
    ptrdiff_t size;  /* of the element tensor */
    lanes *coordinates, *constants, *coefficients, *tensor;
} Integral;

/* Entry i of entity e goes to sums[shift * e + places[step * e + i]]. If `triangle` is not 0, the
 * tensor is a symmetric matrix with that many rows, and only its lower triangle counts. */
typedef struct {
    ptrdiff_t entities;
    const int *places;
    ptrdiff_t step, shift, triangle;
} Targets;

static inline lanes *gather(Layout layout, const ptrdiff_t cells[LANES], const double *values,
                            lanes *restrict packed)
{
    for (ptrdiff_t i = 0; i < layout.width; i++) {
        const double *node[LANES];
        for (int lane = 0; lane < LANES; lane++) {
            ptrdiff_t place = cells[lane] * layout.width + i;
            node[lane] = values + layout.block * (layout.nodes ? layout.nodes[place] : place);
        }
        for (int k = 0; k < layout.block; k++) {
            lanes value;
            for (int lane = 0; lane < LANES; lane++)
                value[lane] = node[lane][k];
            *packed++ = value;
        }
    }
    return packed;
}

/* Returns whether the element matrix is symmetric, up to rounding. */
static int add_triangle(const lanes *tensor, int lane, ptrdiff_t dofs, const int *place,
                        double *sums)
{
    double asymmetry = 0, scale = 0;
    for (int i = 0; i < dofs; i++)
        for (int j = 0; j <= i; j++) {
            double entry = tensor[i * dofs + j][lane];
            sums[*place++] += entry;
            asymmetry += fabs(entry - tensor[j * dofs + i][lane]);
            scale += fabs(entry);
        }
    return !(asymmetry > 1e-14 * scale);
}

/* Add one sample's integral to `sums`. Returns 0 if an element matrix lacks a wanted symmetry. */
static int add_integral(const Integral *it, const Targets *to, const Source *sources,
                        ptrdiff_t sample, double *sums)
{
    const Layout geometry = {it->nodes, it->node_count, 3};
    const uint8_t permutation = 0;
    ptrdiff_t cells[LANES] = {0};
    lanes *packed = it->constants;
    for (int c = 0; c < it->constant_count; c++)
        packed = gather(it->layouts[c], cells, sources[c].values + sample * sources[c].stride, packed);
    for (ptrdiff_t e = 0; e < to->entities;) {
        /* The lanes share one local facet. Spare ones repeat the first cell. */
        int used = 1;
        while (used < LANES && e + used < to->entities && it->facets[e + used] == it->facets[e])
            used++;
        for (int lane = 0; lane < LANES; lane++)
            cells[lane] = it->cells[lane < used ? e + lane : e];
        packed = it->coefficients;
        for (int c = it->constant_count; c < it->constant_count + it->coefficient_count; c++)
            packed = gather(it->layouts[c], cells, sources[c].values + sample * sources[c].stride,
                            packed);
        gather(geometry, cells, it->x, it->coordinates);
        memset(it->tensor, 0, it->size * sizeof(lanes));
        it->kernel(it->tensor, it->coefficients, it->constants, it->coordinates, it->facets + e,
                   &permutation, NULL);
        for (int lane = 0; lane < used; lane++, e++, sums += to->shift) {
            const int *place = to->places + e * to->step;
            if (!to->triangle)
                for (int i = 0; i < it->size; i++)
                    sums[place[i]] += it->tensor[i][lane];
            else if (!add_triangle(it->tensor, lane, to->triangle, place, sums))
                return 0;
        }
    }
    return 1;
}

/* Add to a row of `sums` for each sample, or only for those `wanted` if that is not null.
 * The sources go with the layouts. An unsymmetric triangle becomes NaN. */
void assemble(const Integral *it, const Targets *to, const Source *sources, ptrdiff_t count,
              const _Bool *wanted, double *sums, ptrdiff_t width)
{
    for (ptrdiff_t s = 0; s < count; s++)
        if ((!wanted || wanted[s]) && !add_integral(it, to, sources, s, sums + s * width))
            for (ptrdiff_t i = 0; i < width; i++)
                sums[s * width + i] = NAN;
}

/* The product weights @ terms. Unlike BLAS, it rounds a row alike in a batch of any size. */
void combine(ptrdiff_t count, ptrdiff_t depth, ptrdiff_t width, const double *weights,
             const double *terms, double *restrict sums)
{
    enum { BLOCK = 512 };
    for (ptrdiff_t first = 0; first < width; first += BLOCK) {
        ptrdiff_t end = first + BLOCK < width ? first + BLOCK : width;
        for (ptrdiff_t s = 0; s < count; s++) {
            double *sum = sums + s * width;
            memset(sum + first, 0, (end - first) * sizeof(double));
            for (ptrdiff_t k = 0; k < depth; k++)
                for (ptrdiff_t i = first; i < end; i++)
                    sum[i] += weights[s * depth + k] * terms[k * width + i];
        }
    }
}

/* For each sample, subtract from the first `free` entries of its load their part of A x, where
 * x is zero before `first`. A is a lower triangle by rows, and `upper` further on its mirror. */
void subtract_product(const int *start, const int *index, ptrdiff_t upper, ptrdiff_t free,
                      ptrdiff_t size, ptrdiff_t first, ptrdiff_t count, const double *matrices,
                      ptrdiff_t stride, const double *x, double *restrict loads)
{
    for (ptrdiff_t s = 0; s < count; s++, matrices += stride, x += size, loads += free)
        for (ptrdiff_t i = first; i < size; i++) {
            int diagonal = start[i + 1] - 1;
            double sum = matrices[diagonal] * x[i];
            for (int e = start[i]; e < diagonal && index[e] < free; e++) {
                sum += matrices[e] * x[index[e]];
                loads[index[e]] -= matrices[upper + e] * x[i];
            }
            if (i < free)
                loads[i] -= sum;
        }
}
