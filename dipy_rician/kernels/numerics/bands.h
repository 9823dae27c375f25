/* Products of a band of eight rows with the vectors of all lanes; linalg.pxd has the layout.

   The eight sums are independent, which keeps the processor's pipelines full. They stay in
   registers only if the loops over them are unrolled, and Cython cannot ask for that. */
#ifndef DIPY_RICIAN_BANDS_H
#define DIPY_RICIAN_BANDS_H

#include "lanes.h"

#define UNROLLED _Pragma("GCC unroll 8")

/* Set out = band · x. With `then_triangle`, eight more columns follow the band's `columns` full
   ones, and are 0 above their diagonal. */
static inline __attribute__((always_inline)) void multiply_band(
    const float *band, int columns, int then_triangle, const vfloat *x, vfloat *out
) {
    vfloat sums[8] = {0};
    for (int j = 0; j < columns; j++, band += 8, x++) {
        UNROLLED for (int i = 0; i < 8; i++) sums[i] += band[i] * x[0];
    }
    if (then_triangle) {
        UNROLLED for (int j = 0; j < 8; j++) {
            UNROLLED for (int i = j; i < 8; i++) sums[i] += band[8 * j + i] * x[j];
        }
    }
    UNROLLED for (int i = 0; i < 8; i++) out[i] = sums[i];
}

#endif
