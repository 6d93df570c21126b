// A reflected subset, as the tree sees it.
#pragma once

#include <algorithm>

#include "problem.hpp"

namespace tree {

using Word = uint64_t;  // has a bit for each site, which is set where a member reflects it

// Each level has two options: to leave the sites of its generator as they are, or to reflect them.
// A generator holds all sites of its own level, and may hold some of the levels below. Here a
// `Member` has the option of each level.
struct Reflections {
    struct Site {
        int index;
        Word bit;
        int line = -1;  // that is complete once the walk has fixed this site, if any
    };
    struct Level {
        int stop;  // its sites end here, and begin where those of the level below end
        Word generator;
    };
    // The Polyakov loops through some of the sites, whose bits stand side by side.
    struct Line {
        int shift;
        std::vector<Scalar> change;  // of the sum of tr P / 3, for each value of these bits
    };

    std::vector<Site> sites;  // the walk fixes the last one first
    std::vector<Level> levels;
    std::vector<Line> lines;
    std::vector<Block<Scalar>> links;  // the field with every one of the sites reflected

    void clear() { sites.clear(), levels.clear(), lines.clear(); }
    void add_site(int index, Word bit) { sites.push_back({index, bit}); }
    void close_level(Word generator) { levels.push_back({int(sites.size()), generator}); }
    void add_line(int shift, const Scalar *change, int count) {
        const auto is_on_it = [&](const Site &site) { return site.bit >> shift & (count - 1); };
        if (auto last = std::find_if(sites.begin(), sites.end(), is_on_it); last != sites.end())
            last->line = lines.size();
        lines.push_back({shift, {change, change + count}});
    }
    void set_links(const Block<Scalar> *first, int count) { links.assign(first, first + count); }

    int count() const { return levels.size(); }
    int sites_in(int first_levels) const {
        return first_levels ? levels[first_levels - 1].stop : 0;
    }
    int64_t options(int first, int stop) const { return int64_t(1) << (stop - first); }

    void choose(Member &member, int first, int stop, uint64_t option) const {
        for (int level = first; level < stop; level++, option /= 2) member[level] = option % 2;
    }

    Word word(const Member &member) const {
        Word bits = 0;
        for (int level = 0; level < count(); level++)
            if (member[level]) bits ^= levels[level].generator;
        return bits;
    }

    // The member's number has the option of level k as its bit k, which its first site shows.
    int64_t number(Word bits) const {
        int64_t found = 0;
        for (int level = 0; level < count(); level++)
            found |= int64_t((bits & sites[sites_in(level)].bit) != 0) << level;
        return found;
    }

    // How many of the first levels a lane walks. Eight subtrees fill the lanes of any CPU, and
    // with 2^13 members each, the way from the root takes a small part of their time.
    int walked(int first_levels) const { return std::clamp(first_levels - 3, 0, 13); }
};

}  // namespace tree
