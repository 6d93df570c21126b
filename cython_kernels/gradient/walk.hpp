// The tree of nested updates, differentiated in reverse mode. See docs/internals/search.md.
//
// Relative to its root, a member has the determinant det(1 + Delta G). The walk gives every member
// the coefficient c = w - ratio |w| and returns X = sum of c (1 + Delta G)^-1 Delta, for which
// sum of c d ln det(1 + Delta G) = tr(X dG). Each lane walks below a root of its own.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "common/blocks.hpp"

namespace gradient {

using namespace algebra;
using Number = Complex<Lanes>;

// A matrix G, and the X to which the members below add their parts.
struct Pair {
    View<Number> g, x;

    Pair rest() const { return {g.from(3, 3), x.from(3, 3)}; }
};

// Fixing one hop: with G = [[a, b], [c, d]] and q = delta (1 + delta a)^-1, G' = d - c q b.
class Hop {
  public:
    explicit Hop(int rest) : rest(rest), storage(2 * rest * rest + 6 * rest + 1) {}

    // Multiplies `det` by that of 1 + delta a, and returns G' with an empty X'.
    Pair fix(Pair above, Scalar delta, Number &det) {
        const View<Number> g = above.g;
        auto pivot = Block<Number>::of([&](int r, int c) { return delta * g[r][c]; });
        UNROLL for (int r = 0; r < 3; r++) pivot[r][r].re += 1;
        const auto adjugate = Block<Number>::of([&](int r, int c) { return cofactor(pivot, c, r); });
        const Number ratio = dot(pivot[0], adjugate[0][0], adjugate[1][0], adjugate[2][0]);
        const Number scale = delta * scaled(1 / norm(ratio), conj(ratio));
        q = Block<Number>::of([&](int r, int c) { return scale * adjugate[r][c]; });
        det = det * ratio;

        for (int j = 0; j < rest; j++)
            UNROLL for (int k = 0; k < 3; k++) {
                qb()[k][j] = dot(q[k], g[0][3 + j], g[1][3 + j], g[2][3 + j]);
                cq()[j][k] = dot(g[3 + j], q[0][k], q[1][k], q[2][k]);
            }
        subtract_rank3(below().g, g.from(3, 3), g.from(3, 0), qb(), rest, rest);
        std::fill_n(below().x.first, rest * rest, Number{});
        return below();
    }

    // X += [[total q + qb X' cq, -qb X'], [-X' cq, X']], with `total` the sum of c below.
    void carry_back(Pair above, Number total) {
        const View<Number> x = above.x, inner = below().x;
        auto corner = Block<Number>::of(
            [&](int r, int c) { return plus_product(x[r][c], total, q[r][c]); });
        for (int i = 0; i < rest; i++) {
            Number across[3] = {}, down[3] = {};
            for (int j = 0; j < rest; j++) {
                x[3 + i][3 + j] = x[3 + i][3 + j] + inner[i][j];
                UNROLL for (int k = 0; k < 3; k++) {
                    across[k] = plus_product(across[k], qb()[k][j], inner[j][i]);
                    down[k] = plus_product(down[k], inner[i][j], cq()[j][k]);
                }
            }
            UNROLL for (int k = 0; k < 3; k++) {
                x[k][3 + i] = x[k][3 + i] - across[k];
                x[3 + i][k] = x[3 + i][k] - down[k];
                UNROLL for (int c = 0; c < 3; c++)
                    corner[k][c] = plus_product(corner[k][c], across[k], cq()[i][c]);
            }
        }
        UNROLL for (int r = 0; r < 3; r++) std::copy_n(corner[r], 3, x[r]);
    }

  private:
    const int rest;  // the rows of G'
    std::vector<Number> storage;
    Block<Number> q;

    View<Number> qb() { return {storage.data(), rest}; }
    View<Number> cq() { return {storage.data() + 3 * rest, 3}; }
    Pair below() {
        Number *g = storage.data() + 6 * rest;
        return {{g, rest}, {g + rest * rest, rest}};
    }
};

// A level fixes one link, which has two hops: the first turns with z and the second against it.
// They lie in one matrix, or at m = 0 in two halves.
struct Shape {
    int depth, halves, flavours;
    // Plaquettes closed[k] to closed[k + 1] are known once k links are fixed. A plaquette turns by
    // the sum over its four sides of powers[side] * turn of levels[side].
    const int32_t *closed, *levels, *powers;
};

// Arrays whose first axis counts the roots.
struct Roots {
    int count;
    const Scalar *g, *phase;  // of det D
    const double *log;        // of |det D|^flavours, in the units that w shall have
    const double *minus_action;  // of each plaquette at each of its three turns
    Scalar *x, *total;
    double *shares;  // the sum of Re c over the members with each plaquette at each turn
};

class Walk {
  public:
    Walk(Shape shape, double ratio)
        : shape(shape), ratio(ratio), size(6 * shape.depth / shape.halves),
          g(shape.halves * size * size), x(g.size()),
          minus_action(3 * shape.closed[shape.depth + 1]), shares(minus_action.size()),
          turns(shape.depth + 1) {
        for (int hop = 0; hop < 2 * shape.depth; hop++)
            hops.emplace_back(size - 3 * (hop / shape.halves + 1));
    }

    void sum(const Roots &roots) {
        for (int first = 0; first < roots.count; first += LANES) {
            const Node top = load(roots, first);
            store(roots, first, visit(0, top));
        }
    }

  private:
    struct Node {
        Pair halves[2];
        Number det;
        Lanes log, scale;  // w = det^flavours scale, and scale = exp(log)
    };

    const Shape shape;
    const double ratio;
    const int size;
    std::vector<Number> g, x;
    std::vector<Lanes> minus_action, shares;
    std::vector<int> turns;
    std::vector<Hop> hops;

    Node load(const Roots &roots, int first) {
        Node top{};
        for (int lane = 0; lane < LANES; lane++) {
            const size_t own = std::min(first + lane, roots.count - 1);
            for (size_t i = 0; i < g.size(); i++) set(g[i], lane, roots.g[own * g.size() + i]);
            for (size_t i = 0; i < shares.size(); i++)
                minus_action[i][lane] = roots.minus_action[own * shares.size() + i];
            set(top.det, lane, roots.phase[own]);
            top.log[lane] = roots.log[own];
        }
        std::fill(x.begin(), x.end(), Number{});
        std::fill(shares.begin(), shares.end(), Lanes{});
        for (int half = 0; half < shape.halves; half++) {
            const int start = half * size * size;
            top.halves[half] = {{g.data() + start, size}, {x.data() + start, size}};
        }
        return top;
    }

    void store(const Roots &roots, int first, Number total) const {
        for (int lane = 0; lane < std::min(LANES, roots.count - first); lane++) {
            const size_t own = first + lane;
            for (size_t i = 0; i < x.size(); i++) roots.x[own * x.size() + i] = get(x[i], lane);
            for (size_t i = 0; i < shares.size(); i++)
                roots.shares[own * shares.size() + i] = shares[i][lane];
            roots.total[own] = get(total, lane);
        }
    }

    // The place of plaquette p, at its present turn, in `minus_action` and `shares`.
    int slot(int p) const {
        int turn = 0;
        for (int side = 4 * p; side < 4 * p + 4; side++)
            turn += shape.powers[side] * turns[shape.levels[side]];
        return 3 * p + turn % 3;
    }

    // The sum of c over the members below a node that has `level` links fixed.
    Number visit(int level, Node node) {
        const int first = shape.closed[level], stop = shape.closed[level + 1];
        for (int p = first; p < stop; p++) node.log += minus_action[slot(p)];
        if (first < stop || level == 0)
            for (int lane = 0; lane < LANES; lane++) node.scale[lane] = std::exp(node.log[lane]);
        const Number total = level == shape.depth ? coefficient(node) : branch(level, node);
        for (int p = first; p < stop; p++) shares[slot(p)] += total.re;
        return total;
    }

    Number coefficient(const Node &member) const {
        Number weight = scaled(member.scale, power(member.det, shape.flavours));
        weight.re -= ratio * root(norm(weight));
        return weight;
    }

    Number branch(int level, const Node &node) {
        const int other = shape.halves - 1;
        Node child = node;
        child.halves[0] = child.halves[0].rest();
        child.halves[other] = child.halves[other].rest();
        turns[level] = 0;
        Number total = visit(level + 1, child);

        Hop &with = hops[2 * level], &against = hops[2 * level + 1];
        for (int turn = 1; turn < 3; turn++) {
            child = node;
            child.halves[0] = with.fix(node.halves[0], CENTRE_STEP[turn], child.det);
            const Pair between = child.halves[other];
            child.halves[other] = against.fix(between, CENTRE_STEP[3 - turn], child.det);
            turns[level] = turn;
            const Number part = visit(level + 1, child);
            against.carry_back(between, part);
            with.carry_back(node.halves[0], part);
            total = total + part;
        }
        return total;
    }
};

inline void walk(Shape shape, double ratio, Roots roots) { Walk(shape, ratio).sum(roots); }

}  // namespace gradient
