// What a walk adds up.
#pragma once

#include "root.hpp"

namespace tree {

// Sums over the members below a node, of their weights relative to the node's.
template <int N, bool LOOPS>
struct Tally {
    Jet<Lanes, N> sigma;
    Lanes abs;
    Lanes error;  // of sigma, in units of the machine epsilon
    // Weighted by what the links below the node add to the sums of these loops.
    Complex<Lanes> plaquettes, polyakov, anti_polyakov;
    Complex<Lanes> polyakov_square;  // by the squared modulus of that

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
        if constexpr (LOOPS) {
            plaquettes = plus_product(plaquettes, weight.value(), child.plaquettes);
            polyakov = plus_product(polyakov, weight.value(), child.polyakov);
            anti_polyakov = plus_product(anti_polyakov, weight.value(), child.anti_polyakov);
            polyakov_square = plus_product(polyakov_square, weight.value(), child.polyakov_square);
        }
    }

    // Members of total weight `weight` have this much more in their loops.
    INLINE void add_plaquettes(Complex<Lanes> weight, Lanes more) {
        plaquettes = plaquettes + scaled(more, weight);
    }
    // The same, for members whose Polyakov loops have had nothing added yet.
    INLINE void add_polyakov(Complex<Lanes> weight, Complex<Lanes> more) {
        polyakov = plus_product(polyakov, more, weight);
        anti_polyakov = plus_product(anti_polyakov, conj(more), weight);
        polyakov_square = polyakov_square + scaled(norm(more), weight);
    }
    // All members have this much more.
    INLINE void shift_polyakov(Complex<Lanes> more) {
        polyakov_square = plus_product(polyakov_square, conj(more), polyakov);
        polyakov_square = plus_product(polyakov_square, more, anti_polyakov);
        add_polyakov(sigma.value(), more);
    }
};

// The sums over each lane's members, in units of exp(log_boltzmann) * (2^exponent * modulus)^flavours,
// with the exponent of the root's determinant.
template <int N, bool LOOPS>
struct Subtrees {
    using Sums = Tally<N, LOOPS>;

    Sums sums;
    Lanes modulus, log_boltzmann;

    // From sums in units of (the root's determinant * modulus)^flavours.
    static Subtrees below(const Root<N> &root, const Sums &sums, Lanes modulus, int flavours) {
        const double size = std::sqrt(norm(root.det.mantissa));
        Subtrees result{{}, modulus * size, Lanes{}};
        auto phase = power(scaled(1 / size, root.det.mantissa), flavours);
        result.sums.add(sums, broadcast(phase), constant<Lanes>(1));
        return result;
    }
};

}  // namespace tree
