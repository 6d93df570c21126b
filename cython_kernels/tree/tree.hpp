// One tree: a fresh LU at its root, subtrees dealt out to the lanes, and a new tree for each
// subtree whose rounding errors grew too large.
#pragma once

#include "common/row.h"
#include "tally.hpp"

namespace tree {

// `Walk` is RotatedWalk or ReflectedWalk. Its `levels` are the sites or groups of sites that it fixes
// one after the other, the last one first.
template <class Walk>
class Tree {
    static constexpr int N = Walk::DERIVATIVES;
    using Result = Subtrees<N, Walk::HAS_LOOPS>;

  public:
    // What the trees of one subset use in turn.
    struct Shared {
        const Problem &problem;
        Walk walk;
        Bordered<N> bordered{};
    };

    explicit Tree(Shared &shared) : shared_(shared), problem_(shared.problem), walk_(shared.walk) {}

    int64_t subtrees() const { return walk_.levels.options(depth_, levels_); }

    // Start on the options of the first levels, with the others as in `member`. The root is a
    // well-conditioned one of these members.
    void plant(const Member &member, int levels) {
        levels_ = levels, depth_ = walk_.levels.walked(levels);
        // Errors in separate subtrees are independent, so each of many may be larger.
        const double siblings = walk_.levels.options(depth_, walk_.levels.count());
        tolerance_ = TOLERANCE * std::min(std::sqrt(siblings), 30.0);

        member_ = member;
        uint64_t best = 1, last = 0;
        double smallest = INFINITY, good_enough = WELL_CONDITIONED;
        do {
            if (const double size = factorise(++last); size < smallest)
                smallest = size, best = last;
            good_enough *= 2;
        } while (smallest > good_enough && last < ATTEMPTS && levels);
        if (best != last) factorise(best);

        walk_.prepare(batch_, member_, depth_, levels);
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

    double factorise(uint64_t attempt) {
        // A scattered member, and the same one on every rank.
        walk_.levels.choose(member_, 0, levels_, attempt * 0x9e3779b97f4a7c15);
        root_.clear();
        return walk_.factorise(member_, levels_, shared_.bordered, root_);
    }

    void sum_batch(int64_t first, int count, double *row) {
        for (int lane = 0; lane < LANES; lane++) set_lane(lane, first + std::min(lane, count - 1));
        Result result = walk_.sum(root_, batch_);
        result.sums.error *= DBL_EPSILON * problem_.flavours;
        for (int lane = 0; lane < count; lane++)
            if (levels_ == 0 || is_trusted(result, lane))
                add_lane(result, lane, row);
            else
                repair(members_[lane], row);
    }

    void set_lane(int lane, int64_t subtree) {
        Member &member = members_[lane] = member_;
        walk_.levels.choose(member, depth_, levels_, subtree);
        walk_.set_lane(batch_, lane, member_, member);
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
            result.log_boltzmann[lane];
        row[ROW_ABS_MEAN] = sums.abs[lane];
        const double common = problem_.flavours * root_.det.amplification +
                              std::fabs(row[ROW_LOG_SCALE]) +
                              std::fabs(problem_.beta) * problem_.plaquette_count;
        row[ROW_ROUNDING] = sums.error[lane] + DBL_EPSILON * common * sums.abs[lane];
        put(ROW_SIGMA, sums.sigma.part[0], 1);
        if constexpr (Walk::HAS_LOOPS) {
            put(ROW_PLAQUETTE, sums.plaquettes, std::max(problem_.plaquette_count, 1));
            put(ROW_POLYAKOV, sums.polyakov, problem_.spatial_volume());
            put(ROW_ANTI_POLYAKOV, sums.anti_polyakov, problem_.spatial_volume());
            put(ROW_POLYAKOV_SQUARE, sums.polyakov_square, std::pow(problem_.spatial_volume(), 2));
        }
        if constexpr (N > 0) put(ROW_DSIGMA_DMU, sums.sigma.part[1], 1);
        if constexpr (N > 1) put(ROW_DSIGMA_DM, sums.sigma.part[2], 1);
        add_row(total, row);
    }

    // Each repair has fewer levels than its parent, and one with none is a single pivoted LU.
    void repair(const Member &member, double *row) {
        Tree fresh(shared_);
        fresh.plant(member, depth_);
        fresh.sum(0, fresh.subtrees(), row);
        row[ROW_REPAIRS] += 1;
    }

    Shared &shared_;
    const Problem &problem_;
    Walk &walk_;
    int levels_ = 0, depth_ = 0;
    double tolerance_ = 0;
    Root<N> root_;
    Member member_, members_[LANES];  // at the root, and at the top of each lane's subtree
    typename Walk::Batch batch_;
};

}  // namespace tree
