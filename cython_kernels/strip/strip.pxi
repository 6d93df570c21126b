# The driver of strip/tiles.hpp, which is built once for each instruction set.
#
# Tile n belongs to the sector layout[n, 0] and fills the rows from layout[n, 1] up to layout[n, 2]
# of an array of shape (rows, 2, 8). A factor starts with the offset of each sector's pattern.

cimport numpy as cnp
from libc.math cimport M_LN2, log
from libc.stdint cimport int32_t, int64_t, uintptr_t
from libc.string cimport memcpy
from libcpp.vector cimport vector

cnp.import_array()


cdef extern from "strip/tiles.hpp" namespace "strip" nogil:
    cdef cppclass Row:
        pass

    int multiply(Row *target, const int32_t *pattern, const double *table, const Row *source)
    void contract(double *bins, const int32_t *pattern, const Row *left, const Row *right)
    void weigh(Row *target, const Row *source, int rows, const Row *factors)
    double rescale(Row *tile, int rows, int64_t *exponent)


cdef enum:
    MOST_ROWS = 2048  # twice the largest sector, for a product with its derivative
    CACHE_LINE = 64


cdef struct Step:
    const int32_t *factor
    const double *table
    bint ends_slice


cdef Row *aligned_rows(cnp.ndarray space) noexcept:
    return <Row *> ((<uintptr_t> cnp.PyArray_DATA(space) // CACHE_LINE + 1) * CACHE_LINE)


cdef cnp.ndarray new_space(int rows):
    cdef cnp.npy_intp size = rows * sizeof(Row) + CACHE_LINE
    return cnp.PyArray_EMPTY(1, &size, cnp.NPY_UINT8, 0)


def propagate(
    const int32_t[:, ::1] layout,
    list slices,
    const double complex[:, ::1] tables,
    const double[:, :, ::1] source,
    double[:, :, ::1] target,
    int64_t[::1] exponents,
    double[:, ::1] log_norms,
):
    """Multiply each tile by the factors of `slices`, each a list of (factor, row of `tables`).

    A tile stands for its numbers times 2^exponent. `log_norms[n, s]` receives ln of the norm of
    tile n after slice s. `target` may be `source`.
    """
    cdef vector[Step] steps
    cdef cnp.ndarray factor
    cdef Py_ssize_t row
    for factors in slices:
        for factor, row in factors:
            steps.push_back(
                Step(<int32_t *> cnp.PyArray_DATA(factor), <double *> &tables[row, 0], False)
            )
        steps.back().ends_slice = True

    cdef cnp.ndarray space = new_space(2 * MOST_ROWS)
    cdef Row *scratch = aligned_rows(space)
    cdef Row *product
    cdef const Row *tile
    cdef const int32_t *pattern
    cdef Py_ssize_t n, done
    cdef size_t s
    cdef int rows = 0
    with nogil:
        for n in range(layout.shape[0]):
            tile = <Row *> &source[layout[n, 1], 0, 0]
            done = 0
            for s in range(steps.size()):
                product = scratch + s % 2 * MOST_ROWS
                pattern = steps[s].factor + steps[s].factor[layout[n, 0]]
                rows = multiply(product, pattern, steps[s].table, tile)
                tile = product
                if steps[s].ends_slice:
                    log_norms[n, done] = log(rescale(product, rows, &exponents[n]))
                    log_norms[n, done] += M_LN2 * exponents[n]
                    done += 1
            memcpy(&target[layout[n, 1], 0, 0], tile, rows * sizeof(Row))


def pair_sums(
    const int32_t[:, ::1] layout,
    const int32_t[::1] pairs,
    const double[:, :, ::1] left,
    const double[:, :, ::1] right,
    const double[:, :, ::1] factors,
    double complex[::1] bins,
):
    """Add to each bin the products of the rows that `pairs` lists for it.

    They are summed over all tiles and columns, each column with its entry of `factors`.
    """
    cdef cnp.ndarray space = new_space(MOST_ROWS)
    cdef Row *weighed = aligned_rows(space)
    cdef Py_ssize_t n, first
    with nogil:
        for n in range(layout.shape[0]):
            first = layout[n, 1]
            weigh(
                weighed, <Row *> &left[first, 0, 0], layout[n, 2] - first, <Row *> &factors[n, 0, 0]
            )
            contract(
                <double *> &bins[0],
                &pairs[pairs[layout[n, 0]]],
                weighed,
                <Row *> &right[first, 0, 0],
            )
