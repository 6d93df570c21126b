# distutils: language = c++
"""Metropolis updates of the links of one slice of a strip, whose weight is a form in 20 minors.

hpcsubset/engines/strip/tables.py defines the minors and the gauge weights.
"""

from libc.math cimport exp, fabs, fmax, log
from libc.string cimport memcpy

from common.su3 cimport Link, Random, random_of, random_step


cdef enum:
    MINORS = 20

cdef int[5] FIRST_OF_SIZE = [0, 1, 10, 19, 20]
cdef double complex[3] CENTRE = [1, -0.5 + 0.8660254037844386j, -0.5 - 0.8660254037844386j]


cdef struct Surroundings:
    int count  # of links
    const double *signs
    const double complex *form
    const double complex *before
    const double complex *after  # NULL for a temporal link, which lies in one slice's plaquettes
    const double *mean_squares
    double beta


cdef struct Weight:
    double complex minors[MINORS]
    double complex gauge[2][3]  # before and after
    double log_scale
    double value
    double mean  # with the products of minors replaced by their means


cdef inline double complex scaled(double factor, double complex z) noexcept nogil:
    z.real *= factor
    z.imag *= factor
    return z


cdef void fill_minors(double complex *minors) noexcept nogil:
    """Complete the minors from the entries, which are among them."""
    cdef double complex *x = minors + 1
    cdef int i, j, up, down, left, right
    minors[0] = 1
    for i in range(3):
        up, down = 3 * ((i + 1) % 3), 3 * ((i + 2) % 3)
        for j in range(3):
            left, right = (j + 1) % 3, (j + 2) % 3
            minors[10 + 3 * i + j] = x[up + left] * x[down + right] - x[up + right] * x[down + left]
    minors[19] = x[0] * minors[10] + x[1] * minors[11] + x[2] * minors[12]


cdef double fill_gauge(
    double complex *weights, const double complex *a, const double complex *b, int count,
    double beta,
) noexcept nogil:
    """The gauge weights for the loops tr(a b^dagger) / 3. Returns ln of their unit."""
    cdef double complex loops = 0
    cdef double[3] factors
    cdef double largest
    cdef int i, k
    if beta == 0:
        weights[0], weights[1], weights[2] = 1, 0, 0
        return 0
    for i in range(9 * count):
        loops = loops + a[i] * b[i].conjugate()
    for i in range(3):
        factors[i] = beta / 3 * (CENTRE[i] * loops).real
    largest = fmax(factors[0], fmax(factors[1], factors[2]))
    for i in range(3):
        factors[i] = exp(factors[i] - largest) / 3
    for k in range(3):
        weights[k] = 0
        for i in range(3):
            weights[k] = weights[k] + scaled(factors[i], CENTRE[i * k % 3])
    return largest


cdef double complex block(
    const double complex *form, const double complex *minors, int size, int other_size
) noexcept nogil:
    """The terms of the form whose minors have these sizes."""
    cdef double complex total = 0, row
    cdef int i, j
    for i in range(FIRST_OF_SIZE[size], FIRST_OF_SIZE[size + 1]):
        row = 0
        for j in range(FIRST_OF_SIZE[other_size], FIRST_OF_SIZE[other_size + 1]):
            row = row + form[MINORS * i + j] * minors[j].conjugate()
        total = total + minors[i] * row
    return total


cdef void evaluate(Weight *w, const double complex *links, const Surroundings *s) noexcept nogil:
    cdef const double complex *form
    cdef double complex factor
    cdef int i, k, size, other_size
    for i in range(9):
        w.minors[1 + i] = 0
        for k in range(s.count):
            w.minors[1 + i] = w.minors[1 + i] + scaled(s.signs[k], links[9 * k + i])
    fill_minors(w.minors)
    w.log_scale = fill_gauge(w.gauge[0], links, s.before, s.count, s.beta)
    if s.after:
        w.log_scale += fill_gauge(w.gauge[1], s.after, links, s.count, s.beta)
    else:
        w.gauge[1][0] = w.gauge[1][1] = w.gauge[1][2] = 1
    w.value = w.mean = 0
    for k in range(3):
        form = s.form + k * MINORS * MINORS
        for size in range(4):
            for other_size in range(4):
                # The hop takes `size` quarks off site 0, and brings `other_size` back.
                factor = w.gauge[0][k] * w.gauge[1][(k + 3 - size + other_size) % 3]
                if factor != 0:
                    w.value += (factor * block(form, w.minors, size, other_size)).real
            factor = scaled(s.mean_squares[size], w.gauge[0][k] * w.gauge[1][k])
            for i in range(FIRST_OF_SIZE[size], FIRST_OF_SIZE[size + 1]):
                w.mean += (factor * form[(MINORS + 1) * i]).real


cdef inline double mixed(const Weight *w, double share) noexcept nogil:
    return fabs(share * w.value + (1 - share) * w.mean)


def update(
    double complex[:, :, ::1] links,
    const double[::1] signs,
    const double complex[:, :, ::1] form,
    const double complex[:, :, ::1] before,
    const double complex[:, :, ::1] after,
    const double[::1] mean_squares,
    double beta,
    double step,
    const double[::1] shares,
    rng,
    double complex[::1] minors,
    double complex[:, ::1] gauge,
):
    """Update one or two links in place, once for each of `shares` but the first and the last.

    The weight is Re of the sum of form[k, i, j] h_i conj(h_j), times the gauge weights of the
    loops tr(links before^dagger) and, unless `after` is None, tr(after links^dagger). h are the
    minors of the sum of signs * links. An update keeps the modulus of share * weight +
    (1 - share) * mean weight, in which h_i conj(h_j) is `mean_squares` for i = j and 0 otherwise.

    `minors` and `gauge` receive those of the final links. Returns the number of updates accepted,
    and ln of the factor by which the changes of the share alone have raised the weight.
    """
    cdef Surroundings s = Surroundings(
        links.shape[0], &signs[0], &form[0, 0, 0], &before[0, 0, 0], NULL, &mean_squares[0], beta
    )
    if after is not None:
        s.after = &after[0, 0, 0]
    cdef Random random = random_of(rng)
    cdef double complex *field = &links[0, 0, 0]
    cdef Link *link
    cdef Link old
    cdef Weight present, proposed
    cdef double work = 0, threshold, offer
    cdef Py_ssize_t n, accepted = 0
    with nogil:
        evaluate(&present, field, &s)
        for n in range(1, shares.shape[0]):
            if shares[n] != shares[n - 1]:
                work += log(mixed(&present, shares[n]) / mixed(&present, shares[n - 1]))
            if n == shares.shape[0] - 1:
                break
            link = <Link *> field + random.below(s.count)
            old = link[0]
            link[0] = random_step(old, step, random)
            evaluate(&proposed, field, &s)
            threshold = random.uniform() * mixed(&present, shares[n])
            offer = mixed(&proposed, shares[n]) * exp(proposed.log_scale - present.log_scale)
            if threshold == 0 or threshold < offer:
                present = proposed
                accepted += 1
            else:
                link[0] = old
        memcpy(&minors[0], present.minors, sizeof(present.minors))
        memcpy(&gauge[0, 0], present.gauge, sizeof(present.gauge))
    return accepted, work
