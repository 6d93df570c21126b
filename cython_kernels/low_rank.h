/* matrix -= left * right for a product of rank 1, 3 or 6, in each instruction set.
 *
 * A row of `matrix` or `right` is `stride` real parts and then `stride` imaginary parts, and
 * `stride` is a multiple of 8. A row of `left` is `rank` complex numbers.
 */
#ifndef HPCSUBSET_LOW_RANK_H
#define HPCSUBSET_LOW_RANK_H

#include <stddef.h>
#include <string.h>

typedef void (*subtract_product_t)(double *matrix, const double *left, const double *right,
                                   ptrdiff_t rows, ptrdiff_t stride, int rank);

/* A strip of `right` stays in registers while the rows stream past it. */
#define SUBTRACT_AT_RANK(RANK)                                                    \
    for (ptrdiff_t j = 0; j < stride; j += sizeof(lanes) / sizeof(double)) {      \
        lanes right_re[RANK], right_im[RANK];                                     \
        for (int k = 0; k < RANK; k++) {                                          \
            right_re[k] = *(const lanes *)(right + 2 * k * stride + j);           \
            right_im[k] = *(const lanes *)(right + (2 * k + 1) * stride + j);     \
        }                                                                         \
        for (ptrdiff_t i = 0; i < rows; i++) {                                    \
            const double *factor = left + 2 * RANK * i;                           \
            double *entry = matrix + 2 * i * stride + j;                          \
            lanes re = *(lanes *)entry, im = *(lanes *)(entry + stride);          \
            for (int k = 0; k < RANK; k++) {                                      \
                re = re - factor[2 * k] * right_re[k] + factor[2 * k + 1] * right_im[k]; \
                im = im - factor[2 * k] * right_im[k] - factor[2 * k + 1] * right_re[k]; \
            }                                                                     \
            *(lanes *)entry = re;                                                 \
            *(lanes *)(entry + stride) = im;                                      \
        }                                                                         \
    }

#define DEFINE_SUBTRACT_PRODUCT(NAME, BYTES)                                      \
    static void NAME(double *matrix, const double *left, const double *right,     \
                     ptrdiff_t rows, ptrdiff_t stride, int rank) {                \
        typedef double lanes __attribute__((vector_size(BYTES), aligned(8)));     \
        if (rank == 1) SUBTRACT_AT_RANK(1)                                        \
        if (rank == 3) SUBTRACT_AT_RANK(3)                                        \
        if (rank == 6) SUBTRACT_AT_RANK(6)                                        \
    }

DEFINE_SUBTRACT_PRODUCT(subtract_baseline, 16)
#if defined(__x86_64__)
__attribute__((target("avx2,fma"))) DEFINE_SUBTRACT_PRODUCT(subtract_avx2, 32)
__attribute__((target("avx512f"))) DEFINE_SUBTRACT_PRODUCT(subtract_avx512, 64)
#endif

static inline subtract_product_t subtract_product_for(const char *isa) {
#if defined(__x86_64__)
    if (strcmp(isa, "avx512") == 0) return subtract_avx512;
    if (strcmp(isa, "avx2") == 0) return subtract_avx2;
#endif
    return subtract_baseline;
}

#endif
