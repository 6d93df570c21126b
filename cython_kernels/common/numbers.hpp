// The numbers that the kernels compute with: SIMD lanes of reals, and complex numbers whose real
// and imaginary parts are kept apart.
//
// In hot loops, local numbers and blocks are not declared const: GCC 12 would keep them in memory.
#pragma once

#include <cmath>

#include "common/lanes.hpp"

#define FLAT __attribute__((always_inline))
#define INLINE inline FLAT
#define UNROLL _Pragma("GCC unroll 9")
// Unrolled, the longer loops would overflow the cache of decoded instructions.
#define ROLL _Pragma("GCC unroll 1")

namespace algebra {

// One real number from each of LANES separate subtrees.
typedef double Lanes __attribute__((vector_size(LANES * sizeof(double))));

template <class Real>
INLINE Real constant(double x) {
    return x - Real{};
}

INLINE Lanes root(Lanes x) {
    UNROLL for (int lane = 0; lane < LANES; lane++) x[lane] = std::sqrt(x[lane]);
    return x;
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

template <class Number>
INLINE Number power(const Number &base, int exponent) {
    Number result = base;
    while (--exponent) result = result * base;
    return result;
}

}  // namespace algebra
