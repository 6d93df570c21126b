// Massless quarks. det D is the product of two halves, D_eo and the transpose of D_oe, in each of
// which a site's temporal links change only its own three rows, by a F + b K. F and K are its hops
// ahead and behind; a = z_ahead - 1 and b = conj(z_behind) - 1 in half 0, the conjugates in half 1.
//
// In each half G has six rows a site, F and K, and three columns.
#pragma once

#include "bordered.hpp"

namespace tree {

template <int N>
struct Massless {
    static constexpr int DERIVATIVES = N, HALVES = 2, ROWS = 6, COLUMNS = 3, SCRATCH_ROWS = 3;
    using Entry = Jet<Lanes, N>;
    using Matrix = View<Entry>;

    // G for the first `sites` sites at `member`. Returns the largest squared modulus in it.
    static double start(const Problem &problem, const Member &member, int sites,
                        Bordered<N> &bordered, Determinant<N> &det, const Matrix *g) {
        const Hops<N> hops{problem, member};
        const auto place = [&](int site) { return 3 * (hops.place(site) / 2); };
        const auto minus_one = scaled(-1.0, Jet<double, N>::one());
        const int order = 3 * problem.volume / 2;
        double largest = 0;
        for (int half = 0; half < HALVES; half++) {
            bordered.clear(order, ROWS * sites, COLUMNS * sites);
            const auto add_hop = [&](int row, int x, int nu, Side side) {
                bordered.add(row, place(hops.neighbour(x, nu, side)), hops.block(x, nu, side, half));
            };
            for (int x = 0; x < problem.volume; x++)
                for (int nu = 0; nu < problem.dimensions && !problem.parity[x]; nu++)
                    for (Side side : {AHEAD, BEHIND}) add_hop(place(x), x, nu, side);
            for (int level = 0; level < sites; level++) {
                const int x = problem.sites[level].index;
                for (Side side : {AHEAD, BEHIND}) add_hop(order + ROWS * level + 3 * side, x, 0, side);
                bordered.set_diagonal(place(x), order + COLUMNS * level, minus_one);
            }
            largest = std::max(largest, bordered.eliminate(det, g[half]));
        }
        if (order % 2) det.multiply(minus_one);  // from swapping the off-diagonal halves
        return largest;
    }

    // The squared size of G where it meets site `level`.
    static INLINE Lanes squared_size(const Matrix *g, int level) {
        Lanes size{};
        for (int half = 0; half < HALVES; half++)
            for (Side side : {AHEAD, BEHIND})
                size += squared_norm(g[half].from(ROWS * level + 3 * side, COLUMNS * level));
        return size;
    }

    // Fix the links of site `level`, and write G of the sites before it to `out`.
    template <class Factor>
    static INLINE Pivot<Entry> fix(const Matrix *g, int level, Factor a, Factor b, Matrix change,
                                   const Matrix *out) {
        const int rest = COLUMNS * level;
        Entry dets[HALVES];
        Lanes amplification{};
        UNROLL for (int half = 0; half < HALVES; half++, a = conj(a), b = conj(b)) {
            const Matrix f = g[half].from(ROWS * level, 0), k = f.from(3, 0);
            const auto changed = ENTRIES { return plus_product(a * f[r][c], b, k[r][c]); };
            const Inverted<Entry> pivot(Block<Entry>::of(ENTRIES {
                return r == c ? plus_one(changed(r, rest + c)) : changed(r, rest + c);
            }));
            for (int c = 0; c < rest; c++) {
                const Entry x0 = changed(0, c), x1 = changed(1, c), x2 = changed(2, c);
                UNROLL for (int r = 0; r < 3; r++) change[r][c] = dot(pivot.inverse[r], x0, x1, x2);
            }
            subtract_rank3(out[half], g[half], g[half].from(0, rest), change, ROWS * level, rest);
            dets[half] = pivot.det;
            amplification += pivot.smallness();
        }
        return {dets[0] * dets[1], amplification};
    }

    // The ratios for all nine options of the last site, indexed by the powers of its two links.
    // Returns the growth of rounding errors.
    static INLINE Lanes last_site(const Matrix *g, Block<Entry> &ratios) {
        const Block<Entry> first = determinants(g[0]), second = determinants(g[1]);
        ratios = Block<Entry>::of(ENTRIES {
            return r || c ? first[r][(3 - c) % 3] * second[(3 - r) % 3][c] : Entry::one();
        });
        return Lanes{};
    }

  private:
    // det(1 + x M) = 1 + x e1 + x^2 e2 + x^3 e3.
    struct Invariants {
        Entry e1, e2, e3;

        template <class Matrix>
        INLINE explicit Invariants(const Matrix &m) {
            const Entry minor = cofactor(m, 0, 0), lower_trace = m[1][1] + m[2][2];
            e1 = m[0][0] + lower_trace;
            e2 = plus_product(minor, m[0][0], lower_trace);
            e2 = minus_product(minus_product(e2, m[0][1], m[1][0]), m[0][2], m[2][0]);
            e3 = dot(m[0], minor, cofactor(m, 0, 1), cofactor(m, 0, 2));
        }

        // At x = omega - 1 and at its conjugate the determinant is even +- i sin(120) odd.
        INLINE Entry even() const { return plus_one(scaled(1.5, e2 - e1)); }
        INLINE Entry odd() const { return e1 - scaled(3.0, e2) + scaled(6.0, e3); }
    };

    // det(1 + a F + b K) at a = omega^r - 1 and b = omega^c - 1. It is a cubic in a and b, whose
    // terms the invariants of F, K and F + K and the determinant of F - K fix.
    static INLINE Block<Entry> determinants(Matrix g) {
        const Matrix ahead = g, behind = g.from(3, 0);
        const Invariants f(ahead), k(behind);
        const Invariants sum(Block<Entry>::of(ENTRIES { return ahead[r][c] + behind[r][c]; }));
        const Entry difference =
            determinant(Block<Entry>::of(ENTRIES { return ahead[r][c] - behind[r][c]; }));

        Block<Entry> dets;
        const auto set = [](Entry &plus, Entry &minus, const Entry &even, const Entry &odd) {
            plus = even + scaled(SIN_120, times_i(odd));
            minus = even - scaled(SIN_120, times_i(odd));
        };
        dets[0][0] = Entry::one();
        set(dets[1][0], dets[2][0], f.even(), f.odd());
        set(dets[0][1], dets[0][2], k.even(), k.odd());
        set(dets[1][1], dets[2][2], sum.even(), sum.odd());
        set(dets[1][2], dets[2][1],
            sum.even() + scaled(1.5, sum.e2 - f.e2 - k.e2) - scaled(4.5, sum.e3 - f.e3 - k.e3),
            f.odd() - k.odd() + scaled(3.0, f.e3 - k.e3 - difference));
        return dets;
    }
};

}  // namespace tree
