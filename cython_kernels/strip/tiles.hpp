// Sparse complex matrices applied to tiles: COLUMNS vectors side by side in SIMD lanes.
//
// A pattern is a stream of integers: the number of rows, and for each row its label, its length
// and that many pairs. hpcsubset/engines/strip/bundle.py writes them.
#pragma once

#include <cmath>
#include <cstdint>

#include "common/lanes.hpp"

namespace strip {

constexpr int COLUMNS = 8, PARTS = COLUMNS / LANES;

typedef double Lanes __attribute__((vector_size(LANES * sizeof(double)), aligned(8), may_alias));

// One state's amplitude in each column of a tile.
struct Row {
    Lanes re[PARTS], im[PARTS];

    // Add the product of `row` and a + ib, which are numbers or lanes.
    template <class Real>
    void add(int part, const Row &row, Real a, Real b) {
        re[part] += a * row.re[part];
        re[part] -= b * row.im[part];
        im[part] += a * row.im[part];
        im[part] += b * row.re[part];
    }
};

inline double sum(const Lanes (&parts)[PARTS]) {
    Lanes lanes = parts[0];
    for (int part = 1; part < PARTS; part++) lanes += parts[part];
    double total = lanes[0];
    for (int lane = 1; lane < LANES; lane++) total += lanes[lane];
    return total;
}

// target[label] = sum over the row's pairs (s, e) of table[e] source[s]. Returns the rows written.
inline int multiply(Row *target, const int32_t *pattern, const double *table, const Row *source) {
    const int rows = *pattern++;
    for (int row = 0; row < rows; row++) {
        const int label = *pattern++, length = *pattern++;
        Row total{};
        for (const int32_t *end = pattern + 2 * length; pattern < end; pattern += 2) {
            const double *value = table + 2 * pattern[1];
            for (int part = 0; part < PARTS; part++)
                total.add(part, source[pattern[0]], value[0], value[1]);
        }
        for (int part = 0; part < PARTS; part++) {
            target[label].re[part] = total.re[part];
            target[label].im[part] = total.im[part];
        }
    }
    return rows;
}

// bins[label] += sum over the row's pairs (l, r), and over the columns, of left[l] right[r].
inline void contract(double *bins, const int32_t *pattern, const Row *left, const Row *right) {
    const int rows = *pattern++;
    for (int row = 0; row < rows; row++) {
        const int label = *pattern++, length = *pattern++;
        Row total{};
        for (const int32_t *end = pattern + 2 * length; pattern < end; pattern += 2) {
            const Row &other = right[pattern[1]];
            for (int part = 0; part < PARTS; part++)
                total.add(part, left[pattern[0]], other.re[part], other.im[part]);
        }
        bins[2 * label] += sum(total.re);
        bins[2 * label + 1] += sum(total.im);
    }
}

// Multiply each column by its own factor.
inline void weigh(Row *target, const Row *source, int rows, const Row *factors) {
    for (int row = 0; row < rows; row++) {
        Row total{};
        for (int part = 0; part < PARTS; part++)
            total.add(part, source[row], factors->re[part], factors->im[part]);
        target[row] = total;
    }
}

// The Frobenius norm. If it nears the end of a double's range, a power of two moves to `exponent`.
inline double rescale(Row *tile, int rows, int64_t *exponent) {
    Row squares{};
    for (int row = 0; row < rows; row++)
        for (int part = 0; part < PARTS; part++) {
            squares.re[part] += tile[row].re[part] * tile[row].re[part];
            squares.im[part] += tile[row].im[part] * tile[row].im[part];
        }
    const double norm = std::sqrt(sum(squares.re) + sum(squares.im));
    if (norm == 0 || (norm > 0x1p-100 && norm < 0x1p100)) return norm;
    const int power = std::ilogb(norm);
    const double factor = std::ldexp(1.0, -power);
    for (int row = 0; row < rows; row++)
        for (int part = 0; part < PARTS; part++) {
            tile[row].re[part] *= factor;
            tile[row].im[part] *= factor;
        }
    *exponent += power;
    return norm * factor;
}

}  // namespace strip
