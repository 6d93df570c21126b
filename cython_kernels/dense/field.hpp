// The links as each site sees them.
#pragma once

#include <array>
#include <vector>

#include "common/loops.hpp"
#include "common/su3.hpp"

namespace dense {

using namespace su3;

// A site has 2d sides: side 2 nu leads forward in the direction nu, and side 2 nu + 1 backward.
// Every link is held twice, as the path from each of its ends to the other.
class Field {
  public:
    // The arrays are those of hpcsubset.physics, by site or by link number.
    Field(int nt, int volume, int dimensions, const int *parity, const int *places,
          const int *forward, const Scalar *ahead, const Scalar *behind)
        : nt(nt),
          volume(volume),
          dimensions(dimensions),
          sides(2 * dimensions),
          parity(parity, parity + volume),
          places(places, places + volume),
          ends_(volume * sides) {
        for (int x = 0; x < volume; x++)
            for (int nu = 0; nu < dimensions; nu++) {
                const int link = x * dimensions + nu, y = forward[link];
                ends_[2 * link] = {y, ahead[link], {}, {}};
                ends_[y * sides + 2 * nu + 1] = {x, behind[link], {}, {}};
            }
        const int d = dimensions;
        for (int a = 0; a < d; a++)
            for (int b = a + 1; b < d; b++)
                for (int x = 0; x < volume; x++)
                    plaquettes.push_back({x * d + a, neighbour(x, 2 * a) * d + b,
                                          neighbour(x, 2 * b) * d + a, x * d + b});
    }

    const int nt, volume, dimensions, sides;
    const std::vector<int> parity, places;  // by site; the places make D a band
    std::vector<std::array<int, 4>> plaquettes;  // their links, as for `plaquette_trace`

    int link_count() const { return volume * dimensions; }
    int neighbour(int x, int side) const { return end(x, side).neighbour; }
    const Link &path(int x, int side) const { return end(x, side).path; }

    // D[x, y] gains hop(x, side) for the neighbour y, and D[y, x] gains hop_back(x, side).
    Scalar factor(int x, int side) const { return end(x, side).factor; }
    Scalar factor_back(int x, int side) const { return factor(neighbour(x, side), side ^ 1); }
    const Link &hop(int x, int side) const { return end(x, side).hop; }
    const Link &hop_back(int x, int side) const { return hop(neighbour(x, side), side ^ 1); }

    void set_path(int x, int side, const Link &path) {
        End &here = ends_[x * sides + side], &there = ends_[here.neighbour * sides + (side ^ 1)];
        here.path = path, there.path = dagger(path);
        here.hop = here.factor * here.path, there.hop = there.factor * there.path;
    }

    const Link &link(int number) const { return ends_[2 * number].path; }
    void set_link(int number, const Link &u) {
        set_path(number / dimensions, 2 * (number % dimensions), u);
    }

    void load(const Link *links) {
        for (int number = 0; number < link_count(); number++) set_link(number, links[number]);
    }
    void save(Link *links) const {
        for (int number = 0; number < link_count(); number++) links[number] = link(number);
    }

    // The sum of the paths of three links beside this one. S = -beta overlap(path, staples) + const
    Link staples(int x, int side) const {
        Link total{};
        for (int turn = 0; turn < sides; turn++)
            if (turn / 2 != side / 2) {
                const int beside = neighbour(x, turn), across = neighbour(beside, side);
                total = total + path(x, turn) * path(beside, side) * path(across, turn ^ 1);
            }
        return total;
    }

    // The traces of all plaquettes and Polyakov loops of these links.
    void trace_plaquettes(const Link *links, std::vector<Scalar> &traces) const {
        traces.clear();
        for (const auto &numbers : plaquettes)
            traces.push_back(plaquette_trace(links, numbers.data()));
    }
    void trace_polyakov_loops(const Link *links, std::vector<Scalar> &traces) const {
        traces.clear();
        for (int start = 0; start < volume / nt; start++)
            traces.push_back(polyakov_trace(links + start * dimensions, link_count() / nt, nt));
    }

  private:
    struct End {
        int neighbour;
        Scalar factor;
        Link path, hop;
    };

    const End &end(int x, int side) const { return ends_[x * sides + side]; }

    std::vector<End> ends_;
};

}  // namespace dense
