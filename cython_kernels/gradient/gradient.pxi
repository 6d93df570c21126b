# The driver of gradient/walk.hpp, which is built once for each instruction set.

import numpy as np

from libc.stdint cimport int32_t


cdef extern from "gradient/walk.hpp" namespace "gradient" nogil:
    cdef cppclass Scalar "algebra::Scalar":
        pass

    cdef struct Shape:
        int depth, halves, flavours
        const int32_t *closed
        const int32_t *levels
        const int32_t *powers

    cdef struct Roots:
        int count
        const Scalar *g
        const Scalar *phase
        const double *log
        const double *minus_action
        Scalar *x
        Scalar *total
        double *shares

    void walk_roots "gradient::walk"(Shape shape, double ratio, Roots roots) except +


def walk(
    const double complex[:, :, :, ::1] g,
    const double complex[::1] phase,
    const double[::1] log,
    const double[:, :, ::1] minus_action,
    const int32_t[::1] closed,
    const int32_t[:, ::1] levels,
    const int32_t[:, ::1] powers,
    int flavours,
    double ratio,
):
    """X, the total and the plaquettes' shares of each root. The names are those of walk.hpp."""
    cdef int count = g.shape[0], halves = g.shape[1], depth = closed.shape[0] - 2
    cdef int size = g.shape[2], plaquettes = closed[depth + 1]
    if not (
        count == phase.shape[0] == log.shape[0] == minus_action.shape[0]
        and size == g.shape[3]
        and halves * size == 6 * depth
        and plaquettes == minus_action.shape[1] == levels.shape[0] == powers.shape[0]
    ):
        raise ValueError("the arrays do not fit one another")
    cdef double complex[:, :, :, ::1] x = np.empty((count, halves, size, size), np.complex128)
    cdef double complex[::1] total = np.empty(count, np.complex128)
    cdef double[:, :, ::1] shares = np.empty((count, plaquettes, 3))

    cdef Shape shape = Shape(depth, halves, flavours, &closed[0], NULL, NULL)
    cdef Roots roots = Roots(
        count, NULL, <const Scalar *> &phase[0], &log[0], NULL, NULL, <Scalar *> &total[0], NULL
    )
    if depth:
        roots.g, roots.x = <const Scalar *> &g[0, 0, 0, 0], <Scalar *> &x[0, 0, 0, 0]
    if plaquettes:
        shape.levels, shape.powers = &levels[0, 0], &powers[0, 0]
        roots.minus_action, roots.shares = &minus_action[0, 0, 0], &shares[0, 0, 0]
    with nogil:
        walk_roots(shape, ratio, roots)
    return x.base, total.base, shares.base
