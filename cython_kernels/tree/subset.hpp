// The work items of a subset, on the tree that suits the subset, the mass and what is asked for.
#pragma once

#include <optional>

#include "massive.hpp"
#include "massless.hpp"
#include "reflected.hpp"
#include "rotated.hpp"
#include "tree.hpp"

namespace tree {

// An item is eight subtrees on any instruction set. Past 2^16 items, which balance thousands
// of ranks, it grows to spare messages, but stays a small part of a round.
inline int64_t item_size(int64_t subtrees) {
    return 8 * std::clamp<int64_t>(subtrees / (8 << 16), 1, 4);
}

template <class Levels>
int64_t item_count(const Levels &levels) {
    const int64_t subtrees = levels.options(levels.walked(levels.count()), levels.count());
    return (subtrees + item_size(subtrees) - 1) / item_size(subtrees);
}

class Subset {
  public:
    // To be filled in before any other call. At most one of the two has sites.
    Problem problem;
    Reflections reflections;

    // Start on the sites and the field that `problem` now holds.
    void load(bool loops, bool slopes) {
        loops_ = loops, slopes_ = slopes;
        traces_.clear();
        if (loops || slopes || problem.beta || problem.common_beta) traces_.measure(problem);
        common_action_ = problem.common_beta ? problem.common_beta * traces_.action(problem) : 0;
        visit([&](auto &planted) {
            planted.shared.walk.reserve();
            planted.tree.plant(Member(problem.volume, 0), planted.shared.walk.levels.count());
        });
    }

    // Write what `item` adds to the means over the members.
    void sum(int64_t item, double *row) {
        clear_row(row);
        visit([&](auto &planted) {
            const int64_t subtrees = planted.tree.subtrees(), size = item_size(subtrees);
            planted.tree.sum(item * size, std::min((item + 1) * size, subtrees), row);
        });
        row[ROW_LOG_SCALE] -= common_action_;
        row[ROW_ROUNDING] += DBL_EPSILON * std::fabs(problem.common_beta) *
                             problem.plaquette_count * row[ROW_ABS_MEAN];
        const double members =
            problem.options(0, problem.count()) * reflections.options(0, reflections.count());
        for (int column = ROW_ABS_MEAN; column < ROW_WIDTH; column++) row[column] /= members;
    }

    // Write ln w of each member of this item of a reflected subset, whose slopes were not loaded.
    void list(int64_t item, Scalar *logs) {
        double row[ROW_WIDTH];
        auto &walk = reflected_->shared.walk;
        walk.listing = {logs, item * item_members(), -common_action_};
        sum(item, row);
        walk.listing = {};
    }

    // The members of an item of a reflected subset have consecutive numbers.
    int64_t item_members() const {
        return reflections.options(0, reflections.count()) / item_count(reflections);
    }

  private:
    template <class Walk>
    struct Planted {
        typename Tree<Walk>::Shared shared;
        Tree<Walk> tree{shared};

        template <class... More>
        Planted(const Problem &problem, const More &...more) : shared{problem, {problem, more...}} {}
    };

    // At m = 0 the derivative in m vanishes, so the slopes are only that in mu.
    template <class Action>
    void visit(Action action) {
        const auto on = [&](auto &planted, const auto &...more) {
            if (!planted) planted.emplace(problem, traces_, more...);
            action(*planted);
        };
        if (reflections.count() && !slopes_)
            on(reflected_, reflections);
        else if (reflections.count())
            problem.mass ? on(reflected_massive_, reflections) : on(reflected_massless_, reflections);
        else if (problem.mass == 0)
            slopes_ ? on(massless_with_slopes_) : loops_ ? on(massless_with_loops_) : on(massless_);
        else
            slopes_ ? on(massive_with_slopes_) : loops_ ? on(massive_with_loops_) : on(massive_);
    }

    Traces traces_;
    bool loops_ = false, slopes_ = false;
    double common_action_ = 0;
    std::optional<Planted<RotatedWalk<Massless<0>, false>>> massless_;
    std::optional<Planted<RotatedWalk<Massless<0>, true>>> massless_with_loops_;
    std::optional<Planted<RotatedWalk<Massless<1>, true>>> massless_with_slopes_;
    std::optional<Planted<RotatedWalk<Massive<0>, false>>> massive_;
    std::optional<Planted<RotatedWalk<Massive<0>, true>>> massive_with_loops_;
    std::optional<Planted<RotatedWalk<Massive<2>, true>>> massive_with_slopes_;
    std::optional<Planted<ReflectedWalk<0>>> reflected_;
    std::optional<Planted<ReflectedWalk<1>>> reflected_massless_;
    std::optional<Planted<ReflectedWalk<2>>> reflected_massive_;
};

}  // namespace tree
