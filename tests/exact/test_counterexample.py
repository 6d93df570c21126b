"""The field of docs/internals/search.md whose full subset is negative, at Nf = 1 and beta = 0.

Its links are diagonal and hold cube roots of unity, so its canonical weights are whole numbers.
They are computed here in integers, from the definition of D and with none of the package's code.
"""

from collections import Counter, defaultdict
from functools import reduce
from itertools import product

import numpy as np
import pytest

from hpcsubset.api.weight import weight
from hpcsubset.exact.closed_forms import counterexample
from hpcsubset.inputs.model_input import read_model

SHAPE, MU = (4, 2, 2), 0.36
SITES = list(product(*map(range, SHAPE)))
CANONICAL = [10873204, 5369114, -68120, -631, 1]  # by baryon number, from 0 up
SIGMA = sum(CANONICAL[abs(b)] * np.exp(12 * b * MU) for b in range(-4, 5))

POWERS = np.zeros((*SHAPE, 3, 3), int)  # of omega, on the diagonal of each link
POWERS[1:, 1, 0, 1] = 1
POWERS[0, 0, 1, 2], POWERS[3, 0, 1, 2] = 1, 2
POWERS[3, 0, 0, 0] = POWERS[3, 1, 1, 0] = (0, 1, 2)

# A polynomial is a Counter of monomials. A monomial holds the powers of exp(mu), then of omega and
# of each temporal link's z, the last two kinds modulo 3.
ONE = (0,) * (2 + len(SITES))


def times(left, right):
    result = Counter()
    for (a, x), (b, y) in product(left.items(), right.items()):
        result[a[0] + b[0], *((i + j) % 3 for i, j in zip(a[1:], b[1:], strict=True))] += x * y
    return Counter({monomial: factor for monomial, factor in result.items() if factor})


def dirac_matrix(colour):
    matrix = defaultdict(lambda: defaultdict(Counter))
    for x, nu in product(SITES, range(3)):
        y = tuple((x[k] + (k == nu)) % SHAPE[k] for k in range(3))
        sign = (-1) ** (sum(x[:nu]) + (nu == 0 and y[0] == 0))
        omega, *z = int(POWERS[x][nu, colour]), *(int(nu == 0 and site == x) for site in SITES)
        matrix[x][y][int(nu == 0), omega, *z] += sign
        matrix[y][x][-int(nu == 0), *(-power % 3 for power in (omega, *z))] -= sign
    return matrix


def half_determinant(matrix, parity):
    """Of the rows of this parity, by Laplace's expansion."""
    minors = {(): Counter({ONE: 1})}
    for row in (site for site in SITES if sum(site) % 2 == parity):
        larger = defaultdict(Counter)
        for (used, minor), (column, entry) in product(minors.items(), matrix[row].items()):
            if column not in used:
                sign = Counter({ONE: (-1) ** sum(other > column for other in used)})
                larger[tuple(sorted((*used, column)))].update(times(minor, times(sign, entry)))
        minors = larger
    (determinant,) = minors.values()
    return determinant


def test_the_canonical_weights_in_integers_add_up_to_a_negative_weight():
    matrices = [dirac_matrix(colour) for colour in range(3)]
    even, odd = (reduce(times, (half_determinant(m, p) for m in matrices)) for p in (0, 1))
    # The mean over all 3^16 rotations keeps the products in which every z cancels.
    partners, terms = defaultdict(list), Counter()
    for (fugacity, omega, *z), factor in odd.items():
        partners[tuple(-power % 3 for power in z)].append((fugacity, omega, factor))
    for (fugacity, omega, *z), factor in even.items():
        for other_fugacity, other_omega, other_factor in partners[tuple(z)]:
            terms[fugacity + other_fugacity, (omega + other_omega) % 3] += factor * other_factor
    for b in range(-4, 5):
        plain, with_omega, with_square = (terms[12 * b, power] for power in range(3))
        assert with_omega == with_square  # and omega + omega^2 = -1
        assert plain - with_omega == CANONICAL[abs(b)]
    assert SIGMA < 0


@pytest.mark.parametrize("engine", ["tree", pytest.param("lu", marks=pytest.mark.slow)])
def test_the_engines_give_that_weight(engine):
    model, links = counterexample()
    np.testing.assert_allclose(links, np.exp(2j * np.pi * POWERS / 3)[..., None] * np.eye(3))
    assert read_model(SHAPE, mu=MU) == model
    assert weight(links, mu=MU, engine=engine).sigma == pytest.approx(SIGMA, rel=1e-9)
