// The root of a tree: a pivoted LU of the part of the operator that is the same for all members.
// Eliminating that part D from the bordered matrix [[D, L], [R, C]] leaves C - R D^-1 L.
#pragma once

#include <algorithm>
#include <cfloat>
#include <utility>

#include "jets.hpp"
#include "problem.hpp"

namespace tree {

// The hops between an even site x and its neighbours y, at one member. Part 1 of a jet is d/dmu.
template <int N>
struct Hops {
    using Entry = Jet<double, N>;

    const Problem &problem;
    const Block<Scalar> *links;
    const Member &member;

    // D[x, y] for half 0, and the transpose of D[y, x] for half 1.
    Block<Entry> block(int x, int nu, Side side, int half) const {
        const int tail = side == AHEAD ? x : problem.neighbour(x, nu, BEHIND);
        const int link = tail * problem.dimensions + nu;
        const bool along = (side == AHEAD) == (half == 0);
        const Scalar z = CENTRE[nu == 0 ? member[tail] : 0];
        const Scalar factor = along ? problem.ahead[link] * z : problem.behind[link] * conj(z);
        const Block<Scalar> &u = links[link];
        return Block<Entry>::of(
            ENTRIES {
            const Scalar entry = side == AHEAD ? u[r][c] : u[c][r];
            Entry hop{{factor * (along ? entry : conj(entry))}};
            if constexpr (N > 0)
                if (nu == 0) hop.part[1] = scaled(along ? 1.0 : -1.0, hop.value());
            return hop;
        });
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

// Where a tree starts: the determinant of what was eliminated, and the matrices that are left.
template <int N>
struct Root {
    Determinant<N> det;
    std::vector<Jet<double, N>> entries;  // row by row, one matrix after the other
    std::vector<double> noise;            // for each site, the squared size of the terms in them

    void clear() { det = {}, entries.clear(), noise.clear(); }
};

// Here the lanes hold neighbouring columns of one matrix.
template <int N>
class Bordered {
  public:
    using Entry = Jet<double, N>;

    // Start from zero, with D of size `order` and a border of this many rows and columns.
    void clear(int order, int border_rows, int border_columns) {
        order_ = order, columns_ = order + border_columns;
        const int width = (columns_ + LANES - 1) / LANES;
        memory_.assign(size_t(order + border_rows) * width, {});
        rows_.resize(order + border_rows);
        for (size_t row = 0; row < rows_.size(); row++) rows_[row] = {&memory_[row * width], 0};
    }

    void add(int row, int column, const Block<Entry> &block) {
        for (int r = 0; r < 3; r++)
            for (int c = 0; c < 3; c++)
                put(row + r, column + c, at(row + r, column + c) + block[r][c]);
    }

    void set_diagonal(int row, int column, const Entry &entry) {
        for (int k = 0; k < 3; k++) put(row + k, column + k, entry);
    }

    // Eliminate D, and give `root` its determinant and the corner that is left. Returns the largest
    // modulus in that corner. Up to `harmless` small pivots may be so small only for lack of the
    // border. They make the corner large, and cancel against it later.
    double eliminate(Root<N> &root, int harmless = 0) {
        Determinant<N> &det = root.det;
        sizes_.clear();
        const bool is_large = order_ >= LARGE;
        factors_.resize(is_large ? rows_.size() : 0);
        for (int k = 0; k < order_; k++) {
            if (bring_pivot_up(k)) det.mantissa = scaled(-1.0, det.mantissa);
            Entry pivot = at(k, k);
            // A pivot below rounding is as good as any other such: the determinant is then right
            // to within rounding, and so are its derivatives, which a zero would lose.
            if (norm(pivot) < TINY * TINY) pivot.part[0] = {TINY, 0};
            sizes_.push_back(std::sqrt(norm(pivot)));
            det.multiply(pivot);
            if (!is_large) clear_column<false>(k, reciprocal(pivot));
            else clear_column<true>(k, reciprocal(pivot));
            if (is_large && (k % PANEL == PANEL - 1 || k == order_ - 1))
                catch_up(k - k % PANEL, k + 1);
        }
        const double corner = std::sqrt(copy_corner(root.entries));
        if (order_ == 0) return corner;
        if (harmless) std::sort(sizes_.begin(), sizes_.end());
        const auto [least, most] = std::minmax_element(sizes_.begin(), sizes_.end());
        const double smallest =
            harmless ? std::min(*least * std::max(corner, 1.0), sizes_[harmless]) : *least;
        const double understatement = 16;  // of the condition number, by the pivots
        det.amplification += order_ + understatement * std::max(*most, 1.0) / smallest;
        return corner;
    }

  private:
    static constexpr double TINY = DBL_EPSILON / 16;
    // From this order on, a pivot changes only the columns of its panel at first. All others then
    // get the changes of the whole panel in one pass, with the same rounding.
    static constexpr int LARGE = 128, PANEL = 8;
    static constexpr int CHUNK = (1 << 15) / (PANEL * sizeof(Jet<Lanes, N>));  // that fit the cache

    struct Factors {  // by which a row is to lose the pivot rows of the panel
        Entry of[PANEL];
        bool has_any;
    };

    struct Row {
        Jet<Lanes, N> *entries;
        int band_end;  // from here to the border, the row is zero
    };

    INLINE Entry at(int row, unsigned column) const {
        return get(rows_[row].entries[column / LANES], column % LANES);
    }

    void put(int row, unsigned column, const Entry &entry) {
        set(rows_[row].entries[column / LANES], column % LANES, entry);
        if (int(column) < order_)
            rows_[row].band_end = std::max<int>(rows_[row].band_end, column + 1);
    }

    bool bring_pivot_up(int k) {
        int best = k;
        double largest = 0;
        for (int row = k; row < order_; row++)
            if (const double size = norm(at(row, k)); size > largest) largest = size, best = row;
        std::swap(rows_[k], rows_[best]);
        if (!factors_.empty()) std::swap(factors_[k], factors_[best]);
        return best != k;
    }

    template <bool IN_PANEL>
    void clear_column(int k, const Entry &inverse) {
        const Row pivot = rows_[k];
        const int border = order_ / LANES, width = (columns_ + LANES - 1) / LANES;
        const int band_end = std::min((pivot.band_end + LANES - 1) / LANES, border);
        for (int row = k + 1; row < int(rows_.size()); row++) {
            Entry entry = at(row, k);
            double size = 0;
            UNROLL for (const Scalar &part : entry.part)
                size += std::fabs(part.re) + std::fabs(part.im);
            if (size == 0) continue;
            entry = entry * inverse;
            auto factor = broadcast(entry);
            Jet<Lanes, N> *target = rows_[row].entries;
            const auto subtract = [&](int first, int stop) FLAT {
                for (int c = first; c < stop; c++)
                    target[c] = minus_product(target[c], factor, pivot.entries[c]);
            };
            if constexpr (IN_PANEL) {
                if (!std::exchange(factors_[row].has_any, true))
                    std::fill_n(factors_[row].of, PANEL, Entry{});
                factors_[row].of[k % PANEL] = entry;
                subtract((k + 1) / LANES, std::min((k / PANEL + 1) * (PANEL / LANES), width));
            } else {
                subtract((k + 1) / LANES, band_end), subtract(border, width);
            }
            rows_[row].band_end = std::max(rows_[row].band_end, pivot.band_end);
        }
    }

    // Subtract the pivot rows from `first` to `stop` from all later rows, beyond their panel.
    void catch_up(int first, int stop) {
        int reach = 0;
        for (int k = first; k < stop; k++) reach = std::max(reach, rows_[k].band_end);
        const int begin = (first + PANEL) / LANES, width = (columns_ + LANES - 1) / LANES;
        const int border = std::max(order_ / LANES, begin);
        const int band_end = std::min((reach + LANES - 1) / LANES, border);
        for (const auto &[from, to] : {std::pair(begin, band_end), std::pair(border, width)})
            for (int c = from; c < to; c += CHUNK)
                for (int row = first + 1; row < int(rows_.size()); row++)
                    if (factors_[row].has_any)
                        subtract_panel(row, first, std::min(row, stop) - first, c,
                                       std::min(c + CHUNK, to));
        for (Factors &each : factors_) each.has_any = false;
    }

    INLINE void subtract_panel(int row, int first, int count, int from, int to) {
        const auto on = [&](auto width, int c) FLAT {
            constexpr int group = decltype(width)::value;
            Jet<Lanes, N> sums[group];
            UNROLL for (int v = 0; v < group; v++) sums[v] = rows_[row].entries[c + v];
            ROLL for (int j = 0; j < count; j++) {
                auto factor = broadcast(factors_[row].of[j]);
                const Jet<Lanes, N> *pivot = rows_[first + j].entries + c;
                UNROLL for (int v = 0; v < group; v++)
                    sums[v] = minus_product(sums[v], factor, pivot[v]);
            }
            UNROLL for (int v = 0; v < group; v++) rows_[row].entries[c + v] = sums[v];
        };
        constexpr int GROUP = N == 0 ? 4 : LANES == 8 ? 2 : 1;  // as many as the registers hold
        int c = from;
        for (; c + GROUP <= to; c += GROUP) on(std::integral_constant<int, GROUP>{}, c);
        for (; c < to; c++) on(std::integral_constant<int, 1>{}, c);
    }

    double copy_corner(std::vector<Entry> &entries) const {
        double largest = 0;
        for (int row = order_; row < int(rows_.size()); row++)
            for (int column = order_; column < columns_; column++) {
                const Entry entry = at(row, column);
                entries.push_back(entry);
                largest = std::isnan(norm(entry)) ? INFINITY : std::max(largest, norm(entry));
            }
        return largest;
    }

    int order_, columns_;
    std::vector<Jet<Lanes, N>> memory_;
    std::vector<Row> rows_;
    std::vector<Factors> factors_;  // by row
    std::vector<double> sizes_;  // of the pivots
};

}  // namespace tree
