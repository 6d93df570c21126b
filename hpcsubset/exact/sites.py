"""The monomer-dimer-baryon weights of one link and of one site.

With the gauge field integrated out, a site is in one of six states. States 0 to 3 count the dimers
that end on it. SENT and RECEIVED hold one end of a baryon line, and stand for the anticommuting
variables Bbar and B. A site that a baryon line has passed through is as full as one with three
dimers. Matrices act on columns, and those of two sites have the first site as the slower index.
"""

from math import comb, factorial

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]

STATES = 6
EMPTY, FULL, SENT, RECEIVED = 0, 3, 4, 5
FLUX = np.array([0, 0, 0, 0, -1, 1])  # baryons that have arrived, less those that have left
CONJUGATE = np.array([0, 1, 2, 3, RECEIVED, SENT])
ORDERS = 3  # Taylor coefficients in the mass: Z, the condensate and the susceptibility


def link(phase: int) -> tuple[Matrix, Matrix, Matrix]:
    """A link between two sites: its dimers, a baryon hop to the second site, and one back."""
    dimers = sum(
        factorial(3 - k) / (6 * factorial(k)) * np.kron(_dimer_ends(k), _dimer_ends(k))
        for k in range(4)
    )
    # Bbar B is a full site whose weight lacks the 3! of `completion`, and B Bbar is minus that.
    send, receive = np.zeros((2, STATES, STATES))
    send[SENT, EMPTY], send[FULL, RECEIVED] = 1, 1 / 6
    receive[RECEIVED, EMPTY], receive[FULL, SENT] = 1, -1 / 6
    parity, one = np.diag((-1.0) ** FLUX), np.eye(STATES)
    forward = phase * np.kron(send, one) @ np.kron(parity, receive)
    backward = -phase * np.kron(parity, send) @ np.kron(receive, one)
    return np.asarray(dimers), forward, backward


def handover(links: list[int], mass: float) -> list[Matrix]:
    """Complete a site, and put in its place an empty one to which links of these phases lead.

    One 6x6 matrix for each order in the mass.
    """
    pair = np.eye(STATES**2)
    for phase in links:
        pair = sum(link(phase)) @ pair
    from_empty = pair.reshape((STATES,) * 4)[..., EMPTY]
    return [np.tensordot(completion(mass, order), from_empty, 1) for order in range(ORDERS)]


def completion(mass: float, order: int) -> Matrix:
    """For each state, a Taylor coefficient in m of 3! (2m)^n / n!, with n monomers to fill it."""
    weights = np.zeros(STATES)
    for n in range(order, 4):
        weights[FULL - n] = 6 * 2**n / factorial(n) * comb(n, order) * mass ** (n - order)
    return weights


def _dimer_ends(count: int) -> Matrix:
    if count == 0:
        return np.eye(STATES)
    return np.pad(np.eye(4, k=-count), (0, 2))
