// The Dirac operator D of a field: its determinant, its inverse G, and their change with the links
// of one even site.
#pragma once

#include "field.hpp"
#include "inverse.hpp"

namespace dense {

// With the even sites first, D = [[2m, H], [K, 2m]]. hpcsubset/engines/dense.py picks the form.
enum Form {
    HALVES,  // at m = 0: H and the transpose of K, each with a row for each even site
    REDUCED,  // M = 4 m^2 - K H on the odd sites, which has the determinant of D
    WHOLE,
};

// The blocks of G among an even site x and its neighbours y_i.
struct Window {
    Link inward[MOST_NEIGHBOURS];  // G[y_i, x]
    Link outward[MOST_NEIGHBOURS];  // G[x, y_i]
    // These are zero at m = 0, and are then not set.
    Link centre;  // G[x, x]
    Link around[MOST_NEIGHBOURS][MOST_NEIGHBOURS];  // G[y_i, y_j]
};

// The old paths on some sides of one even site, after the field has taken new ones.
struct Change {
    int site;
    int count = 0;
    int sides[MOST_NEIGHBOURS];
    Link paths[MOST_NEIGHBOURS];

    explicit Change(int site) : site(site) {}
    void add(int side, const Link &path) { sides[count] = side, paths[count++] = path; }
};

class Dirac {
  public:
    Dirac(const Field &links, double mass, Form form)
        : field(links),
          diagonal(2 * mass),
          form_(form),
          size_(3 * field.volume / (form == WHOLE ? 1 : 2)),
          order_(field.volume),
          places_(field.volume),
          extents_(field.volume) {
        for (int x = 0; x < field.volume; x++) order_[field.places[x]] = x;
        arrange();
        for (int part = 0; part < (form == HALVES ? 2 : 1); part++) factors_.emplace_back(size_);
        const double hop = std::sqrt(std::max(norm(field.factor(0, 0)), norm(field.factor(0, 1))));
        scale_ = std::pow(std::max(2 * hop, std::fabs(diagonal)), form == REDUCED ? 2 : 1);
    }

    Field field;
    const double diagonal;

    int size() const { return size_; }
    bool is_massive() const { return form_ != HALVES; }

    // The even sites, against the order of elimination: the order in which `focus` takes them.
    const std::vector<int> &route() const { return route_; }

    // Eliminate the sites by their places, or in reverse. Discards factors and inverse.
    void set_direction(bool is_reversed) {
        if (is_reversed == is_reversed_) return;
        is_reversed_ = is_reversed;
        std::reverse(order_.begin(), order_.end());
        arrange();
    }

    // The determinant for the present field.
    Determinant factorise() {
        Determinant result;
        if (form_ == HALVES && size_ % 2) result.phase.re = -1;  // from swapping the two halves
        for (Lu &part : factors_) part.clear();
        for (int x : route_) add_site(x);
        for (Lu &part : factors_) result *= part.factorise(scale_);
        return result;
    }

    // Start the inverse of what was last factorised, for use around these even sites alone. Only
    // this call allocates it.
    void invert(const std::vector<int> &sites) {
        is_wanted_.assign(size_ / 3, false);
        has_all_columns_ = sites.size() == route_.size();
        for (int x : sites) {
            if (form_ != REDUCED) is_wanted_[places_[x] / 3] = true;
            for (int i = 0; i < field.sides && is_massive(); i++)
                is_wanted_[places_[field.neighbour(x, i)] / 3] = true;
        }
        while (inverses_.size() < factors_.size()) inverses_.emplace_back(size_);
        for (size_t part = 0; part < factors_.size(); part++)
            inverses_[part].reset(factors_[part], is_wanted_);
    }

    // Make G ready on and around this even site, and drop what the rest of the route does not need.
    // There must have been no factorisation since `invert`.
    void focus(int x) {
        const int bottom = extents_[x].bottom, columns = is_massive() ? bottom : places_[x] + 3;
        for (size_t part = 0; part < factors_.size(); part++) {
            const Lu &factors = factors_[part];
            int top = has_all_columns_ ? extents_[x].top : extents_[x].probed_top;
            const auto will_change = [&](int site) {
                for (int c = 0; c < 3; c++) top = std::min(top, factors.step_of(places_[site] + c));
            };
            if (form_ != REDUCED) will_change(x);
            if (is_massive())
                for (int i = 0; i < field.sides; i++) will_change(field.neighbour(x, i));
            inverses_[part].focus(factors, top, bottom, columns);
        }
    }

    void focus_on_all() {
        for (size_t part = 0; part < factors_.size(); part++)
            inverses_[part].focus(factors_[part], 0, size_, size_);
    }

    // With all in focus, and in the matrix's own units: the size of a fresh inverse, and that of
    // the last correction to it. Either one makes an update lose about that many times eps.
    double inverse_size() const {
        double total = 0;
        for (const Inverse &part : inverses_) total = std::max(part.size(), total);
        return total * scale_;
    }
    double correction_size() const {
        double total = 0;
        for (const Inverse &part : inverses_) total = std::max(part.correction_size(), total);
        return total * scale_;
    }

    // G[a, b], for sites that are not both even.
    Link propagator(int a, int b) const {
        if (form_ == WHOLE) return inverses_[0].block(places_[a], places_[b]);
        if (form_ == HALVES) {
            if (field.parity[a] == field.parity[b]) return Link{};
            return field.parity[a] ? inverses_[0].block(places_[a], places_[b])
                                   : transposed(inverses_[1].block(places_[b], places_[a]));
        }
        if (field.parity[a] && field.parity[b]) return diagonal * reduced_inverse(a, b);
        Link total{};
        for (int side = 0; side < field.sides; side++)
            total = total - (field.parity[a] ? reduced_inverse(a, field.neighbour(b, side)) *
                                                   field.hop_back(b, side)
                                             : field.hop(a, side) *
                                                   reduced_inverse(field.neighbour(a, side), b));
        return total;
    }

    void open(int x, Window &window) const {
        if (form_ == REDUCED) return open_reduced(x, window);
        for (int i = 0; i < field.sides; i++) {
            const int y = field.neighbour(x, i);
            window.inward[i] = propagator(y, x);
            window.outward[i] = propagator(x, y);
            for (int j = 0; j < field.sides && is_massive(); j++)
                window.around[i][j] = propagator(y, field.neighbour(x, j));
        }
        if (is_massive()) window.centre = inverses_[0].block(places_[x], places_[x]);
    }

    // A cheap probe of the error of G: the traces of D G - 1 and G D - 1 on the site. The window of
    // the reduced form makes those vanish whatever its error, so there a neighbour stands in. It
    // takes many columns of G or else many rows, each of which must then follow the field.
    double residual(int x, const Window &window) const {
        const auto excess = [&](const Link &centre, auto term) {
            Scalar total = is_massive() ? scaled(diagonal, trace(centre)) : Scalar{};
            for (int side = 0; side < field.sides; side++) total = total + term(side);
            return magnitude(total - Scalar{3, 0});
        };
        if (form_ == REDUCED) {
            const int y = first_neighbour(x);
            return excess(propagator(y, y), [&](int side) {
                const int z = field.neighbour(y, side);
                if (!has_all_columns_)
                    return trace_of_product(field.hop(y, side), propagator(z, y));
                return trace_of_product(propagator(y, z), field.hop_back(y, side));
            });
        }
        const auto from_left = [&](int side) {
            return trace_of_product(field.hop(x, side), window.inward[side]);
        };
        const auto from_right = [&](int side) {
            return trace_of_product(window.outward[side], field.hop_back(x, side));
        };
        return excess(window.centre, from_left) + excess(window.centre, from_right);
    }

    // The share of an even site's temporal links in d ln det D / d mu = tr G dD/dmu, given the blocks
    // G[y, x] and G[x, y] for its two neighbours y in time.
    Scalar mu_slope(int x, const Link *inward, const Link *outward) const {
        const auto net = [&](int side) {
            return trace_of_product(field.hop(x, side), inward[side]) -
                   trace_of_product(field.hop_back(x, side), outward[side]);
        };
        return net(0) - net(1);
    }

    // Let the inverse follow the field. Returns the factor on the determinant.
    Determinant follow(const Change &change) {
        Term terms[2];
        if (form_ == REDUCED) exchange_site(change, terms);
        else add_differences(change, terms);
        if (form_ != HALVES) return inverses_[0].follow(terms, 2);
        Determinant ratio = inverses_[0].follow(terms, 1);
        ratio *= inverses_[1].follow(terms + 1, 1);
        return ratio;
    }

  private:
    struct Extent {
        int top, bottom;  // of the rows of G that a site reads; `bottom` holds for later sites too
        int probed_top;  // with those that `residual` reads of a column
    };

    void arrange() {
        int sizes[2] = {0, 0}, bottom = 0;
        for (int x : order_) {
            int &size = sizes[form_ == WHOLE ? 0 : field.parity[x]];
            places_[x] = size;
            size += 3;
        }
        route_.clear();
        for (int x : order_) {
            if (field.parity[x]) continue;
            int top = size_;
            const auto cover = [&](int site) {
                top = std::min(top, places_[site]), bottom = std::max(bottom, places_[site] + 3);
            };
            if (form_ == WHOLE) cover(x);
            for (int i = 0; i < field.sides; i++) cover(field.neighbour(x, i));
            const int probed = first_neighbour(x), own_top = top;
            for (int i = 0; i < field.sides && form_ == REDUCED; i++)
                for (int j = 0; j < field.sides; j++)
                    cover(field.neighbour(field.neighbour(probed, i), j));
            extents_[x] = {own_top, bottom, top};
            route_.push_back(x);
        }
        std::reverse(route_.begin(), route_.end());
    }

    int first_neighbour(int x) const {
        int first = field.neighbour(x, 0);
        for (int side = 1; side < field.sides; side++)
            if (const int y = field.neighbour(x, side); places_[y] < places_[first]) first = y;
        return first;
    }

    // Add all hops of an even site, and the diagonal there and on the next site in time.
    void add_site(int x) {
        const auto place = [&](int side) { return places_[field.neighbour(x, side)]; };
        const int here = places_[x], next = place(0);
        Lu &matrix = factors_[0];
        for (int i = 0; i < field.sides; i++) {
            const Link &back = field.hop_back(x, i);
            if (form_ == REDUCED) {
                const Link minus_back = -1.0 * back;
                for (int j = 0; j < field.sides; j++)
                    matrix.add(place(i), place(j), minus_back * field.hop(x, j));
            } else {
                matrix.add(here, place(i), field.hop(x, i));
                if (form_ == WHOLE) matrix.add(place(i), here, back);
                else factors_[1].add(here, place(i), transposed(back));
            }
        }
        if (form_ == REDUCED) matrix.add(next, next, diagonal * diagonal * UNIT);
        if (form_ == WHOLE)
            for (int row : {here, next}) matrix.add(row, row, diagonal * UNIT);
    }

    // One term for the change of the hops from the site, and one for that of the hops back.
    void add_differences(const Change &change, Term *terms) const {
        const int x = change.site;
        Thin &backs = form_ == HALVES ? terms[1].rows : terms[1].columns;
        Thin &here = form_ == HALVES ? terms[1].columns : terms[1].rows;
        terms[0].columns.add(places_[x], UNIT);
        here.add(places_[x], UNIT);
        for (int i = 0; i < change.count; i++) {
            const int side = change.sides[i], place = places_[field.neighbour(x, side)];
            const Link difference = field.path(x, side) - change.paths[i];
            terms[0].rows.add(place, field.factor(x, side) * difference);
            backs.add(place, transposed(field.factor_back(x, side) * dagger(difference)));
        }
    }

    // M gains k h of the site's old hops, and loses that of the new ones. At a light mass the old
    // hops nearly annihilate the large part of M^-1, which differences would mix into every entry.
    void exchange_site(const Change &change, Term *terms) const {
        const int x = change.site;
        const auto add = [&](Term &term, int side, const Link &path, double sign) {
            const int place = places_[field.neighbour(x, side)];
            term.columns.add(place, transposed(field.factor_back(x, side) * dagger(path)));
            term.rows.add(place, scaled(sign, field.factor(x, side)) * path);
        };
        for (int side = 0; side < field.sides; side++) {
            const int i = std::find(change.sides, change.sides + change.count, side) - change.sides;
            add(terms[0], side, i < change.count ? change.paths[i] : field.path(x, side), 1);
            add(terms[1], side, field.path(x, side), -1);
        }
    }

    Link reduced_inverse(int a, int b) const { return inverses_[0].block(places_[a], places_[b]); }

    // `propagator` for the whole window, reading each block of M^-1 once.
    void open_reduced(int x, Window &window) const {
        Link centre = UNIT;
        for (int i = 0; i < field.sides; i++) window.inward[i] = window.outward[i] = Link{};
        for (int i = 0; i < field.sides; i++) {
            for (int j = 0; j < field.sides; j++) {
                const Link block = reduced_inverse(field.neighbour(x, i), field.neighbour(x, j));
                window.around[i][j] = diagonal * block;
                window.inward[i] = window.inward[i] - block * field.hop_back(x, j);
                window.outward[j] = window.outward[j] - field.hop(x, i) * block;
            }
            centre = centre - field.hop(x, i) * window.inward[i];
        }
        window.centre = 1 / diagonal * centre;
    }

    const Form form_;
    const int size_;
    double scale_;  // about the largest entry that any field can give
    bool is_reversed_ = false, has_all_columns_ = false;
    std::vector<int> order_, route_;
    std::vector<int> places_;  // by site: its first row, and its first column
    std::vector<Extent> extents_;  // by site
    std::vector<char> is_wanted_;  // by colour block of the columns of G
    std::vector<Lu> factors_;
    std::vector<Inverse> inverses_;
};

}  // namespace dense
