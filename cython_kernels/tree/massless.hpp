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
    static constexpr int DERIVATIVES = N, HALVES = 2, ROWS = 6, COLUMNS = 3;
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
                bordered.add(row, place(hops.neighbour(x, nu, side)),
                             hops.block(x, nu, side, half));
            };
            for (int x = 0; x < problem.volume; x++)
                for (int nu = 0; nu < problem.dimensions && !problem.parity[x]; nu++)
                    for (Side side : {AHEAD, BEHIND}) add_hop(place(x), x, nu, side);
            for (int level = 0; level < sites; level++) {
                const int x = problem.sites[level].index;
                for (Side side : {AHEAD, BEHIND})
                    add_hop(order + ROWS * level + 3 * side, x, 0, side);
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

    // G with site `level` last. Fixing that site's links writes G of the sites before it to `out`.
    class Node {
      public:
        static constexpr size_t scratch_size(int level) {
            return HALVES * 3 * COLUMNS * (level + 1);
        }

        INLINE Node(const Matrix *g, int level, Entry *scratch)
            : g_(g), level_(level), rest_(COLUMNS * level), scratch_{scratch, rest_ + COLUMNS} {}

        // At these powers of omega, not both 0. The pivot 1 + a F + b K is taken as a times
        // 1/a + F + (b/a) K, or as b times 1/b + K, which spares most of the work of forming it.
        INLINE Pivot<Entry> fix(int ahead, int behind, const Matrix *out) const {
            const Scalar b = conj(CENTRE_STEP[behind]), lead = ahead ? CENTRE_STEP[ahead] : b;
            const Scalar shift = scaled(1.0 / 3, conj(lead));
            const auto rows = [&](int half, Scalar mix) FLAT {
                const Matrix f = hops(half, AHEAD), k = hops(half, BEHIND);
                if (!ahead || !behind) return ahead ? f : k;
                return form(half, ENTRIES { return plus_product(f[r][c], mix, k[r][c]); });
            };
            const double lead_cubed_twice = 27;
            return eliminate({rows(0, shift * b), rows(1, conj(shift * b))}, shift,
                             lead_cubed_twice, out);
        }

        // With z - 1 of each link given lane by lane.
        Pivot<Entry> fix(Complex<Lanes> ahead, Complex<Lanes> behind, const Matrix *out) const {
            const auto rows = [&](int half, Complex<Lanes> a, Complex<Lanes> b) {
                const Matrix f = hops(half, AHEAD), k = hops(half, BEHIND);
                return form(half, ENTRIES { return plus_product(a * f[r][c], b, k[r][c]); });
            };
            return eliminate({rows(0, ahead, conj(behind)), rows(1, conj(ahead), behind)}, {1, 0},
                             1, out);
        }

      private:
        INLINE Matrix hops(int half, Side side) const {
            return g_[half].from(ROWS * level_ + 3 * side, 0);
        }

        INLINE Matrix scratch(int half) const { return scratch_.from(3 * half, 0); }

        template <class Formula>
        INLINE Matrix form(int half, Formula formula) const {
            const Matrix rows = scratch(half);
            ROLL for (int c = 0; c < rest_ + COLUMNS; c++)
                UNROLL for (int r = 0; r < 3; r++) rows[r][c] = formula(r, c);
            return rows;
        }

        // Each half's pivot is `shift` plus the site's own columns of its `rows`. The halves go
        // through the stages together, so that neither waits for its own division.
        INLINE Pivot<Entry> eliminate(const Matrix (&rows)[HALVES], Scalar shift, double scale,
                                      const Matrix *out) const {
            Inverted<N> pivots[HALVES];
            ROLL for (int half = 0; half < HALVES; half++, shift = conj(shift))
                pivots[half].invert(Block<Entry>::of(
                    ENTRIES {
                    const Entry &entry = rows[half][r][rest_ + c];
                    return r == c ? entry + broadcast(shift) : entry;
                }));
            ROLL for (int half = 0; half < HALVES; half++)
                pivots[half].solve(scratch(half), rows[half], rest_);
            ROLL for (int half = 0; half < HALVES; half++)
                subtract_rank3(out[half], g_[half], g_[half].from(0, rest_), scratch(half),
                               ROWS * level_, rest_);
            return {scaled(scale, pivots[0].det * pivots[1].det),
                    (pivots[0].smallness + pivots[1].smallness) * (1 / scale)};
        }

        const Matrix *g_;
        const int level_, rest_;
        const Matrix scratch_;
    };

    // The ratios for all nine options of the last site, indexed by the powers of its two links.
    // Returns the growth of rounding errors.
    static INLINE Lanes last_site(const Matrix *g, Block<Entry> &ratios) {
        Block<Entry> dets[HALVES];
        ROLL for (int half = 0; half < HALVES; half++) dets[half] = determinants(g[half]);
        const Block<Entry> &first = dets[0], &second = dets[1];
        ratios = Block<Entry>::of(
            ENTRIES {
            return r || c ? first[r][(3 - c) % 3] * second[(3 - r) % 3][c] : Entry::one();
        });
        return Lanes{};
    }

  private:
    // det(1 + x M) = 1 + x e1 + x^2 e2 + x^3 e3.
    struct Invariants {
        Entry e1, e2, e3, minors[3];  // the cofactors of the first row

        template <class Matrix>
        INLINE explicit Invariants(const Matrix &m) {
            const Entry lower_trace = m[1][1] + m[2][2];
            UNROLL for (int c = 0; c < 3; c++) minors[c] = cofactor(m, 0, c);
            e1 = m[0][0] + lower_trace;
            e2 = plus_product(minors[0], m[0][0], lower_trace);
            e2 = minus_product(minus_product(e2, m[0][1], m[1][0]), m[0][2], m[2][0]);
            e3 = dot(m[0], minors[0], minors[1], minors[2]);
        }

        // At x = omega - 1 and at its conjugate the determinant is even +- i sin(120) odd.
        INLINE Entry even() const { return plus_one(scaled(1.5, e2 - e1)); }
        INLINE Entry odd() const { return e1 - scaled(3.0, e2) + scaled(6.0, e3); }
    };

    // det(1 + a F + b K) at a = omega^r - 1 and b = omega^c - 1. It is a cubic in a and b, whose
    // terms the invariants of F, K and F + K and the determinant of F - K fix.
    // One copy serves both halves, which keeps the innermost loop among the decoded instructions.
    __attribute__((noinline)) static Block<Entry> determinants(Matrix g) {
        const Matrix ahead = g, behind = g.from(3, 0);
        const Invariants f(ahead), k(behind);
        const Invariants sum(
            Block<Entry>::of(ENTRIES { return ahead[r][c] + behind[r][c]; }));
        Entry row[3], minors[3];  // of F - K: the cofactors are quadratic, so no more products
        UNROLL for (int c = 0; c < 3; c++) {
            row[c] = ahead[0][c] - behind[0][c];
            minors[c] = scaled(2.0, f.minors[c] + k.minors[c]) - sum.minors[c];
        }
        const Entry difference = dot(row, minors[0], minors[1], minors[2]);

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
