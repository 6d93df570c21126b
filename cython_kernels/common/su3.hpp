// Single 3 x 3 matrices, and random elements of SU(3).
#pragma once

#include <cstdint>

#include "numpy/random/bitgen.h"
#include "common/blocks.hpp"

namespace su3 {

using algebra::Block, algebra::CENTRE, algebra::Complex, algebra::Lanes, algebra::Scalar;
using Link = Block<Scalar>;  // laid out as nine complex numbers in C order

constexpr Link UNIT = {{{{1, 0}, {}, {}}, {{}, {1, 0}, {}}, {{}, {}, {1, 0}}}};

INLINE Link operator+(const Link &a, const Link &b) {
    return Link::of(ENTRIES { return a[r][c] + b[r][c]; });
}
INLINE Link operator-(const Link &a, const Link &b) {
    return Link::of(ENTRIES { return a[r][c] - b[r][c]; });
}
INLINE Link operator*(double x, const Link &a) {
    return Link::of(ENTRIES { return scaled(x, a[r][c]); });
}
INLINE Link operator*(Scalar z, const Link &a) {
    return Link::of(ENTRIES { return z * a[r][c]; });
}
inline Link operator*(const Link &a, const Link &b) {
    return Link::of(ENTRIES { return dot(a[r], b[0][c], b[1][c], b[2][c]); });
}
INLINE Link transposed(const Link &a) {
    return Link::of(ENTRIES { return a[c][r]; });
}
INLINE Link dagger(const Link &a) {
    return Link::of(ENTRIES { return conj(a[c][r]); });
}
INLINE Scalar trace(const Link &a) { return a[0][0] + a[1][1] + a[2][2]; }

// The sum of a[k] conj(b[k]) over two rows.
INLINE Scalar inner(const Scalar *a, const Scalar *b) {
    return dot(a, conj(b[0]), conj(b[1]), conj(b[2]));
}

inline Scalar trace_of_product(const Link &a, const Link &b) {
    Scalar total{};
    UNROLL for (int r = 0; r < 3; r++) total = total + dot(a[r], b[0][r], b[1][r], b[2][r]);
    return total;
}

// Re tr(a b^dagger) / 3
INLINE double overlap(const Link &a, const Link &b) {
    return (inner(a[0], b[0]) + inner(a[1], b[1]) + inner(a[2], b[2])).re / 3;
}

INLINE void normalise(Scalar *row) {
    const double factor = 1 / std::sqrt(inner(row, row).re);
    UNROLL for (int c = 0; c < 3; c++) row[c] = scaled(factor, row[c]);
}

// Orthonormalise the first two rows, and complete them to SU(3).
inline Link reunitarised(Link u) {
    normalise(u[0]);
    const Scalar along = inner(u[1], u[0]);
    UNROLL for (int c = 0; c < 3; c++) u[1][c] = minus_product(u[1][c], along, u[0][c]);
    normalise(u[1]);
    UNROLL for (int c = 0; c < 3; c++) u[2][c] = conj(cofactor(u, 2, c));
    return u;
}

// The stream of a numpy Generator.
struct Random {
    bitgen_t *bits;

    double uniform() { return bits->next_double(bits->state); }
    int below(int count) { return int(uniform() * count); }

    // Each part is uniform in (-1, 1).
    Scalar in_square() {
        const uint64_t draw = bits->next_uint64(bits->state);
        return scaled(0x1p-31, Scalar{int32_t(draw) + 0.5, int32_t(draw >> 32) + 0.5});
    }

    Scalar in_disc() {
        Scalar z;
        do z = in_square();
        while (norm(z) >= 1);
        return z;
    }

    // Fill `order` with a uniformly random permutation of 0, ..., size - 1.
    void shuffle(int *order, int size) {
        for (int i = 0; i < size; i++) {
            const int j = below(i + 1);
            if (j != i) order[i] = order[j];
            order[j] = i;
        }
    }
};

// X u, for a random X in SU(3) that is exactly as likely as its inverse.
// X is 1 at step = 0, and covers the group almost evenly at step = 1.
inline Link random_step(const Link &u, double step, Random random) {
    Link x{};
    for (int r = 0; r < 2; r++) {
        for (int c = 0; c < 3; c++) x[r][c] = scaled(step, random.in_square());
        x[r][r].re += 1 - step;
    }
    x = reunitarised(x);
    return (random.uniform() < 0.5 ? x : dagger(x)) * u;
}

}  // namespace su3
