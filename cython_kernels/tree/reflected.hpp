// The depth-first walk over a reflected subset, with one subtree in each SIMD lane.
//
// The root's S has two parts for each site: as in the root's member, and the other way. A member's
// determinant is the principal minor with one part of each. A lane's copy of S has the part of its
// own member first, so all lanes take the same steps.
#pragma once

#include <array>

#include "loops.hpp"
#include "minors.hpp"
#include "reflections.hpp"
#include "split.hpp"
#include "tally.hpp"

namespace tree {

template <int N>
class ReflectedWalk {
    static constexpr bool SLOPES = N > 0;

  public:
    static constexpr int DERIVATIVES = N;
    static constexpr bool HAS_LOOPS = true;  // which cost next to nothing here

    struct Batch {
        int depth, levels;  // that are walked, and that the tree has
        Word root, lanes[LANES];
    };

    // Where to write ln w of each member, if at all. A repair writes over what it distrusts.
    struct Listing {
        Scalar *logs;
        int64_t first;  // the number of the member at logs[0]
        double log_boltzmann;
    };

    const Reflections &levels;
    Listing listing{};

    ReflectedWalk(const Problem &problem, const Traces &traces, const Reflections &reflections)
        : levels(reflections), problem_(problem), traces_(traces) {}

    // Make room for the sites that the subset has now.
    void reserve() {
        const int sites = levels.sites.size();
        while (int(steps_.size()) < sites) steps_.emplace_back(2 * steps_.size());
        noise_.resize((sites + 1) * 2 * sites);
        size_t size = COPIES * power(2 * sites, 2);
        for (int level = 0; level < levels.walked(levels.count()); level++)
            size += COPIES * power(2 * levels.sites_in(level + 1), 2);
        if (size > memory_.size()) memory_ = {}, memory_.resize(size);
    }

    double factorise(const Member &member, int first_levels, Bordered<N> &bordered, Root<N> &root) {
        const Parts parts(problem_, levels, levels.word(member), levels.sites_in(first_levels));
        SplitMatrix(problem_, parts, bordered).factorise(root);
        return 0;  // S is as good at one member as at any other
    }

    void prepare(Batch &batch, const Member &root, int depth, int first_levels) const {
        batch = {depth, first_levels, levels.word(root), {}};
    }

    void set_lane(Batch &batch, int lane, const Member &, const Member &member) const {
        batch.lanes[lane] = levels.word(member);
    }

    Subtrees<N, true> sum(const Root<N> &root, const Batch &batch) {
        batch_ = &batch, sums_ = Tally<N, true>{};
        const int sites = levels.sites_in(batch.levels), walked = levels.sites_in(batch.depth);
        const Node top{{memory_.data(), 2 * sites}, {memory_.data() + 4 * sites * sites, 2 * sites},
                       memory_.data() + COPIES * 4 * sites * sites};
        each_block(sites, walked, [&](int row, int column, auto entry) {
            top.s[row][column] = Tile::of(ENTRIES { return Entry{{entry(root, r, c, 0)}}; });
        });
        for (int block = 0; block < 2 * sites; block++)
            noise(sites)[block] = constant<Lanes>(root.noise[block / 2]);
        Path path{Entry::one(), {}, Lanes{}, 0};
        for (size_t site = sites; site < levels.sites.size(); site++) add_line(site, path);
        root_ = &root;
        const Entry sigma = fix(top, top.s, sites, batch.depth, path);

        sums_.sigma.part[0] = sigma.value();
        if constexpr (SLOPES)
            each_block(sites, walked, [&](int row, int column, auto entry) {
                for (int r = 0; r < 3; r++)
                    for (int c = 0; c < 3; c++)
                        for (int k = 1; k <= N; k++)
                            sums_.sigma.part[k] =
                                plus_product(sums_.sigma.part[k], entry(root, r, c, k),
                                             top.propagator[column][row][c][r].value());
            });
        Scalar polyakov{};
        for (const Scalar &loop : traces_.polyakov) polyakov = polyakov + loop;
        const double plaquettes = problem_.plaquette_count - traces_.action(problem_);
        sums_.add_plaquettes(sigma.value(), constant<Lanes>(plaquettes));
        sums_.shift_polyakov(broadcast(polyakov));
        return Subtrees<N, true>::below(root, sums_, constant<Lanes>(1), problem_.flavours);
    }

  private:
    using Entry = minors::Entry;
    using Tile = minors::Tile;
    using Matrix = minors::Matrix;

    static constexpr size_t COPIES = 1 + SLOPES;

    // For SplitMatrix.
    struct Parts {
        static constexpr bool ADD_UP = false;
        const Reflections &reflections;
        const int count;
        const Member unrotated;
        Member is_reflected;  // in the root's member, for each site of the lattice
        const Hops<N> hops[2];

        Parts(const Problem &problem, const Reflections &reflections, Word word, int count)
            : reflections(reflections),
              count(count),
              unrotated(problem.volume),
              is_reflected(problem.volume),
              hops{{problem, problem.links, unrotated},
                   {problem, reflections.links.data(), unrotated}} {
            for (const auto &site : reflections.sites)
                is_reflected[site.index] = (word & site.bit) != 0;
        }

        int site(int k) const { return reflections.sites[k].index; }
        int parts(int) const { return 2; }

        template <class Take>
        void each_hop(int x, int k, int, Side, Take take) const {
            take(0, hops[is_reflected[x]]);
            if (k >= 0) take(1, hops[!is_reflected[x]]);
        }
    };

    struct Node {
        Matrix s, propagator;
        Tile *free;  // memory for the nodes below
    };

    // The way from the top of a lane's subtree to a node.
    struct Path {
        Entry det;
        Complex<Lanes> polyakov;  // the change of the lines that are complete
        Lanes error;  // relative, in units of the machine epsilon
        Word word;    // the sites that take their second part
    };

    // Visit the blocks that the walk reads: both parts of the `walked` sites, and one of the others.
    // entry(root, r, c, k) is part k of that entry of the block, for each lane's order of parts.
    template <class Visit>
    INLINE void each_block(int sites, int walked, Visit visit) const {
        std::vector<std::array<int, LANES>> origins(2 * sites);
        for (int block = 0; block < 2 * sites; block++)
            for (int lane = 0; lane < LANES; lane++)
                origins[block][lane] = block ^ part(block / 2, batch_->lanes[lane] ^ batch_->root);
        const auto next = [&](int block) { return block + (block < 2 * walked ? 1 : 2); };
        for (int row = 0; row < 2 * sites; row = next(row))
            for (int column = 0; column < 2 * sites; column = next(column)) {
                if (column == (row ^ 1)) continue;
                long firsts[LANES];
                for (int lane = 0; lane < LANES; lane++)
                    firsts[lane] = 18L * sites * origins[row][lane] + 3 * origins[column][lane];
                visit(row, column, [&](const Root<N> &root, int r, int c, int k) FLAT {
                    Complex<Lanes> z{};
                    UNROLL for (int lane = 0; lane < LANES; lane++)
                        set(z, lane, root.entries[firsts[lane] + 6 * sites * r + c].part[k]);
                    return z;
                });
            }
    }

    INLINE int part(int site, Word word) const { return (word & levels.sites[site].bit) != 0; }

    INLINE void add_line(int site, Path &path) const {
        if (levels.sites[site].line < 0) return;
        const auto &[shift, changes] = levels.lines[levels.sites[site].line];
        Complex<Lanes> change{};
        const Word mask = changes.size() - 1;
        UNROLL for (int lane = 0; lane < LANES; lane++)
            set(change, lane, changes[(batch_->lanes[lane] ^ path.word) >> shift & mask]);
        path.polyakov = path.polyakov + change;
    }

    // The sum of the weights below a node with so many sites left. Those above the first
    // `open` levels have their parts. The node's S is in `in`, and what follows goes to `node`.
    // Most of that S may still be missing, and follow from the step `before`.
    Entry fix(const Node &node, Matrix in, int sites, int open, Path path,
              const minors::Step *before = nullptr) {
        const int undecided = levels.sites_in(open);
        if (sites == 0) return leaf(path, Entry::one(), Lanes{}).weight;
        if (sites == undecided) return sites == 1 ? last_site(node, path) : branch(node, open, path);

        minors::Step &step = steps_[sites - 1];
        int count = 0;
        for (; count < 2 * undecided; count++) step.live[count] = count;
        for (int site = undecided; site < sites; site++)
            step.live[count++] = 2 * site + part(site, path.word);
        step.count = count - 1;
        for (int i = 0; i < count; i++) {
            const int block = step.live[i];
            noise(sites - 1)[block] = noise(sites)[block] + squared_size(in[block][block]);
        }
        const bool is_deferred = !before && sites - undecided > 1;
        step.forwards(in, node.s, before, is_deferred);
        add_line(sites - 1, path);
        path.det = path.det * step.pivot.det;
        path.error += root(noise(sites - 1)[step.live[step.count]] * step.pivot.smallness);
        const Entry sigma = fix(node, node.s, sites - 1, open, path, is_deferred ? &step : nullptr);
        if constexpr (SLOPES)
            step.backwards(in, node.propagator, scaled(double(problem_.flavours), sigma));
        return sigma;
    }

    // Both options of the last open level. The second may overwrite the node's S.
    Entry branch(const Node &node, int open, Path path) {
        const int rest = levels.sites_in(open - 1), sites = levels.sites_in(open), n = 2 * sites;
        Tile *const own = node.free + SLOPES * n * n;
        const Node spare{{own, n}, {node.free, n}, own + n * n};
        const Entry first = fix(spare, node.s, sites, open - 1, path);
        Path other = path;
        other.word ^= levels.levels[open - 1].generator;
        const Entry second = fix({node.s, node.propagator, own}, node.s, sites, open - 1, other);
        if constexpr (SLOPES) merge(node.propagator, spare.propagator, rest, sites, path.word);
        return first + second;
    }

    // Add to `sum` the propagator of the other option, which has the parts that `word` names for
    // the sites from `rest` on. `sum` has the opposite parts, and no member mixes the two.
    __attribute__((noinline)) void merge(Matrix sum, Matrix other, int rest, int sites, Word word) {
        for (int row = 0; row < 2 * rest; row++)
            for (int column = 0; column < 2 * rest; column++)
                if (column != (row ^ 1))
                    UNROLL for (int r = 0; r < 3; r++)
                        UNROLL for (int c = 0; c < 3; c++)
                            sum[row][column][r][c] = sum[row][column][r][c] + other[row][column][r][c];
        for (int site = rest; site < sites; site++) {
            const int own = 2 * site + part(site, word);
            for (int block = 0; block < 2 * rest; block++)
                copy(sum[own][block], other[own][block]), copy(sum[block][own], other[block][own]);
            for (int second = rest; second < sites; second++) {
                const int block = 2 * second + part(second, word);
                copy(sum[own][block], other[own][block]);
                if (second == site) continue;
                minors::Step::clear(sum[own][block ^ 1]), minors::Step::clear(sum[own ^ 1][block]);
            }
        }
    }

    static INLINE void copy(Tile &to, const Tile &from) {
        UNROLL for (int r = 0; r < 3; r++)
            UNROLL for (int c = 0; c < 3; c++) to[r][c] = from[r][c];
    }

    // A single site with two options needs no division, so its members may be singular.
    __attribute__((noinline)) Entry last_site(const Node &node, Path path) {
        Entry sigma{};
        UNROLL for (int option = 0; option < 2; option++) {
            const int block = part(0, path.word);
            const Tile &p = node.s[block][block];
            const Lanes size = squared_size(p);
            Path whole = path;
            add_line(0, whole);
            const auto [weight, slope] =
                leaf(whole, determinant(p), size * (root(size) + root(noise(1)[block])));
            sigma = sigma + weight;
            if constexpr (SLOPES)
                UNROLL for (int r = 0; r < 3; r++)
                    UNROLL for (int c = 0; c < 3; c++)
                        node.propagator[block][block][c][r] = slope * cofactor(p, r, c);
            path.word ^= levels.levels[0].generator;
        }
        return sigma;
    }

    struct Leaf {
        Entry weight, slope;  // the latter is its derivative with respect to the last factor
    };

    // Count the member whose determinant has one more factor, with this absolute error.
    INLINE Leaf leaf(const Path &path, const Entry &factor, Lanes error) {
        const Entry det = path.det * factor;
        Entry slope = path.det;
        ROLL for (int flavour = 1; flavour < problem_.flavours; flavour++) slope = slope * det;
        const Entry weight = slope * factor;
        const Lanes modulus = root(norm(weight));
        sums_.abs += modulus;
        sums_.error += modulus * path.error + root(norm(slope)) * error;
        sums_.add_polyakov(weight.value(), path.polyakov);
        if (listing.logs) list(path.word, weight.value());
        return {weight, scaled(double(problem_.flavours), slope)};
    }

    __attribute__((noinline)) void list(Word word, const Complex<Lanes> &weights) const {
        const auto log_of = [](Scalar z) {
            return Scalar{std::log(std::hypot(z.re, z.im)), std::atan2(z.im, z.re)};
        };
        Scalar unit = scaled(double(problem_.flavours), log_of(root_->det.mantissa.value()));
        unit.re += problem_.flavours * root_->det.exponent * M_LN2 + listing.log_boltzmann;
        for (int lane = 0; lane < LANES; lane++)
            listing.logs[levels.number(batch_->lanes[lane] ^ word) - listing.first] =
                unit + log_of(get(weights, lane));
    }

    // For each diagonal block, the squared size of the terms that have gone into it on the way down
    // to the node with this many sites left.
    INLINE Lanes *noise(int sites) { return noise_.data() + sites * 2 * levels.sites.size(); }

    const Problem &problem_;
    const Traces &traces_;
    const Batch *batch_;
    const Root<N> *root_;
    Tally<N, true> sums_;
    std::vector<Tile> memory_;
    std::vector<minors::Step> steps_;  // for each site
    std::vector<Lanes> noise_;
};

}  // namespace tree
