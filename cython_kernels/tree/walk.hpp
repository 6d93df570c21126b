// The depth-first walk over a batch of subtrees, one in each SIMD lane.
#pragma once

#include <array>
#include <utility>

#include "loops.hpp"

namespace tree {

// Sums over the members below a node, of their weights relative to the node's.
template <int N>
struct Tally {
    static constexpr bool OBSERVABLES = N > 0;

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
    INLINE void add_loops(Complex<Lanes> weight, Lanes more_plaquettes,
                          Complex<Lanes> more_polyakov) {
        plaquettes = plaquettes + scaled(more_plaquettes, weight);
        polyakov = plus_product(polyakov, more_polyakov, weight);
        anti_polyakov = plus_product(anti_polyakov, conj(more_polyakov), weight);
    }
};

template <class Quarks>
class Walk {
  public:
    using Entry = typename Quarks::Entry;
    using Sums = Tally<Quarks::DERIVATIVES>;
    using Matrices = std::array<View<Entry>, Quarks::HALVES>;

    static constexpr size_t entries(int sites) {
        return size_t(Quarks::HALVES) * Quarks::ROWS * Quarks::COLUMNS * sites * sites;
    }

    // G for this many sites, in `memory` of `entries(sites)`.
    static INLINE Matrices matrices(Entry *memory, int sites) {
        Matrices g;
        for (int half = 0; half < Quarks::HALVES; half++)
            g[half] = {memory + half * entries(sites) / Quarks::HALVES, Quarks::COLUMNS * sites};
        return g;
    }

    explicit Walk(const Problem &problem) : problem_(problem) {}

    // Make room for a walk over this many sites.
    void reserve(int sites) {
        for (int level = memory_.size(); level < sites; level++)
            memory_.emplace_back(entries(level) + Node::scratch_size(level));
    }

    // Fix site `level` of `g`, which then stands for the sites before it. `ahead` and `behind` are
    // z - 1 for its two links.
    Pivot<Entry> fix(Matrices &g, int level, Complex<Lanes> ahead, Complex<Lanes> behind) {
        Entry *memory = memory_[level].data();
        const Matrices parent = std::exchange(g, matrices(memory, level));
        return Node(parent.data(), level, memory + entries(level)).fix(ahead, behind, g.data());
    }

    // Below a nearly singular member G is large, and cancels in products of three entries.
    static INLINE Lanes amplification(const Matrices &g, int level) {
        const Lanes size = Quarks::squared_size(g.data(), level);
        return size * root(size);
    }

    // Sum over all options of `sites`, whose powers count from those at which `g` stands.
    Sums sum(const Matrices &g, const std::vector<Site> &sites, Loops &loops) {
        sites_ = sites.data();
        return sum(g, sites.size(), loops);
    }

  private:
    using Node = typename Quarks::Node;

    // Sum over all options of the first `sites` sites.
    Sums sum(const Matrices &g, int sites, Loops &loops) {
        if (sites == 0) return Sums::of_one_member();
        const int level = sites - 1;
        if (sites == 1 && problem_.sites[0].options() == 9) return last_site(g, loops);
        if (sites == 2 && problem_.options(0, 2) == 81) return last_two_sites(g, loops);
        return branch(g, level, memory_[level].data(), loops,
                      [&](const Matrices &child) { return sum(child, level, loops); });
    }

    // What a site's options do to the gauge action and the loops.
    struct SiteLoops {
        LinkTable<Lanes> ahead, behind;
        Complex<Lanes> line;

        INLINE SiteLoops(const Loops &loops, int level, bool has_action) {
            if (Sums::OBSERVABLES || has_action)
                ahead = loops.table(level, AHEAD), behind = loops.table(level, BEHIND);
            if constexpr (Sums::OBSERVABLES) line = loops.line(level);
        }

        INLINE Lanes boltzmann(int r, int c) const {
            return ahead.boltzmann[r] * behind.boltzmann[c];
        }

        INLINE void add_to(Sums &sums, Complex<Lanes> weight, int r, int c) const {
            if constexpr (Sums::OBSERVABLES)
                sums.add_loops(weight, ahead.plaquettes[r] + behind.plaquettes[c],
                               CENTRE_STEP[(r + c) % 3] * line);
        }
    };

    // Fix each option of site `level` but the first, which changes nothing, and `sum_below` it.
    template <class Below>
    INLINE Sums branch(const Matrices &g, int level, Entry *memory, Loops &loops, Below sum_below) {
        const Site &site = sites_[level];
        const SiteLoops site_loops(loops, level, problem_.beta);
        const Matrices fixed = matrices(memory, level);
        Node node(g.data(), level, memory + entries(level));
        Sums sums{};
        for (int j = 0; j < site.choices[AHEAD]; j++)
            for (int k = 0; k < site.choices[BEHIND]; k++) {
                // Back and forth, so that one link turns at a time.
                const int r = site.power(AHEAD, j);
                const int c = site.power(BEHIND, j == 1 ? site.choices[BEHIND] - 1 - k : k);
                const Matrices child = r || c ? fixed : g;
                const auto pivot =
                    r || c ? node.fix(r, c, fixed.data()) : Pivot<Entry>{Entry::one(), {}};
                Entry weight = pivot.ratio;
                Lanes modulus = root(norm(weight.value()));
                if (problem_.flavours > 1) raise(weight, modulus);
                if (problem_.beta) damp(weight, modulus, site_loops.boltzmann(r, c));

                if (Sums::OBSERVABLES || problem_.beta) loops.turn(level, r, c);
                Sums below = sum_below(child);
                below.error += pivot.amplification * below.abs;
                site_loops.add_to(below, below.sigma.value(), r, c);
                sums.add(below, weight, modulus);
            }
        sums.error += amplification(g, level) * sums.abs;
        return sums;
    }

    // Four fifths of the arithmetic is here, so the sizes are constants and the matrices stay in
    // the first-level cache.
    __attribute__((noinline)) Sums last_two_sites(const Matrices &g, Loops &loops) {
        Entry memory[entries(1) + Node::scratch_size(1)];
        return branch(g, 1, memory, loops,
                      [&](const Matrices &child) FLAT { return last_site(child, loops); });
    }

    INLINE Sums last_site(const Matrices &g, const Loops &loops) const {
        Block<Entry> weights;
        const Lanes amplification = Quarks::last_site(g.data(), weights);
        auto moduli =
            Block<Lanes>::of(ENTRIES { return root(norm(weights[r][c].value())); });
        const SiteLoops site_loops(loops, 0, problem_.beta);
        if (problem_.flavours > 1)
            UNROLL for (int k = 1; k < 9; k++) raise(weights[k / 3][k % 3], moduli[k / 3][k % 3]);
        if (problem_.beta)
            UNROLL for (int k = 0; k < 9; k++)
                damp(weights[k / 3][k % 3], moduli[k / 3][k % 3],
                     site_loops.boltzmann(k / 3, k % 3));
        Sums sums{};
        UNROLL for (int k = 0; k < 9; k++) {
            sums.sigma = sums.sigma + weights[k / 3][k % 3];
            sums.abs += moduli[k / 3][k % 3];
            site_loops.add_to(sums, weights[k / 3][k % 3].value(), k / 3, k % 3);
        }
        sums.error = amplification * sums.abs;
        return sums;
    }

    INLINE void raise(Entry &weight, Lanes &modulus) const {
        weight = power(weight, problem_.flavours);
        modulus = power(modulus, problem_.flavours);
    }

    static INLINE void damp(Entry &weight, Lanes &modulus, Lanes boltzmann) {
        weight = scaled(boltzmann, weight);
        modulus *= boltzmann;
    }

    const Problem &problem_;
    const Site *sites_;
    std::vector<std::vector<Entry>> memory_;  // for G below each level
};

}  // namespace tree
