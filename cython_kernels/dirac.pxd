"""The dense Dirac matrix: its determinant, its inverse, and their change with one link.

hpcsubset/engines/dense.py lays the matrix out and allocates it. Links are arrays of 3x3 matrices
in the order of their numbers.
"""

from dense cimport Determinant, factorise, invert, largest
from libc.string cimport memset
from scipy.linalg.cython_blas cimport zgemm


cdef struct Dirac:
    int sites
    int dimensions
    int halves  # 2 at m = 0, where D is two independent square matrices; else 1
    int size  # the rows of each
    double mass
    double norm  # of the largest entry that any field can give
    const int *forward  # by link: the site it reaches
    const int *half  # by site: the half that holds its rows
    const int *place  # by site: its first row, and its first column
    const double complex *ahead  # by link: the factors of U and of its adjoint
    const double complex *behind
    double complex *matrix  # D, then its factors, then its inverse
    double complex *work
    int *pivots


cdef struct LinkChange:
    # D gains hop[h] in the rows of ends[h] and the columns of ends[1 - h].
    int[2] ends
    double complex[2][9] hop
    # For each half, the factors of p = 1 + hop G, whose determinant is the ratio.
    double complex[2][36] factors
    int[2][6] pivots


cdef inline int view_dirac(Dirac *dirac, object dense) except -1:
    """Point `dirac` at the arrays of a `DenseDirac`, which the caller keeps alive."""
    cdef const int[:, ::1] forward = dense.forward
    cdef const int[::1] half = dense.half, place = dense.place
    cdef const double complex[:, ::1] ahead = dense.ahead, behind = dense.behind
    cdef double complex[:, :, ::1] matrix = dense.matrix
    cdef double complex[::1] work = dense.work
    cdef int[::1] pivots = dense.pivots
    dirac.sites, dirac.dimensions = forward.shape[0], forward.shape[1]
    dirac.halves, dirac.size = matrix.shape[0], matrix.shape[1]
    dirac.mass, dirac.norm = dense.mass, dense.norm
    dirac.forward, dirac.half, dirac.place = &forward[0, 0], &half[0], &place[0]
    dirac.ahead, dirac.behind = &ahead[0, 0], &behind[0, 0]
    dirac.matrix, dirac.work, dirac.pivots = &matrix[0, 0, 0], &work[0], &pivots[0]
    return 0


cdef inline double complex *half_matrix(const Dirac *dirac, int half) noexcept nogil:
    return dirac.matrix + <Py_ssize_t> half * dirac.size * dirac.size


cdef inline double complex *dirac_block(const Dirac *dirac, int x, int y) noexcept nogil:
    """The corner of D[x, y]. At m = 0 the sites must differ in parity."""
    return half_matrix(dirac, dirac.half[x]) + dirac.place[x] * dirac.size + dirac.place[y]


cdef inline double complex *inverse_block(const Dirac *dirac, int x, int y) noexcept nogil:
    """The corner of G[x, y], with G the inverse. At m = 0 the sites must differ in parity."""
    return half_matrix(dirac, dirac.half[y]) + dirac.place[x] * dirac.size + dirac.place[y]


cdef inline void fill_dirac(Dirac *dirac, const double complex *links) noexcept nogil:
    cdef int size = dirac.size, link, x, y, a, b
    cdef double complex *outward
    cdef double complex *inward
    memset(dirac.matrix, 0, sizeof(double complex) * dirac.halves * size * size)
    if dirac.halves == 1:
        for a in range(size):
            dirac.matrix[a * size + a] = 2 * dirac.mass
    for link in range(dirac.sites * dirac.dimensions):
        x, y = link // dirac.dimensions, dirac.forward[link]
        outward, inward = dirac_block(dirac, x, y), dirac_block(dirac, y, x)
        for a in range(3):
            for b in range(3):
                outward[a * size + b] += dirac.ahead[link] * links[9 * link + 3 * a + b]
                inward[b * size + a] += dirac.behind[link] * links[9 * link + 3 * a + b].conjugate()


cdef inline void multiply(Determinant *product, Determinant factor) noexcept nogil:
    product.log_abs += factor.log_abs
    product.phase *= factor.phase
    product.condition += factor.condition


cdef inline Determinant factorise_dirac(Dirac *dirac, const double complex *links) noexcept nogil:
    """det D of this field, leaving the factors for `invert_dirac`."""
    # det [[0, A], [B, 0]] = (-1)^size det A det B
    cdef Determinant result = Determinant(0, -1 if dirac.halves == 2 and dirac.size % 2 else 1, 0)
    cdef int half, size = dirac.size
    fill_dirac(dirac, links)
    for half in range(dirac.halves):
        multiply(
            &result,
            factorise(half_matrix(dirac, half), size, dirac.pivots + half * size, dirac.norm),
        )
    return result


cdef inline void invert_dirac(Dirac *dirac) noexcept nogil:
    cdef int half, size = dirac.size
    for half in range(dirac.halves):
        invert(half_matrix(dirac, half), size, dirac.pivots + half * size, dirac.work)


cdef inline void hop_times_inverse(
    const Dirac *dirac, const double complex *hop, const double complex *inverse,
    int columns, double complex *result, int result_stride,
) noexcept nogil:
    """A 3x3 `hop` times the three rows of the inverse that start at `inverse`."""
    cdef int a, column, size = dirac.size
    for a in range(3):
        for column in range(columns):
            result[a * result_stride + column] = (
                hop[3 * a] * inverse[column]
                + hop[3 * a + 1] * inverse[size + column]
                + hop[3 * a + 2] * inverse[2 * size + column]
            )


cdef inline Determinant change_ratio(
    const Dirac *dirac, int link, const double complex *difference, LinkChange *change
) noexcept nogil:
    """det D' / det D if `link` gained the 3x3 `difference`. `dirac` must hold the inverse.

    The change has rank 6, and at m = 0 rank 3 in each half. It is kept for `apply_change`.
    """
    cdef Determinant ratio = Determinant(0, 1, 0)
    cdef int hops = 2 // dirac.halves, rank = 3 * hops, part, a, b
    cdef double complex *p
    change.ends[0], change.ends[1] = link // dirac.dimensions, dirac.forward[link]
    for a in range(3):
        for b in range(3):
            change.hop[0][3 * a + b] = dirac.ahead[link] * difference[3 * a + b]
            change.hop[1][3 * b + a] = dirac.behind[link] * difference[3 * a + b].conjugate()
    for part in range(dirac.halves):
        p = change.factors[part]
        for a in range(hops):
            for b in range(hops):
                hop_times_inverse(
                    dirac, change.hop[part + a],
                    inverse_block(dirac, change.ends[1 - part - a], change.ends[part + b]),
                    3, p + 3 * a * rank + 3 * b, rank,
                )
        for a in range(rank):
            p[a * rank + a] += 1
        multiply(&ratio, factorise(p, rank, change.pivots[part], 1))
    return ratio


cdef inline double apply_change(Dirac *dirac, LinkChange *change) noexcept nogil:
    """Woodbury's G -= G[:, ends] p^-1 hop G[ends, :], once, after `change_ratio`.

    Returns the size of the correction, in units of 1 / norm. The inverse loses about that many
    times eps, so a large value asks for a fresh LU.
    """
    cdef int hops = 2 // dirac.halves, rank = 3 * hops, size = dirac.size, part, h, row, a
    cdef double complex *inverse
    cdef double complex *left = dirac.work
    cdef double complex *hopped = left + rank * size
    cdef double complex *right = hopped + rank * size
    cdef double complex one = 1, minus_one = -1, zero = 0
    cdef double correction = 0
    for part in range(dirac.halves):
        inverse = half_matrix(dirac, dirac.half[change.ends[part]])
        invert(change.factors[part], rank, change.pivots[part], dirac.work)
        for h in range(hops):
            hop_times_inverse(
                dirac, change.hop[part + h],
                inverse + dirac.place[change.ends[1 - part - h]] * size,
                size, hopped + 3 * h * size, size,
            )
            for row in range(size):
                for a in range(3):
                    left[row * rank + 3 * h + a] = inverse[
                        row * size + dirac.place[change.ends[part + h]] + a
                    ]
        # BLAS sees the transposes, so the factors come in reverse order.
        zgemm(
            "N", "N", &size, &rank, &rank, &one, hopped, &size, change.factors[part], &rank,
            &zero, right, &size,
        )
        zgemm(
            "N", "N", &size, &size, &rank, &minus_one, right, &size, left, &rank,
            &one, inverse, &size,
        )
        correction = max(correction, largest(left, rank * size) * largest(right, rank * size))
    return correction * dirac.norm
