// The depth-first walk over a batch of subtrees, one in each SIMD lane.
#pragma once

#include <array>
#include <utility>

#include "loops.hpp"
#include "pivot.hpp"
#include "root.hpp"

namespace tree {

// Sums over the members below a node, of their weights relative to the node's.
template <int N, bool OBSERVABLES>
struct Tally {
    Jet<Lanes, N> sigma;
    Lanes abs;
    Lanes error;  // of sigma, in units of the machine epsilon
    // Weighted by what the links below the node add to the sums of these loops.
    Complex<Lanes> plaquettes, polyakov, anti_polyakov;

    static Tally of_one_member() {
        Tally tally{};
        tally.sigma = Jet<Lanes, N>::one(), tally.abs = constant<Lanes>(1);
        return tally;
    }

    // Add the members below a child whose relative weight is `weight`, of this modulus.
    INLINE void add(const Tally &child, const Jet<Lanes, N> &weight, Lanes modulus) {
        sigma = plus_product(sigma, weight, child.sigma);
        abs += modulus * child.abs;
        error += modulus * child.error;
        if constexpr (OBSERVABLES) {
            plaquettes = plus_product(plaquettes, weight.value(), child.plaquettes);
            polyakov = plus_product(polyakov, weight.value(), child.polyakov);
            anti_polyakov = plus_product(anti_polyakov, weight.value(), child.anti_polyakov);
        }
    }

    // Members of total weight `weight` have this much more in their loops.
    INLINE void add_plaquettes(Complex<Lanes> weight, Lanes more) {
        plaquettes = plaquettes + scaled(more, weight);
    }
    INLINE void add_polyakov(Complex<Lanes> weight, Complex<Lanes> more) {
        polyakov = plus_product(polyakov, more, weight);
        anti_polyakov = plus_product(anti_polyakov, conj(more), weight);
    }
};

// Each lane first descends from the root by turns of its own, and then walks all options of the
// sites that remain.
struct Batch {
    std::vector<WalkedSite> walked;                      // the first sites
    std::vector<std::array<Complex<Lanes>, 2>> descent;  // omega^turn on each later site's links
    Loops loops;
};

// `Quarks` is Massless or Massive. They give the derivatives of the weights in one of two ways:
// their entries carry them along, or their nodes sum a propagator on the way up.
template <class Quarks>
class Walk {
    static constexpr int N = Quarks::DERIVATIVES;
    static constexpr bool OBSERVABLES = N > 0;

  public:
    // The sums over each lane's members, in units of (|root's determinant| * modulus)^flavours.
    struct Result {
        Tally<N, OBSERVABLES> sums;
        Lanes modulus;
    };

    explicit Walk(const Problem &problem) : problem_(problem) {}

    // Make room for the sites that the problem has now.
    void reserve() {
        const int sites = problem_.sites.size();
        size_t size = Quarks::entries(problem_.shape(sites));
        for (const Site &site : problem_.sites) size += Node::memory_size(site.before);
        if (size > memory_.size()) memory_.resize(size);
        pivots_.resize(sites * Node::PIVOTS);
        spaces_.clear();
        for (int level = 0; level < sites; level++) {
            size -= Node::memory_size(problem_.sites[level].before);
            spaces_.push_back({memory_.data() + size, &pivots_[level * Node::PIVOTS]});
        }
        noise_.resize((sites + 2) * sites);
    }

    Result sum(const Root<N> &root, Batch &batch) {
        const int sites = batch.walked.size() + batch.descent.size();
        batch_ = &batch, modulus_ = constant<Lanes>(1);
        for (int level = 0; level < sites; level++)
            noise(sites + 1)[level] = constant<Lanes>(root.noise[level]);
        const State g = Quarks::start(root, memory_.data(), problem_.shape(sites));
        Sums below = sum(g, sites, broadcast(Scalar{double(problem_.flavours), 0}));

        Result result{{}, modulus_ * std::sqrt(norm(root.det.mantissa))};
        auto phase = scaled(1 / std::sqrt(norm(root.det.mantissa)), root.det.mantissa);
        result.sums.add({Quarks::finish(root, g, below.sigma), below.abs, below.error,
                         below.plaquettes, below.polyakov, below.anti_polyakov},
                        broadcast(power(phase, problem_.flavours)), constant<Lanes>(1));
        return result;
    }

  private:
    using Entry = typename Quarks::Entry;
    using State = typename Quarks::State;
    using Node = typename Quarks::Node;
    using Sums = Tally<Quarks::CARRIED, OBSERVABLES>;

    // Sum over the first `sites` sites. `path` is flavours times the weight of this node.
    Sums sum(const State &g, int sites, Complex<Lanes> path) {
        if (sites == 0) return Sums::of_one_member();
        const Site *all = problem_.sites.data();
        if (sites == 1 && !batch_->walked.empty())
            return all[0].count == 2 ? last_site<2>(g, path) : last_site<1>(g, path);
        for (int level = 0; level < sites; level++)
            noise(sites)[level] =
                noise(sites + 1)[level] + Quarks::own_size(g, all[level].before, all[level].count);
        if (sites == 2) last_noise_ = root(noise(2)[0]);
        if (sites > int(batch_->walked.size())) return descend(g, sites - 1, path);
        if (sites == 2 && all[1].with_it().links == 4) return last_two_sites(g, path);
        const Site &site = all[sites - 1];
        Node node(g, site.before, site.count, spaces_[sites - 1]);
        return branch(node, sites - 1, path, [&](Complex<Lanes> child_path) {
            return sum(node.child, sites - 1, child_path);
        });
    }

    // Fix site `level` at each lane's own turns.
    __attribute__((noinline)) Sums descend(const State &g, int level, Complex<Lanes> path) {
        const Site &site = problem_.sites[level];
        const auto &[first, second] = batch_->descent[level - batch_->walked.size()];
        Node node(g, site.before, site.count, spaces_[level]);
        Fixed<Entry> fixed = node.fix(first, second);
        const Lanes modulus = root(norm(fixed.ratio));
        Entry phase = power(scaled(1 / modulus, fixed.ratio), problem_.flavours);
        modulus_ *= modulus;
        path = path * phase.value();
        Sums below = sum(node.child, level, path), sums{};
        below.error += amplification(level, fixed) * below.abs;
        sums.add(below, phase, constant<Lanes>(1));
        if constexpr (Quarks::HAS_PROPAGATOR) node.add_child(path * below.sigma), node.finish();
        return sums;
    }

    // What a site's options do to the gauge action and the loops.
    struct SiteLoops {
        LinkTable<Lanes> first{}, second{};
        Complex<Lanes> line{};
        const FreeLink &link;

        INLINE SiteLoops(const Batch &batch, int level, bool has_factors)
            : link(batch.walked[level].links[0]) {
            if (OBSERVABLES || has_factors)
                first = batch.loops.table(level, 0), second = batch.loops.table(level, 1);
            if constexpr (OBSERVABLES) line = batch.loops.line(level);
        }

        INLINE Lanes boltzmann(int r, int c) const {
            return first.boltzmann[r] * second.boltzmann[c];
        }

        INLINE Lanes plaquettes(int r, int c) const {
            return first.plaquettes[r] + second.plaquettes[c];
        }

        // The change of the Polyakov loop when the first link leads the second by this turn.
        INLINE Complex<Lanes> polyakov(int lead) const {
            return CENTRE_STEP[link.oriented(lead)] * line;
        }
    };

    // Fix each option of site `level`, and `sum_below` it.
    template <class Below>
    INLINE Sums branch(Node &node, int level, Complex<Lanes> path, Below sum_below) {
        const WalkedSite &site = batch_->walked[level];
        SiteLoops loops(*batch_, level, problem_.beta);
        Sums sums{};
        node.prepare(site);
        for (int k = 0; k < site.options(); k++) {
            const auto [r, c] = site.turns[k];
            Fixed<Entry> fixed = node.fix(site.turns[k]);
            Entry weight = fixed.ratio;
            Lanes modulus = root(norm(weight));
            if (const int flavours = problem_.flavours; flavours > 1)
                weight = power(weight, flavours), modulus = power(modulus, flavours);
            if (problem_.beta)
                weight = scaled(loops.boltzmann(r, c), weight), modulus *= loops.boltzmann(r, c);

            batch_->loops.turn(level, r, c);
            Complex<Lanes> child_path = Quarks::HAS_PROPAGATOR ? path * weight.value() : path;
            Sums below = sum_below(child_path);
            below.error += amplification(level, fixed) * below.abs;
            if constexpr (OBSERVABLES) {
                Complex<Lanes> sigma = below.sigma.value();
                below.add_plaquettes(sigma, loops.plaquettes(r, c));
                if (r != c) below.add_polyakov(sigma, loops.polyakov((r + 3 - c) % 3));
            }
            sums.add(below, weight, modulus);
            if constexpr (Quarks::HAS_PROPAGATOR) node.add_child(child_path * below.sigma);
        }
        if constexpr (Quarks::HAS_PROPAGATOR) node.finish();
        return sums;
    }

    // Four fifths of the arithmetic is here, so the sizes are constants.
    __attribute__((noinline)) Sums last_two_sites(const State &g, Complex<Lanes> path) {
        constexpr Shape rest{1, 2};
        Entry memory[Node::memory_size(rest)];
        Node node(g, rest, 2, {memory, spaces_[1].pivots});
        return branch(node, 1, path, [&](Complex<Lanes> child_path) FLAT {
            return last_site<2>(node.child, child_path);
        });
    }

    // All turns at once, of which those that are not allowed get the factor 0.
    template <int LINKS>
    INLINE Sums last_site(const State &g, Complex<Lanes> path) {
        using LastSite = typename Quarks::template LastSite<LINKS>;
        constexpr int OPTIONS = LastSite::OPTIONS;
        LastSite last(g);
        const bool is_plain =
            problem_.flavours == 1 && !problem_.beta && problem_.sites[0].options() == OPTIONS;
        SiteLoops loops(*batch_, 0, !is_plain);
        Sums sums{};
        Entry slopes[OPTIONS];  // of the sum, with respect to each ratio
        Complex<Lanes> by_first[3], by_second[3], by_lead[3];
        Lanes moduli{}, largest{};  // of the ratios, and of weight over ratio

        const auto add_options = [&](auto weigh) FLAT {
            UNROLL for (int k = 0; k < OPTIONS; k++) {
                const int r = k % 3, c = k / 3;
                Entry weight = last.ratio(k);
                Lanes modulus = last.is_one(k) ? constant<Lanes>(1) : root(norm(weight));
                slopes[k] = {{path}};
                moduli = k ? moduli + modulus : modulus;
                weigh(weight, modulus, slopes[k], r, c);
                sums.abs = k ? sums.abs + modulus : modulus;
                sums.sigma = k ? sums.sigma + weight : weight;
                by_first[r] = c ? by_first[r] + weight.value() : weight.value();
                by_second[c] = r ? by_second[c] + weight.value() : weight.value();
                const int lead = (r + 3 - c) % 3;
                by_lead[lead] = c ? by_lead[lead] + weight.value() : weight.value();
            }
        };
        if (is_plain)
            add_options([](auto &&...) FLAT {}), largest = constant<Lanes>(1);
        else
            add_options([&](Entry &weight, Lanes &modulus, Entry &slope, int r, int c) FLAT {
                Lanes factor = loops.boltzmann(r, c);
                slope = scaled(factor, slope);
                Entry ratio = std::exchange(weight, scaled(factor, weight));
                ROLL for (int flavour = 1; flavour < problem_.flavours; flavour++)
                    weight = weight * ratio, slope = slope * ratio, factor *= modulus;
                modulus *= factor;
                largest = factor > largest ? factor : largest;
            });
        sums.error =
            largest * LastSite::error(moduli, Quarks::own_size(g, {0, 0}, LINKS), last_noise_);
        if constexpr (Quarks::HAS_PROPAGATOR) last.set_propagator(slopes);
        if constexpr (OBSERVABLES)
            UNROLL for (int k = 0; k < 3; k++) {
                sums.add_plaquettes(by_first[k], loops.first.plaquettes[k]);
                if (LINKS == 2) sums.add_plaquettes(by_second[k], loops.second.plaquettes[k]);
                if (k) sums.add_polyakov(by_lead[k], loops.polyakov(k));
            }
        return sums;
    }

    // For each site, the squared size of the terms that have gone into its diagonal block on the
    // way down to the node with this many sites left.
    INLINE Lanes *noise(int sites) { return &noise_[sites * problem_.sites.size()]; }

    // The relative error of a pivot, and so of all members below it.
    INLINE Lanes amplification(int level, const Fixed<Entry> &fixed) {
        return root(noise(level + 1)[level] * fixed.smallness);
    }

    const Problem &problem_;
    Batch *batch_;
    Lanes modulus_;              // of the descent's ratios
    std::vector<Entry> memory_;  // the root, then what each level's node needs
    std::vector<Pivot<Entry>> pivots_;
    std::vector<Workspace<Entry>> spaces_;  // in these two, for each level
    std::vector<Lanes> noise_;
    Lanes last_noise_;  // the square root of the last site's, above it
};

}  // namespace tree
