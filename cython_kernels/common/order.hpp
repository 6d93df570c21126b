// The order of the sites in a matrix that is to be eliminated.
#pragma once

#include <algorithm>

// Slices stand in the order 0, Nt - 1, 1, Nt - 2, ..., which turns their ring into a band.
// Elimination is then cheaper, and its entries cannot grow exponentially with Nt, as they can in
// the corner of a cyclic matrix.
inline int folded_place(int site, int nt, int spatial_volume) {
    const int t = site / spatial_volume;
    return std::min(2 * t, 2 * (nt - t) - 1) * spatial_volume + site % spatial_volume;
}
