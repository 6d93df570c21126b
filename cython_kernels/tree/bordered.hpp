// The fresh start of a tree: a pivoted LU of the operator at one member, bordered by the free
// links' rows R and columns L. Eliminating D from [[D, -L], [R, 0]] leaves G = R D^-1 L.
#pragma once

#include <algorithm>
#include <cfloat>

#include "problem.hpp"

namespace tree {

// The hops between an even site x and its neighbours y, at one member. Part 1 of a jet is d/dmu.
template <int N>
struct Hops {
    using Entry = Jet<double, N>;

    const Problem &problem;
    const Member &member;

    int neighbour(int x, int nu, Side side) const {
        return (side == AHEAD ? problem.forward : problem.backward)[x * problem.dimensions + nu];
    }

    // D[x, y] for half 0, and the transpose of D[y, x] for half 1.
    Block<Entry> block(int x, int nu, Side side, int half) const {
        const int tail = side == AHEAD ? x : neighbour(x, nu, BEHIND);
        const int link = tail * problem.dimensions + nu;
        const bool along = (side == AHEAD) == (half == 0);
        const Scalar z = CENTRE[nu == 0 ? member[tail] : 0];
        const Scalar factor = along ? problem.ahead[link] * z : problem.behind[link] * conj(z);
        const Block<Scalar> &u = problem.links[link];
        return Block<Entry>::of(ENTRIES {
            const Scalar entry = side == AHEAD ? u[r][c] : u[c][r];
            Entry hop{{factor * (along ? entry : conj(entry))}};
            if constexpr (N > 0)
                if (nu == 0) hop.part[1] = scaled(along ? 1.0 : -1.0, hop.value());
            return hop;
        });
    }

    // Slices stand in the order 0, Nt - 1, 1, Nt - 2, ..., which makes D banded. In their natural
    // order the corner blocks let partial pivoting grow exponentially in Nt.
    int place(int site) const {
        const int vs = problem.spatial_volume(), t = site / vs;
        return std::min(2 * t, 2 * (problem.nt - t) - 1) * vs + site % vs;
    }
};

// mantissa * 2^exponent, with the estimated growth of its relative rounding error.
template <int N>
struct Determinant {
    Jet<double, N> mantissa = Jet<double, N>::one();
    long exponent = 0;
    double amplification = 0;

    void multiply(const Jet<double, N> &factor) {
        int shift;
        mantissa = mantissa * factor;
        std::frexp(std::fabs(mantissa.value().re) + std::fabs(mantissa.value().im), &shift);
        mantissa = scaled(std::ldexp(1.0, -shift), mantissa);
        exponent += shift;
    }
};

template <int N>
class Bordered {
  public:
    using Entry = Jet<double, N>;

    // Start from zero, with D of size `order` and a border of this many rows and columns.
    void clear(int order, int border_rows, int border_columns) {
        order_ = order, rows_ = order + border_rows, columns_ = order + border_columns;
        entries_.assign(size_t(rows_) * columns_, Entry{});
    }

    void add(int row, int column, const Block<Entry> &block) {
        for (int r = 0; r < 3; r++)
            for (int c = 0; c < 3; c++) at(row + r, column + c) = at(row + r, column + c) + block[r][c];
    }

    void set_diagonal(int row, int column, const Entry &entry) {
        for (int k = 0; k < 3; k++) at(row + k, column + k) = entry;
    }

    // Eliminate D, multiply `det` by its determinant, and copy G into every lane of `g`.
    // Returns the largest squared modulus in G.
    double eliminate(Determinant<N> &det, View<Jet<Lanes, N>> g) {
        double largest = 0, smallest = INFINITY;
        for (int k = 0; k < order_; k++) {
            if (bring_pivot_up(k)) det.mantissa = scaled(-1.0, det.mantissa);
            // A pivot below rounding is as good as any other such: the determinant is then right
            // to within rounding, and so are its derivatives, which a zero would lose.
            if (norm(at(k, k).value()) < TINY * TINY) at(k, k).part[0] = {TINY, 0};
            largest = std::max(largest, norm(at(k, k).value()));
            smallest = std::min(smallest, norm(at(k, k).value()));
            det.multiply(at(k, k));
            clear_column(k);
        }
        det.amplification += order_ + std::sqrt(std::max(largest, 1.0) / smallest);
        return copy_corner(g);
    }

  private:
    static constexpr double TINY = DBL_EPSILON / 16;

    Entry &at(int row, int column) { return entries_[size_t(row) * columns_ + column]; }

    static bool is_zero(const Entry &entry) {
        return std::all_of(entry.part, entry.part + N + 1, [](Scalar z) { return !z.re && !z.im; });
    }

    bool bring_pivot_up(int k) {
        int best = k;
        for (int row = k + 1; row < order_; row++)
            if (norm(at(row, k).value()) > norm(at(best, k).value())) best = row;
        if (best != k) std::swap_ranges(&at(k, k), &at(k, 0) + columns_, &at(best, k));
        return best != k;
    }

    void clear_column(int k) {
        const Entry inverse = reciprocal(at(k, k)), *pivot_row = &at(k, 0);
        int band_end = order_;
        while (is_zero(pivot_row[band_end - 1])) band_end--;
        for (int row = k + 1; row < rows_; row++) {
            Entry *target = &at(row, 0);
            if (is_zero(target[k])) continue;
            const Entry factor = target[k] * inverse;
            for (auto [first, stop] : {std::pair{k + 1, band_end}, std::pair{order_, columns_}})
                for (int c = first; c < stop; c++)
                    target[c] = minus_product(target[c], factor, pivot_row[c]);
        }
    }

    double copy_corner(View<Jet<Lanes, N>> g) {
        double largest = 0;
        for (int row = order_; row < rows_; row++)
            for (int column = order_; column < columns_; column++) {
                g[row - order_][column - order_] = broadcast(at(row, column));
                const double size = norm(at(row, column).value());
                largest = std::isnan(size) ? INFINITY : std::max(largest, size);
            }
        return largest;
    }

    int order_, rows_, columns_;
    std::vector<Entry> entries_;
};

}  // namespace tree
