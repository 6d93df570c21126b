# The driver of the C++ tree, which is built once for each instruction set.

import numpy as np

cimport numpy as cnp
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcpy
from libcpp.vector cimport vector

from common.row cimport ROW_WIDTH

cnp.import_array()


cdef extern from "tree/subset.hpp" namespace "tree" nogil:
    cdef cppclass Scalar "algebra::Scalar":
        pass

    cdef cppclass Link "algebra::Block<algebra::Scalar>":
        pass

    cdef cppclass Site:
        pass

    cdef cppclass Problem:
        int volume, dimensions, nt, flavours, plaquette_count
        double mass, beta, common_beta
        const int32_t *places
        const int32_t *parity
        const int32_t *forward
        const int32_t *backward
        const int32_t *plaquette_links
        const Scalar *ahead
        const Scalar *behind
        const Link *links
        vector[Site] sites
        void add_site(int index, int ahead, int behind) except +

    cdef cppclass Reflections:
        int count()
        void clear()
        void add_site(int index, uint64_t bit) except +
        void close_level(uint64_t generator) except +
        void add_line(int shift, const Scalar *change, int count) except +
        void set_links(const Link *links, int count) except +

    cdef cppclass Subset:
        Problem problem
        Reflections reflections
        void load(bint loops, bint slopes) except +
        int64_t item_members()
        void list(int64_t item, Scalar *logs) except +
        void sum(int64_t item, double *row) except +

    int64_t item_count(const Problem &problem)
    int64_t item_count(const Reflections &reflections)


cdef extern from "common/lanes.hpp":
    const int LANES


cdef extern from "tree/peak.hpp" namespace "tree" nogil:
    const int PEAK_CHAINS
    double multiply_add(long rounds, double factor)


cdef int check_even(const Problem *problem, int index) except -1:
    if not 0 <= index < problem.volume or problem.parity[index]:
        raise ValueError(f"the lattice has no even site {index}")
    return 0


cdef int set_sites(Problem *problem, sites) except -1:
    problem.sites.clear()
    for index, ahead, behind in sites:
        check_even(problem, index)
        if ahead not in (1, 3, 5, 7) or behind not in (1, 3, 5, 7):
            raise ValueError("a link's rotations must include the identity")
        problem.add_site(index, ahead, behind)
    return 0


cdef class Tree:
    """Sums a subset by nested updates.

    The arrays are those of hpcsubset.physics, and `places` puts the sites in the order of a band.
    """

    cdef Subset *subset
    cdef object borrowed  # the arrays that `subset` points into
    cdef double complex[::1] links
    cdef double beta
    cdef bint loaded, has_slopes
    cdef int64_t items

    def __cinit__(
        self,
        int nt,
        const int32_t[::1] places,
        const int32_t[::1] parity,
        const int32_t[:, ::1] forward,
        const int32_t[:, ::1] backward,
        const int32_t[:, ::1] plaquette_links,
        const double complex[:, ::1] ahead,
        const double complex[:, ::1] behind,
        double mass,
        double beta,
        int flavours,
    ):
        self.subset = new Subset()
        self.borrowed = (places, parity, forward, backward, plaquette_links, ahead, behind)
        self.links = np.zeros(9 * forward.size, np.complex128)

        cdef Problem *problem = &self.subset.problem
        problem.volume = forward.shape[0]
        problem.dimensions = forward.shape[1]
        problem.nt = nt
        problem.flavours = flavours
        problem.plaquette_count = plaquette_links.shape[0]
        problem.mass = mass
        problem.beta = self.beta = beta
        problem.places = &places[0]
        problem.parity = &parity[0]
        problem.forward = &forward[0, 0]
        problem.backward = &backward[0, 0]
        if problem.plaquette_count:
            problem.plaquette_links = &plaquette_links[0, 0]
        problem.ahead = <const Scalar *> &ahead[0, 0]
        problem.behind = <const Scalar *> &behind[0, 0]
        self.items = 1
        problem.links = <const Link *> &self.links[0]

    def __dealloc__(self):
        del self.subset

    def count_items(self, sites):
        """The number of work items in the subset of these `sites`, which are as for `select`."""
        cdef Problem problem = self.subset.problem
        set_sites(&problem, sites)
        return item_count(problem)

    def select(self, sites, bint is_drawn):
        """Set the subset for the loads that follow.

        `sites` has a triple for each even site with a free link: its number, and the rotations of
        the links ahead and behind, with bit k set for omega^k. The first sites are walked last.
        """
        cdef Problem *problem = &self.subset.problem
        self.loaded = False
        problem.beta = 0 if is_drawn else self.beta
        problem.common_beta = self.beta if is_drawn else 0
        set_sites(problem, sites)
        self.subset.reflections.clear()
        self.items = item_count(self.subset.problem)

    @staticmethod
    def count_reflected_items(int levels):
        """The number of work items in a reflected subset of 2^levels members."""
        cdef Reflections reflections
        for _ in range(levels):
            reflections.close_level(0)
        return item_count(reflections)

    def select_reflected(self, levels, const double complex[::1] reflected, lines):
        """Set a reflected subset for the load that follows.

        Each site has one bit of a word. A level has the word of the sites that it reflects, and a
        number and a bit for each site of its own. The first levels are walked last. `reflected` is
        the field with all sites reflected. Each of the `lines` is the place of some bits, and the
        change of the sum of the Polyakov loops for each of their values.
        """
        cdef Reflections *reflections = &self.subset.reflections
        cdef const double complex[::1] change
        if reflected.shape[0] != self.links.shape[0]:
            raise ValueError("the links belong to another lattice")
        self.select((), True)
        for generator, sites in levels:
            for index, bit in sites:
                check_even(&self.subset.problem, index)
                reflections.add_site(index, bit)
            reflections.close_level(generator)
        for shift, change in lines:
            reflections.add_line(shift, <const Scalar *> &change[0], change.shape[0])
        reflections.set_links(<const Link *> &reflected[0], reflected.shape[0] // 9)
        self.items = item_count(reflections[0])

    # These two take no memoryviews, whose set-up the smallest lattices would feel.

    def load(self, links, bint loops, bint slopes):
        """Copy a field, and factorise the root of its tree, for rows with loops or derivatives."""
        cdef cnp.ndarray field = cnp.PyArray_FROM_OTF(
            links, cnp.NPY_COMPLEX128, cnp.NPY_ARRAY_IN_ARRAY
        )
        if cnp.PyArray_SIZE(field) != self.links.shape[0]:
            raise ValueError("the links belong to another lattice")
        memcpy(&self.links[0], cnp.PyArray_DATA(field), cnp.PyArray_NBYTES(field))
        self.loaded = False
        with nogil:
            self.subset.load(loops, slopes)
        self.loaded, self.has_slopes = True, slopes

    def sum_items(self, int64_t first, int64_t stop):
        """One row for each of these items."""
        if not self.loaded:
            raise RuntimeError("no links are loaded")
        if not 0 <= first <= stop <= self.items:
            raise ValueError(f"there are only the items 0 to {self.items - 1}")
        cdef cnp.npy_intp[2] shape = [stop - first, ROW_WIDTH]
        cdef cnp.ndarray rows = cnp.PyArray_EMPTY(2, shape, cnp.NPY_FLOAT64, 0)
        cdef double *top = <double *> cnp.PyArray_DATA(rows)
        cdef int64_t item
        with nogil:
            for item in range(first, stop):
                self.subset.sum(item, top + (item - first) * ROW_WIDTH)
        return rows

    def log_weights(self, int64_t item):
        """ln w of the members of this item of a reflected subset, in the order of their numbers."""
        if not (self.loaded and self.subset.reflections.count()) or self.has_slopes:
            raise RuntimeError("no reflected subset is loaded without derivatives")
        if not 0 <= item < self.items:
            raise ValueError(f"there are only the items 0 to {self.items - 1}")
        logs = np.empty(self.subset.item_members(), np.complex128)
        cdef double complex[::1] entries = logs
        with nogil:
            self.subset.list(item, <Scalar *> &entries[0])
        return logs


def multiply_adds(long rounds):
    """Run the multiply-add units flat out, and return the number of real multiply-adds done."""
    return rounds * PEAK_CHAINS * LANES if multiply_add(rounds, 1.0 / (rounds + 1)) >= 0 else 0
