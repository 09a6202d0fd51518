/* Work on sparsity patterns, which is done once a level. A pattern is a lower triangle by rows. */
#include <stddef.h>

static int find(const int *start, const int *index, int row, int column)
{
    int entry = start[row];
    for (int span = start[row + 1] - entry; span > 1; span -= span / 2)
        entry += index[entry + span / 2] <= column ? span / 2 : 0;
    return entry;
}

void find_all(ptrdiff_t count, const int *row, const int *column, const int *start,
              const int *index, int *place)
{
    for (ptrdiff_t i = 0; i < count; i++)
        place[i] = find(start, index, row[i], column[i]);
}

/* For each element matrix, the places of its entries, or if `upper` is 0 of its lower triangle. */
void locate(ptrdiff_t cells, ptrdiff_t dofs, const int *dof, const int *start, const int *index,
            ptrdiff_t upper, int *target)
{
    for (ptrdiff_t cell = 0; cell < cells; cell++, dof += dofs)
        for (int i = 0; i < dofs; i++)
            for (int j = 0; j < (upper ? dofs : i + 1); j++)
                *target++ = dof[i] >= dof[j] ? find(start, index, dof[i], dof[j])
                                             : find(start, index, dof[j], dof[i]) + upper;
}

/* The elimination tree (Liu, 1986), in which a root has the parent `size`, and each unknown's
 * place in a postorder of it. `parent` and `place` have one spare entry. */
void order_by_subtrees(ptrdiff_t size, const int *start, const int *index, int *parent, int *place,
                       int *work)
{
    for (int i = 0; i < size; i++) {
        parent[i] = work[i] = size;
        for (int e = start[i]; e < start[i + 1]; e++)
            for (int k = index[e], above; k < i; k = above) {
                above = work[k];
                work[k] = i;
                if (above == size)
                    parent[k] = i;
            }
    }
    for (int i = 0; i <= size; i++)
        work[i] = 1;
    for (int i = 0; i < size; i++)
        work[parent[i]] += work[i];
    /* From the root down, `work` turns from a subtree's size into the end of its free places. */
    work[size] = size;
    for (int i = size - 1; i >= 0; i--) {
        place[i] = work[parent[i]] - 1;
        work[parent[i]] -= work[i];
        work[i] = place[i];
    }
}

/* The factor's rows, unsorted: each is a subtree of the elimination tree.
 * If `column` is null, they are only counted. */
void fill_in(ptrdiff_t size, const int *start, const int *index, const int *parent,
             ptrdiff_t *row_start, int *column, int *visited)
{
    ptrdiff_t count = row_start[0] = 0;
    for (int i = 0; i < size; i++) {
        visited[i] = i;
        if (column)
            column[count] = i;
        count++;
        for (int e = start[i]; e < start[i + 1]; e++)
            for (int k = index[e]; visited[k] != i; k = parent[k], count++) {
                visited[k] = i;
                if (column)
                    column[count] = k;
            }
        row_start[i + 1] = count;
    }
}
