"""Reflected subsets: their symmetry, their sites, and their draws in files."""

from dataclasses import replace

import numpy as np
import pytest

from hpcsubset.errors import InputError
from hpcsubset.physics import gauge
from hpcsubset.physics.reflected import MOST_SITES_ON_A_LINE
from hpcsubset.physics.su3 import checked_links

from support.fields import field, gauge_transformed

LATTICES = ["6x4", "8x2", "2x2", "4x4x2", "4x2x2x2", "4x4x4x2"]


def drawn(lattice, budget, seed=1, start="hot"):
    model, links = field(lattice, start, subset=f"reflected:{budget}")
    return links, model.subset.draw(links, 0.0, np.random.default_rng(seed))


def members(links, subset):
    return subset.fields(links, subset.options(links), subset.choices(np.arange(subset.members)))


def redrawn_gap(lattice, turns_the_coins):
    """How far the subsets that the members draw lie from the subset that they came from."""
    links, subset = drawn(lattice, 16)
    fields, numbers, gap = members(links, subset), np.arange(subset.members), 0
    for number, choices in enumerate(subset.choices(numbers)):
        coins = np.logical_xor(subset.backwards, choices * turns_the_coins)
        again = members(fields[number], replace(subset, backwards=tuple(coins)))
        gap = max(gap, abs(again - fields[numbers ^ number]).max())
    return gap


@pytest.mark.parametrize("lattice", LATTICES)
def test_every_member_draws_the_same_subset_with_its_coins_turned(lattice):
    assert redrawn_gap(lattice, turns_the_coins=True) < 1e-10


@pytest.mark.parametrize("lattice", LATTICES)
def test_without_the_coin_it_does_not(lattice):
    assert redrawn_gap(lattice, turns_the_coins=False) > 0.1


@pytest.mark.parametrize("lattice", ["8x4", "4x4x4", "4x4x4x2"])
def test_all_members_agree_on_the_order(lattice):
    links, plain = drawn(lattice, 16)
    subset = plain.ordered(links)
    assert subset.sites != plain.sites
    coins = dict(zip(plain.sites, plain.backwards, strict=True))
    assert dict(zip(subset.sites, subset.backwards, strict=True)) == coins
    for member, choices in zip(members(links, subset), subset.choices(np.arange(16)), strict=True):
        turned = dict(zip(subset.sites, np.logical_xor(subset.backwards, choices), strict=True))
        again = replace(plain, backwards=tuple(turned[site] for site in plain.sites))
        assert again.ordered(member).sites == subset.sites


def test_the_coins_are_fair_and_the_draw_ignores_the_field():
    subsets = [drawn("8x4", 16, seed)[1] for seed in range(200)]
    coins = np.array([subset.backwards for subset in subsets])
    assert abs(coins.mean(axis=0) - 0.5).max() < 4 * 0.5 / 200**0.5
    assert len({site for subset in subsets for site in subset.sites}) == 16
    assert drawn("8x4", 16, 0, "cold")[1] == subsets[0]


@pytest.mark.parametrize("lattice", LATTICES)
def test_members_are_distinct_su3_fields_with_one_action(lattice):
    links, subset = drawn(lattice, 32)
    fields = members(links, subset)
    assert np.array_equal(fields[0], links)
    assert len(np.unique(fields.round(6), axis=0)) == subset.members > 1
    assert np.ptp([gauge.wilson_action(checked_links(u), 1.0) for u in fields]) < 1e-11


@pytest.mark.parametrize("lattice", ["4x4", "2x2x2", "4x2x2x2"])
def test_a_phase_on_a_time_slice_passes_through_a_reflection(lattice):
    """The canonical weights rely on this."""
    links, subset = drawn(lattice, 16)
    phases = np.ones(links.shape, complex)
    phases[-1, ..., 0, :, :] = np.exp(0.7j)
    np.testing.assert_allclose(
        subset.reflect(phases * links), phases * subset.reflect(links), atol=1e-11
    )


def test_a_link_whose_staples_cancel_stays_as_it_is():
    cold, subset = drawn("4x4", 2, start="cold")
    cold[:, :, 0] *= np.array([1, 1, -1, -1])[:, None, None]  # opposite staples on both sides
    links = gauge_transformed(cold, np.random.default_rng(1))
    temporal = list(subset.groups[0][:2])
    subset = replace(subset, backwards=(False,))
    before, after = (u.reshape(-1, 3, 3)[temporal] for u in (links, subset.reflect(links)))
    assert np.array_equal(before, after)


@pytest.mark.parametrize("lattice", [*LATTICES, "64x2", "4x4x4x4", "20x20"])
@pytest.mark.parametrize("budget", [1, 2, 100, 2**17, 10**18])
def test_a_draw_keeps_its_budget_shares_no_plaquette_and_survives_storage(lattice, budget):
    for seed in range(2):
        _, subset = drawn(lattice, budget, seed)
        assert subset.members == subset.most_members <= budget
        owners = np.full(subset.lattice.volume * subset.lattice.dimensions, -1)
        for number, group in enumerate(subset.groups):
            assert set(owners[list(group)]) == {-1}
            owners[list(group)] = number
        corners = owners[gauge.plaquette_links(subset.lattice)]
        assert np.all((corners == -1) | (corners == corners.max(axis=1)[:, None]))
        lines = np.array(subset.sites, int) % subset.lattice.spatial_volume
        assert np.bincount(lines).max(initial=0) <= MOST_SITES_ON_A_LINE
        assert field(lattice, subset=subset.name)[0].subset.stored(subset.encode()) == subset


def test_stored_draws_keep_their_meaning():
    draw = np.zeros((8, 4), np.uint8)
    draw[0, 0], draw[2, 0], draw[4, 2], draw[6, 2], draw[0, 2] = 3, 8, 9, 15, 18
    subset = field("8x4", subset="reflected:8")[0].subset.stored(draw)
    assert subset.sites == (0, 8, 18, 26, 2)
    assert subset.backwards == (False, True, False, False, True)
    assert subset.switches == [0b001, 0b010, 0b110, 0b100, 0b100]


@pytest.mark.parametrize(
    "codes",
    [
        {(0, 1): 3},  # an odd site
        {(0, 0): 3, (1, 1): 7},  # two corners of a plaquette
        {(0, 0): 3, (2, 0): 11},  # a place is missing
        {(0, 0): 1},  # no level is open
        {(0, 0): 3, (2, 0): 7, (0, 2): 11},  # past the budget
    ],
)
def test_a_draw_that_no_run_gives_is_refused(codes):
    draw = np.zeros((4, 4), np.uint8)
    for site, code in codes.items():
        draw[site] = code
    with pytest.raises(InputError, match="not one of reflected:4"):
        field("4x4", subset="reflected:4")[0].subset.stored(draw)


def test_the_name_is_spelled_as_for_drawn_and_needs_plaquettes():
    assert field("4x4", subset="Reflected: 2^18")[0].subset.name == "reflected:262144"
    with pytest.raises(InputError, match="as in reflected:1e5"):
        field("4x4", subset="reflected")
    with pytest.raises(InputError, match="needs plaquettes"):
        field("8", subset="reflected:4")
