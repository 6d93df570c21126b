# The driver of the dense Dirac matrix: sums over members, and updates of the links.

import numpy as np

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int64_t
from libcpp.vector cimport vector

from common.row cimport ROW_WIDTH
from common.su3 cimport Link, Random, Scalar, random_of, random_step, reunitarised

cnp.import_array()


cdef extern from "dense/dirac.hpp" namespace "dense" nogil:
    cdef cppclass Field:
        Field(
            int, int, int, const int *, const int *, const int *, const Scalar *, const Scalar *
        ) except +

    cdef enum Form:
        pass


cdef extern from "dense/members.hpp" namespace "dense" nogil:
    cdef cppclass Group:
        vector[int] links, rotations

    cdef cppclass MemberSum:
        MemberSum(const Field &, double mass, Form, double beta, int flavours, bint) except +
        vector[Group] groups
        bint shares_action
        void load(const Link *links, bint loops, bint slopes) except +
        void sum(int64_t first, int64_t stop, double *row) except +


cdef extern from "dense/updates.hpp" namespace "dense" nogil:
    cdef struct Tally:
        long accepted, inversions, sites
        double travel, log_change, drift, mu_slope, mass_slope

    cdef cppclass Updater:
        Updater(
            const Field &, double mass, Form, double beta, int flavours,
            int (*poll)(void *) except -1 nogil, void *owner,
        ) except +
        Tally tally
        void update(Link *links, Random random, long visits, int hits, double step) except +*
        double plaquette(const Link *links) except +
        double polyakov(const Link *links) except +
        double log_abs_det(const Link *links)


cdef class Operator:
    """D without its links: the arrays of hpcsubset.physics, and the `Form` to hold it in."""

    cdef Field *field
    cdef int volume, dimensions
    cdef double mass
    cdef Form form

    def __cinit__(
        self,
        int nt,
        const int[::1] parity,
        const int[::1] places,
        const int[:, ::1] forward,
        const double complex[:, ::1] ahead,
        const double complex[:, ::1] behind,
        double mass,
        int form,
    ):
        self.mass, self.form = mass, <Form> form
        self.volume, self.dimensions = forward.shape[0], forward.shape[1]
        self.field = new Field(
            nt, self.volume, self.dimensions, &parity[0], &places[0], &forward[0, 0],
            <const Scalar *> &ahead[0, 0], <const Scalar *> &behind[0, 0],
        )

    def __dealloc__(self):
        del self.field


cdef class Members:
    """The rows of a subset's work items: from a fresh LU of each member, or by `updates`."""

    cdef MemberSum *sum
    cdef int link_count
    cdef int64_t item_members, items
    cdef bint loaded

    def __cinit__(self, Operator d not None, double beta, int flavours, bint updates):
        self.sum = new MemberSum(d.field[0], d.mass, d.form, beta, flavours, updates)
        self.link_count = d.volume * d.dimensions

    def __dealloc__(self):
        del self.sum

    def select(self, groups, rotations, bint shares_action, int64_t item_members):
        """Take the subset for later loads. An item is a run of `item_members` members."""
        cdef Group group
        cdef int64_t members = 1
        self.loaded = False
        self.items = 0
        self.sum.groups.clear()
        for links, powers in zip(groups, rotations, strict=True):
            if not (powers and set(powers) <= {0, 1, 2}):
                raise ValueError(f"{powers} are not powers of omega")
            if not 0 <= min(links) <= max(links) < self.link_count:
                raise ValueError("the subset does not fit the lattice")
            group.links, group.rotations = links, powers
            self.sum.groups.push_back(group)
            members *= len(powers)
        self.sum.shares_action = shares_action
        self.item_members, self.items = item_members, members // max(item_members, 1)

    def load(self, links, bint loops, bint slopes):
        """Take a copy of the field, whose rows are to have loops, or derivatives, or both."""
        cdef cnp.ndarray field = cnp.PyArray_FROM_OTF(
            links, cnp.NPY_COMPLEX128, cnp.NPY_ARRAY_IN_ARRAY
        )
        if cnp.PyArray_SIZE(field) != 9 * self.link_count:
            raise ValueError("the links do not fit the lattice")
        self.sum.load(<const Link *> cnp.PyArray_DATA(field), loops, slopes)
        self.loaded = True

    def sum_items(self, int64_t first, int64_t stop):
        """One row for each of these items."""
        if not self.loaded:
            raise RuntimeError("no links are loaded")
        if not 0 <= first <= stop <= self.items:
            raise IndexError(f"there are {self.items} items")
        cdef cnp.npy_intp[2] shape = [stop - first, ROW_WIDTH]
        cdef cnp.ndarray rows = cnp.PyArray_EMPTY(2, shape, cnp.NPY_FLOAT64, 0)
        cdef double *row = <double *> cnp.PyArray_DATA(rows)
        cdef int64_t item
        with nogil:
            for item in range(first, stop):
                self.sum.sum(item * self.item_members, (item + 1) * self.item_members, row)
                row += <int> ROW_WIDTH
        return rows


cdef Link *writeable(cnp.ndarray links, Py_ssize_t count) except NULL:
    """The data of `count` links. Small lattices would feel the cost of a memoryview."""
    if not (
        cnp.PyArray_TYPE(links) == cnp.NPY_COMPLEX128
        and cnp.PyArray_ISCARRAY(links)
        and cnp.PyArray_SIZE(links) == 9 * count > 0
    ):
        raise ValueError(f"expected {count} links in a writeable, contiguous complex128 array")
    return <Link *> cnp.PyArray_DATA(links)


def scramble(cnp.ndarray links not None, rng, long count, double step):
    """Move `count` different links, or all, each by one random step."""
    cdef Random random = random_of(rng)
    cdef int[::1] order = np.zeros(links.size // 9, np.intc)
    cdef Link *entries = writeable(links, order.shape[0])
    cdef int i
    random.shuffle(&order[0], order.shape[0])
    for i in range(min(count, order.shape[0])):
        entries[order[i]] = reunitarised(random_step(entries[order[i]], step, random))


cdef class LinkUpdater:
    """Samples |w| = |det D|^flavours exp(-S). No call depends on an earlier one.

    A long update calls `poll` now and then, which may raise to abandon it.
    """

    cdef readonly double travel  # mean of 1 - Re tr(U' U^dagger) / 3 over the last call's visits
    cdef readonly double log_change  # of |det D|^flavours in the last call, from its ratios
    cdef readonly double drift  # the largest residual of an inverse that the last call relied on
    cdef readonly long inversions  # that the last call made

    cdef Updater *updater
    cdef int link_count
    cdef object poll

    def __cinit__(self, Operator d not None, double beta, int flavours, poll):
        self.updater = new Updater(
            d.field[0], d.mass, d.form, beta, flavours, call_poll, <void *> self
        )
        self.link_count, self.poll = d.volume * d.dimensions, poll

    def __dealloc__(self):
        del self.updater

    def update(self, cnp.ndarray links not None, rng, long visits, int hits, double step):
        """Try `hits` moves on each of `visits` links, and return the share that was accepted."""
        if visits < 1 or hits < 1 or not 0 < step <= 1:
            raise ValueError("an update needs a visit, a hit, and a step above 0 and up to 1")
        cdef Link *entries = writeable(links, self.link_count)
        cdef Random random = random_of(rng)
        with nogil:
            self.updater.update(entries, random, visits, hits, step)
        cdef Tally tally = self.updater.tally
        self.travel, self.log_change = tally.travel / visits, tally.log_change
        self.drift, self.inversions = tally.drift, tally.inversions
        return <double> tally.accepted / visits / hits

    def means(self, cnp.ndarray links not None):
        """The density, condensate, plaquette and Polyakov loop with the weight |w|.

        The first two are from the last update, and are NaN near a singular D.
        """
        cdef Link *entries = writeable(links, self.link_count)
        cdef Tally tally = self.updater.tally
        cdef double sites = 2 * tally.sites  # half of all are even
        loops = self.updater.plaquette(entries), self.updater.polyakov(entries)
        return (tally.mu_slope / sites, tally.mass_slope / sites, *loops)

    def log_abs_det(self, cnp.ndarray links not None):
        """ln |det D|."""
        return self.updater.log_abs_det(writeable(links, self.link_count))


cdef int call_poll(void *updater) except -1 nogil:
    with gil:
        PyErr_CheckSignals()
        (<LinkUpdater> updater).poll()
    return 0
