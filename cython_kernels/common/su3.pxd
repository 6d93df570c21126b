# The declarations of su3.hpp, and the way into it from numpy.

from cpython.pycapsule cimport PyCapsule_GetPointer
from numpy.random cimport bitgen_t


cdef extern from "common/su3.hpp" namespace "su3" nogil:
    cdef cppclass Scalar:
        pass

    cdef cppclass Link:
        pass

    cdef cppclass Random:
        bitgen_t *bits
        double uniform()
        int below(int count)
        void shuffle(int *order, int size)

    Link reunitarised(Link u)
    Link random_step(const Link &u, double step, Random random)


cdef inline Random random_of(rng) except *:
    """The stream of a numpy Generator, valid while that lives."""
    cdef Random random
    random.bits = <bitgen_t *> PyCapsule_GetPointer(rng.bit_generator.capsule, "BitGenerator")
    return random
