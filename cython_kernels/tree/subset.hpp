// The work items of a subset, on the tree that suits the mass and what is asked for.
#pragma once

#include <optional>

#include "massive.hpp"
#include "massless.hpp"
#include "tree.hpp"

namespace tree {

// An item is eight subtrees on any instruction set. Past 2^16 items, which balance thousands
// of ranks, it grows to spare messages, but stays a small part of a round.
inline int64_t item_size(int64_t subtrees) {
    return 8 * std::clamp<int64_t>(subtrees / (8 << 16), 1, 4);
}

inline int64_t item_count(const Problem &problem) {
    const int sites = problem.sites.size();
    const int64_t subtrees = problem.options(walked_sites(problem, sites), sites);
    return (subtrees + item_size(subtrees) - 1) / item_size(subtrees);
}

class Subset {
  public:
    Problem problem;  // to be filled in before any other call

    // Start on the sites and the field that `problem` now holds.
    void load(bool observables) {
        observables_ = observables;
        traces_.temporal.clear();
        if (observables || problem.beta || problem.common_beta) traces_.measure(problem);
        common_action_ = problem.common_beta ? problem.common_beta * traces_.action(problem) : 0;
        visit([&](auto &planted) {
            planted.shared.walk.reserve();
            planted.tree.plant(Member(problem.volume, 0), problem.sites.size());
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
        const double members = problem.options(0, problem.sites.size());
        for (int column = ROW_ABS_MEAN; column < ROW_WIDTH; column++) row[column] /= members;
    }

  private:
    template <class Quarks>
    struct Planted {
        typename Tree<Quarks>::Shared shared;
        Tree<Quarks> tree{shared};

        Planted(const Problem &problem, const Traces &traces) : shared{problem, traces} {}
    };

    template <class Action>
    void visit(Action action) {
        const auto on = [&](auto &planted) {
            if (!planted) planted.emplace(problem, traces_);
            action(*planted);
        };
        if (problem.mass == 0)
            observables_ ? on(massless_with_observables_) : on(massless_);
        else
            observables_ ? on(massive_with_observables_) : on(massive_);
    }

    Traces traces_;
    bool observables_ = false;
    double common_action_ = 0;
    std::optional<Planted<Massless<0>>> massless_;
    std::optional<Planted<Massless<1>>> massless_with_observables_;  // d/dm vanishes at m = 0
    std::optional<Planted<Massive<0>>> massive_;
    std::optional<Planted<Massive<2>>> massive_with_observables_;
};

}  // namespace tree
