// Colour blocks, 3 x 3, and views of the matrices that are made of them.
#pragma once

#include <array>

#include "numbers.hpp"

namespace tree {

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

template <class Matrix>
INLINE Lanes squared_norm(const Matrix &m) {
    Lanes rows[3];
    UNROLL for (int r = 0; r < 3; r++) rows[r] = norm(m[r][0]) + norm(m[r][1]) + norm(m[r][2]);
    return rows[0] + rows[1] + rows[2];
}

// A block's determinant and inverse. A singular block gives NaN, which marks its lane for repair.
//
// The inverse is kept without derivatives: those of x = M^-1 y are M^-1 (y' - M' x), for less.
template <int N>
struct Inverted {
    using Entry = Jet<Lanes, N>;

    Entry det;
    Block<Complex<Lanes>> inverse;
    Lanes smallness;  // 1 / |det|^2

    Inverted() = default;
    template <class Matrix>
    INLINE explicit Inverted(const Matrix &m) {
        invert(m);
    }

    template <class Matrix>
    INLINE void invert(const Matrix &m) {
        const auto value = Block<Complex<Lanes>>::of(ENTRIES { return m[r][c].value(); });
        const auto adjugate =
            Block<Complex<Lanes>>::of(ENTRIES { return cofactor(value, c, r); });
        det.part[0] = dot(value[0], adjugate[0][0], adjugate[1][0], adjugate[2][0]);
        smallness = 1 / norm(det.value());
        UNROLL for (int k = 1; k <= N; k++) {
            const auto &slope = slopes_[k - 1] =
                Block<Complex<Lanes>>::of(ENTRIES { return m[r][c].part[k]; });
            const auto trace_term = [&](int r) FLAT {
                return dot(slope[r], adjugate[0][r], adjugate[1][r], adjugate[2][r]);
            };
            det.part[k] = trace_term(0) + trace_term(1) + trace_term(2);
        }
        const Complex<Lanes> scale = scaled(smallness, conj(det.value()));
        inverse = Block<Complex<Lanes>>::of(ENTRIES { return adjugate[r][c] * scale; });
    }

    // out = M^-1 in, for three rows of this many columns.
    INLINE void solve(View<Entry> out, View<Entry> in, int columns) const {
        for (int c = 0; c < columns; c++) {
            Complex<Lanes> x[3], y[3];
            UNROLL for (int k = 0; k <= N; k++) {
                UNROLL for (int r = 0; r < 3; r++) {
                    y[r] = in[r][c].part[k];
                    if (k) y[r] = minus_dot(y[r], slopes_[k - 1][r], x[0], x[1], x[2]);
                }
                UNROLL for (int r = 0; r < 3; r++) {
                    out[r][c].part[k] = dot(inverse[r], y[0], y[1], y[2]);
                    if (!k) x[r] = out[r][c].value();
                }
            }
        }
    }

    INLINE Block<Entry> with_derivatives() const {
        auto full = Block<Entry>::of(ENTRIES { return Entry{{inverse[r][c]}}; });
        ROLL for (int k = 1; k <= N; k++)
            ROLL for (int c = 0; c < 3; c++) {
                Complex<Lanes> y[3];
                UNROLL for (int r = 0; r < 3; r++)
                    y[r] = minus_dot(Complex<Lanes>{}, slopes_[k - 1][r], inverse[0][c],
                                     inverse[1][c], inverse[2][c]);
                UNROLL for (int r = 0; r < 3; r++)
                    full[r][c].part[k] = dot(inverse[r], y[0], y[1], y[2]);
            }
        return full;
    }

  private:
    std::array<Block<Complex<Lanes>>, N> slopes_;
};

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

// What fixing a site's links does: it multiplies the determinant by `ratio`, and rounding errors
// below it grow by about `amplification`.
template <class Entry>
struct Pivot {
    Entry ratio;
    Lanes amplification;
};

}  // namespace tree
