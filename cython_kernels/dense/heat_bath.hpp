// Moves of one link that are reversible with respect to the gauge action alone.
//
// The link U has the weight exp(Re tr(U force^dagger)). A move multiplies it by an element of each
// of the three SU(2) subgroups in a random order, after Cabibbo and Marinari.
#pragma once

#include "common/su3.hpp"

namespace dense {

using namespace su3;

// The matrix [[a, b], [-conj b, conj a]]: a multiple of an element of SU(2), and a point of R^4.
struct Quaternion {
    Scalar a, b;

    Quaternion operator*(const Quaternion &q) const {
        return {minus_product(a * q.a, b, conj(q.b)), plus_product(a * q.b, b, conj(q.a))};
    }
    Quaternion times(double x) const { return {scaled(x, a), scaled(x, b)}; }
    double length() const { return std::sqrt(norm(a) + norm(b)); }
};

// Uniform on the sphere, by Marsaglia's method.
inline Quaternion uniform_su2(Random random) {
    const Scalar a = random.in_disc(), b = random.in_disc();
    return {a, scaled(std::sqrt((1 - norm(a)) / norm(b)), b)};
}

// An element x with the density exp(pull . x).
//
// A Moebius map of the sphere carries a uniform point z towards the pole. The density that results
// is too low by a factor of at most (t exp(1 - t))^3, which rejection removes: 7 in 10 points pass.
inline Quaternion pulled_su2(const Quaternion &pull, Random random) {
    const double strength = pull.length();
    if (strength < 1e-100) return uniform_su2(random);
    const double shift = 2 * strength / (3 + std::sqrt(9 + 4 * strength * strength));
    for (;;) {
        const Quaternion z = uniform_su2(random);
        const double t = 1 / (1 + shift * z.a.re), draw = random.uniform();
        const double floor = t * (2 - t);  // of t exp(1 - t), which saves most exponentials
        if (draw > floor * floor * floor && draw > t * t * t * std::exp(3 * (1 - t))) continue;
        Quaternion x = z.times(t * std::sqrt(3 * shift / strength));  // the root of 1 - shift^2
        x.a.re = t * (z.a.re + shift);
        return x * pull.times(1 / strength);
    }
}

// At step = 1 each factor x is drawn from its weight, exp(pull . x). A smaller step ties it to 1 by
// way of an anchor that is drawn near 1, which keeps the move reversible. `force` may be null.
inline Link heat_bath(Link u, const Link *force, double step, Random random) {
    const double tie = 3 * (1 / (step * step) - 1);
    const int order = random.below(6);
    for (int turn = 0; turn < 3; turn++) {
        const int i = (order + (order < 3 ? turn : 2 * turn)) % 3, j = (i + 1) % 3;
        Quaternion pull{};
        if (tie > 0) pull = pulled_su2({{tie, 0}, {}}, random).times(tie);
        if (force) {
            const Link &f = *force;
            pull.a = pull.a + inner(f[i], u[i]) + inner(u[j], f[j]);
            pull.b = pull.b + inner(f[i], u[j]) - inner(u[i], f[j]);
        }
        const Quaternion x = force || tie > 0 ? pulled_su2(pull, random) : uniform_su2(random);
        UNROLL for (int c = 0; c < 3; c++) {
            const Scalar upper = u[i][c], lower = u[j][c];
            u[i][c] = plus_product(x.a * upper, x.b, lower);
            u[j][c] = minus_product(conj(x.a) * lower, conj(x.b), upper);
        }
    }
    return u;
}

}  // namespace dense
