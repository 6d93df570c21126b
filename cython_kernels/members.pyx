"""Sum a subset member by member: by one LU each, or by rank-6 updates from one to the next.

Members are numbered along a ternary Gray code, so that neighbours differ by the rotation of one
group. With d the ternary digits of the number, group k is turned (d[k] - d[k + 1]) mod 3 times.
"""

import numpy as np

cimport numpy as cnp
from dense cimport Determinant, largest, magnitude
from dirac cimport (
    Dirac,
    LinkChange,
    apply_change,
    change_ratio,
    factorise_dirac,
    inverse_block,
    invert_dirac,
    view_dirac,
)
from libc.float cimport DBL_EPSILON
from libc.math cimport exp, fabs, log, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy
from row cimport (
    ROW_ABS_MEAN,
    ROW_ANTI_POLYAKOV,
    ROW_DRIFT,
    ROW_DSIGMA_DM,
    ROW_DSIGMA_DMU,
    ROW_LOG_SCALE,
    ROW_PLAQUETTE,
    ROW_POLYAKOV,
    ROW_REPAIRS,
    ROW_ROUNDING,
    ROW_SIGMA,
    ROW_WIDTH,
    add_row,
    clear_row,
)

cnp.import_array()

cdef double complex[3] CENTRE = [1, -0.5 + 0.5j * sqrt(3), -0.5 - 0.5j * sqrt(3)]

cdef int64_t LONGEST_WALK = 81  # members between two fresh inverses
cdef double LARGEST_INVERSE = 1e4  # in units of 1 / norm; an update loses that many times eps
cdef double LARGEST_DRIFT = 1e-11


cdef inline void product(
    const double complex *left, const double complex *right, double complex *result
) noexcept nogil:
    cdef int a, b
    for a in range(0, 9, 3):
        for b in range(3):
            result[a + b] = (
                left[a] * right[b] + left[a + 1] * right[3 + b] + left[a + 2] * right[6 + b]
            )


cdef inline void store(double *row, int column, double complex value) noexcept nogil:
    row[column], row[column + 1] = value.real, value.imag


cdef class LuSum:
    """The rows of a subset's work items, from a fresh LU of each member."""

    cdef object dense
    cdef Dirac dirac
    cdef int flavours, slice_sites
    cdef double beta, log_members
    cdef int64_t item_members, items
    cdef bint observables
    cdef const int[:, ::1] groups, plaquette_links
    # Of the field as loaded:
    cdef double complex[:, ::1] links
    cdef double complex[::1] plaquettes, polyakov_loops
    # Of the present member:
    cdef double complex[:, ::1] member
    cdef int[::1] turns

    def __init__(self, model, dense, groups, plaquette_links, item_members):
        """`groups` and `plaquette_links` hold link numbers, a row each."""
        self.dense = dense
        view_dirac(&self.dirac, dense)
        self.flavours, self.beta = model.flavours, model.beta
        self.slice_sites = model.lattice.spatial_volume
        self.log_members = log(model.subset.members)
        self.item_members, self.items = item_members, model.subset.members // item_members
        self.groups, self.plaquette_links = groups, plaquette_links
        self.links, self.member = np.zeros((2, dense.forward.size, 9), np.complex128)
        self.turns = np.zeros(dense.forward.size, np.int32)
        self.plaquettes = np.zeros(len(plaquette_links), np.complex128)
        self.polyakov_loops = np.zeros(self.slice_sites, np.complex128)

    def load(self, links, bint observables):
        """Take a copy of the field."""
        cdef cnp.ndarray field = cnp.PyArray_FROM_OTF(
            links, cnp.NPY_COMPLEX128, cnp.NPY_ARRAY_IN_ARRAY
        )
        if cnp.PyArray_SIZE(field) != 9 * self.links.shape[0]:
            raise ValueError("the links do not fit the lattice")
        memcpy(&self.links[0, 0], cnp.PyArray_DATA(field), cnp.PyArray_NBYTES(field))
        memcpy(&self.member[0, 0], cnp.PyArray_DATA(field), cnp.PyArray_NBYTES(field))
        self.observables = observables
        if observables or self.beta != 0:
            self.trace_plaquettes()
        if observables:
            self.trace_polyakov_loops()

    def sum_items(self, int64_t first, int64_t stop):
        """One row for each of these items."""
        if not 0 <= first <= stop <= self.items:
            raise IndexError(f"there are {self.items} items")
        cdef cnp.npy_intp[2] shape = [stop - first, ROW_WIDTH]
        cdef cnp.ndarray rows = cnp.PyArray_EMPTY(2, shape, cnp.NPY_FLOAT64, 0)
        cdef double *row = <double *> cnp.PyArray_DATA(rows)
        cdef int64_t item
        with nogil:
            for item in range(first, stop):
                clear_row(row)
                self.add_members(item * self.item_members, (item + 1) * self.item_members, row)
                row += <int> ROW_WIDTH
        return rows

    cdef void add_members(self, int64_t first, int64_t stop, double *total) noexcept nogil:
        cdef Determinant determinant
        cdef int64_t number
        for number in range(first, stop):
            determinant = self.factorise_member(number)
            if self.observables:
                invert_dirac(&self.dirac)
            self.add_member(determinant, total)

    cdef Determinant factorise_member(self, int64_t number) noexcept nogil:
        """Make this member the present one, and factorise its D."""
        cdef int group, i
        for group in range(self.groups.shape[0]):
            for i in range(self.groups.shape[1]):
                self.turn(self.groups[group, i], (number - number // 3) % 3)
            number //= 3
        return factorise_dirac(&self.dirac, &self.member[0, 0])

    cdef void turn(self, int link, int turns) noexcept nogil:
        cdef int i
        self.turns[link] = turns
        for i in range(9):
            self.member[link, i] = CENTRE[turns] * self.links[link, i]

    cdef void add_member(self, Determinant determinant, double *total) noexcept nogil:
        """Add the present member. For observables, `dirac` must hold its inverse."""
        cdef double[ROW_WIDTH] row
        cdef double complex phase = 1, polyakov
        cdef int plaquettes = self.plaquettes.shape[0]
        cdef double plaquette = self.mean_plaquette() if self.observables or self.beta != 0 else 0
        for _ in range(self.flavours):
            phase *= determinant.phase
        clear_row(row)
        row[<int> ROW_LOG_SCALE] = (
            self.flavours * determinant.log_abs
            - self.beta * plaquettes * (1 - plaquette)
            - self.log_members
        )
        row[<int> ROW_ABS_MEAN] = 1
        # From the elimination, from holding the weight as a logarithm, and from the action.
        row[<int> ROW_ROUNDING] = DBL_EPSILON * (
            self.flavours * self.dirac.size * determinant.condition
            + 4 * (self.flavours * fabs(determinant.log_abs) + self.log_members)
            + 8 * fabs(self.beta) * plaquettes
        )
        store(row, ROW_SIGMA, phase)
        if self.observables:
            polyakov = self.mean_polyakov_loop()
            store(row, ROW_DSIGMA_DMU, phase * self.flavours * self.dlog_det_dmu())
            store(row, ROW_DSIGMA_DM, phase * self.flavours * self.dlog_det_dm())
            store(row, ROW_PLAQUETTE, phase * plaquette)
            store(row, ROW_POLYAKOV, phase * polyakov)
            store(row, ROW_ANTI_POLYAKOV, phase * polyakov.conjugate())
        add_row(total, row)

    cdef double complex dlog_det_dmu(self) noexcept nogil:
        """tr G dD/dmu: the temporal hops, with a minus sign on the backward ones."""
        cdef int size = self.dirac.size, site, link, a, b
        cdef double complex total = 0, outward, inward, entry
        cdef const double complex *returning
        cdef const double complex *leaving
        for site in range(self.dirac.sites):
            link = site * self.dirac.dimensions
            returning = inverse_block(&self.dirac, self.dirac.forward[link], site)
            leaving = inverse_block(&self.dirac, site, self.dirac.forward[link])
            outward = inward = 0
            for a in range(3):
                for b in range(3):
                    entry = self.member[link, 3 * a + b]
                    outward += entry * returning[b * size + a]
                    inward += entry.conjugate() * leaving[a * size + b]
            total += self.dirac.ahead[link] * outward - self.dirac.behind[link] * inward
        return total

    cdef double complex dlog_det_dm(self) noexcept nogil:
        """2 tr G, which vanishes at m = 0."""
        cdef double complex trace = 0
        cdef int row
        if self.dirac.halves == 1:
            for row in range(self.dirac.size):
                trace += self.dirac.matrix[row * self.dirac.size + row]
        return 2 * trace

    cdef double mean_plaquette(self) noexcept nogil:
        cdef double total = 0
        cdef const int *sides
        cdef int p, turns
        for p in range(self.plaquettes.shape[0]):
            sides = &self.plaquette_links[p, 0]
            turns = self.turns[sides[0]] + self.turns[sides[1]]
            turns += 2 * (self.turns[sides[2]] + self.turns[sides[3]])
            total += (CENTRE[turns % 3] * self.plaquettes[p]).real
        return total / max(1, self.plaquettes.shape[0])

    cdef double complex mean_polyakov_loop(self) noexcept nogil:
        cdef double complex total = 0
        cdef int start, t, turns
        for start in range(self.slice_sites):
            turns = 0
            for t in range(self.dirac.sites // self.slice_sites):
                turns += self.turns[(start + t * self.slice_sites) * self.dirac.dimensions]
            total += CENTRE[turns % 3] * self.polyakov_loops[start]
        return total * (1.0 / self.slice_sites)

    cdef void trace_plaquettes(self) noexcept nogil:
        cdef double complex[9] one_way, other_way
        cdef double complex trace
        cdef const int *sides
        cdef int p, i
        for p in range(self.plaquettes.shape[0]):
            sides = &self.plaquette_links[p, 0]
            product(&self.links[sides[0], 0], &self.links[sides[1], 0], one_way)
            product(&self.links[sides[3], 0], &self.links[sides[2], 0], other_way)
            trace = 0
            for i in range(9):
                trace += one_way[i] * other_way[i].conjugate()
            self.plaquettes[p] = trace * (1.0 / 3)

    cdef void trace_polyakov_loops(self) noexcept nogil:
        cdef double complex[9] line, longer
        cdef int start, t, link
        for start in range(self.slice_sites):
            memcpy(line, &self.links[start * self.dirac.dimensions, 0], sizeof(line))
            for t in range(1, self.dirac.sites // self.slice_sites):
                link = (start + t * self.slice_sites) * self.dirac.dimensions
                product(line, &self.links[link, 0], longer)
                memcpy(line, longer, sizeof(line))
            self.polyakov_loops[start] = (line[0] + line[4] + line[8]) * (1.0 / 3)


cdef class Rank6Sum(LuSum):
    """The same rows, from walks that update the inverse and are checked against a fresh LU."""

    cdef void add_members(self, int64_t first, int64_t stop, double *total) noexcept nogil:
        while first < stop:
            first = self.add_walk(first, min(stop, first + LONGEST_WALK), total)

    cdef int64_t add_walk(self, int64_t first, int64_t stop, double *total) noexcept nogil:
        """Add members from `first` on, while updates can be trusted. Returns the next number."""
        cdef double[ROW_WIDTH] walk
        cdef Determinant fresh, determinant = self.factorise_member(first)
        cdef int64_t last = first
        cdef double drift = 0
        invert_dirac(&self.dirac)
        clear_row(walk)
        self.add_member(determinant, walk)
        if self.inverse_is_moderate():
            while last + 1 < stop and self.step(last, &determinant):
                self.add_member(determinant, walk)
                last += 1
        if last > first:
            fresh = self.factorise_member(last)
            drift = magnitude(
                determinant.phase * exp(determinant.log_abs - fresh.log_abs) - fresh.phase
            )
        walk[<int> ROW_ROUNDING] += self.flavours * drift * walk[<int> ROW_ABS_MEAN]
        if not drift <= LARGEST_DRIFT:
            clear_row(walk)
            LuSum.add_members(self, first, last + 1, walk)
        walk[<int> ROW_DRIFT] = drift
        walk[<int> ROW_REPAIRS] = (last + 1 < stop) + (not drift <= LARGEST_DRIFT)
        add_row(total, walk)
        return last + 1

    cdef bint inverse_is_moderate(self) noexcept nogil:
        cdef Py_ssize_t entries = <Py_ssize_t> self.dirac.halves * self.dirac.size * self.dirac.size
        return largest(self.dirac.matrix, entries) * self.dirac.norm < LARGEST_INVERSE

    cdef bint step(self, int64_t number, Determinant *determinant) noexcept nogil:
        """Move on from this member to the next, or fail and leave `determinant` as it was."""
        cdef Determinant ratio, updated = determinant[0]
        cdef double complex[9] difference
        cdef LinkChange change
        cdef double correction
        cdef int group = 0, link, i, entry
        while number % 3 == 2:
            number //= 3
            group += 1
        for i in range(self.groups.shape[1]):
            link = self.groups[group, i]
            for entry in range(9):
                difference[entry] = (CENTRE[1] - 1) * self.member[link, entry]
            ratio = change_ratio(&self.dirac, link, difference, &change)
            correction = apply_change(&self.dirac, &change)
            if not correction < LARGEST_INVERSE:
                return False
            self.turn(link, (self.turns[link] + 1) % 3)
            updated.log_abs += ratio.log_abs
            updated.phase *= ratio.phase
            updated.condition = max(updated.condition, correction)
        determinant[0] = updated
        return True
