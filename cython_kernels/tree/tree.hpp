// One tree: a fresh LU at its root, subtrees dealt out to the lanes, and a new tree for each
// subtree whose rounding errors grew too large.
#pragma once

#include "common/row.h"
#include "walk.hpp"

namespace tree {

// How many of the first `sites` sites a lane walks; each option of the others starts a subtree.
// The answer is the same for every instruction set.
inline int walked_sites(const Problem &problem, int sites) {
    // A work item must be short, and a large subset needs enough of them for many ranks.
    const auto is_too_large = [&](int depth) {
        const int64_t subtrees = problem.options(depth, sites), members = problem.options(0, depth);
        return members > 59049 || (subtrees < 200 && problem.options(0, depth - 1) >= 6561) ||
               (subtrees < 24 && subtrees * members >= 50000);
    };
    // Few subtrees leave lanes empty, and small ones spend their time on the way from the root.
    // The unit of these costs is about one product of two colour blocks.
    const auto fixing = [&](int level) { return 1 + level * (problem.shape(level).links + 1); };
    double descent = 8, walk = 3, least = INFINITY;
    for (int level = 1; level < sites; level++) descent += fixing(level);
    int best = 0;
    for (int depth = 1; depth < sites && (depth == 1 || !is_too_large(depth)); depth++) {
        const int64_t subtrees = problem.options(depth, sites);
        // Rounded up to whole batches. Most CPUs have four lanes, and some eight.
        const double lanes = 3 * ((subtrees + 3) / 4) + 2 * ((subtrees + 7) / 8);
        if (lanes * (descent + walk) < least) least = lanes * (descent + walk), best = depth;
        descent -= fixing(depth);
        walk = problem.sites[depth].options() * (walk + fixing(depth));
    }
    return best;
}

template <class Quarks>
class Tree {
    static constexpr int N = Quarks::DERIVATIVES;
    using Result = typename Walk<Quarks>::Result;

  public:
    // What the trees of one subset use in turn.
    struct Shared {
        const Problem &problem;
        const Traces &traces;
        Walk<Quarks> walk{problem};
        Bordered<N> bordered{};
    };

    explicit Tree(Shared &shared) : shared_(shared), problem_(shared.problem) {}

    int64_t subtrees() const { return problem_.options(depth_, sites_); }

    // Start on the options of the first `sites` sites, with the other links as in `member`. The
    // root is a well-conditioned one of these members.
    void plant(const Member &member, int sites) {
        sites_ = sites, depth_ = walked_sites(problem_, sites);
        // Errors in separate subtrees are independent, so each of many may be larger.
        const double siblings = problem_.options(depth_, problem_.sites.size());
        tolerance_ = TOLERANCE * std::min(std::sqrt(siblings), 30.0);

        member_ = member;
        uint64_t best = 1, last = 0;
        double smallest = INFINITY, good_enough = WELL_CONDITIONED;
        do {
            if (const double size = factorise(++last); size < smallest)
                smallest = size, best = last;
            good_enough *= 2;
        } while (smallest > good_enough && last < ATTEMPTS && sites);
        if (best != last) factorise(best);

        batch_.walked.clear();
        for (int level = 0; level < depth_; level++)
            batch_.walked.emplace_back(problem_.sites[level], member_);
        batch_.descent.resize(sites - depth_);
        batch_.loops.prepare(problem_, shared_.traces, member_, batch_.walked);
    }

    // Add to `row` the sums, not yet means, over the subtrees in [first, stop).
    void sum(int64_t first, int64_t stop, double *row) {
        for (; first < stop; first += LANES)
            sum_batch(first, std::min<int64_t>(LANES, stop - first), row);
    }

  private:
    // On a subtree's estimated error over its sum of |w|.
    static constexpr double TOLERANCE = 3e-11;
    // On the largest modulus in G. Each attempt at a root relaxes it.
    static constexpr double WELL_CONDITIONED = 20;
    static constexpr uint64_t ATTEMPTS = 6;
    static constexpr double SMALLEST_SUM = 1e-100;

    bool has_loops() const { return N > 0 || problem_.beta; }

    double factorise(uint64_t attempt) {
        // A scattered member, and the same one on every rank.
        problem_.choose(member_, 0, sites_, attempt * 0x9e3779b97f4a7c15);
        root_.clear();
        return Quarks::factorise(problem_, member_, sites_, shared_.bordered, root_);
    }

    void sum_batch(int64_t first, int count, double *row) {
        for (int lane = 0; lane < LANES; lane++) set_lane(lane, first + std::min(lane, count - 1));
        Result result = shared_.walk.sum(root_, batch_);
        auto &sums = result.sums;
        sums.error *= DBL_EPSILON * problem_.flavours;
        if constexpr (N > 0) {
            sums.add_plaquettes(sums.sigma.value(), batch_.loops.plaquettes);
            sums.add_polyakov(sums.sigma.value(), batch_.loops.polyakov);
        }
        for (int lane = 0; lane < count; lane++)
            if (sites_ == 0 || is_trusted(result, lane))
                add_lane(result, lane, row);
            else
                repair(members_[lane], row);
    }

    void set_lane(int lane, int64_t subtree) {
        Member &member = members_[lane] = member_;
        problem_.choose(member, depth_, sites_, subtree);
        for (int level = depth_; level < sites_; level++)
            for (int i = 0; i < 2; i++) {
                const FreeLink &link = problem_.sites[level].links[i];
                const int power = link.choices > 1 ? member[link.start] - member_[link.start] : 0;
                const int turn = link.oriented((power + 3) % 3);
                set(batch_.descent[level - depth_][i], lane, CENTRE[turn]);
            }
        if (has_loops()) batch_.loops.set_lane(lane, member);
    }

    // Written so that NaN anywhere fails it.
    bool is_trusted(const Result &result, int lane) const {
        const auto &sums = result.sums;
        double everything = std::log(result.modulus[lane]) + sums.abs[lane];
        for (const Complex<Lanes> &part : sums.sigma.part)
            everything += part.re[lane] + part.im[lane];
        return std::isfinite(everything) && sums.abs[lane] > SMALLEST_SUM &&
               sums.error[lane] <= tolerance_ * sums.abs[lane];
    }

    void add_lane(const Result &result, int lane, double *total) const {
        const auto &sums = result.sums;
        double row[ROW_WIDTH] = {};
        const auto put = [&](int column, const Complex<Lanes> &sum, double count) {
            row[column] = sum.re[lane] / count, row[column + 1] = sum.im[lane] / count;
        };
        row[ROW_LOG_SCALE] =
            problem_.flavours * (root_.det.exponent * M_LN2 + std::log(result.modulus[lane])) +
            (problem_.beta ? batch_.loops.log_boltzmann[lane] : 0);
        row[ROW_ABS_MEAN] = sums.abs[lane];
        const double common = problem_.flavours * root_.det.amplification +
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
        Tree fresh(shared_);
        fresh.plant(member, depth_);
        fresh.sum(0, fresh.subtrees(), row);
        row[ROW_REPAIRS] += 1;
    }

    Shared &shared_;
    const Problem &problem_;
    int sites_ = 0, depth_ = 0;
    double tolerance_ = 0;
    Root<N> root_;
    Member member_, members_[LANES];  // at the root, and at the top of each lane's subtree
    Batch batch_;
};

}  // namespace tree
