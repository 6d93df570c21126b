// Traces of closed paths of links, each over 3.
#pragma once

#include "common/blocks.hpp"

namespace algebra {

inline Block<Scalar> product(const Block<Scalar> &a, const Block<Scalar> &b) {
    return Block<Scalar>::of(ENTRIES { return dot(a[r], b[0][c], b[1][c], b[2][c]); });
}

// Of the plaquette U_0 U_1 (U_3 U_2)^dagger, given the numbers of these links.
inline Scalar plaquette_trace(const Block<Scalar> *u, const int *numbers) {
    const Block<Scalar> one_way = product(u[numbers[0]], u[numbers[1]]);
    const Block<Scalar> other_way = product(u[numbers[3]], u[numbers[2]]);
    Scalar trace{};
    for (int r = 0; r < 3; r++)
        for (int c = 0; c < 3; c++)
            trace = plus_product(trace, one_way[r][c], conj(other_way[r][c]));
    return scaled(1.0 / 3, trace);
}

// Of the Polyakov loop that begins with the link at `u`. The next in time is `stride` links on.
inline Scalar polyakov_trace(const Block<Scalar> *u, int stride, int nt) {
    Block<Scalar> line = *u;
    for (int t = 1; t < nt; t++) line = product(line, u[t * stride]);
    return scaled(1.0 / 3, line[0][0] + line[1][1] + line[2][2]);
}

}  // namespace algebra
