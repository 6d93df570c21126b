// Jets carry first derivatives through the same formulas as the value.
#pragma once

#include "common/numbers.hpp"

namespace tree {

using namespace algebra;

// A complex value, part[0], and its derivatives with respect to N parameters.
template <class Real, int N>
struct Jet {
    Complex<Real> part[N + 1];

    static INLINE Jet one() { return Jet{{{constant<Real>(1), Real{}}}}; }
    INLINE Complex<Real> value() const { return part[0]; }

    // The jet whose k-th part is formula(k).
    template <class Formula>
    static INLINE Jet of(Formula formula) {
        Jet jet;
        UNROLL for (int k = 0; k <= N; k++) jet.part[k] = formula(k);
        return jet;
    }
};

#define PARTS [&](int k) FLAT

template <class R, int N>
INLINE Jet<R, N> operator+(const Jet<R, N> &a, const Jet<R, N> &b) {
    return Jet<R, N>::of(PARTS { return a.part[k] + b.part[k]; });
}
template <class R, int N>
INLINE Jet<R, N> operator-(const Jet<R, N> &a, const Jet<R, N> &b) {
    return Jet<R, N>::of(PARTS { return a.part[k] - b.part[k]; });
}
template <class R, int N>
INLINE Jet<R, N> operator+(Jet<R, N> a, Complex<R> z) {
    a.part[0] = a.part[0] + z;
    return a;
}
template <class R, int N>
INLINE Jet<R, N> plus_one(Jet<R, N> a) {
    a.part[0].re += 1;
    return a;
}
template <class F, class R, int N>
INLINE Jet<R, N> scaled(F x, const Jet<R, N> &a) {
    return Jet<R, N>::of(PARTS { return scaled(x, a.part[k]); });
}
template <class R, int N>
INLINE Jet<R, N> times_i(const Jet<R, N> &a) {
    return Jet<R, N>::of(PARTS { return times_i(a.part[k]); });
}
template <class F, class R, int N>
INLINE Jet<R, N> operator*(Complex<F> z, const Jet<R, N> &a) {
    return Jet<R, N>::of(PARTS { return z * a.part[k]; });
}
template <class F, class R, int N>
INLINE Jet<R, N> plus_product(const Jet<R, N> &sum, Complex<F> z, const Jet<R, N> &a) {
    return Jet<R, N>::of(PARTS { return plus_product(sum.part[k], z, a.part[k]); });
}

// Products of two jets follow Leibniz's rule.
template <class R, int N>
INLINE Jet<R, N> operator*(const Jet<R, N> &a, const Jet<R, N> &b) {
    return Jet<R, N>::of(
        PARTS {
        auto term = a.value() * b.part[k];
        return k ? plus_product(term, a.part[k], b.value()) : term;
    });
}
template <class R, int N>
INLINE Jet<R, N> plus_product(const Jet<R, N> &sum, const Jet<R, N> &a, const Jet<R, N> &b) {
    return Jet<R, N>::of(
        PARTS {
        auto term = plus_product(sum.part[k], a.value(), b.part[k]);
        return k ? plus_product(term, a.part[k], b.value()) : term;
    });
}
template <class R, int N>
INLINE Jet<R, N> minus_product(const Jet<R, N> &sum, const Jet<R, N> &a, const Jet<R, N> &b) {
    return Jet<R, N>::of(
        PARTS {
        auto term = minus_product(sum.part[k], a.value(), b.part[k]);
        return k ? minus_product(term, a.part[k], b.value()) : term;
    });
}
template <class R, int N>
INLINE Jet<R, N> reciprocal(const Jet<R, N> &a) {
    auto inverse = scaled(1 / norm(a.value()), conj(a.value()));
    auto slope = minus_product(Complex<R>{}, inverse, inverse);
    return Jet<R, N>::of(PARTS { return k ? slope * a.part[k] : inverse; });
}
template <class R, int N>
INLINE R norm(const Jet<R, N> &a) {
    return norm(a.value());
}
template <int N>
INLINE Jet<Lanes, N> broadcast(const Jet<double, N> &a) {
    return Jet<Lanes, N>::of(PARTS { return broadcast(a.part[k]); });
}

template <int N>
INLINE Jet<double, N> get(const Jet<Lanes, N> &a, int lane) {
    return Jet<double, N>::of(PARTS { return get(a.part[k], lane); });
}
template <int N>
INLINE void set(Jet<Lanes, N> &a, int lane, const Jet<double, N> &jet) {
    UNROLL for (int k = 0; k <= N; k++) set(a.part[k], lane, jet.part[k]);
}

#undef PARTS

}  // namespace tree
