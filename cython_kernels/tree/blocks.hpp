// Colour blocks, 3 x 3, and views of the matrices that are made of them.
#pragma once

#include "numbers.hpp"

namespace tree {

// A corner of a row-major matrix that lives elsewhere.
template <class Entry>
struct View {
    Entry *first;
    long stride;

    INLINE Entry *operator[](long row) const { return first + row * stride; }
    INLINE View from(long row, long column) const { return {first + row * stride + column, stride}; }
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

#define ENTRIES [&](int r, int c) __attribute__((always_inline))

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

template <class Matrix>
INLINE Lanes squared_norm(const Matrix &m) {
    Lanes rows[3];
    UNROLL for (int r = 0; r < 3; r++)
        rows[r] = norm(m[r][0].value()) + norm(m[r][1].value()) + norm(m[r][2].value());
    return rows[0] + rows[1] + rows[2];
}

// A block's determinant and inverse. A singular block gives NaN, which marks its lane for repair.
template <class Entry>
struct Inverted {
    Entry det;
    Block<Entry> inverse;

    template <class Matrix>
    INLINE explicit Inverted(const Matrix &m) {
        const auto adjugate = Block<Entry>::of(ENTRIES { return cofactor(m, c, r); });
        det = dot(m[0], adjugate[0][0], adjugate[1][0], adjugate[2][0]);
        const Entry scale = reciprocal(det);
        inverse = Block<Entry>::of(ENTRIES { return adjugate[r][c] * scale; });
    }

    INLINE Lanes smallness() const { return 1 / norm(det.value()); }

    // Multiply the first `columns` columns of three rows by the inverse, in place.
    INLINE void solve(View<Entry> rows, int columns) const {
        for (int c = 0; c < columns; c++) {
            const Entry x0 = rows[0][c], x1 = rows[1][c], x2 = rows[2][c];
            UNROLL for (int r = 0; r < 3; r++) rows[r][c] = dot(inverse[r], x0, x1, x2);
        }
    }
};

// out = in - left right, with `rows` x 3 entries in `left` and 3 x `columns` in `right`.
template <class Entry>
INLINE void subtract_rank3(View<Entry> out, View<Entry> in, View<Entry> left, View<Entry> right,
                           int rows, int columns) {
    for (int c = 0; c < columns; c += 3) {
        const auto panel = Block<Entry>::of([&](int k, int j) { return right[k][c + j]; });
        for (int r = 0; r < rows; r++) {
            const Entry factors[3] = {left[r][0], left[r][1], left[r][2]};
            UNROLL for (int j = 0; j < 3; j++)
                out[r][c + j] = minus_dot(in[r][c + j], factors, panel[0][j], panel[1][j], panel[2][j]);
        }
    }
}

// What fixing a site's links does: it multiplies the determinant by `ratio`, and rounding errors
// below it grow by about `amplification`.
template <class Entry>
struct Pivot {
    Entry ratio;
    Lanes amplification;
};

}  // namespace tree
