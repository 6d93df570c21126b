// Metropolis updates of the links on |w| = |det D|^flavours exp(-S), one even site at a time.
#pragma once

#include "dirac.hpp"
#include "heat_bath.hpp"

namespace dense {

// The factor on det D as the links of one even site change, while the inverse stays as it was.
//
// With dh the change of the hops from the site x, and dk that of the hops back, the factor is
//
//     det [[1 + dh G[y, x], dh G[y, y] dk], [G[x, x], 1 + G[x, y] dk]] = det [[P, R], [G[x, x], Q]]
//
// which at m = 0 is det P det Q.
class SiteRatio {
  public:
    SiteRatio(const Dirac &dirac, const Window &window, int x)
        : field_(dirac.field), window_(window), site_(x), is_massive_(dirac.is_massive()) {}

    // Turn to a link that has not changed yet.
    void select(int side) {
        const Scalar out = field_.factor(site_, side), back = field_.factor_back(site_, side);
        side_ = side;
        inward_ = out * window_.inward[side];
        outward_ = back * window_.outward[side];
        if (!is_massive_) return;
        around_ = out * back * window_.around[side][side];
        after_ = before_ = Link{};
        for (int i = 0; i < changed_; i++) {
            after_ = after_ + window_.around[side][sides_[i]] * backs_[i];
            before_ = before_ + hops_[i] * window_.around[sides_[i]][side];
        }
        after_ = out * after_, before_ = back * before_;
    }

    // ln |factor|, if the selected link's path gains `difference`.
    double log_abs(const Link &difference) const {
        const auto [p, q, r] = blocks(difference);
        if (!is_massive_) return std::log(norm(determinant(p) * determinant(q))) / 2;
        const Link adjugate = adjugate_of(p);
        const Scalar det_p = dot(p[0], adjugate[0][0], adjugate[1][0], adjugate[2][0]);
        const Link rest = q - reciprocal(det_p) * (window_.centre * adjugate * r);
        return std::log(norm(det_p * determinant(rest))) / 2;
    }

    void keep(const Link &difference) {
        kept_ = blocks(difference);
        sides_[changed_] = side_;
        hops_[changed_] = field_.factor(site_, side_) * difference;
        backs_[changed_++] = field_.factor_back(site_, side_) * dagger(difference);
    }

  private:
    struct Blocks {
        Link p, q, r;
    };

    static Link adjugate_of(const Link &m) {
        return Link::of(ENTRIES { return cofactor(m, c, r); });
    }

    Blocks blocks(const Link &difference) const {
        const Link back = dagger(difference);
        return {kept_.p + difference * inward_, kept_.q + outward_ * back,
                is_massive_ ? kept_.r + difference * (after_ + around_ * back) + before_ * back
                            : kept_.r};
    }

    const Field &field_;
    const Window &window_;
    const int site_;
    const bool is_massive_;
    Blocks kept_ = {UNIT, UNIT, {}};
    int changed_ = 0, sides_[MOST_NEIGHBOURS];  // the links that were kept, with their dh and dk
    Link hops_[MOST_NEIGHBOURS], backs_[MOST_NEIGHBOURS];
    int side_;  // the selected link, and what multiplies its difference in P, Q and R
    Link inward_, outward_, around_, after_, before_;
};

// What one call of the updates has done.
struct Tally {
    long accepted, inversions;
    double travel;  // the sum over the visits of 1 - Re tr(U' U^dagger) / 3
    double log_change;  // of |det D|^flavours, from the accepted ratios
    double drift;  // the largest residual of an inverse that was relied on
    long sites;  // visits to even sites
    // Their shares in d ln |w| / d mu and d ln |w| / dm, or NaN without an inverse.
    double mu_slope, mass_slope;
};

class Updater {
  public:
    // poll(owner) is called every few tenths of a second, and returns -1 to abandon the update.
    Updater(const Field &field, double mass, Form form, double beta, int flavours,
            int (*poll)(void *), void *owner)
        : dirac_(field, mass, form),
          field_(dirac_.field),
          beta_(field.dimensions > 1 ? beta : 0),
          flavours_(flavours),
          poll_(poll),
          owner_(owner) {}

    Tally tally{};

    // Make `hits` moves on each of `visits` links. If abandoned, this leaves the links unchanged.
    //
    // The visits form whole sweeps and a partial one. Each sweep is reversible, and so is a change
    // of the sector. They come in a random order, which makes the call reversible as a whole.
    void update(Link *links, Random random, long visits, int hits, double step) {
        field_.load(links);
        random_ = random, hits_ = hits, step_ = step;
        tally = {}, has_log_det_ = false;
        const int count = field_.link_count(), rest = visits % count;
        long whole = visits / count, partial = rest > 0, sectors = 0;
        // At strong coupling, steps of full size cross between the sectors by themselves.
        if (std::fabs(beta_) * (field_.dimensions - 1) > 6 || step < 1)
            sectors = whole + (random_.below(count) < rest);
        while (const long left = whole + partial + sectors) {
            const long pick = random_.uniform() * left;
            long &kind = pick < whole ? whole : pick < whole + partial ? partial : sectors;
            kind--;
            if (&kind == &sectors) change_sector();
            else if (!sweep(&kind == &whole ? count : rest)) return;
        }
        field_.save(links);
    }

    // The real parts of the means over the lattice.
    double plaquette(const Link *links) {
        field_.trace_plaquettes(links, traces_);
        return mean_trace();
    }
    double polyakov(const Link *links) {
        field_.trace_polyakov_loops(links, traces_);
        return mean_trace();
    }

    double log_abs_det(const Link *links) {
        field_.load(links);
        dirac_.set_direction(false);
        return factorise();
    }

  private:
    static constexpr double TOLERANCE = 1e-9;  // on the residual, and so roughly on a ratio
    static constexpr double MEASURABLE = 1e-5;  // the same for a measurement
    static constexpr double WORK_BETWEEN_POLLS = 1e9;  // complex multiply-adds

    // Visit this many links: all those of some even sites, and the rest on one more. The sites are
    // chosen at random, and are taken along the route or against it.
    bool sweep(int links) {
        dirac_.set_direction(random_.below(2));
        has_inverse_ = false;
        int wanted = (links + field_.sides - 1) / field_.sides, left = dirac_.route().size();
        const int missing = wanted * field_.sides - links;
        sites_.clear();
        for (int x : dirac_.route())
            if (random_.below(left--) < wanted) sites_.push_back(x), wanted--;
        const int short_one = sites_[random_.below(sites_.size())];
        for (int x : sites_) {
            visit(x, field_.sides - (x == short_one ? missing : 0));
            work_ += 6.0 * dirac_.size() * dirac_.size() + 1500.0 * field_.sides * (hits_ + 3);
            if (work_ > WORK_BETWEEN_POLLS && (work_ = 0, poll_(owner_) < 0)) return false;
        }
        return true;
    }

    // Visit `count` of the links of an even site, in a random order. All take their ratios from the
    // same inverse, which then changes once. Where D is too nearly singular for even a fresh
    // inverse, each hit takes a determinant of its own.
    void visit(int x, int count) {
        has_inverse_ = (has_inverse_ && open(x)) || (invert(), open(x));
        measure(x);
        SiteRatio ratio(dirac_, window_, x);
        Change change(x);
        int sides[MOST_NEIGHBOURS];
        random_.shuffle(sides, field_.sides);
        const double first_log_det = log_det_;
        for (int i = 0; i < count; i++) {
            const int side = sides[i];
            const Link old = field_.path(x, side);
            const Link force = beta_ ? beta_ / 3 * field_.staples(x, side) : Link{};
            const long accepted_before = tally.accepted;
            Link path = old;
            if (has_inverse_) ratio.select(side);
            // The heat bath respects the gauge action, so the determinant alone decides.
            for (int hit = 0; hit < hits_; hit++) {
                const Link moved = heat_bath(path, beta_ ? &force : nullptr, step_, random_);
                if (!has_inverse_) field_.set_path(x, side, moved);
                if (accept(has_inverse_ ? first_log_det + ratio.log_abs(moved - old) : factorise()))
                    path = moved, tally.accepted++;
            }
            if (tally.accepted > accepted_before) {
                path = reunitarised(path);
                tally.travel += 1 - overlap(path, old);
                change.add(side, old);
                if (has_inverse_) ratio.keep(path - old);
            }
            field_.set_path(x, side, path);
        }
        if (has_inverse_ && change.count) dirac_.follow(change);
    }

    // The field follows |w| here as after any update, and no choice of a site has looked at it.
    void measure(int x) {
        const double slope = dirac_.mu_slope(x, window_.inward, window_.outward).re;
        tally.mu_slope += residual_ < MEASURABLE ? flavours_ * slope : NAN;
        if (dirac_.is_massive())  // the odd sites have the same trace as the even ones
            tally.mass_slope +=
                residual_ < MEASURABLE ? 4 * flavours_ * trace(window_.centre).re : NAN;
        tally.sites++;
    }

    double mean_trace() const {
        double total = 0;
        for (const Scalar &each : traces_) total += each.re;
        return total / std::max<size_t>(traces_.size(), 1);
    }

    // Rotate all links that cross a wall by one cube root of unity, which leaves S alone. At weak
    // coupling no sequence of local moves does this in any useful time.
    void change_sector() {
        if (!has_log_det_) log_det_ = factorise();
        const int side = 2 * random_.below(field_.dimensions);
        const Scalar root = CENTRE[1 + random_.below(2)];
        rotate_wall(side, root);
        if (!accept(factorise())) rotate_wall(side, conj(root));
    }

    // The wall's links lead from the last layer of sites to the first, and so to lower numbers.
    void rotate_wall(int side, Scalar root) {
        for (int x = 0; x < field_.volume; x++)
            if (field_.neighbour(x, side) < x)
                field_.set_path(x, side, root * field_.path(x, side));
    }

    bool accept(double log_det) {
        const double gain = flavours_ * (log_det - log_det_);
        if (!(gain >= 0 || random_.uniform() < std::exp(gain))) return false;
        log_det_ = log_det;
        tally.log_change += gain;
        return true;
    }

    double factorise() {
        has_log_det_ = true;
        work_ += std::pow(dirac_.size(), 3) / 3;
        return dirac_.factorise().log_abs;
    }

    void invert() {
        log_det_ = factorise();
        dirac_.invert(sites_);
        tally.inversions++;
    }

    // Read the site's window. False if the inverse is not accurate there.
    bool open(int x) {
        dirac_.focus(x);
        dirac_.open(x, window_);
        residual_ = dirac_.residual(x, window_);
        if (!(residual_ < TOLERANCE)) return false;
        tally.drift = std::max(tally.drift, residual_);
        return true;
    }

    Dirac dirac_;
    Field &field_;
    const double beta_;
    const int flavours_;
    int (*const poll_)(void *);
    void *const owner_;
    double work_ = 0;  // since the last poll
    Random random_;
    int hits_;
    double step_;
    std::vector<int> sites_;  // of the present sweep
    std::vector<Scalar> traces_;
    Window window_;
    double residual_;  // of the window
    double log_det_;
    bool has_log_det_, has_inverse_;
};

}  // namespace dense
