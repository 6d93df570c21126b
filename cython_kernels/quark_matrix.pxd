# The Dirac operator D and its inverse G, as single links change.
#
# Changing the link from x to y adds Delta = diag(ahead dU, behind dU^dagger) to the rows (x, y) and
# columns (y, x) of D, and multiplies det D by det(1 + Delta G[(y, x), (x, y)]). At m = 0, D falls
# into two halves, the rows of the even sites and those of the odd ones, and so does that matrix.

from libc.math cimport fabs

from inverse cimport Matrix, clear, eliminate, entry, invert, put, woodbury
from su3 cimport dagger, multiply, norm_squared, scaled


cdef struct Geometry:
    int sites
    int dimensions
    int halves  # 2 at m = 0, and else 1
    double mass
    const int *forward  # by link number, as are the next three
    const int *backward
    const double *ahead
    const double *behind
    const int *half  # by site: the half that holds its rows
    const int *offset  # by site: its first row there, and its first column

cdef struct Window:  # all that the ratio for one link needs
    int halves
    double hops[2]  # ahead and behind
    int half[2]
    int rows[2]
    int columns[2]
    double complex blocks[2][2][9]  # of G[columns, rows]


cdef inline void add_block(
    Matrix *d, int row, int column, double factor, const double complex *u
) noexcept nogil:
    cdef double complex hop
    cdef int i, j
    for i in range(3):
        for j in range(3):
            hop = scaled(factor, u[3 * i + j])
            put(d, row + i, column + j, entry(d, row + i, column + j) + hop)


cdef inline void read_block(
    double complex *block, const Matrix *g, int row, int column
) noexcept nogil:
    cdef int i, j
    for i in range(3):
        for j in range(3):
            block[3 * i + j] = entry(g, row + i, column + j)


cdef inline double invert_afresh(
    Matrix *g, const Geometry *lattice, const double complex *links
) noexcept nogil:
    """Fill the halves of G from the links, and return ln|det D|."""
    cdef const int *offset = lattice.offset
    cdef double complex adjoint[9]
    cdef double log_det = 0
    cdef int half, i, link, x, y
    for half in range(lattice.halves):
        clear(g + half)
    for i in range(g.size):
        put(g, i, i, 2 * lattice.mass)
    for link in range(lattice.sites * lattice.dimensions):
        x, y = link // lattice.dimensions, lattice.forward[link]
        dagger(adjoint, links + 9 * link)
        add_block(g + lattice.half[x], offset[x], offset[y], lattice.ahead[link], links + 9 * link)
        add_block(g + lattice.half[y], offset[y], offset[x], lattice.behind[link], adjoint)
    for half in range(lattice.halves):
        log_det += invert(g + half)
    return log_det


cdef inline double residual(
    const Matrix *g, const Geometry *lattice, const double complex *links, int x
) noexcept nogil:
    """The size of tr(D G - 1) on the site x: a cheap probe of the error of G."""
    cdef double complex trace = -3
    cdef double complex hop_out, hop_in
    cdef int here = lattice.offset[x]
    cdef int i, j, nu, leaving, arriving, y, z
    g += lattice.half[x]
    for i in range(3):
        trace = trace + scaled(2 * lattice.mass, entry(g, here + i, here + i))
    for nu in range(lattice.dimensions):
        leaving = x * lattice.dimensions + nu
        arriving = lattice.backward[leaving] * lattice.dimensions + nu
        y, z = lattice.offset[lattice.forward[leaving]], lattice.offset[lattice.backward[leaving]]
        hop_out = hop_in = 0
        for i in range(3):
            for j in range(3):
                hop_out = hop_out + links[9 * leaving + 3 * i + j] * entry(g, y + j, here + i)
                hop_in = hop_in + (
                    links[9 * arriving + 3 * j + i].conjugate() * entry(g, z + j, here + i)
                )
        trace = trace + scaled(lattice.ahead[leaving], hop_out)
        trace = trace + scaled(lattice.behind[arriving], hop_in)
    return fabs(trace.real) + fabs(trace.imag)


cdef inline void open_window(
    Window *window, const Matrix *g, const Geometry *lattice, int link
) noexcept nogil:
    cdef int x = link // lattice.dimensions, y = lattice.forward[link]
    cdef int a, b
    window.halves = lattice.halves
    window.hops[0], window.hops[1] = lattice.ahead[link], lattice.behind[link]
    window.half[0], window.half[1] = lattice.half[x], lattice.half[y]
    window.rows[0] = window.columns[1] = lattice.offset[x]
    window.rows[1] = window.columns[0] = lattice.offset[y]
    for a in range(2):
        for b in range(2):
            if window.half[a] == window.half[b]:
                read_block(
                    window.blocks[a][b], g + window.half[a], window.columns[a], window.rows[b]
                )


cdef inline void place(double complex *big, int a, int b, const double complex *u) noexcept nogil:
    """Write the 3x3 block (a, b) of a 6x6 matrix."""
    cdef int i, j
    for i in range(3):
        for j in range(3):
            big[18 * a + 3 * b + 6 * i + j] = u[3 * i + j]


cdef inline void linearise(
    double complex *p,
    double complex delta[2][9],
    const Window *window,
    const double complex *old,
    const double complex *new,
) noexcept nogil:
    """The two blocks of Delta, and p = 1 + Delta G, of which m = 0 has the diagonal blocks only."""
    cdef double complex product[9]
    cdef double complex change
    cdef int a, b, i, j
    for i in range(3):
        for j in range(3):
            change = new[3 * i + j] - old[3 * i + j]
            delta[0][3 * i + j] = scaled(window.hops[0], change)
            delta[1][3 * j + i] = scaled(window.hops[1], change.conjugate())
    for a in range(2):
        for b in range(2):
            if a == b or window.halves == 1:
                multiply(product, delta[a], window.blocks[a][b])
                place(p, a, b, product)
    for i in range(6):
        p[7 * i].real += 1


cdef inline double complex determinant3(const double complex *p) noexcept nogil:
    """Of a 3x3 block whose rows are 6 apart."""
    return (
        p[0] * (p[7] * p[14] - p[8] * p[13])
        + p[1] * (p[8] * p[12] - p[6] * p[14])
        + p[2] * (p[6] * p[13] - p[7] * p[12])
    )


cdef inline double ratio_squared(
    const Window *window, const double complex *old, const double complex *new
) noexcept nogil:
    """|det D|^2 with the link `new`, over that with the link `old`, to which G belongs."""
    cdef double complex p[36]
    cdef double complex delta[2][9]
    linearise(p, delta, window, old, new)
    if window.halves == 1:
        return eliminate(p, NULL, 6)
    return norm_squared(determinant3(p) * determinant3(p + 21))


cdef inline void replace_link(
    Matrix *g, const Window *window, const double complex *old, const double complex *new
) noexcept nogil:
    """Let G follow the link from `old` to `new`."""
    cdef double complex p[36]
    cdef double complex t[36]
    cdef double complex delta[2][9]
    cdef int a, i
    linearise(p, delta, window, old, new)
    for i in range(36):
        t[i] = 0
    for a in range(2):
        place(t, a, a, delta[a])
    if window.halves == 1:
        eliminate(p, t, 6)
        woodbury(g, 2, window.rows, window.columns, t)
    else:
        for a in range(2):
            eliminate(p + 21 * a, t + 21 * a, 3)
            woodbury(g + window.half[a], 1, window.rows + a, window.columns + a, t + 21 * a)
