// The model, the subset and the field, as the tree sees them.
#pragma once

#include <cstdint>
#include <vector>

#include "blocks.hpp"

namespace tree {

// Every temporal link touches exactly one even site, from ahead of it or from behind.
enum Side { AHEAD, BEHIND };

// An even site with a free temporal link on one side or on both.
struct Site {
    int index;
    int link[2];     // on each side, the site from which the link starts
    int choices[2];  // on each side, 3 for a free link and 1 for a fixed one

    int options() const { return choices[AHEAD] * choices[BEHIND]; }
};

// For each site, the power of omega that multiplies the temporal link that starts there.
using Member = std::vector<int>;

// Arrays have the layouts of hpcsubset.physics, and belong to the caller.
struct Problem {
    int volume, dimensions, nt, flavours, plaquette_count;
    double mass, beta;
    const int32_t *parity, *forward, *backward, *plaquette_links;
    const Scalar *ahead, *behind;
    const Block<Scalar> *links;
    std::vector<Site> sites;  // the walk fixes the last one first

    int spatial_volume() const { return volume / nt; }

    void add_site(int index, bool ahead_is_free, bool behind_is_free) {
        sites.push_back({index,
                         {index, backward[index * dimensions]},
                         {ahead_is_free ? 3 : 1, behind_is_free ? 3 : 1}});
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
            for (Side side : {AHEAD, BEHIND})
                if (sites[level].choices[side] == 3) {
                    member[sites[level].link[side]] = option % 3;
                    option /= 3;
                }
    }
};

}  // namespace tree
