# The driver of the C++ tree, which is built once for each instruction set.

import numpy as np

cimport numpy as cnp
from libc.stdint cimport int32_t, int64_t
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

    cdef cppclass Subset:
        Problem problem
        void load(bint observables) except +
        void sum(int64_t item, double *row) except +

    int64_t item_count(const Problem &problem)


cdef extern from "common/lanes.hpp":
    const int LANES


cdef extern from "tree/peak.hpp" namespace "tree" nogil:
    const int PEAK_CHAINS
    double multiply_add(long rounds, double factor)


cdef int set_sites(Problem *problem, sites) except -1:
    problem.sites.clear()
    for index, ahead, behind in sites:
        if not 0 <= index < problem.volume or problem.parity[<int> index]:
            raise ValueError(f"the lattice has no even site {index}")
        if ahead not in (1, 3, 5, 7) or behind not in (1, 3, 5, 7):
            raise ValueError("a link's rotations must include the identity")
        problem.add_site(index, ahead, behind)
    return 0


cdef class Tree:
    """Sums a subset of temporal links by nested updates.

    The arrays are those of hpcsubset.physics, and `places` puts the sites in the order of a band.
    """

    cdef Subset *subset
    cdef object borrowed  # the arrays that `subset` points into
    cdef double complex[::1] links
    cdef double beta
    cdef bint loaded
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

    # These two take no memoryviews, whose set-up the smallest lattices would feel.

    def load(self, links, bint observables):
        """Copy a field, and factorise the root of its tree."""
        cdef cnp.ndarray field = cnp.PyArray_FROM_OTF(
            links, cnp.NPY_COMPLEX128, cnp.NPY_ARRAY_IN_ARRAY
        )
        if cnp.PyArray_SIZE(field) != self.links.shape[0]:
            raise ValueError("the links belong to another lattice")
        memcpy(&self.links[0], cnp.PyArray_DATA(field), cnp.PyArray_NBYTES(field))
        self.loaded = False
        with nogil:
            self.subset.load(observables)
        self.items = item_count(self.subset.problem)
        self.loaded = True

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


def multiply_adds(long rounds):
    """Run the multiply-add units flat out, and return the number of real multiply-adds done."""
    return rounds * PEAK_CHAINS * LANES if multiply_add(rounds, 1.0 / (rounds + 1)) >= 0 else 0
