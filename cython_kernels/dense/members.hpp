// Sum a subset member by member: by one LU each, or by rank-6 updates from one to the next.
//
// Members are numbered along a Gray code, so that neighbours differ by the rotation of one group.
// With n_0 the number and n_(k+1) = n_k / r_k, group k takes the option (n_k - n_(k+1)) mod r_k
// of its r_k options.
#pragma once

#include <array>

#include "common/row.h"
#include "dirac.hpp"

namespace dense {

struct Group {
    std::vector<int> links, rotations;
};

class MemberSum {
  public:
    MemberSum(const Field &field, double mass, Form form, double beta, int flavours, bool updates)
        : dirac_(field, mass, form),
          field_(dirac_.field),
          beta_(beta),
          flavours_(flavours),
          updates_(updates),
          links_(field_.link_count()),
          turns_(links_.size()) {}

    std::vector<Group> groups;
    bool shares_action = false;  // whether all members carry the action of the field as loaded

    void load(const Link *links, bool loops, bool slopes) {
        std::copy_n(links, links_.size(), links_.begin());
        std::fill(turns_.begin(), turns_.end(), 0);
        field_.load(links);
        loops_ = loops, slopes_ = slopes;
        log_members_ = 0;
        for (const Group &group : groups) log_members_ += std::log(group.rotations.size());
        if (loops) field_.trace_polyakov_loops(links, polyakov_loops_);
        if (!loops && !beta_) return;
        field_.trace_plaquettes(links, plaquettes_);
        loaded_plaquette_ = mean_plaquette();
    }

    // The row of these members.
    void sum(int64_t first, int64_t stop, double *row) {
        clear_row(row);
        if (!updates_) return add_each(first, stop, row);
        while (first < stop) first = add_walk(first, std::min(stop, first + LONGEST_WALK), row);
    }

  private:
    static constexpr int LONGEST_WALK = 81;  // members between two fresh inverses
    static constexpr double LARGEST_INVERSE = 1e4;  // an update loses that many times eps
    static constexpr double LARGEST_DRIFT = 1e-11;

    void add_each(int64_t first, int64_t stop, double *total) {
        for (int64_t number = first; number < stop; number++) {
            const Determinant determinant = factorise(number);
            if (slopes_) invert();
            add_member(determinant, total);
        }
    }

    // Add members from `first` on, while updates can be trusted. Returns the next number.
    int64_t add_walk(int64_t first, int64_t stop, double *total) {
        double walk[ROW_WIDTH], drift = 0;
        int64_t last = first;
        Determinant determinant = factorise(first);
        invert();
        clear_row(walk);
        add_member(determinant, walk);
        if (dirac_.inverse_size() < LARGEST_INVERSE)
            for (; last + 1 < stop && advance(last, determinant); last++)
                add_member(determinant, walk);
        if (last > first) {
            const Determinant fresh = factorise(last);
            const double size = std::exp(determinant.log_abs - fresh.log_abs);
            drift = magnitude(scaled(size, determinant.phase) - fresh.phase);
        }
        walk[ROW_ROUNDING] += flavours_ * drift * walk[ROW_ABS_MEAN];
        const bool has_drifted = !(drift <= LARGEST_DRIFT);
        if (has_drifted) {
            clear_row(walk);
            add_each(first, last + 1, walk);
        }
        walk[ROW_DRIFT] = drift;
        walk[ROW_REPAIRS] = (last + 1 < stop) + has_drifted;
        add_row(total, walk);
        return last + 1;
    }

    // Move on from this member to the next, or fail and leave `determinant` as it was.
    bool advance(int64_t number, Determinant &determinant) {
        const Group *group = groups.data();
        int64_t options;
        for (; options = group->rotations.size(), (number + 1) % options == 0; group++)
            number /= options;
        const int turns = group->rotations[(number + 1 - number / options) % options];
        Determinant updated = determinant;
        for (int link : group->links) {
            const int tail = link / field_.dimensions, side = 2 * (link % field_.dimensions);
            const int is_odd = field_.parity[tail];
            Change change(is_odd ? field_.neighbour(tail, side) : tail);
            change.add(side + is_odd, field_.path(change.site, side + is_odd));
            turn(link, turns);
            const Determinant ratio = dirac_.follow(change);
            const double correction = dirac_.correction_size();
            if (!(correction < LARGEST_INVERSE)) return false;
            const double condition = std::max(updated.condition, dirac_.size() * correction);
            updated *= ratio;
            updated.condition = condition;
        }
        determinant = updated;
        return true;
    }

    // Make this member the present one, and factorise its D.
    Determinant factorise(int64_t number) {
        for (const Group &group : groups) {
            const int64_t options = group.rotations.size(), higher = number / options;
            for (int link : group.links) turn(link, group.rotations[(number - higher) % options]);
            number = higher;
        }
        return dirac_.factorise();
    }

    void invert() {
        dirac_.invert(dirac_.route());
        if (updates_) dirac_.focus_on_all();
    }

    void turn(int link, int turns) {
        if (turns == turns_[link]) return;
        turns_[link] = turns;
        field_.set_link(link, turns ? CENTRE[turns] * links_[link] : links_[link]);
    }

    // Add the present member. For the slopes, `dirac_` must hold its inverse.
    void add_member(const Determinant &determinant, double *total) {
        const double plaquette = loops_ || beta_ ? mean_plaquette() : 0;
        const double coupling = beta_ * plaquettes_.size();
        const double action = coupling * (1 - (shares_action ? loaded_plaquette_ : plaquette));
        Scalar phase = {1, 0};
        for (int flavour = 0; flavour < flavours_; flavour++) phase = phase * determinant.phase;
        double row[ROW_WIDTH];
        const auto store = [&](int column, Scalar value) {
            row[column] = (phase * value).re, row[column + 1] = (phase * value).im;
        };
        clear_row(row);
        row[ROW_LOG_SCALE] = flavours_ * determinant.log_abs - action - log_members_;
        row[ROW_ABS_MEAN] = 1;
        // From the elimination, from holding the weight as a logarithm, and from the action.
        row[ROW_ROUNDING] =
            DBL_EPSILON * (flavours_ * determinant.condition +
                           4 * (flavours_ * std::fabs(determinant.log_abs) + log_members_) +
                           8 * std::fabs(coupling));
        store(ROW_SIGMA, {1, 0});
        if (slopes_) {
            const auto [by_mu, by_mass] = log_det_slopes();
            store(ROW_DSIGMA_DMU, scaled(flavours_, by_mu));
            store(ROW_DSIGMA_DM, scaled(flavours_, by_mass));
        }
        if (loops_) {
            const Scalar polyakov = mean_polyakov_loop();
            store(ROW_PLAQUETTE, {plaquette, 0});
            store(ROW_POLYAKOV, polyakov);
            store(ROW_ANTI_POLYAKOV, conj(polyakov));
            store(ROW_POLYAKOV_SQUARE, {norm(polyakov), 0});
        }
        add_row(total, row);
    }

    // tr G dD/dmu, and tr G dD/dm = 2 tr G, in which the odd sites have the even ones' share.
    std::array<Scalar, 2> log_det_slopes() {
        Scalar by_mu{}, by_mass{};
        for (int x : dirac_.route()) {
            if (!updates_) dirac_.focus(x);
            const int next = field_.neighbour(x, 0), last = field_.neighbour(x, 1);
            const Link inward[2] = {dirac_.propagator(next, x), dirac_.propagator(last, x)};
            const Link outward[2] = {dirac_.propagator(x, next), dirac_.propagator(x, last)};
            by_mu = by_mu + dirac_.mu_slope(x, inward, outward);
            by_mass = by_mass + scaled(4, trace(dirac_.propagator(next, next)));
        }
        return {by_mu, by_mass};
    }

    double mean_plaquette() const {
        double total = 0;
        for (size_t p = 0; p < plaquettes_.size(); p++) {
            const auto &links = field_.plaquettes[p];
            const int turns =
                turns_[links[0]] + turns_[links[1]] + 2 * (turns_[links[2]] + turns_[links[3]]);
            total += (CENTRE[turns % 3] * plaquettes_[p]).re;
        }
        return total / std::max<size_t>(1, plaquettes_.size());
    }

    Scalar mean_polyakov_loop() const {
        const int slice = polyakov_loops_.size();
        Scalar total{};
        for (int start = 0; start < slice; start++) {
            int turns = 0;
            for (int x = start; x < field_.volume; x += slice)
                turns += turns_[x * field_.dimensions];
            total = total + CENTRE[turns % 3] * polyakov_loops_[start];
        }
        return scaled(1.0 / slice, total);
    }

    Dirac dirac_;
    Field &field_;  // the present member
    const double beta_;
    const int flavours_;
    const bool updates_;
    bool loops_ = false, slopes_ = false;
    double log_members_ = 0, loaded_plaquette_ = 0;
    std::vector<Link> links_;  // as loaded
    std::vector<int> turns_;  // by link: its power of omega in the present member
    std::vector<Scalar> plaquettes_, polyakov_loops_;  // their traces in the field as loaded
};

}  // namespace dense
