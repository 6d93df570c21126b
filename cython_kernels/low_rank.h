/* matrix -= left * right for a product of rank 1, 3 or 6, in each instruction set.
 *
 * A row of `matrix` or `right` is `stride` real parts and then `stride` imaginary parts. Only the
 * first `columns` of each count, and `stride` rounds that up to a multiple of 8. A row of `left`
 * is `rank` complex numbers.
 */
#ifndef HPCSUBSET_LOW_RANK_H
#define HPCSUBSET_LOW_RANK_H

#include <stddef.h>
#include <string.h>

typedef void (*subtract_product_t)(double *matrix, const double *left, const double *right,
                                   ptrdiff_t rows, ptrdiff_t columns, ptrdiff_t stride, int rank);

/* A row of `left` stays in registers while a row of `matrix` streams past it. Most factors in the
 * elimination of a banded matrix are 0. */
#define SUBTRACT_AT_RANK(RANK)                                                            \
    for (ptrdiff_t i = 0; i < rows; i++) {                                                \
        double factor[2 * RANK], *row = matrix + 2 * i * stride;                          \
        for (int k = 0; k < 2 * RANK; k++) factor[k] = left[2 * RANK * i + k];            \
        if (RANK == 1 && factor[0] == 0 && factor[1] == 0) continue;                      \
        for (ptrdiff_t j = 0; j < columns; j += sizeof(lanes) / sizeof(double)) {         \
            lanes re = *(lanes *)(row + j), im = *(lanes *)(row + stride + j);            \
            for (int k = 0; k < RANK; k++) {                                              \
                const lanes right_re = *(const lanes *)(right + 2 * k * stride + j);      \
                const lanes right_im = *(const lanes *)(right + (2 * k + 1) * stride + j); \
                re = re - factor[2 * k] * right_re + factor[2 * k + 1] * right_im;        \
                im = im - factor[2 * k] * right_im - factor[2 * k + 1] * right_re;        \
            }                                                                             \
            *(lanes *)(row + j) = re;                                                     \
            *(lanes *)(row + stride + j) = im;                                            \
        }                                                                                 \
    }

#define DEFINE_SUBTRACT_PRODUCT(NAME, BYTES)                                              \
    static void NAME(double *matrix, const double *left, const double *right,             \
                     ptrdiff_t rows, ptrdiff_t columns, ptrdiff_t stride, int rank) {     \
        typedef double lanes __attribute__((vector_size(BYTES), aligned(8)));             \
        if (rank == 1) SUBTRACT_AT_RANK(1)                                                \
        if (rank == 3) SUBTRACT_AT_RANK(3)                                                \
        if (rank == 6) SUBTRACT_AT_RANK(6)                                                \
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
