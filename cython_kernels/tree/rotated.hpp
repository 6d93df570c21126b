// The depth-first walk over a subset of Z3 rotations, with one subtree in each SIMD lane.
#pragma once

#include <array>
#include <utility>

#include "loops.hpp"
#include "pivot.hpp"
#include "tally.hpp"

namespace tree {

// `Quarks` is Massless or Massive. They give the derivatives of the weights in one of two ways:
// their entries carry them along, or their nodes sum a propagator on the way up.
template <class Quarks, bool LOOPS>
class RotatedWalk {
    static constexpr int N = Quarks::DERIVATIVES;

  public:
    static constexpr int DERIVATIVES = N;
    static constexpr bool HAS_LOOPS = LOOPS;

    // Each lane first descends from the root by turns of its own, and then walks all options of the
    // sites that remain.
    struct Batch {
        std::vector<WalkedSite> walked;                      // the first sites
        std::vector<std::array<Complex<Lanes>, 2>> descent;  // omega^turn on later sites' links
        Loops loops;
    };

    const Problem &levels;

    RotatedWalk(const Problem &problem, const Traces &traces)
        : levels(problem), problem_(problem), traces_(traces) {}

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

    double factorise(const Member &member, int sites, Bordered<N> &bordered, Root<N> &root) const {
        return Quarks::factorise(problem_, member, sites, bordered, root);
    }

    void prepare(Batch &batch, const Member &root, int depth, int sites) const {
        batch.walked.clear();
        for (int level = 0; level < depth; level++)
            batch.walked.emplace_back(problem_.sites[level], root);
        batch.descent.resize(sites - depth);
        batch.loops.prepare(problem_, traces_, root, batch.walked);
    }

    void set_lane(Batch &batch, int lane, const Member &root, const Member &member) const {
        for (size_t k = 0; k < batch.descent.size(); k++)
            for (int i = 0; i < 2; i++) {
                const FreeLink &link = problem_.sites[batch.walked.size() + k].links[i];
                const int power = link.choices > 1 ? member[link.start] - root[link.start] : 0;
                set(batch.descent[k][i], lane, CENTRE[link.oriented((power + 3) % 3)]);
            }
        if (LOOPS || problem_.beta) batch.loops.set_lane(lane, member);
    }

    Subtrees<N, LOOPS> sum(const Root<N> &root, Batch &batch) {
        const int sites = batch.walked.size() + batch.descent.size();
        batch_ = &batch, modulus_ = constant<Lanes>(1);
        for (int level = 0; level < sites; level++)
            noise(sites + 1)[level] = constant<Lanes>(root.noise[level]);
        const State g = Quarks::start(root, memory_.data(), problem_.shape(sites));
        Sums below = sum(g, sites, broadcast(Scalar{double(problem_.flavours), 0}));

        auto result = Subtrees<N, LOOPS>::below(
            root,
            {Quarks::finish(root, g, below.sigma), below.abs, below.error, below.plaquettes,
             below.polyakov, below.anti_polyakov, below.polyakov_square},
            modulus_, problem_.flavours);
        if (problem_.beta) result.log_boltzmann = batch.loops.log_boltzmann;
        if constexpr (LOOPS) {
            result.sums.add_plaquettes(result.sums.sigma.value(), batch.loops.plaquettes);
            result.sums.shift_polyakov(batch.loops.polyakov);
        }
        return result;
    }

  private:
    using Entry = typename Quarks::Entry;
    using State = typename Quarks::State;
    using Node = typename Quarks::Node;
    using Sums = Tally<Quarks::CARRIED, LOOPS>;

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
            if (LOOPS || has_factors)
                first = batch.loops.table(level, 0), second = batch.loops.table(level, 1);
            if constexpr (LOOPS) line = batch.loops.line(level);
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
            if constexpr (LOOPS) {
                below.add_plaquettes(below.sigma.value(), loops.plaquettes(r, c));
                if (r != c) below.shift_polyakov(loops.polyakov((r + 3 - c) % 3));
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
        if constexpr (LOOPS)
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
    const Traces &traces_;
    Batch *batch_;
    Lanes modulus_;              // of the descent's ratios
    std::vector<Entry> memory_;  // the root, then what each level's node needs
    std::vector<Pivot<Entry>> pivots_;
    std::vector<Workspace<Entry>> spaces_;  // in these two, for each level
    std::vector<Lanes> noise_;
    Lanes last_noise_;  // the square root of the last site's, above it
};

}  // namespace tree
