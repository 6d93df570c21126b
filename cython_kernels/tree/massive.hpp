// Massive quarks. A site's temporal links change its three rows by a F + b K and its three columns
// by conj(a) F' + conj(b) K', with a and b as for massless quarks: one update of rank 6.
//
// G has nine rows a site: F, K and the unit rows E. Its nine columns are F', K' and E.
#pragma once

#include "bordered.hpp"

namespace tree {

template <int N>
struct Massive {
    static constexpr int DERIVATIVES = N, HALVES = 1, ROWS = 9, COLUMNS = 9, SCRATCH_ROWS = 6;
    using Entry = Jet<Lanes, N>;
    using Matrix = View<Entry>;

    // G for the first `sites` sites at `member`. Returns the largest squared modulus in it.
    static double start(const Problem &problem, const Member &member, int sites,
                        Bordered<N> &bordered, Determinant<N> &det, const Matrix *g) {
        using Number = Jet<double, N>;
        const Hops<N> hops{problem, member};
        const auto place = [&](int site) { return 3 * hops.place(site); };
        const int order = 3 * problem.volume;
        const auto add_hops = [&](int line, int x, int nu, Side side, double column_sign) {
            const int y = place(hops.neighbour(x, nu, side));
            const Block<Number> back = hops.block(x, nu, side, 1);
            bordered.add(line, y, hops.block(x, nu, side, 0));
            bordered.add(y, line, Block<Number>::of(ENTRIES { return scaled(column_sign, back[c][r]); }));
        };

        // Only the product 4 m^2 of the even and the odd diagonal enters det D. An odd diagonal of
        // 1 or more keeps the block G_EE, on which `last_site` pivots, from vanishing with m.
        const double odd = std::max(2 * std::fabs(problem.mass), 1.0);
        Number diagonal[2] = {{{{4 * problem.mass * problem.mass / odd, 0}}}, {{{odd, 0}}}};
        if constexpr (N > 1) diagonal[0].part[2] = {8 * problem.mass / odd, 0};

        bordered.clear(order, ROWS * sites, COLUMNS * sites);
        for (int x = 0; x < problem.volume; x++) {
            bordered.set_diagonal(place(x), place(x), diagonal[problem.parity[x]]);
            for (int nu = 0; nu < problem.dimensions && !problem.parity[x]; nu++)
                for (Side side : {AHEAD, BEHIND}) add_hops(place(x), x, nu, side, 1);
        }
        for (int level = 0; level < sites; level++) {
            const int x = problem.sites[level].index, line = order + ROWS * level;
            for (Side side : {AHEAD, BEHIND}) add_hops(line + 3 * side, x, 0, side, -1);
            bordered.set_diagonal(line + E, place(x), Number::one());
            bordered.set_diagonal(place(x), line + E, scaled(-1.0, Number::one()));
        }
        return bordered.eliminate(det, g[0]);
    }

    // The squared size of G where it meets site `level`.
    static INLINE Lanes squared_size(const Matrix *g, int level) {
        const Matrix own = g->from(ROWS * level, COLUMNS * level);
        return squared_norm(own.from(F, E)) + squared_norm(own.from(K, E)) +
               squared_norm(own.from(E, F)) + squared_norm(own.from(E, K));
    }

    // Fix the links of site `level`, and write G of the sites before it to `out`.
    template <class Factor>
    static INLINE Pivot<Entry> fix(const Matrix *whole, int level, Factor a, Factor b,
                                   Matrix scratch, const Matrix *out) {
        const int rest = COLUMNS * level;
        const Matrix g = *whole, own = g.from(rest, 0), upper = scratch, lower = scratch.from(3, 0);
        const auto changed_row = ENTRIES { return plus_product(a * own[F + r][c], b, own[K + r][c]); };
        const auto changed_column = [&](const Entry &f, const Entry &k) __attribute__((always_inline)) {
            return plus_product(conj(a) * f, conj(b), k);
        };

        // The update's rows are (a F + b K, E) and its columns (E, conj(a) F' + conj(b) K'). Solve
        // with its 6 x 6 pivot in two blocks: first for the changed rows, then for the columns.
        const Inverted<Entry> first(Block<Entry>::of(ENTRIES {
            return r == c ? plus_one(changed_row(r, rest + E + c)) : changed_row(r, rest + E + c);
        }));
        for (int r = 0; r < 3; r++) {
            for (int c = 0; c < rest; c++) upper[r][c] = changed_row(r, c);
            for (int c = rest; c < rest + 3; c++) {
                upper[r][c] = changed_column(changed_row(r, F + c), changed_row(r, K + c));
                lower[r][c] = changed_column(own[E + r][F + c], own[E + r][K + c]);
            }
            lower[r][rest + r] = plus_one(lower[r][rest + r]);
        }
        first.solve(upper, rest + 3);
        const Matrix unit = own.from(E, rest + E), corner = lower.from(0, rest);
        subtract_rank3(corner, corner, unit, upper.from(0, rest), 3, 3);
        subtract_rank3(lower, own.from(E, 0), unit, upper, 3, rest);
        const Inverted<Entry> second(corner);
        second.solve(lower, rest);
        subtract_rank3(upper, upper, upper.from(0, rest), lower, 3, rest);

        for (int r = 0; r < rest; r++) {
            const Entry *row = g[r], *own_columns = row + rest;
            Entry unit_columns[3], changed[3];
            UNROLL for (int c = 0; c < 3; c++) {
                unit_columns[c] = own_columns[E + c];
                changed[c] = changed_column(own_columns[F + c], own_columns[K + c]);
            }
            for (int c = 0; c < rest; c++)
                (*out)[r][c] = minus_dot(
                    minus_dot(row[c], unit_columns, upper[0][c], upper[1][c], upper[2][c]),
                    changed, lower[0][c], lower[1][c], lower[2][c]);
        }
        // What a small first pivot blows up cancels only in the second, at the cost of one power more.
        const Lanes small = first.smallness();
        return {first.det * second.det, small * root(small) + second.smallness()};
    }

    // The ratios for all nine options of the last site, indexed by the powers of its two links.
    // Returns the growth of rounding errors.
    //
    // H = G_EE is the same in all nine 6 x 6 pivots [[A, C], [H, B]], so each is det H times the
    // 3 x 3 determinant of A H^-1 B - C, which is bilinear in (1, a, b) and their conjugates.
    static INLINE Lanes last_site(const Matrix *whole, Block<Entry> &ratios) {
        const Matrix g = *whole;
        const Inverted<Entry> h(g.from(E, E));
        Block<Entry> pivots[3][3];
        for (int c = 0; c < 3; c++) {
            Entry right[3][3];  // column c of H^-1 times 1, G_EF' and G_EK'
            UNROLL for (int r = 0; r < 3; r++) {
                right[0][r] = h.inverse[r][c];
                right[1][r] = dot(h.inverse[r], g[E][F + c], g[E + 1][F + c], g[E + 2][F + c]);
                right[2][r] = dot(h.inverse[r], g[E][K + c], g[E + 1][K + c], g[E + 2][K + c]);
            }
            for (int r = 0; r < 3; r++) {
                const auto term = [&](int i, int j) __attribute__((always_inline)) {
                    const Entry *x = right[j], *row = g[(i == 1 ? F : K) + r];
                    if (i == 0) return x[r];
                    const Entry product = dot(row + E, x[0], x[1], x[2]);
                    return j == 0 ? product : product - row[(j == 1 ? F : K) + c];
                };
                const Block<Entry> values = bilinear_values(Block<Entry>::of(term));
                UNROLL for (int option = 1; option < 9; option++)
                    pivots[option / 3][option % 3][r][c] = values[option / 3][option % 3];
            }
        }
        ratios[0][0] = Entry::one();
        for (int option = 1; option < 9; option++)
            ratios[option / 3][option % 3] = h.det * determinant(pivots[option / 3][option % 3]);
        const Lanes size = squared_norm(g.from(E, E)) * (1.0 / 3);
        return size * size * size * h.smallness();
    }

  private:
    static constexpr int F = 0, K = 3, E = 6;

    // The sum of u_i t_ij conj(u_j) over u = (1, omega^r - 1, conj(omega^c) - 1), for each r and c.
    static INLINE Block<Entry> bilinear_values(const Block<Entry> &t) {
        const auto odd = [&](int i, int j) { return scaled(SIN_120, times_i(t[i][j] - t[j][i])); };
        const auto even = [&](int i) { return scaled(3.0, t[i][i]) - scaled(1.5, t[i][0] + t[0][i]); };
        const Entry ahead_even = t[0][0] + even(1), ahead_odd = odd(1, 0);
        const Entry behind_even = even(2), behind_odd = odd(2, 0);
        const Entry ahead[3] = {t[0][0], ahead_even + ahead_odd, ahead_even - ahead_odd};
        const Entry behind[3] = {{}, behind_even - behind_odd, behind_even + behind_odd};
        const Entry mixed_even = scaled(1.5, t[1][2] + t[2][1]), mixed_odd = scaled(3.0, odd(2, 1));
        return Block<Entry>::of(ENTRIES {
            if (c == 0) return ahead[r];
            const Entry apart = ahead[r] + behind[c];
            if (r == 0) return apart;
            return apart + mixed_even + (r != c ? mixed_even : scaled(r == 1 ? 1.0 : -1.0, mixed_odd));
        });
    }
};

}  // namespace tree
