// Colour blocks, 3 x 3, and views of the matrices that are made of them.
#pragma once

#include "common/numbers.hpp"

namespace algebra {

// A corner of a row-major matrix that lives elsewhere.
template <class Entry>
struct View {
    Entry *first;
    long stride;

    INLINE Entry *operator[](long row) const { return first + row * stride; }
    INLINE View from(long row, long column) const {
        return {first + row * stride + column, stride};
    }
};

template <class Entry>
struct Block {
    Entry entries[3][3];

    INLINE Entry *operator[](int row) { return entries[row]; }
    INLINE const Entry *operator[](int row) const { return entries[row]; }

    // The block whose entries are formula(row, column).
    template <class Formula>
    static INLINE Block of(Formula formula) {
        Block block;
        UNROLL for (int r = 0; r < 3; r++)
            UNROLL for (int c = 0; c < 3; c++) block[r][c] = formula(r, c);
        return block;
    }
};

#define ENTRIES [&](int r, int c) FLAT

// Below, a Matrix is anything that m[row][column] reads: a Block, or the top left of a View.

template <class Matrix>
INLINE auto cofactor(const Matrix &m, int r, int c) {
    const int r1 = (r + 1) % 3, r2 = (r + 2) % 3, c1 = (c + 1) % 3, c2 = (c + 2) % 3;
    return minus_product(m[r1][c1] * m[r2][c2], m[r1][c2], m[r2][c1]);
}

template <class Entry>
INLINE Entry dot(const Entry *row, const Entry &x0, const Entry &x1, const Entry &x2) {
    return plus_product(plus_product(row[0] * x0, row[1], x1), row[2], x2);
}

template <class Entry>
INLINE Entry minus_dot(const Entry &sum, const Entry *row, const Entry &x0, const Entry &x1,
                       const Entry &x2) {
    return minus_product(minus_product(minus_product(sum, row[0], x0), row[1], x1), row[2], x2);
}

template <class Matrix>
INLINE auto determinant(const Matrix &m) {
    return dot(m[0], cofactor(m, 0, 0), cofactor(m, 0, 1), cofactor(m, 0, 2));
}

// out = in - left right, with `rows` x 3 entries in `left` and 3 x `columns` in `right`.
template <class Entry>
INLINE void subtract_rank3(View<Entry> out, View<Entry> in, View<Entry> left, View<Entry> right,
                           int rows, int columns) {
    for (int c = 0; c < columns; c += 3)
        ROLL for (int r = 0; r < rows; r++) {
            Entry sums[3] = {in[r][c], in[r][c + 1], in[r][c + 2]};
            UNROLL for (int k = 0; k < 3; k++)
                UNROLL for (int j = 0; j < 3; j++)
                    sums[j] = minus_product(sums[j], left[r][k], right[k][c + j]);
            UNROLL for (int j = 0; j < 3; j++) out[r][c + j] = sums[j];
        }
}

}  // namespace algebra
