// The doubles in one SIMD register of the instruction set that a kernel is built for.
#pragma once

// HPCSUBSET_EIGHT_LANES tests the widest layout on any CPU: the compiler splits its vectors.
#if defined(__AVX512F__) || defined(HPCSUBSET_EIGHT_LANES)
constexpr int LANES = 8;
#elif defined(__AVX2__)
constexpr int LANES = 4;
#else
constexpr int LANES = 2;
#endif
