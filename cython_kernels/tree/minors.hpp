// Principal minors of a matrix of colour blocks, with one matrix in each lane.
//
// A step eliminates one diagonal block from a list of live ones. Its reverse builds the propagator:
// the sum of flavours * weight * inverse over the minors below. Blocks 2k and 2k + 1 are the two
// options of a site, which no minor has together, so the blocks between them are never touched.
#pragma once

#include "pivot.hpp"

namespace tree::minors {

using Entry = Jet<Lanes, 0>;
using Tile = Block<Entry>;
using Matrix = View<Tile>;

// out = in - left right, less a second such product if one is given. The sums stay in registers:
// all of them where there are 32, and else one column.
template <class... Second>
INLINE void subtract(Tile &out, const Tile &in, const Tile &left, const Tile &right,
                     const Second &...second) {
    constexpr int WIDTH = LANES == 8 ? 3 : 1;
    ROLL for (int first = 0; first < 3; first += WIDTH) {
        Entry sums[3][WIDTH];
        const auto each = [&](auto visit) FLAT {
            UNROLL for (int r = 0; r < 3; r++)
                UNROLL for (int c = 0; c < WIDTH; c++) visit(sums[r][c], r, first + c);
        };
        const auto take = [&](const Tile &a, const Tile &b) FLAT {
            UNROLL for (int k = 0; k < 3; k++)
                each([&](Entry &sum, int r, int c) FLAT {
                    sum = minus_product(sum, a[r][k], b[k][c]);
                });
        };
        each([&](Entry &sum, int r, int c) FLAT { sum = in[r][c]; });
        take(left, right);
        if constexpr (sizeof...(second)) take(second...);
        each([&](Entry &sum, int r, int c) FLAT { out[r][c] = sum; });
    }
}

// The elimination of the block live[count] from the blocks live[0], ..., live[count - 1].
struct Step {
    std::vector<int> live;
    int count;
    Pivot<Entry> pivot;
    std::vector<Tile> solved;  // X: the pivot's inverse times its row
    Matrix source;  // that it was last applied to

    explicit Step(int most) : live(most + 1), solved(most) {}

    // `out` may be `in`. The matrices outgrow the cache, so two steps share one pass over them: one
    // that `is_deferred` makes only the diagonal and what the next needs first, its row and column.
    // That one gets it as `before`, and makes the rest of both.
    __attribute__((noinline)) void forwards(Matrix in, Matrix out, const Step *before,
                                            bool is_deferred) {
        source = in;
        const int *blocks = live.data(), n = count, last = blocks[n];
        Tile *x = solved.data();
        pivot.eliminate(0, in[last][last]);
        UNROLL for (int k : {1, 2}) pivot.eliminate(k, pivot.lu);
        ROLL for (int j = 0; j < n; j++)
            UNROLL for (int c = 0; c < 3; c++) {
                const Tile &from = in[last][blocks[j]];
                Entry column[3] = {from[0][c], from[1][c], from[2][c]};
                pivot.solve_column(column);
                UNROLL for (int r = 0; r < 3; r++) x[j][r][c] = column[r];
            }
        ROLL for (int i = 0; i < n; i++) {
            const int row = blocks[i];
            Tile *to = out[row];
            const Tile *from = in[row];
            const Tile &left = from[last];
            if (is_deferred && i < n - 1) {
                ROLL for (int j : {i, n - 1}) subtract(to[blocks[j]], from[blocks[j]], left, x[j]);
            } else if (before) {
                const Tile *old = before->source[row], *old_x = before->solved.data();
                const Tile &old_left = old[before->live[n + 1]];
                subtract(to[row], from[row], left, x[i]);
                ROLL for (int j = 0; j < n; j++)
                    if (const int column = blocks[j]; (column ^ row) > 1)
                        subtract(to[column], old[column], old_left, old_x[j], left, x[j]);
            } else {
                ROLL for (int j = 0; j < n; j++)
                    if (const int column = blocks[j]; column != (row ^ 1))
                        subtract(to[column], from[column], left, x[j]);
            }
        }
    }

    // Extend the propagator W, whose minors' flavours * weight add up to `sigma`, by the block that
    // was eliminated. With the pivot P and the column L beside it in `in`, the block inverse is
    // [[W, -W L P^-1], [-X W, (sigma + X W L) P^-1]].
    __attribute__((noinline)) void backwards(Matrix in, Matrix w, const Entry &sigma) const {
        const int *blocks = live.data(), n = count, last = blocks[n];
        const Tile *x = solved.data();
        Tile *bottom = w[last], &corner = bottom[last];
        ROLL for (int j = 0; j <= n; j++) clear(bottom[blocks[j]]);
        UNROLL for (int k = 0; k < 3; k++) corner[k][k] = sigma;
        ROLL for (int i = 0; i < n; i++) {
            const int row = blocks[i];
            Tile *own = w[row], &side = own[last];
            clear(side);
            ROLL for (int j = 0; j < n; j++)
                if (const int column = blocks[j]; column != (row ^ 1)) {
                    subtract(side, side, own[column], in[column][last]);
                    subtract(bottom[column], bottom[column], x[i], own[column]);
                }
            subtract(corner, corner, x[i], side);
            solve_rows(side);
        }
        solve_rows(corner);
    }

    static INLINE void clear(Tile &tile) {
        UNROLL for (int r = 0; r < 3; r++)
            UNROLL for (int c = 0; c < 3; c++) tile[r][c] = Entry{};
    }

  private:
    INLINE void solve_rows(Tile &tile) const {
        UNROLL for (int r = 0; r < 3; r++) {
            Entry row[3] = {tile[r][0], tile[r][1], tile[r][2]};
            pivot.solve_row(row);
            UNROLL for (int c = 0; c < 3; c++) tile[r][c] = row[c];
        }
    }
};

}  // namespace tree::minors
