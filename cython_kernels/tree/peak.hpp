// The fastest that this core multiplies and adds, for the benchmark to compare the tree with.
#pragma once

#include "common/numbers.hpp"

namespace tree {

using namespace algebra;

// Independent sums: enough to hide the latency, and few enough for the registers.
constexpr int PEAK_CHAINS = 12;

// Do rounds * PEAK_CHAINS * LANES multiply-adds. The result only keeps them from being dropped.
inline double multiply_add(long rounds, double factor) {
    Lanes chains[PEAK_CHAINS], sum{};
    for (int k = 0; k < PEAK_CHAINS; k++) chains[k] = constant<Lanes>(k);
    for (long round = 0; round < rounds; round++)
        _Pragma("GCC unroll 12") for (Lanes &chain : chains) chain = chain * factor + factor;
    for (const Lanes &chain : chains) sum += chain;
    double total = 0;
    for (int lane = 0; lane < LANES; lane++) total += sum[lane];
    return total;
}

}  // namespace tree
