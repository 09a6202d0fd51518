/* Loops that run FFCx's element kernels over a mesh and add the results at known places. */
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* ufcx_tabulate_tensor_float64, of the UFCx interface. */
typedef void Kernel(double *tensor, const double *coefficients, const double *constants,
                    const double *coordinates, const int *facet, const uint8_t *permutation,
                    void *custom);

typedef struct {
    Kernel *kernel;
    ptrdiff_t rank, entities, dofs, nodes, coefficient_width;
    const double *coordinates;  /* by entity */
    const int *facets;          /* each entity's local facet number */
    double *tensor;
} Integral;

/* Returns whether the element matrix is symmetric, up to rounding. */
static int add_matrix(const double *tensor, ptrdiff_t dofs, const int *target, double *sums)
{
    double asymmetry = 0, scale = 0;
    for (int i = 0; i < dofs; i++)
        for (int j = 0; j <= i; j++) {
            double entry = tensor[i * dofs + j];
            sums[*target++] += entry;
            asymmetry += fabs(entry - tensor[j * dofs + i]);
            scale += fabs(entry);
        }
    return !(asymmetry > 1e-14 * scale);
}

/* Add one sample's integral to `sums`. Returns whether all element matrices are symmetric. */
static int add_integral(const Integral *it, const int *targets, const double *coefficients,
                        const double *constants, double *sums)
{
    const ptrdiff_t dofs = it->dofs, size = it->rank == 2 ? dofs * dofs : dofs;
    const uint8_t permutation = 0;
    int symmetric = 1;
    for (ptrdiff_t e = 0; e < it->entities; e++) {
        memset(it->tensor, 0, size * sizeof(double));
        it->kernel(it->tensor, coefficients + e * it->coefficient_width, constants,
                   it->coordinates + 3 * e * it->nodes, it->facets + e, &permutation, NULL);
        if (it->rank == 2)
            symmetric &= add_matrix(it->tensor, dofs, targets + e * (size + dofs) / 2, sums);
        else
            for (int i = 0; i < dofs; i++)
                sums[targets[e * dofs + i]] += it->tensor[i];
    }
    return symmetric;
}

/* Add to a row of `sums` for each sample. `targets` says, by entity, where its vector or its lower
 * triangle goes. A matrix that is not symmetric becomes NaN. */
void assemble(const Integral *it, const int *targets, ptrdiff_t count, const double *coefficients,
              const double *constants, ptrdiff_t constant_width, double *sums, ptrdiff_t width)
{
    for (ptrdiff_t s = 0; s < count; s++)
        if (!add_integral(it, targets, coefficients + s * it->entities * it->coefficient_width,
                          constants + s * constant_width, sums + s * width))
            for (ptrdiff_t i = 0; i < width; i++)
                sums[s * width + i] = NAN;
}

/* For each cell and each pair j <= i of its dofs, find the entry in a lower triangle's rows. */
void locate(ptrdiff_t cells, ptrdiff_t dofs, const int *dof, const int *start, const int *index,
            int *target)
{
    for (ptrdiff_t cell = 0; cell < cells; cell++, dof += dofs)
        for (int i = 0; i < dofs; i++)
            for (int j = 0; j <= i; j++) {
                int row = dof[i] > dof[j] ? dof[i] : dof[j], column = dof[i] + dof[j] - row;
                int entry = start[row];
                for (int span = start[row + 1] - entry; span > 1; span -= span / 2)
                    entry += index[entry + span / 2] <= column ? span / 2 : 0;
                *target++ = entry;
            }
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
