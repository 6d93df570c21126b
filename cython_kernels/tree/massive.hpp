// Massive quarks. A site's temporal links change its three rows by a F + b K and its three columns
// by conj(a) F' + conj(b) K', with a and b as for massless quarks: one update of rank 6.
//
// G has nine rows a site: F, K and the unit rows E. Its nine columns are F', K' and E.
//
// A site's nine updates share one half: taking the site out of the lattice, which turns G into S.
// What is left to each is to put the site back with its own links, an update of rank 3.
#pragma once

#include <utility>

#include "bordered.hpp"

namespace tree {

template <int N>
class Massive {
  public:
    static constexpr int DERIVATIVES = N, HALVES = 1, ROWS = 9, COLUMNS = 9;
    using Entry = Jet<Lanes, N>;
    using Matrix = View<Entry>;

  private:
    static constexpr int F = 0, K = 3, E = 6;

    struct Removal {
        Entry ratio;  // -det H
        // How an ill-conditioned H amplifies rounding errors: in a site's ratio, and in G below it.
        Lanes in_ratio, below;
    };

    // S = [[G - G_E H^-1 G_E, G_E H^-1], [H^-1 G_E, -H^-1]], where H = G_EE starts at `own`.
    static INLINE Removal take_out(Matrix g, int own, Matrix s) {
        const Inverted<N> h(g.from(own, own));
        const Block<Entry> inverse = h.with_derivatives();
        h.solve(s.from(own, 0), g.from(own, 0), own);
        subtract_rank3(s, g, g.from(0, own), s.from(own, 0), own, own);
        ROLL for (int r = 0; r < own; r++)
            UNROLL for (int c = 0; c < 3; c++)
                s[r][own + c] = dot(g[r] + own, inverse[0][c], inverse[1][c], inverse[2][c]);
        UNROLL for (int k = 0; k < 9; k++)
            s[own + k / 3][own + k % 3] = scaled(-1.0, inverse[k / 3][k % 3]);

        const Lanes size = root(squared_norm(g.from(own, own)) * (1.0 / 3));
        const Lanes inverse_size = root(squared_norm(inverse) * (1.0 / 3));
        const Lanes modulus = root(norm(h.det));
        const Lanes cancellation = power(size, 3) * modulus * h.smallness;  // in det H
        const Lanes pivot_cancellation = power(inverse_size, 3) * modulus;
        return {scaled(-1.0, h.det), cancellation + pivot_cancellation,
                cancellation + 4 * pivot_cancellation * size * inverse_size};
    }

  public:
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
            bordered.add(y, line, Block<Number>::of(ENTRIES {
                             return scaled(column_sign, back[c][r]);
                         }));
        };

        // Only the product 4 m^2 of the even and the odd diagonal enters det D. An odd diagonal of
        // 1 or more keeps the block G_EE, on which `take_out` pivots, from vanishing with m.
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

    // G with site `level` last. Fixing that site's links writes G of the sites before it to `out`.
    class Node {
      public:
        static constexpr size_t scratch_size(int level) {
            return (ROWS * (level + 1) + 3) * COLUMNS * (level + 1);
        }

        INLINE Node(const Matrix *g, int level, Entry *scratch)
            : rest_(COLUMNS * level),
              own_(rest_ + E),
              s_{scratch, own_ + 3},
              removal_(take_out(*g, own_, s_)) {}

        // At these powers of omega, not both 0.
        INLINE Pivot<Entry> fix(int ahead, int behind, const Matrix *out) {
            const int powers[2] = {ahead, behind};
            ROLL for (int side = 0; side < 2; side++)
                if (const int old = std::exchange(powers_[side], powers[side]); old != powers[side])
                    turn(Side(side), CENTRE[powers[side]] - CENTRE[old]);
            return put_back(*out);
        }

        // With z - 1 of each link given lane by lane, as the node's only call.
        Pivot<Entry> fix(Complex<Lanes> ahead, Complex<Lanes> behind, const Matrix *out) {
            turn(AHEAD, ahead), turn(BEHIND, behind);
            return put_back(*out);
        }

      private:
        // Add this change of a link's z to the rows and columns by which the site returns.
        template <class Factor>
        INLINE void turn(Side side, Factor change) {
            const Factor step = scaled(-1.0, side == AHEAD ? change : conj(change));
            const Matrix s = s_;
            const int own = own_, hop = rest_ + 3 * side;
            ROLL for (int c = 0; c < own + 3; c++)
                UNROLL for (int r = 0; r < 3; r++)
                    s[own + r][c] = plus_product(s[own + r][c], step, s[hop + r][c]);
            ROLL for (int r = 0; r < own + 3; r++)
                UNROLL for (int c = 0; c < 3; c++)
                    s[r][own + c] = plus_product(s[r][own + c], conj(step), s[r][hop + c]);
        }

        INLINE Pivot<Entry> put_back(Matrix out) const {
            const Matrix solved = s_.from(own_ + 3, 0);
            const Inverted<N> pivot(s_.from(own_, own_));
            pivot.solve(solved, s_.from(own_, 0), rest_);
            subtract_rank3(out, s_, s_.from(0, own_), solved, rest_, rest_);
            const Entry ratio = removal_.ratio * pivot.det;
            return {ratio, removal_.below + 1 / norm(ratio)};
        }

        const int rest_, own_;  // where the site's rows and columns start, and its E among them
        const Matrix s_;
        const Removal removal_;
        int powers_[2] = {0, 0};
    };

    // The ratios for all nine options of the last site, indexed by the powers of its two links.
    // Returns the growth of rounding errors.
    static INLINE Lanes last_site(const Matrix *g, Block<Entry> &ratios) {
        Entry memory[ROWS * COLUMNS];
        const Matrix s{memory, COLUMNS};
        const Removal removal = take_out(*g, E, s);
        Block<Entry> pivots[9];
        ROLL for (int k = 0; k < 9; k++) {
            const Matrix terms = s.from(k / 3, k % 3);
            pivot_entries(terms,
                          [&](int option) -> Entry & { return pivots[option][k / 3][k % 3]; });
        }
        ratios[0][0] = Entry::one();
        ROLL for (int option = 1; option < 9; option++)
            ratios[option / 3][option % 3] = removal.ratio * determinant(pivots[option]);
        return removal.in_ratio;
    }

  private:
    // One entry of the pivot for each option 3 r + c but the first: the sum of u_i S_ij conj(u_j)
    // over i and j in (E, F, K), with u = (1, 1 - omega^r, 1 - conj(omega^c)).
    template <class Target>
    static INLINE void pivot_entries(Matrix s, Target target) {
        UNROLL for (int k = 0; k <= N; k++) {
            const auto at = [&](int i, int j) { return s[i][j].part[k]; };
            const auto even = [&](int i, int j) { return scaled(1.5, at(i, j) + at(j, i)); };
            const auto odd = [&](int i, int j) {
                return scaled(SIN_120, times_i(at(i, j) - at(j, i)));
            };
            const auto put = [&](int r, int c, Complex<Lanes> z) { target(3 * r + c).part[k] = z; };
            const auto ahead = at(E, E) + scaled(3.0, at(F, F)) + even(F, E), ahead_odd = odd(E, F);
            const auto behind = scaled(3.0, at(K, K)) + even(K, E), behind_odd = odd(K, E);
            const Complex<Lanes> a[3] = {at(E, E), ahead + ahead_odd, ahead - ahead_odd};
            const Complex<Lanes> b[3] = {{}, behind + behind_odd, behind - behind_odd};
            const auto mixed = even(F, K), mixed_odd = scaled(3.0, odd(K, F));
            put(1, 0, a[1]), put(2, 0, a[2]), put(0, 1, a[0] + b[1]), put(0, 2, a[0] + b[2]);
            const auto first = a[1] + mixed, second = a[2] + mixed;
            put(1, 1, first + b[1] + mixed_odd), put(1, 2, first + b[2] + mixed);
            put(2, 1, second + b[1] + mixed), put(2, 2, second + b[2] - mixed_odd);
        }
    }
};

}  // namespace tree
