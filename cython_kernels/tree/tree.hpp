// One tree: a fresh LU at its root, subtrees dealt out to the lanes, and a new tree for each
// subtree whose rounding errors grew too large.
#pragma once

#include "common/row.h"
#include "walk.hpp"

namespace tree {

// How many of the first `sites` sites a lane walks; each option of the others starts a subtree.
// Few subtrees leave lanes empty, and small ones spend their time on the way down from the root.
inline int walked_sites(const Problem &problem, int sites) {
    const auto should_split = [&](int depth) {
        const int64_t subtrees = problem.options(depth, sites),
                      smaller = problem.options(0, depth - 1);
        return problem.options(0, depth) > 59049 || (subtrees < 200 && smaller >= 6561) ||
               (subtrees < 24 && smaller >= 81);
    };
    int depth = std::max(sites - 1, 0);
    while (depth > 1 && should_split(depth)) depth--;
    return depth;
}

template <class Quarks>
class Tree {
    static constexpr int N = Quarks::DERIVATIVES;
    using Entry = typename Quarks::Entry;
    using Matrices = typename Walk<Quarks>::Matrices;

  public:
    // What the trees of one subset use in turn.
    struct Shared {
        const Problem &problem;
        const Traces &traces;
        Walk<Quarks> walk{problem};
        Bordered<N> bordered{};
    };

    // The tree over the options of the first `sites` sites.
    Tree(Shared &shared, int sites)
        : shared_(shared),
          problem_(shared.problem),
          sites_(sites),
          depth_(walked_sites(problem_, sites)),
          memory_(Walk<Quarks>::entries(sites)) {
        shared.walk.reserve(sites);
        // Errors in separate subtrees are independent, so each of many may be larger.
        const double siblings = problem_.options(depth_, problem_.sites.size());
        tolerance_ = TOLERANCE * std::min(std::sqrt(siblings), 30.0);
    }

    int64_t subtrees() const { return problem_.options(depth_, sites_); }

    // Factorise at a well-conditioned member that agrees with `member` on the other sites' links.
    void plant(const Member &member) {
        root_ = member;
        uint64_t best = 1, last = 0;
        double smallest = INFINITY, good_enough = WELL_CONDITIONED;
        do {
            if (const double size = factorise(++last); size < smallest)
                smallest = size, best = last;
            good_enough *= 4;
        } while (smallest > good_enough && last < ATTEMPTS);
        if (best != last) factorise(best);
        walked_.clear();
        for (int level = 0; level < depth_; level++)
            walked_.push_back(problem_.sites[level].relative_to(root_));
        if (has_loops()) loops_.prepare(problem_, shared_.traces, root_, depth_);
    }

    // Add to `row` the sums, not yet means, over the subtrees in [first, stop).
    void sum(int64_t first, int64_t stop, double *row) {
        for (; first < stop; first += LANES)
            sum_batch(first, std::min<int64_t>(LANES, stop - first), row);
    }

  private:
    // On a subtree's estimated error over its sum of |w|.
    static constexpr double TOLERANCE = 3e-11;
    // On the largest squared modulus in G. Each attempt at a root relaxes it.
    static constexpr double WELL_CONDITIONED = 16;
    static constexpr uint64_t ATTEMPTS = 6;
    static constexpr double SMALLEST_SUM = 1e-100;

    bool has_loops() const { return N > 0 || problem_.beta; }

    double factorise(uint64_t attempt) {
        // A scattered member, and the same one on every rank.
        problem_.choose(root_, 0, sites_, attempt * 0x9e3779b97f4a7c15);
        det_ = {};
        const Matrices g = Walk<Quarks>::matrices(memory_.data(), sites_);
        return Quarks::start(problem_, root_, sites_, shared_.bordered, det_, g.data());
    }

    void sum_batch(int64_t first, int count, double *row) {
        for (int lane = 0; lane < LANES; lane++) {
            members_[lane] = root_;
            problem_.choose(members_[lane], depth_, sites_, first + std::min(lane, count - 1));
            if (has_loops()) loops_.set_lane(lane, members_[lane]);
        }
        Matrices g = Walk<Quarks>::matrices(memory_.data(), sites_);
        const Pivot<Entry> top = descend(g);
        auto below = shared_.walk.sum(g, walked_, loops_);
        below.error =
            (below.error + top.amplification * below.abs) * (DBL_EPSILON * problem_.flavours);
        if constexpr (N > 0)
            below.add_loops(below.sigma.value(), loops_.plaquettes, loops_.polyakov);

        const Lanes modulus = root(norm(top.ratio.value()));
        Tally<N> sums{};
        sums.add(below, power(scaled(1 / modulus, top.ratio), problem_.flavours),
                 constant<Lanes>(1));
        for (int lane = 0; lane < count; lane++)
            if (sites_ == 0 || is_trusted(sums, modulus[lane], lane))
                add_lane(sums, modulus[lane], lane, row);
            else
                repair(members_[lane], row);
    }

    // From the root to each lane's own subtree.
    Pivot<Entry> descend(Matrices &g) {
        Pivot<Entry> path{broadcast(det_.mantissa), Lanes{}};
        for (int level = sites_ - 1; level >= depth_; level--) {
            Complex<Lanes> steps[2];
            for (Side side : {AHEAD, BEHIND}) {
                const int link = problem_.sites[level].link[side];
                for (int lane = 0; lane < LANES; lane++)
                    set(steps[side], lane,
                        CENTRE_STEP[(members_[lane][link] - root_[link] + 3) % 3]);
            }
            path.amplification += Walk<Quarks>::amplification(g, level);
            const Pivot<Entry> pivot = shared_.walk.fix(g, level, steps[AHEAD], steps[BEHIND]);
            path = {path.ratio * pivot.ratio, path.amplification + pivot.amplification};
        }
        if (depth_ == 1) path.amplification += Walk<Quarks>::amplification(g, 0);
        return path;
    }

    // Written so that NaN anywhere fails it.
    bool is_trusted(const Tally<N> &sums, double modulus, int lane) const {
        double everything = modulus + sums.abs[lane];
        for (const Complex<Lanes> &part : sums.sigma.part)
            everything += part.re[lane] + part.im[lane];
        return std::isfinite(everything) && sums.abs[lane] > SMALLEST_SUM &&
               sums.error[lane] <= tolerance_ * sums.abs[lane];
    }

    void add_lane(const Tally<N> &sums, double modulus, int lane, double *total) const {
        double row[ROW_WIDTH] = {};
        const auto put = [&](int column, const Complex<Lanes> &sum, double count) {
            row[column] = sum.re[lane] / count, row[column + 1] = sum.im[lane] / count;
        };
        row[ROW_LOG_SCALE] = problem_.flavours * (det_.exponent * M_LN2 + std::log(modulus)) +
                             (problem_.beta ? loops_.log_boltzmann[lane] : 0);
        row[ROW_ABS_MEAN] = sums.abs[lane];
        const double common = problem_.flavours * det_.amplification +
                              std::fabs(row[ROW_LOG_SCALE]) +
                              std::fabs(problem_.beta) * problem_.plaquette_count;
        row[ROW_ROUNDING] = sums.error[lane] + DBL_EPSILON * common * sums.abs[lane];
        put(ROW_SIGMA, sums.sigma.part[0], 1);
        if constexpr (N > 0) {
            put(ROW_DSIGMA_DMU, sums.sigma.part[1], 1);
            put(ROW_PLAQUETTE, sums.plaquettes, std::max(problem_.plaquette_count, 1));
            put(ROW_POLYAKOV, sums.polyakov, problem_.spatial_volume());
            put(ROW_ANTI_POLYAKOV, sums.anti_polyakov, problem_.spatial_volume());
        }
        if constexpr (N > 1) put(ROW_DSIGMA_DM, sums.sigma.part[2], 1);
        add_row(total, row);
    }

    // Each repair has fewer sites than its parent, and one with none is a single pivoted LU.
    void repair(const Member &member, double *row) {
        Tree fresh(shared_, depth_);
        fresh.plant(member);
        fresh.sum(0, fresh.subtrees(), row);
        row[ROW_REPAIRS] += 1;
    }

    Shared &shared_;
    const Problem &problem_;
    const int sites_, depth_;
    double tolerance_;
    std::vector<Entry> memory_;  // G at the root
    Determinant<N> det_;
    Member root_, members_[LANES];
    std::vector<Site> walked_;  // the first `depth_` sites, relative to the root
    Loops loops_;
};

}  // namespace tree
