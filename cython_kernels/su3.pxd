# Single SU(3) matrices, each nine complex numbers in C order. No output may overlap an input.

from libc.math cimport sqrt
from libc.stdint cimport int32_t, uint64_t
from cpython.pycapsule cimport PyCapsule_GetPointer
from numpy.random cimport bitgen_t


cdef inline bitgen_t *bits_of(rng) except NULL:
    """The bit generator inside a numpy Generator, valid while that lives."""
    return <bitgen_t *> PyCapsule_GetPointer(rng.bit_generator.capsule, "BitGenerator")


cdef inline double uniform(bitgen_t *bits) noexcept nogil:
    return bits.next_double(bits.state)


cdef inline double norm_squared(double complex z) noexcept nogil:
    return z.real * z.real + z.imag * z.imag


cdef inline double complex scaled(double factor, double complex z) noexcept nogil:
    z.real *= factor
    z.imag *= factor
    return z


cdef inline void multiply(
    double complex *product, const double complex *a, const double complex *b
) noexcept nogil:
    cdef int i, j
    for i in range(3):
        for j in range(3):
            product[3 * i + j] = a[3 * i] * b[j] + a[3 * i + 1] * b[3 + j] + a[3 * i + 2] * b[6 + j]


cdef inline void dagger(double complex *adjoint, const double complex *a) noexcept nogil:
    cdef int i, j
    for i in range(3):
        for j in range(3):
            adjoint[3 * i + j] = a[3 * j + i].conjugate()


cdef inline double overlap(const double complex *a, const double complex *b) noexcept nogil:
    """Re tr(a b^dagger) / 3."""
    cdef double total = 0
    cdef int i
    for i in range(9):
        total += a[i].real * b[i].real + a[i].imag * b[i].imag
    return total / 3


cdef inline void normalise(double complex *row) noexcept nogil:
    cdef double factor = 1 / sqrt(
        norm_squared(row[0]) + norm_squared(row[1]) + norm_squared(row[2])
    )
    cdef int j
    for j in range(3):
        row[j] = scaled(factor, row[j])


cdef inline void reunitarise(double complex *u) noexcept nogil:
    """Orthonormalise the first two rows, and complete them to SU(3)."""
    cdef double complex along
    cdef int j
    normalise(u)
    along = u[0].conjugate() * u[3] + u[1].conjugate() * u[4] + u[2].conjugate() * u[5]
    for j in range(3):
        u[3 + j] = u[3 + j] - along * u[j]
    normalise(u + 3)
    u[6] = (u[1] * u[5] - u[2] * u[4]).conjugate()
    u[7] = (u[2] * u[3] - u[0] * u[5]).conjugate()
    u[8] = (u[0] * u[4] - u[1] * u[3]).conjugate()


cdef inline void random_step(
    double complex *moved, const double complex *u, double step, bitgen_t *bits
) noexcept nogil:
    """X u, for a random X in SU(3) that is exactly as likely as its inverse.

    X is 1 at step = 0, and covers the group almost evenly at step = 1.
    """
    cdef double complex x[9]
    cdef double complex inverse[9]
    cdef double unit = step / 2147483648.0
    cdef uint64_t draw
    cdef int i
    for i in range(6):
        draw = bits.next_uint64(bits.state)
        x[i].real = unit * <int32_t> draw
        x[i].imag = unit * <int32_t> (draw >> 32)
    x[0].real += 1 - step
    x[4].real += 1 - step
    reunitarise(x)
    dagger(inverse, x)
    multiply(moved, &x[0] if uniform(bits) < 0.5 else &inverse[0], u)


cdef inline void shuffle(int *order, int size, bitgen_t *bits) noexcept nogil:
    """Fill `order` with a uniformly random permutation of 0, ..., size - 1."""
    cdef int i, j
    for i in range(size):
        j = <int> (uniform(bits) * (i + 1))
        order[i] = order[j]
        order[j] = i
