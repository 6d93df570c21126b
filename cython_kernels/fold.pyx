"""Add up the rows of work items, strictly in order."""

from row cimport ROW_SIGMA, ROW_WIDTH, add_row

WIDTH = ROW_WIDTH


def fold(double[::1] total, const double[:, ::1] rows):
    """Add `rows` to `total` one by one, so that no way of cutting them up changes a bit."""
    cdef Py_ssize_t item
    if total.shape[0] != ROW_WIDTH or rows.shape[1] != ROW_WIDTH:
        raise ValueError(f"a row has {ROW_WIDTH} entries")
    for item in range(rows.shape[0]):
        add_row(&total[0], &rows[item, 0])


def unpack(const double[::1] row):
    """The fields of `Sums`. Small lattices would feel the time that numpy takes for this."""
    if row.shape[0] != ROW_WIDTH:
        raise ValueError(f"a row has {ROW_WIDTH} entries")
    cdef const double complex *means = <const double complex *> &row[ROW_SIGMA]
    return (
        row[0], <long long> row[1], row[2], row[3], row[4],
        means[0], means[1], means[2], means[3], means[4], means[5],
    )
