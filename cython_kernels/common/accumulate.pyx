"""Add up the rows of work items, strictly in order."""

cimport numpy as cnp
from common.row cimport ROW_SIGMA, ROW_WIDTH, add_row

cnp.import_array()

WIDTH = ROW_WIDTH


def accumulate(double[::1] total, const double[:, ::1] rows):
    """Add `rows` to `total` one by one, so that no way of cutting them up changes a bit."""
    cdef Py_ssize_t item
    if total.shape[0] != ROW_WIDTH or rows.shape[1] != ROW_WIDTH:
        raise ValueError(f"a row has {ROW_WIDTH} entries")
    for item in range(rows.shape[0]):
        add_row(&total[0], &rows[item, 0])


def unpack(entries):
    """The fields of `Sums` from one row. Small lattices would feel slices, or a memoryview."""
    cdef cnp.ndarray array = cnp.PyArray_FROM_OTF(entries, cnp.NPY_FLOAT64, cnp.NPY_ARRAY_IN_ARRAY)
    if cnp.PyArray_SIZE(array) != ROW_WIDTH:
        raise ValueError(f"a row has {ROW_WIDTH} entries")
    cdef const double *row = <const double *> cnp.PyArray_DATA(array)
    cdef const double complex *means = <const double complex *> &row[ROW_SIGMA]
    return (
        row[0], <long long> row[1], row[2], row[3], row[4],
        means[0], means[1], means[2], means[3], means[4], means[5], means[6],
    )
