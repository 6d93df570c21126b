// The 3 x 3 block on which fixing a site pivots, as its triangular factors.
//
// The lanes cannot exchange rows, so a diagonal entry may be small. Rounding errors then grow as
// its inverse, where an inverse by cofactors would make them grow as the cube of that.
#pragma once

#include "blocks.hpp"
#include "jets.hpp"

namespace tree {

template <class Entry>
struct Pivot {
    // L below the diagonal, and U, whose own diagonal is 1, above it. On it, 1 / L.
    Block<Entry> lu;
    Entry det;
    Lanes smallness;  // the sum of 1 / |L|^2 over the diagonal

    // Call with 0, 1 and 2 once `lu` holds the block. Each step waits for a division, so separate
    // pivots should take their steps in turn. A zero gives NaN, which marks its lane for repair.
    INLINE void eliminate(int k) {
        det = k ? det * lu[k][k] : lu[k][k];
        const Lanes small = 1 / norm(lu[k][k]);
        smallness = k ? smallness + small : small;
        const Entry inverse = lu[k][k] = reciprocal(lu[k][k]);
        UNROLL for (int c = k + 1; c < 3; c++) {
            const Entry upper = lu[k][c] = inverse * lu[k][c];
            UNROLL for (int r = k + 1; r < 3; r++)
                lu[r][c] = minus_product(lu[r][c], lu[r][k], upper);
        }
    }

    // Replace the column x by P^-1 x.
    INLINE void solve_column(Entry (&x)[3]) const {
        x[0] = lu[0][0] * x[0];
        x[1] = lu[1][1] * minus_product(x[1], lu[1][0], x[0]);
        x[2] = lu[2][2] * minus_product(minus_product(x[2], lu[2][0], x[0]), lu[2][1], x[1]);
        x[1] = minus_product(x[1], lu[1][2], x[2]);
        x[0] = minus_product(minus_product(x[0], lu[0][2], x[2]), lu[0][1], x[1]);
    }

    // Replace the row x by x P^-1.
    INLINE void solve_row(Entry (&x)[3]) const {
        x[1] = minus_product(x[1], lu[0][1], x[0]);
        x[2] = lu[2][2] * minus_product(minus_product(x[2], lu[0][2], x[0]), lu[1][2], x[1]);
        x[1] = lu[1][1] * minus_product(x[1], lu[2][1], x[2]);
        x[0] = lu[0][0] * minus_product(minus_product(x[0], lu[2][0], x[2]), lu[1][0], x[1]);
    }

    // out = P^-1 in, for three rows of this many columns.
    INLINE void solve(View<Entry> out, View<Entry> in, int columns) const {
        ROLL for (int c = 0; c < columns; c++) {
            Entry x[3] = {in[0][c], in[1][c], in[2][c]};
            solve_column(x);
            UNROLL for (int r = 0; r < 3; r++) out[r][c] = x[r];
        }
    }
};

// What fixing a site does: it multiplies the determinant by `ratio`, and divides by numbers whose
// squared inverses add up to `smallness`.
template <class Entry>
struct Fixed {
    Entry ratio;
    Lanes smallness;
};

// The squared size of a block, judged from its diagonal.
template <class Matrix>
INLINE Lanes squared_size(const Matrix &m) {
    return norm(m[0][0]) + norm(m[1][1]) + norm(m[2][2]);
}

}  // namespace tree
