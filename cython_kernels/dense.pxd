"""Pivoted LU of dense complex matrices in row-major order: determinant and inverse."""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, log, sqrt
from libc.string cimport memset
from scipy.linalg.cython_lapack cimport zgetrf, zgetri

cdef enum:
    LOOPS_UP_TO = 48  # rows; LAPACK is faster on larger matrices
    WORK_PER_ROW = 64  # `invert` needs this many numbers of work space for each row


cdef struct Determinant:
    double log_abs
    double complex phase
    # The largest entry met over the smallest pivot. The relative error is about eps times this.
    double condition


cdef inline double magnitude(double complex z) noexcept nogil:
    """|Re z| + |Im z|, which ranks pivots as well as the modulus does, without a root."""
    return fabs(z.real) + fabs(z.imag)


cdef inline double largest(const double complex *entries, Py_ssize_t count) noexcept nogil:
    cdef double result = 0
    cdef Py_ssize_t i
    for i in range(count):
        result = max(result, magnitude(entries[i]))
    return result


cdef inline double complex reciprocal(double complex z) noexcept nogil:
    return z.conjugate() * (1 / (z.real * z.real + z.imag * z.imag))


cdef extern from * nogil:
    """
    /* target -= factor * source on interleaved complex numbers, in a form that vectorises. */
    static inline void subtract_multiple(
        void *target, const void *source, double re, double im, int count
    ) {
        typedef double pair __attribute__((vector_size(16), aligned(8), may_alias));
        const pair straight = {re, re}, crossed = {-im, im};
        for (int i = 0; i < count; i++) {
            const pair z = ((const pair *) source)[i];
            ((pair *) target)[i] -= straight * z + crossed * (pair) {z[1], z[0]};
        }
    }
    """
    void subtract_multiple(void *target, const void *source, double re, double im, int count)


cdef inline double eliminate(
    double complex *matrix, int size, int *pivots, double floor
) noexcept nogil:
    """LU in place, skipping the zeros outside a band. Returns the largest entry of U."""
    cdef int column, row, best, end, i
    cdef double best_size, peak = 0
    cdef double complex factor, inverse
    cdef double complex *top
    for column in range(size):
        best, best_size = column, 0
        for row in range(column, size):
            if magnitude(matrix[row * size + column]) > best_size:
                best, best_size = row, magnitude(matrix[row * size + column])
        pivots[column] = best + 1
        top = matrix + column * size
        if best != column:
            for i in range(size):
                top[i], matrix[best * size + i] = matrix[best * size + i], top[i]
        if best_size < floor:
            top[column] = floor
        end = size
        while top[end - 1] == 0:
            end -= 1
        peak = max(peak, largest(top + column, end - column))
        inverse = reciprocal(top[column])
        for row in range(column + 1, size):
            if matrix[row * size + column] != 0:
                factor = matrix[row * size + column] * inverse
                matrix[row * size + column] = factor
                subtract_multiple(
                    matrix + row * size + column + 1, top + column + 1,
                    factor.real, factor.imag, end - column - 1,
                )
    return peak


cdef inline Determinant factorise(
    double complex *matrix, int size, int *pivots, double norm
) noexcept nogil:
    """Overwrite `matrix`, whose entries are at most about `norm` > 0, with factors for `invert`.

    A pivot below eps * norm is raised to that, which changes the matrix by no more than rounding
    does. So the determinant is never zero and the inverse always exists, and their product is the
    adjugate even of a singular matrix. Such a matrix has a `condition` of about 1 / eps.
    """
    cdef double floor = DBL_EPSILON * norm, smallest = INFINITY, peak, square
    cdef Determinant result = Determinant(0, 1, 0)
    cdef double complex *pivot
    cdef int row, info
    if size <= LOOPS_UP_TO:
        peak = eliminate(matrix, size, pivots, floor)
    else:
        zgetrf(&size, &size, matrix, &size, pivots, &info)
        peak = largest(matrix, <Py_ssize_t> size * size)
    for row in range(size):
        pivot = matrix + <Py_ssize_t> row * (size + 1)
        if magnitude(pivot[0]) < floor:
            pivot[0] = floor
        smallest = min(smallest, magnitude(pivot[0]))
        result.phase *= pivot[0] if pivots[row] == row + 1 else -pivot[0]
        if row == size - 1 or not 1e-80 < magnitude(result.phase) < 1e80:
            square = result.phase.real * result.phase.real + result.phase.imag * result.phase.imag
            result.log_abs += log(square) / 2
            result.phase *= 1 / sqrt(square)
    result.condition = max(peak, norm) / smallest
    return result


cdef inline void invert(
    double complex *factors, int size, int *pivots, double complex *work
) noexcept nogil:
    """Overwrite what `factorise` left with the inverse. `work` holds WORK_PER_ROW * size."""
    cdef int row, k, info, work_size = WORK_PER_ROW * size
    cdef double complex factor
    cdef int[LOOPS_UP_TO] order
    if size > LOOPS_UP_TO:
        zgetri(&size, factors, &size, pivots, work, &work_size, &info)
        return
    memset(work, 0, size * size * sizeof(double complex))
    for row in range(size):  # L^-1
        order[row] = row
        work[row * size + row] = 1
        for k in range(row):
            factor = factors[row * size + k]
            if factor != 0:
                subtract_multiple(
                    work + row * size, work + k * size, factor.real, factor.imag, k + 1
                )
    for row in range(size - 1, -1, -1):  # U^-1 L^-1
        for k in range(row + 1, size):
            factor = factors[row * size + k]
            if factor != 0:
                subtract_multiple(
                    work + row * size, work + k * size, factor.real, factor.imag, size
                )
        factor = reciprocal(factors[row * size + row])
        for k in range(size):
            work[row * size + k] *= factor
    for row in range(size):
        order[row], order[pivots[row] - 1] = order[pivots[row] - 1], order[row]
    for row in range(size):
        for k in range(size):
            factors[row * size + order[k]] = work[row * size + k]
