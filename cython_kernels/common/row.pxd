cdef extern from "common/row.h" nogil:
    enum:
        ROW_LOG_SCALE
        ROW_REPAIRS
        ROW_DRIFT
        ROW_ABS_MEAN
        ROW_ROUNDING
        ROW_SIGMA
        ROW_DSIGMA_DMU
        ROW_DSIGMA_DM
        ROW_PLAQUETTE
        ROW_POLYAKOV
        ROW_ANTI_POLYAKOV
        ROW_POLYAKOV_SQUARE
        ROW_WIDTH

    void add_row(double *total, const double *row) noexcept
    void clear_row(double *row) noexcept
