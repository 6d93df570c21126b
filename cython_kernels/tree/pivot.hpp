// The 3 x 3 block on which fixing a site pivots, as its triangular factors.
//
// The lanes cannot exchange rows, so a diagonal entry may be small. Rounding errors then grow as
// its inverse, where an inverse by cofactors would make them grow as the cube of that.
#pragma once

#include "common/blocks.hpp"
#include "jets.hpp"

namespace tree {

template <class Entry>
struct Pivot {
    // L below the diagonal, and U, whose own diagonal is 1, above it. On it, 1 / L.
    Block<Entry> lu;
    Entry det;
    Lanes smallness;  // the sum of 1 / |L|^2 over the diagonal

    // Factorise `block` by the steps k = 0, 1 and 2, of which the later two take `lu` as `block`.
    // Each step waits for a division, so separate pivots should take their steps in turn.
    // A zero gives NaN, which marks its lane for repair.
    template <class Matrix>
    INLINE void eliminate(int k, const Matrix &block) {
        Entry corner = block[k][k], inverse = reciprocal(corner);
        const Lanes small = 1 / norm(corner);
        det = k ? det * corner : corner;
        smallness = k ? smallness + small : small;
        lu[k][k] = inverse;
        UNROLL for (int r = k + 1; r < 3; r++) lu[r][k] = block[r][k];
        UNROLL for (int c = k + 1; c < 3; c++) {
            Entry upper = lu[k][c] = inverse * block[k][c];
            UNROLL for (int r = k + 1; r < 3; r++)
                lu[r][c] = minus_product(block[r][c], lu[r][k], upper);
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

    // out = P^-1 times three rows of this many columns, whose entries are formula(row, column).
    template <class Formula>
    INLINE void solve(View<Entry> out, int columns, Formula formula) const {
        ROLL for (int c = 0; c < columns; c++) {
            Entry x[3] = {formula(0, c), formula(1, c), formula(2, c)};
            solve_column(x);
            UNROLL for (int r = 0; r < 3; r++) out[r][c] = x[r];
        }
    }
};

// out = in - left right, with `rows` x 3 entries in `left` and 3 x `columns` in `right`. Both counts
// are multiples of 3. The loops end on pointers: with counters GCC merges them, and runs out of
// registers.
template <int N>
INLINE void update_rank3(View<Jet<Lanes, N>> out, View<Jet<Lanes, N>> in, View<Jet<Lanes, N>> left,
                         View<Jet<Lanes, N>> right, int rows, int columns) {
    if constexpr (N == 0) {  // a column of `right` stays in registers
        ROLL for (long c = 0; c < columns; c++) {
            auto x0 = right[0][c], x1 = right[1][c], x2 = right[2][c];
            auto *to = out[0] + c, *from = in[0] + c, *row = left[0];
            ROLL for (const auto *end = left[rows]; row != end;)
                UNROLL for (int r = 0; r < 3; r++) {
                    *to = minus_dot(*from, row, x0, x1, x2);
                    to += out.stride, from += in.stride, row += left.stride;
                }
        }
    } else {  // these matrices outgrow the first-level cache, so they are read row by row
        ROLL for (long r = 0; r < rows; r++) {
            Jet<Lanes, N> row[3] = {left[r][0], left[r][1], left[r][2]};
            auto *to = out[r], *from = in[r], *x = right[0], *end = x + columns;
            ROLL for (const long next = right.stride; x != end; to += 3, from += 3, x += 3)
                UNROLL for (int c = 0; c < 3; c++)
                    to[c] = minus_dot(from[c], row, x[c], x[next + c], x[2 * next + c]);
        }
    }
}

// The memory in which a node works.
template <class Entry>
struct Workspace {
    Entry *entries;
    Pivot<Entry> *pivots;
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
