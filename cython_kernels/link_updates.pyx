"""Random changes of single links: Metropolis updates on |w|, and blind ones."""

import numpy as np

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, log
from libc.string cimport memcpy
from numpy.random cimport bitgen_t

from inverse cimport SCRATCH_ROWS, Matrix, subtract_product_for
from quark_matrix cimport (
    Geometry, Window, invert_afresh, open_window, ratio_squared, replace_link, residual
)
from su3 cimport (
    bits_of, dagger, multiply, overlap, random_step, reunitarise, shuffle, uniform
)

cnp.import_array()

cdef double TOLERANCE = 1e-9  # on the residual of the inverse, and so roughly on a ratio
cdef long WORK_BETWEEN_POLLS = 2**26  # entries of G updated: a few tenths of a second
cdef size_t LINK_BYTES = 9 * sizeof(double complex)


cdef double complex *entries_of(cnp.ndarray links, Py_ssize_t count) except NULL:
    """The data of `count` links. Small lattices would feel the cost of a memoryview."""
    if not (
        cnp.PyArray_TYPE(links) == cnp.NPY_COMPLEX128
        and cnp.PyArray_ISCARRAY(links)
        and cnp.PyArray_SIZE(links) == 9 * count > 0
    ):
        raise ValueError(f"expected {count} links in a writeable, contiguous complex128 array")
    return <double complex *> cnp.PyArray_DATA(links)


def scramble(cnp.ndarray links not None, rng, long count, double step):
    """Move `count` different links, or all, each by one random step."""
    cdef bitgen_t *bits = bits_of(rng)
    cdef int[::1] order = np.zeros(links.size // 9, np.intc)
    cdef double complex *entries = entries_of(links, order.shape[0])
    cdef double complex moved[9]
    cdef int i
    shuffle(&order[0], order.shape[0], bits)
    for i in range(min(count, order.shape[0])):
        random_step(moved, entries + 9 * order[i], step, bits)
        reunitarise(moved)
        memcpy(entries + 9 * order[i], moved, LINK_BYTES)


cdef class LinkUpdater:
    """Samples |w| = |det D|^flavours exp(-S). No call depends on an earlier one.

    `forward`, `backward`, `ahead`, `behind` and `coordinates` have the shape (V, d). `half` and
    `offset` place each site in D, as `Geometry` describes. A long update calls `poll` now and
    then, which may raise to abandon it.
    """

    cdef readonly double travel  # mean of 1 - Re tr(U' U^dagger) / 3 over the last call's visits
    cdef readonly double log_change  # of |w| in the last call, from the ratios that it accepted
    cdef readonly double drift  # the largest residual of an inverse that the last call relied on
    cdef readonly long inversions  # that the last call made

    cdef Geometry lattice
    cdef Matrix g[2]
    cdef Matrix trial[2]
    cdef double log_det, beta, flavours, step
    cdef double complex *links
    cdef bitgen_t *bits
    cdef const int[:, ::1] coordinates
    cdef int[::1] order
    cdef object arrays  # keeps alive what the pointers point into
    cdef object poll

    def __init__(
        self,
        const int[:, ::1] forward,
        const int[:, ::1] backward,
        const double[:, ::1] ahead,
        const double[:, ::1] behind,
        const int[:, ::1] coordinates,
        const int[::1] half,
        const int[::1] offset,
        double mass,
        double beta,
        int flavours,
        str isa,
        poll,
    ):
        cdef int halves = max(half) + 1
        cdef Py_ssize_t size = 3 * forward.shape[0] // halves, stride = (size + 7) // 8 * 8
        cdef double[::1] room = np.zeros(2 * stride * (2 * halves * size + SCRATCH_ROWS) + 8)
        cdef double *scratch = &room[-<size_t> &room[0] % 64 // 8]  # starts on a cache line
        cdef double *entries = scratch + 2 * stride * SCRATCH_ROWS
        cdef int i
        for i in range(halves):
            self.g[i] = Matrix(size, stride, entries, scratch, subtract_product_for(isa.encode()))
            self.trial[i] = self.g[i]
            self.trial[i].entries += 2 * stride * size
            entries += 4 * stride * size
        self.lattice = Geometry(
            forward.shape[0], forward.shape[1], halves, mass,
            &forward[0, 0], &backward[0, 0], &ahead[0, 0], &behind[0, 0], &half[0], &offset[0],
        )
        self.arrays = (room, forward, backward, ahead, behind, half, offset)
        self.coordinates = coordinates
        self.order = np.zeros(forward.size + 1, np.intc)
        self.beta, self.flavours, self.poll = beta, flavours, poll

    def update(self, cnp.ndarray links not None, rng, long visits, int hits, double step):
        """Try `hits` steps on each of `visits` links, and return the share that was accepted.

        The visits cycle through the links in a random order. Any sequence is thus as likely as its
        reverse, which makes the call reversible as a whole.
        """
        cdef int count = self.order.shape[0] - 1
        # Steps of full size cross between the centre sectors by themselves.
        cdef int slots = count + (step < 1)
        cdef long visit, tried = 0, accepted = 0
        cdef long between_polls = 1 + WORK_BETWEEN_POLLS // (self.g.size * self.g.size + 1000)
        cdef int slot
        self.links, self.bits, self.step = entries_of(links, count), bits_of(rng), step
        self.travel = self.log_change = self.drift = self.inversions = 0
        with nogil:
            shuffle(&self.order[0], slots, self.bits)
            self.log_det = self.invert(self.g)
            for visit in range(visits):
                slot = self.order[visit % slots]
                if slot == count:
                    self.change_sector()
                else:
                    accepted += self.visit(slot, hits)
                    tried += 1
                if (visit + 1) % between_polls == 0:
                    with gil:
                        PyErr_CheckSignals()
                        self.poll()
        self.travel /= max(tried, 1)
        return <double> accepted / max(tried * hits, 1)

    cdef int visit(self, int link, int hits) noexcept nogil:
        """Hit one link. All hits take their ratio from the same G, which then changes once."""
        cdef double complex *stored = self.links + 9 * link
        cdef double complex old[9]
        cdef double complex current[9]
        cdef double complex moved[9]
        cdef double complex staples[9]
        cdef Window window
        cdef bint regular = self.inverse_holds(link) or self.refresh(link)
        cdef double log_det, gauge_gain
        cdef double first_log_det = self.log_det
        cdef int _, accepted = 0
        memcpy(old, stored, LINK_BYTES)
        memcpy(current, stored, LINK_BYTES)
        open_window(&window, self.g, &self.lattice, link)
        if self.beta:
            self.sum_staples(staples, link)
        for _ in range(hits):
            random_step(moved, current, self.step, self.bits)
            if regular:
                log_det = first_log_det + log(ratio_squared(&window, old, moved)) / 2
            else:
                memcpy(stored, moved, LINK_BYTES)
                log_det = self.invert(self.trial)
            gauge_gain = 0
            if self.beta:
                gauge_gain = self.beta * (overlap(moved, staples) - overlap(current, staples))
            if self.accept(log_det, gauge_gain):
                memcpy(current, moved, LINK_BYTES)
                accepted += 1
        if accepted:
            reunitarise(current)
            self.travel += 1 - overlap(current, old)
        memcpy(stored, current, LINK_BYTES)
        if accepted and regular:
            replace_link(self.g, &window, old, current)
        elif accepted:
            self.refresh(link)
        return accepted

    cdef void change_sector(self) noexcept nogil:
        """Rotate all links that cross a wall by one cube root of unity, which leaves S alone.

        At weak coupling no sequence of small steps does this in any useful time.
        """
        cdef int nu = <int> (uniform(self.bits) * self.lattice.dimensions)
        cdef double complex root
        cdef int half
        root.real = -0.5
        root.imag = 0.75**0.5 * (1 if uniform(self.bits) < 0.5 else -1)
        self.rotate_wall(nu, root)
        if self.accept(self.invert(self.trial), 0):
            for half in range(self.lattice.halves):
                self.g[half], self.trial[half] = self.trial[half], self.g[half]
        else:
            self.rotate_wall(nu, root.conjugate())

    cdef void rotate_wall(self, int nu, double complex root) noexcept nogil:
        cdef double complex *link
        cdef int i, x
        for x in range(self.lattice.sites):
            if self.coordinates[x, nu] == 0:
                link = self.links + 9 * (x * self.lattice.dimensions + nu)
                for i in range(9):
                    link[i] = root * link[i]

    cdef bint accept(self, double log_det, double gauge_gain) noexcept nogil:
        """The Metropolis rule, by which any move leaves w = 0."""
        cdef double gain = self.flavours * (log_det - self.log_det) + gauge_gain
        if not (self.log_det == -INFINITY or log(uniform(self.bits)) < gain):
            return False
        self.log_det = log_det
        self.log_change += gain
        return True

    cdef double invert(self, Matrix *g) noexcept nogil:
        self.inversions += 1
        return invert_afresh(g, &self.lattice, self.links)

    cdef bint refresh(self, int link) noexcept nogil:
        """Invert afresh. False where D is too close to singular for that to help."""
        self.log_det = self.invert(self.g)
        return self.inverse_holds(link)

    cdef bint inverse_holds(self, int link) noexcept nogil:
        cdef int x = link // self.lattice.dimensions, y = self.lattice.forward[link]
        cdef double drift = residual(self.g, &self.lattice, self.links, x)
        drift += residual(self.g, &self.lattice, self.links, y)
        if not (self.log_det > -INFINITY and drift < TOLERANCE):
            return False
        self.drift = max(self.drift, drift)
        return True

    cdef void sum_staples(self, double complex *staples, int link) noexcept nogil:
        """The sum of the three-link paths from x to y. S is -beta overlap(U, staples) + const."""
        cdef int d = self.lattice.dimensions
        cdef int x = link // d, nu = link % d, y = self.lattice.forward[link]
        cdef double complex *u = self.links
        cdef double complex adjoint[9]
        cdef int i, rho, above, below
        for i in range(9):
            staples[i] = 0
        for rho in range(d):
            if rho != nu:
                above, below = self.lattice.forward[x * d + rho], self.lattice.backward[x * d + rho]
                dagger(adjoint, u + 9 * (y * d + rho))
                add_path(staples, u + 9 * (x * d + rho), u + 9 * (above * d + nu), adjoint)
                dagger(adjoint, u + 9 * (below * d + rho))
                add_path(
                    staples,
                    adjoint,
                    u + 9 * (below * d + nu),
                    u + 9 * (self.lattice.backward[y * d + rho] * d + rho),
                )


cdef inline void add_path(
    double complex *total, const double complex *a, const double complex *b, const double complex *c
) noexcept nogil:
    cdef double complex pair[9]
    cdef double complex path[9]
    cdef int i
    multiply(pair, a, b)
    multiply(path, pair, c)
    for i in range(9):
        total[i] = total[i] + path[i]
