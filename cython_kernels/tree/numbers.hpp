// The numbers that the tree computes with: SIMD lanes of reals, complex numbers with their parts
// apart, and jets, which carry first derivatives through the same formulas as the value.
#pragma once

#include <cmath>
#if defined(__AVX2__)
#include <immintrin.h>
#endif

#include "common/lanes.hpp"

#define FLAT __attribute__((always_inline))
#define INLINE inline FLAT
#define UNROLL _Pragma("GCC unroll 9")
// Unrolled, the longer loops would overflow the cache of decoded instructions.
#define ROLL _Pragma("GCC unroll 1")

namespace tree {

// One real number from each of LANES separate subtrees.
typedef double Lanes __attribute__((vector_size(LANES * sizeof(double))));

template <class Real>
INLINE Real constant(double x) {
    return x - Real{};
}

INLINE Lanes root(Lanes x) {
#if defined(__AVX512F__)
    return _mm512_maskz_sqrt_pd(0xff, x);
#elif defined(__AVX2__)
    return _mm256_sqrt_pd(x);
#else
    return Lanes{std::sqrt(x[0]), std::sqrt(x[1])};
#endif
}

template <class Real>
struct Complex {
    Real re, im;
};

using Scalar = Complex<double>;

constexpr double SIN_120 = 0.86602540378443864676;

// omega^k, and omega^k - 1, by which rotating a link multiplies the change of its hop.
constexpr Scalar CENTRE[3] = {{1, 0}, {-0.5, SIN_120}, {-0.5, -SIN_120}};
constexpr Scalar CENTRE_STEP[3] = {{0, 0}, {-1.5, SIN_120}, {-1.5, -SIN_120}};

template <class R>
INLINE Complex<R> operator+(Complex<R> a, Complex<R> b) {
    return {a.re + b.re, a.im + b.im};
}
template <class R>
INLINE Complex<R> operator-(Complex<R> a, Complex<R> b) {
    return {a.re - b.re, a.im - b.im};
}
template <class R>
INLINE Complex<R> conj(Complex<R> a) {
    return {a.re, -a.im};
}
template <class R>
INLINE Complex<R> times_i(Complex<R> a) {
    return {-a.im, a.re};
}
template <class R>
INLINE R norm(Complex<R> a) {
    return a.re * a.re + a.im * a.im;
}
INLINE Complex<Lanes> broadcast(Scalar a) { return {constant<Lanes>(a.re), constant<Lanes>(a.im)}; }
INLINE Scalar get(const Complex<Lanes> &a, int lane) { return {a.re[lane], a.im[lane]}; }
INLINE void set(Complex<Lanes> &a, int lane, Scalar z) { a.re[lane] = z.re, a.im[lane] = z.im; }

// A factor on the left may be a plain real or Scalar, which then acts on every lane.
template <class F, class R>
INLINE Complex<R> scaled(F x, Complex<R> a) {
    return {x * a.re, x * a.im};
}
template <class F, class R>
INLINE Complex<R> operator*(Complex<F> a, Complex<R> b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

// sum +- a b, written so that each compiles to four fused multiply-adds.
template <class F, class R>
INLINE Complex<R> plus_product(Complex<R> sum, Complex<F> a, Complex<R> b) {
    return {sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
}
template <class F, class R>
INLINE Complex<R> minus_product(Complex<R> sum, Complex<F> a, Complex<R> b) {
    return {sum.re - a.re * b.re + a.im * b.im, sum.im - a.re * b.im - a.im * b.re};
}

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
        const auto term = a.value() * b.part[k];
        return k ? plus_product(term, a.part[k], b.value()) : term;
    });
}
template <class R, int N>
INLINE Jet<R, N> plus_product(const Jet<R, N> &sum, const Jet<R, N> &a, const Jet<R, N> &b) {
    return Jet<R, N>::of(
        PARTS {
        const auto term = plus_product(sum.part[k], a.value(), b.part[k]);
        return k ? plus_product(term, a.part[k], b.value()) : term;
    });
}
template <class R, int N>
INLINE Jet<R, N> minus_product(const Jet<R, N> &sum, const Jet<R, N> &a, const Jet<R, N> &b) {
    return Jet<R, N>::of(
        PARTS {
        const auto term = minus_product(sum.part[k], a.value(), b.part[k]);
        return k ? minus_product(term, a.part[k], b.value()) : term;
    });
}
template <class R, int N>
INLINE Jet<R, N> reciprocal(const Jet<R, N> &a) {
    const auto inverse = scaled(1 / norm(a.value()), conj(a.value()));
    return Jet<R, N>::of(
        PARTS { return k ? scaled(-1.0, inverse * (inverse * a.part[k])) : inverse; });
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

template <class Number>
INLINE Number power(const Number &base, int exponent) {
    Number result = base;
    while (--exponent) result = result * base;
    return result;
}

}  // namespace tree
