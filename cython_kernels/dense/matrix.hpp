// Dense complex matrices in SIMD lanes, and the one product from which all their algebra is made.
#pragma once

#include <algorithm>
#include <cstring>
#include <vector>

#include "common/su3.hpp"

namespace dense {

using namespace su3;

constexpr int STRIP = 2 * LANES;  // columns that are worked on together

// Each strip of a row holds its real parts and then its imaginary parts.
class Matrix {
  public:
    Matrix() = default;
    // An odd number of cache lines per row spreads a column over all sets of the cache.
    Matrix(int rows, int columns)
        : stride_(((columns + STRIP - 1) / STRIP * 2 * STRIP / 8 | 1) * 8),
          lines_(rows * stride_ / 8) {}

    INLINE Scalar operator()(long i, long j) const { return {at(i, j)[0], at(i, j)[STRIP]}; }
    INLINE void put(int i, int j, Scalar z) { at(i, j)[0] = z.re, at(i, j)[STRIP] = z.im; }

    // The entries from column j on, which must be a multiple of LANES.
    INLINE Complex<Lanes> lanes(int i, int j) const {
        return {*(const Lanes *)at(i, j), *(const Lanes *)(at(i, j) + STRIP)};
    }
    INLINE void put(int i, int j, Complex<Lanes> z) {
        *(Lanes *)at(i, j) = z.re, *(Lanes *)(at(i, j) + STRIP) = z.im;
    }

    Link block(int i, int j) const {
        return Link::of(ENTRIES { return (*this)(i + r, j + c); });
    }
    void add(int i, int j, const Link &block) {
        for (int r = 0; r < 3; r++)
            for (int c = 0; c < 3; c++) put(i + r, j + c, (*this)(i + r, j + c) + block[r][c]);
    }

    void clear() { std::memset(at(0, 0), 0, lines_.size() * sizeof(CacheLine)); }

    // The largest real or imaginary part in these rows.
    double largest(int first, int stop) const {
        Lanes squares{};
        for (auto *part = (const Lanes *)at(first, 0); part < (Lanes *)at(stop, 0); part++) {
            const Lanes square = *part * *part;
            squares = square < squares ? squares : square;
        }
        double result = 0;
        for (int lane = 0; lane < LANES; lane++) result = std::max(squares[lane], result);
        return std::sqrt(result);
    }

  private:
    friend struct Tile;

    struct alignas(64) CacheLine {
        double entries[8];
    };

    INLINE double *at(long i, long j) const {
        return (double *)lines_.data() + i * stride_ + j + (j & -STRIP);
    }

    long stride_ = 0;  // in doubles
    std::vector<CacheLine> lines_;
};

#define FACTORS [&](int r, long k) FLAT

// Three rows of one strip, held in registers. A strip is named by its first column.
struct Tile {
    Complex<Lanes> at[3][2];

    static INLINE Tile of(const Matrix &matrix, int row, int strip) {
        Tile tile;
        UNROLL for (int r = 0; r < 3; r++) {
            const Lanes *parts = (const Lanes *)matrix.at(row + r, strip);
            UNROLL for (int v = 0; v < 2; v++) tile.at[r][v] = {parts[v], parts[2 + v]};
        }
        return tile;
    }

    INLINE void store(Matrix &matrix, int row, int strip) const {
        UNROLL for (int r = 0; r < 3; r++) {
            Lanes *parts = (Lanes *)matrix.at(row + r, strip);
            UNROLL for (int v = 0; v < 2; v++) parts[v] = at[r][v].re, parts[2 + v] = at[r][v].im;
        }
    }

    // Subtract factor(r, k) times row k of `source`, for k from `first` to `stop`. With a pass for
    // each part of `source`, 16 registers suffice.
    template <class Factor>
    INLINE void subtract(const Matrix &source, int strip, long first, long stop, Factor factor) {
        UNROLL for (int part = 0; part < 2; part++) {
            const Lanes *row = (const Lanes *)source.at(first, strip) + 2 * part;
            ROLL for (long k = first; k < stop; k++, row += source.stride_ / LANES)
                UNROLL for (int r = 0; r < 3; r++) {
                    const Scalar z = factor(r, k);
                    UNROLL for (int v = 0; v < 2; v++) {
                        Complex<Lanes> &sum = at[r][v];
                        if (part) sum = {sum.re + z.im * row[v], sum.im - z.re * row[v]};
                        else sum = {sum.re - z.re * row[v], sum.im - z.im * row[v]};
                    }
                }
        }
    }

    INLINE void subtract_row(int target, Scalar factor, int source) {
        UNROLL for (int v = 0; v < 2; v++)
            at[target][v] = minus_product(at[target][v], factor, at[source][v]);
    }

    INLINE void scale_row(int target, Scalar factor) {
        UNROLL for (int v = 0; v < 2; v++) at[target][v] = factor * at[target][v];
    }
};

}  // namespace dense
