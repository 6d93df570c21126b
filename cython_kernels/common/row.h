/* What a work item adds to the means over a subset. hpcsubset/engines/sums.py has the meanings. */
#ifndef HPCSUBSET_ROW_H
#define HPCSUBSET_ROW_H

enum RowColumn {
    ROW_LOG_SCALE,
    ROW_REPAIRS,
    ROW_DRIFT,
    /* From here on, in units of exp(log_scale). */
    ROW_ABS_MEAN,
    ROW_ROUNDING,
    /* From here on, pairs of real and imaginary parts. */
    ROW_SIGMA = 5,
    ROW_DSIGMA_DMU = 7,
    ROW_DSIGMA_DM = 9,
    ROW_PLAQUETTE = 11,
    ROW_POLYAKOV = 13,
    ROW_ANTI_POLYAKOV = 15,
    ROW_POLYAKOV_SQUARE = 17,
    ROW_WIDTH = 19
};

/* Add `row` to `total`, on the larger of their scales. A row of scale -inf holds no weight. */
#include <math.h>
static inline void add_row(double *total, const double *row) {
    const double gap = row[ROW_LOG_SCALE] - total[ROW_LOG_SCALE];
    total[ROW_REPAIRS] += row[ROW_REPAIRS];
    total[ROW_DRIFT] = fmax(total[ROW_DRIFT], row[ROW_DRIFT]);
    if (row[ROW_LOG_SCALE] == -INFINITY) return;
    const double old_factor = gap > 0 ? exp(-gap) : 1, new_factor = gap > 0 ? 1 : exp(gap);
    if (gap > 0) total[ROW_LOG_SCALE] = row[ROW_LOG_SCALE];
    for (int column = ROW_ABS_MEAN; column < ROW_WIDTH; column++)
        total[column] = old_factor * total[column] + new_factor * row[column];
}

static inline void clear_row(double *row) {
    for (int column = 0; column < ROW_WIDTH; column++) row[column] = 0;
    row[ROW_LOG_SCALE] = -INFINITY;
}

#endif
