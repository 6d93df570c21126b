// The work items of a subset, on the tree that suits the mass and what is asked for.
#pragma once

#include <optional>

#include "massive.hpp"
#include "massless.hpp"
#include "tree.hpp"

namespace tree {

class Subset {
  public:
    Problem problem;  // to be filled in before any other call

    int64_t items() const { return (subtrees() + item_size() - 1) / item_size(); }

    // Start on the field that problem.links holds.
    void load(bool observables) {
        observables_ = observables;
        if (observables || problem.beta) traces_.measure(problem);
        visit([&](auto &tree) { tree.plant(Member(problem.volume, 0)); });
    }

    // Write what `item` adds to the means over the members.
    void sum(int64_t item, double *row) {
        const int64_t first = item * item_size(), stop = std::min(first + item_size(), subtrees());
        clear_row(row);
        visit([&](auto &tree) { tree.sum(first, stop, row); });
        const double members = problem.options(0, problem.sites.size());
        for (int column = ROW_ABS_MEAN; column < ROW_WIDTH; column++) row[column] /= members;
    }

  private:
    template <class Quarks>
    struct Planted {
        typename Tree<Quarks>::Shared shared;
        Tree<Quarks> tree;

        Planted(const Problem &problem, const Traces &traces)
            : shared{problem, traces}, tree(shared, problem.sites.size()) {}
    };

    int64_t subtrees() const {
        const int sites = problem.sites.size();
        return problem.options(walked_sites(problem, sites), sites);
    }

    // An item is eight subtrees on any instruction set. Past 2^16 items, which balance thousands
    // of ranks, it grows to spare messages, but stays a small part of a round.
    int64_t item_size() const { return 8 * std::clamp<int64_t>(subtrees() / (8 << 16), 1, 4); }

    template <class Action>
    void visit(Action action) {
        const auto on = [&](auto &planted) {
            if (!planted) planted.emplace(problem, traces_);
            action(planted->tree);
        };
        if (problem.mass == 0)
            observables_ ? on(massless_with_observables_) : on(massless_);
        else
            observables_ ? on(massive_with_observables_) : on(massive_);
    }

    Traces traces_;
    bool observables_ = false;
    std::optional<Planted<Massless<0>>> massless_;
    std::optional<Planted<Massless<1>>> massless_with_observables_;  // d/dm vanishes at m = 0
    std::optional<Planted<Massive<0>>> massive_;
    std::optional<Planted<Massive<2>>> massive_with_observables_;
};

}  // namespace tree
