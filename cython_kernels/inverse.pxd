# A matrix that is inverted in place, and whose inverse then follows changes of low rank.

from libc.math cimport INFINITY, log
from libc.string cimport memcpy, memset

from su3 cimport norm_squared, scaled


cdef extern from "low_rank.h" nogil:
    ctypedef void (*subtract_product_t)(
        double *, const double *, const double *, Py_ssize_t, Py_ssize_t, Py_ssize_t, int
    ) noexcept nogil
    subtract_product_t subtract_product_for(const char *isa) noexcept


cdef enum:
    SCRATCH_ROWS = 18

cdef struct Matrix:
    Py_ssize_t size
    Py_ssize_t stride  # `size`, rounded up to a multiple of 8
    double *entries  # each row is `stride` real parts, and then as many imaginary parts
    double *scratch  # SCRATCH_ROWS more rows
    subtract_product_t subtract_product


cdef inline double *row_of(const Matrix *a, Py_ssize_t i) noexcept nogil:
    return a.entries + 2 * i * a.stride


cdef inline double complex entry(const Matrix *a, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    cdef double complex z
    z.real = row_of(a, i)[j]
    z.imag = row_of(a, i)[a.stride + j]
    return z


cdef inline void put(Matrix *a, Py_ssize_t i, Py_ssize_t j, double complex z) noexcept nogil:
    row_of(a, i)[j] = z.real
    row_of(a, i)[a.stride + j] = z.imag


cdef inline void clear(Matrix *a) noexcept nogil:
    memset(a.entries, 0, 2 * a.size * a.stride * sizeof(double))


cdef inline double complex reciprocal(double complex z) noexcept nogil:
    return scaled(1 / norm_squared(z), z.conjugate())


cdef inline void swap(double *a, double *b, Py_ssize_t count, Py_ssize_t gap) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        a[i * gap], b[i * gap] = b[i * gap], a[i * gap]


cdef inline double invert(Matrix *a) noexcept nogil:
    """Gauss-Jordan with row pivots. Returns ln|det|, or -inf and no inverse if a pivot is 0."""
    cdef double complex *column = <double complex *> a.scratch
    cdef Py_ssize_t *pivots = <Py_ssize_t *> (a.scratch + 2 * a.stride)
    cdef double complex factor
    cdef double largest, log_det = 0
    cdef Py_ssize_t i, k
    for k in range(a.size):
        for i in range(a.size):
            column[i] = entry(a, i, k)
            put(a, i, k, 0)
        largest = 0
        for i in range(k, a.size):
            if norm_squared(column[i]) > largest:
                largest, pivots[k] = norm_squared(column[i]), i
        if not largest > 1e-300:
            return -INFINITY
        log_det += log(largest) / 2
        factor = reciprocal(column[pivots[k]])
        column[pivots[k]] = column[k]
        column[k] = 0
        swap(row_of(a, k), row_of(a, pivots[k]), 2 * a.stride, 1)
        for i in range(a.size):
            put(a, k, i, factor * entry(a, k, i))
        put(a, k, k, factor)
        a.subtract_product(a.entries, <double *> column, row_of(a, k), a.size, a.size, a.stride, 1)
    for k in range(a.size - 1, -1, -1):
        if pivots[k] != k:
            swap(a.entries + k, a.entries + pivots[k], 2 * a.size, a.stride)
    return log_det


cdef inline void woodbury(
    Matrix *g, int blocks, const int *rows, const int *columns, const double complex *t
) noexcept nogil:
    """G -= G[:, rows] T G[columns, :], where each index stands for three adjacent ones.

    With T = (1 + Delta G[columns, rows])^-1 Delta, this follows D[rows, columns] += Delta.
    `blocks` is 1 or 2, and the rows of `t` are 6 apart.
    """
    cdef int rank = 3 * blocks
    cdef Py_ssize_t width = 2 * g.stride
    cdef double *gathered = g.scratch
    cdef double *right = g.scratch + 6 * width
    cdef double complex *left = <double complex *> (g.scratch + 12 * width)
    cdef double complex minus_t[36]
    cdef Py_ssize_t i, j, block
    for i in range(rank):
        for j in range(rank):
            minus_t[rank * i + j] = -t[6 * i + j]
    for block in range(blocks):
        memcpy(gathered + 3 * block * width, row_of(g, columns[block]), 3 * width * sizeof(double))
        for i in range(g.size):
            for j in range(3):
                left[rank * i + 3 * block + j] = entry(g, i, rows[block] + j)
    memset(right, 0, rank * width * sizeof(double))
    g.subtract_product(right, <double *> minus_t, gathered, rank, g.size, g.stride, rank)
    g.subtract_product(g.entries, <double *> left, right, g.size, g.size, g.stride, rank)


cdef inline double eliminate(double complex *p, double complex *t, int rank) noexcept nogil:
    """|det p|^2, destroying p, and t = p^-1 t unless t is NULL. The rows of both are 6 apart."""
    cdef double complex factor, inverse
    cdef double det_squared = 1
    cdef int i, j, k, pivot
    for k in range(rank):
        pivot = k
        for i in range(k + 1, rank):
            if norm_squared(p[6 * i + k]) > norm_squared(p[6 * pivot + k]):
                pivot = i
        swap(<double *> (p + 6 * k), <double *> (p + 6 * pivot), 2 * rank, 1)
        det_squared *= norm_squared(p[7 * k])
        inverse = reciprocal(p[7 * k])
        for j in range(k + 1, rank):
            p[6 * k + j] = inverse * p[6 * k + j]
        for i in range(k + 1, rank):
            for j in range(k + 1, rank):
                p[6 * i + j] = p[6 * i + j] - p[6 * i + k] * p[6 * k + j]
        if t != NULL:
            swap(<double *> (t + 6 * k), <double *> (t + 6 * pivot), 2 * rank, 1)
            for j in range(rank):
                t[6 * k + j] = factor = inverse * t[6 * k + j]
                for i in range(k + 1, rank):
                    t[6 * i + j] = t[6 * i + j] - p[6 * i + k] * factor
    if t != NULL:
        for k in range(rank - 1, 0, -1):
            for i in range(k):
                for j in range(rank):
                    t[6 * i + j] = t[6 * i + j] - p[6 * i + k] * t[6 * k + j]
    return det_squared
