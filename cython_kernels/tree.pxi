# The driver of the C++ tree in tree/, which tree_*.pyx build once for each instruction set.

import numpy as np

cimport numpy as cnp
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy

from common.row cimport ROW_WIDTH

cnp.import_array()


cdef extern from "tree/subset.hpp" namespace "tree" nogil:
    cdef cppclass Scalar:
        pass

    cdef cppclass Link "tree::Block<tree::Scalar>":
        pass

    cdef cppclass Problem:
        int volume, dimensions, nt, flavours, plaquette_count
        double mass, beta
        const int32_t *parity
        const int32_t *forward
        const int32_t *backward
        const int32_t *plaquette_links
        const Scalar *ahead
        const Scalar *behind
        const Link *links
        void add_site(int index, bint ahead_is_free, bint behind_is_free) except +

    cdef cppclass Subset:
        Problem problem
        int64_t items()
        void load(bint observables) except +
        void sum(int64_t item, double *row) except +


cdef extern from "common/lanes.hpp":
    const int LANES


cdef extern from "tree/peak.hpp" namespace "tree" nogil:
    const int PEAK_CHAINS
    double multiply_add(long rounds, double factor)


cdef class Tree:
    """Sums a subset of temporal links by nested updates.

    The arrays are those of hpcsubset.physics. `sites` has a triple for each even site with a free
    link: its number, and whether the links ahead and behind are free. The first are walked last.
    """

    cdef Subset *subset
    cdef object borrowed  # the arrays that `subset` points into
    cdef double complex[::1] links
    cdef bint loaded
    cdef readonly int64_t items

    def __cinit__(
        self,
        int nt,
        const int32_t[::1] parity,
        const int32_t[:, ::1] forward,
        const int32_t[:, ::1] backward,
        const int32_t[:, ::1] plaquette_links,
        const double complex[:, ::1] ahead,
        const double complex[:, ::1] behind,
        double mass,
        double beta,
        int flavours,
        sites,
    ):
        self.subset = new Subset()
        self.borrowed = (parity, forward, backward, plaquette_links, ahead, behind)
        self.links = np.zeros(9 * forward.size, np.complex128)

        cdef Problem *problem = &self.subset.problem
        problem.volume = forward.shape[0]
        problem.dimensions = forward.shape[1]
        problem.nt = nt
        problem.flavours = flavours
        problem.plaquette_count = plaquette_links.shape[0]
        problem.mass = mass
        problem.beta = beta
        problem.parity = &parity[0]
        problem.forward = &forward[0, 0]
        problem.backward = &backward[0, 0]
        if problem.plaquette_count:
            problem.plaquette_links = &plaquette_links[0, 0]
        problem.ahead = <const Scalar *> &ahead[0, 0]
        problem.behind = <const Scalar *> &behind[0, 0]
        problem.links = <const Link *> &self.links[0]
        for index, ahead_is_free, behind_is_free in sites:
            problem.add_site(index, ahead_is_free, behind_is_free)
        self.items = self.subset.items()

    def __dealloc__(self):
        del self.subset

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
