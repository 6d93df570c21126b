// The model, the subset and the field, as the tree sees them.
#pragma once

#include <cstdint>
#include <vector>

#include "blocks.hpp"

namespace tree {

// Every temporal link touches exactly one even site, from ahead of it or from behind.
enum Side { AHEAD, BEHIND };

// For each site, the power of omega that multiplies the temporal link that starts there.
using Member = std::vector<int>;

// An even site with a free temporal link on one side or on both.
struct Site {
    int index;
    int link[2];     // on each side, the site from which the link starts
    int choices[2];  // on each side, the number of allowed rotations: 1 for a fixed link
    int step[2];     // on each side, the power of omega of the second choice

    int options() const { return choices[AHEAD] * choices[BEHIND]; }
    int power(Side side, int choice) const { return choice * step[side] % 3; }

    // The same site, with powers that count from those of `member`.
    Site relative_to(const Member &member) const {
        Site site = *this;
        for (Side side : {AHEAD, BEHIND})
            if (choices[side] == 2 && member[link[side]]) site.step[side] = 3 - step[side];
        return site;
    }
};

// Arrays have the layouts of hpcsubset.physics, and belong to the caller.
struct Problem {
    int volume, dimensions, nt, flavours, plaquette_count;
    double mass;
    // The gauge factor is exp(-S) of each member at `beta`, times that of the field as given at
    // `common_beta`. One of the two is 0.
    double beta, common_beta;
    const int32_t *parity, *forward, *backward, *plaquette_links;
    const Scalar *ahead, *behind;
    const Block<Scalar> *links;
    std::vector<Site> sites;  // the walk fixes the last one first

    int spatial_volume() const { return volume / nt; }

    // `ahead` and `behind` have bit k set if that link may be multiplied by omega^k.
    void add_site(int index, int ahead, int behind) {
        sites.push_back({index,
                         {index, backward[index * dimensions]},
                         {__builtin_popcount(ahead), __builtin_popcount(behind)},
                         {ahead & 2 ? 1 : 2, behind & 2 ? 1 : 2}});
    }

    // The number of ways to fix the links of the sites in [first, stop).
    int64_t options(int first, int stop) const {
        int64_t count = 1;
        for (int level = first; level < stop; level++) count *= sites[level].options();
        return count;
    }

    // Set the links of the sites in [first, stop) to the way numbered `option`.
    void choose(Member &member, int first, int stop, uint64_t option) const {
        for (int level = first; level < stop; level++)
            for (Side side : {AHEAD, BEHIND}) {
                const Site &site = sites[level];
                member[site.link[side]] = site.power(side, option % site.choices[side]);
                option /= site.choices[side];
            }
    }
};

}  // namespace tree
