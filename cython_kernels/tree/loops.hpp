// Plaquettes and Polyakov loops of the members in a batch of subtrees.
//
// A temporal plaquette depends on the ratio of its two temporal links' centre elements. So the
// plaquette sum is a sum of three-entry tables, and exp(-S) their product, built up link by link.
#pragma once

#include <algorithm>

#include "common/loops.hpp"
#include "problem.hpp"

namespace tree {

// The traces of the field as given, from which every member's follow.
struct Traces {
    struct Plaquette {
        int link[2];      // temporal, named by the sites from which they start
        double value[3];  // Re tr U_p / 3 when the first leads the second by this power of omega
    };

    std::vector<Plaquette> temporal;
    double spatial = 0;             // the sum of Re tr U_p / 3 over the other plaquettes
    std::vector<Scalar> polyakov;  // tr P / 3 at each spatial site

    void clear() { temporal.clear(), polyakov.clear(), spatial = 0; }

    void measure(const Problem &problem) {
        const int d = problem.dimensions, vs = problem.spatial_volume();
        const Block<Scalar> *u = problem.links;
        clear();
        for (int p = 0; p < problem.plaquette_count; p++) {
            const int32_t *link = problem.plaquette_links + 4 * p;
            const Scalar trace = plaquette_trace(u, link);
            if (link[0] % d)
                spatial += trace.re;
            else
                temporal.push_back({{link[0] / d, link[2] / d},
                                    {trace.re, (CENTRE[1] * trace).re, (CENTRE[2] * trace).re}});
        }
        for (int s = 0; s < vs; s++)
            polyakov.push_back(polyakov_trace(u + s * d, vs * d, problem.nt));
    }

    // The Wilson action of the field as given, over beta.
    double action(const Problem &problem) const {
        double sum = spatial;
        for (const Plaquette &p : temporal) sum += p.value[0];
        return problem.plaquette_count - sum;
    }
};

// What each turn of one link adds to the plaquette sum, and the factor that this gives exp(-S).
// The factor is 0 for a turn that is not allowed.
template <class Real>
struct LinkTable {
    Real plaquettes[3], boltzmann[3];
};

// The links of some sites are walked, in step on all lanes, by turns that count from those of the
// lane's member. Link i of the site at a level has the slot 2 * level + i.
class Loops {
  public:
    // Of each lane's member. The first two leave out what the tables of the walked links add.
    Lanes log_boltzmann, plaquettes;
    Complex<Lanes> polyakov;

    // Tabulate the plaquettes between two walked links, on which all lanes agree with `member`.
    void prepare(const Problem &problem, const Traces &traces, const Member &member,
                 const std::vector<WalkedSite> &walked) {
        const int depth = walked.size(), vs = problem.spatial_volume();
        problem_ = &problem, traces_ = &traces;
        slots_.assign(2 * depth, Slot{});
        levels_.assign(depth, Level{});
        slot_of_.assign(problem.volume, -1);
        for (int level = depth - 1; level >= 0; level--) {
            const Site &site = walked[level];
            for (int i = 0; i < 2; i++) {
                Slot &slot = slots_[2 * level + i];
                slot.link = site.links[i];
                for (int k = 0; k < 3; k++)
                    slot.table.boltzmann[k] = constant<Lanes>(slot.link.allows(k));
                if (i < site.count) slot_of_[slot.link.start] = 2 * level + i;
            }
            for (int above = level + 1; above < depth; above++)
                if (walked[above].index % vs == site.index % vs)
                    levels_[level].same_line.push_back(above);
        }
        coupling_scale_ = 0;
        for (const Traces::Plaquette &p : traces.temporal)
            if (slot_of_[p.link[0]] >= 0 && slot_of_[p.link[1]] >= 0) add_coupling(p, member);
    }

    // Take in the plaquettes and loops that hang on links which this lane has fixed.
    void set_lane(int lane, const Member &member) {
        plaquettes[lane] = traces_->spatial;
        for (Slot &slot : slots_)
            for (Lanes &entry : slot.table.plaquettes) entry[lane] = 0;
        for (const Traces::Plaquette &p : traces_->temporal) {
            const int first = slot_of_[p.link[0]], second = slot_of_[p.link[1]];
            if (first < 0 && second < 0)
                plaquettes[lane] += value(p, member, 0, 0);
            else if (first < 0 || second < 0)
                for (int k = 0; k < 3; k++)
                    slots_[std::max(first, second)].table.plaquettes[k][lane] +=
                        first < 0 ? value(p, member, 0, power(second, k))
                                  : value(p, member, power(first, k), 0);
        }
        if (problem_->beta) set_boltzmann(lane);
        set_polyakov(lane, member);
    }

    // The table of a link, given the turns of the levels above it.
    INLINE LinkTable<Lanes> table(int level, int link) const {
        const Slot &slot = slots_[2 * level + link];
        LinkTable<Lanes> table = slot.table;
        for (const Coupling &coupling : slot.couplings) {
            const LinkTable<double> &row = coupling.rows[slots_[coupling.other].turn];
            UNROLL for (int k = 0; k < 3; k++) {
                table.plaquettes[k] += row.plaquettes[k];
                table.boltzmann[k] *= row.boltzmann[k];
            }
        }
        return table;
    }

    // tr P / 3 of the line through this level's site, before its own links turn.
    INLINE Complex<Lanes> line(int level) const {
        int sum = 0;
        for (int above : levels_[level].same_line)
            for (int slot : {2 * above, 2 * above + 1}) sum += power(slot, slots_[slot].turn);
        return sum ? CENTRE[sum % 3] * levels_[level].polyakov : levels_[level].polyakov;
    }

    INLINE void turn(int level, int first, int second) {
        slots_[2 * level].turn = first, slots_[2 * level + 1].turn = second;
    }

  private:
    struct Coupling {
        int other;                  // a slot that the walk fixes earlier
        LinkTable<double> rows[3];  // for each of its turns
    };
    struct Slot {
        LinkTable<Lanes> table;
        std::vector<Coupling> couplings;
        FreeLink link;
        int turn;
    };
    struct Level {
        Complex<Lanes> polyakov;
        std::vector<int> same_line;  // the levels above that turn the same Polyakov loop
    };

    int power(int slot, int turn) const { return slots_[slot].link.oriented(turn); }

    static double value(const Traces::Plaquette &p, const Member &member, int first, int second) {
        return p.value[(member[p.link[0]] + first - member[p.link[1]] - second + 6) % 3];
    }

    // Every table of exp(-S) is divided by its largest entry, so that no product overflows.
    void add_coupling(const Traces::Plaquette &p, const Member &member) {
        const int first = slot_of_[p.link[0]], second = slot_of_[p.link[1]];
        const double beta = problem_->beta;
        const double scale = std::max({beta * p.value[0], beta * p.value[1], beta * p.value[2]});
        Coupling coupling{std::max(first, second), {}};
        for (int other = 0; other < 3; other++)
            for (int k = 0; k < 3; k++) {
                const double entry = value(p, member, power(first, first < second ? k : other),
                                           power(second, first < second ? other : k));
                coupling.rows[other].plaquettes[k] = entry;
                coupling.rows[other].boltzmann[k] = beta ? std::exp(beta * entry - scale) : 1;
            }
        slots_[std::min(first, second)].couplings.push_back(coupling);
        coupling_scale_ += scale;
    }

    void set_boltzmann(int lane) {
        const double beta = problem_->beta;
        log_boltzmann[lane] =
            coupling_scale_ + beta * (plaquettes[lane] - problem_->plaquette_count);
        for (Slot &slot : slots_) {
            const Lanes *sums = slot.table.plaquettes;
            double exponents[3];
            for (int k = 0; k < 3; k++)
                exponents[k] = slot.link.allows(k) ? beta * sums[k][lane] : -INFINITY;
            const double scale = std::max({exponents[0], exponents[1], exponents[2]});
            for (int k = 0; k < 3; k++)
                slot.table.boltzmann[k][lane] = std::exp(exponents[k] - scale);
            log_boltzmann[lane] += scale;
        }
    }

    void set_polyakov(int lane, const Member &member) {
        const int vs = problem_->spatial_volume();
        const auto turned = [&](int s) {
            int power = 0;
            for (int site = s; site < problem_->volume; site += vs) power += member[site];
            return CENTRE[power % 3] * traces_->polyakov[s];
        };
        Scalar sum{};
        for (int s = 0; s < vs; s++) sum = sum + turned(s);
        set(polyakov, lane, sum);
        for (size_t level = 0; level < levels_.size(); level++)
            set(levels_[level].polyakov, lane, turned(problem_->sites[level].index % vs));
    }

    const Problem *problem_;
    const Traces *traces_;
    std::vector<int> slot_of_;  // for each temporal link, or -1
    std::vector<Slot> slots_;
    std::vector<Level> levels_;
    double coupling_scale_;
};

}  // namespace tree
