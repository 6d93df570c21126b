"""Users' own observables: the members of one subset, and a mean over all that a run has saved."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpcsubset.analysis.correlations import Estimates, correlated
from hpcsubset.analysis.estimates import Fluctuations
from hpcsubset.analysis.merging import same_stream
from hpcsubset.analysis.observables import by_chain
from hpcsubset.analysis.point import as_typed
from hpcsubset.analysis.warnings import estimates_of, slowest_tau, statistical_warnings
from hpcsubset.api.run_files import Source, check_discard, run_files
from hpcsubset.engines.enumeration import Complexes, bytes_needed, member_batches
from hpcsubset.errors import InputError, warn_caller
from hpcsubset.inputs import values
from hpcsubset.inputs.model_input import physics, read_model
from hpcsubset.inputs.options import like_command
from hpcsubset.memory import shortage
from hpcsubset.physics import dirac, su3
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links
from hpcsubset.physics.subsets import MAX_MEMBERS, Subset
from hpcsubset.progress import progress_meter
from hpcsubset.storage.runs.description import Request
from hpcsubset.storage.runs.layout import Table
from hpcsubset.storage.runs.run_file import ChainRecord, PointRecord, read_saved_chains

FieldFunction = Callable[[Links], ArrayLike]

MOST_MEMBERS_MEASURED = 10**8  # per saved field: about an hour
_LARGEST_LOG = 300.0  # of a weight that is left unscaled, so that sums and squares stay finite


@like_command(
    "weight",
    links="an SU(3) field of shape (Nt, N1, ..., d, 3, 3), which is the first member",
    subset="none, collective, tslice, slices:2,5, full (default), spacetime, drawn:N, reflected:N",
    seed="the seed for a drawn or reflected subset (default: each call draws anew)",
    draw="instead of a new one, the draw that `read_links` gives with the links of a run",
)
def members(
    links: ArrayLike,
    *,
    mu: complex = 0.0,
    mass: float = 0.0,
    beta: float = 0.0,
    flavours: int = 1,
    boundary: str = "antiperiodic",
    subset: str = "full",
    seed: int | None = None,
    draw: ArrayLike | None = None,
) -> Iterator[tuple[Links, Complexes]]:
    """The members of a field's subset with their weights, in batches of a few megabytes.

    Yields `fields`, of shape (n, Nt, N1, ..., d, 3, 3), and their n complex `weights`. A weight is
    w = det(D)^flavours exp(-S). In a drawn subset, S is that of `links` for every member. Where
    |w| is beyond exp(300) or exp(-300), all batches are divided by one common factor.

    Links that a Z3 gauge transformation can hold fixed do not rotate. So only a gauge-invariant
    function has a meaningful mean over the members. Bad input raises InputError.
    """
    field = su3.checked_links(links)
    given = {"mu": mu, "mass": mass, "beta": beta, "flavours": flavours, "boundary": boundary}
    model = read_model(su3.lattice_of(field), subset=subset, **given)
    rng = np.random.default_rng(None if seed is None else values.whole("seed", seed))
    chosen = (
        model.subset.draw(field, model.beta, rng) if draw is None else model.subset.stored(draw)
    )
    _check_size(model, chosen.members, MAX_MEMBERS)
    return _scaled(member_batches(model, field.copy(), chosen))


@like_command(
    "weight",
    fields="one field or many, of shape (..., Nt, N1, ..., d, 3, 3), as `measure` passes them",
)
def dirac_matrix(
    fields: ArrayLike, *, mu: complex = 0.0, mass: float = 0.0, boundary: str = "antiperiodic"
) -> Complexes:
    """The staggered Dirac operator D of each field, whose determinant is one flavour's weight.

    Returns an array of shape (..., 3V, 3V). A row is 3 * site + colour, where the sites are counted
    as in the field's array, with time slowest. The diagonal is 2 * mass. Bad input raises
    InputError.
    """
    try:
        links = np.asarray(fields, np.complex128)
    except (TypeError, ValueError) as error:
        raise InputError("the fields must be an array of complex numbers") from error
    shape = links.shape
    if len(shape) < 4 or shape[-2:] != (3, 3) or not 0 < shape[-3] <= len(shape) - 3:
        raise InputError(f"fields must have the shape (..., Nt, N1, ..., d, 3, 3), not {shape}")
    lattice = Lattice(shape[-3 - shape[-3] : -3])
    model = read_model(lattice, mu=mu, mass=mass, boundary=boundary, subset="none")
    size = 3 * lattice.volume * links.nbytes // (3 * lattice.dimensions)
    if cause := shortage(size, "its matrices", "pass fewer fields at a time"):
        raise InputError(f"dirac_matrix {cause}")
    return dirac.dirac_matrix(model, links)


@like_command(
    "analyze",
    file="the run file, or a list of files with the same physics and ensemble",
    function="takes fields of shape (n, Nt, N1, ..., d, 3, 3) and returns n numbers, or an array "
    "of shape (n, k). Direction 0 is time, and the links hold neither mu nor the boundary's sign. "
    "It must be gauge invariant. Return complex numbers as they are: the weights are complex too, "
    "so the expectation value of Re tr P is not that of tr P",
    point="the point of a scan in each file, counted from 0",
    progress="whether to show the progress on standard error",
)
def measure(
    file: Source | Sequence[Source],
    function: FieldFunction,
    *,
    point: int | None = None,
    discard: int = 0,
    progress: bool = True,
) -> Any:
    """The expectation value of your own function of the links, from those that runs have saved.

    The function is averaged over the members of each saved subset with their weights, and then
    reweighted and analysed like the built-in observables. The runs need `save_links_every`.

    Returns an `Estimate` of the real part, whose `tau_int` counts saved fields, or `Estimates` with
    their correlations if the function returns a vector. For the imaginary part, multiply the
    function by -1j. Reasons to distrust the result come as Python warnings. Raises InputError at
    once if no links were saved, or if a subset has more than 1e8 members.
    """
    paths, first = run_files(file), values.whole("discard", discard)
    number = None if point is None else values.whole("point", point)
    if not callable(function):
        raise InputError("the second argument must be a function of the fields, such as a loop")
    whole, notes = _read_chains(paths, number)
    check_discard(first, max(int(chain.rows["step"][-1]) for chain in whole))
    cut = (chain._replace(rows=chain.rows[chain.rows["step"] > first]) for chain in whole)
    chains = [chain for chain in cut if len(chain.rows)]
    if len(chains) < len(whole):
        notes.append(
            f"discard {first} leaves {sum(len(chain.rows) for chain in chains)} saved fields, in "
            f"{len(chains)} of {len(whole)} chains"
        )
    planned, links = chains[0].point, chains[0].rows["links"][0]
    counts = [
        _subset_of(chain.point.model, row).members
        for chain in chains
        for row in chain.rows[_is_new(chain.rows)]
    ]
    _check_size(planned.model, max(counts), MOST_MEMBERS_MEASURED)
    checked = _Function(function)
    for note in (*notes, *_gauge_warning(checked, links)):
        warn_caller(note)

    with progress_meter("member", quiet=not progress) as meter:
        count = meter.counter(sum(counts))
        records = [_measure_chain(chain, checked, count) for chain in chains]
    results, notes = _analyse(PointRecord(planned, tuple(records)), checked.names)
    for note in notes:
        warn_caller(f"over the saved links: {note}")
    return results if checked.shape else results[0]


class _SavedChain(NamedTuple):
    path: Path
    point: Request
    stream: tuple[int, ...]
    rows: Table


class _Function:
    """The user's, whose results are checked and get one column for each component."""

    def __init__(self, function: FieldFunction) -> None:
        self._function = function
        self.shape: tuple[int, ...] | None = None  # of its result for one field

    @property
    def names(self) -> list[str]:
        """In warnings."""
        return [f"component {k}" for k in range(self.shape[0])] if self.shape else ["the function"]

    def __call__(self, fields: Links) -> Complexes:
        result = np.asarray(self._function(fields))
        if self.shape is None:
            self.shape = result.shape[1:2]
        expected = (len(fields), *self.shape)
        if result.shape != expected or not result.size or result.dtype.kind not in "biufc":
            raise InputError(
                "the function must return one number per field, or one vector of a fixed length, "
                f"but gave {result.dtype} of shape {result.shape} for {len(fields)} fields: the "
                "first axis counts the fields"
            )
        if not np.isfinite(result).all():
            raise InputError(
                "the function returned NaN or infinity: make it finite for every field"
            )
        return result.astype(np.complex128).reshape(len(fields), -1)


def _read_chains(paths: Sequence[Path], point: int | None) -> tuple[list[_SavedChain], list[str]]:
    """Those of all files, each once, and warnings."""
    chains: dict[tuple[int, ...], _SavedChain] = {}
    notes: list[str] = []
    for path in paths:
        planned, saved, damage = read_saved_chains(path, point)
        notes += damage
        if first := next(iter(chains.values()), None):
            _check_same_weight(first, path, planned)
        for stream, rows in saved.items():
            if twin := chains.get(stream):
                _, own, other = np.intersect1d(rows["step"], twin.rows["step"], return_indices=True)
                is_same = np.allclose(rows["links"][own], twin.rows["links"][other])
                notes.append(same_stream(twin.path, path, planned.model, is_same=is_same))
            if not twin or len(rows) > len(twin.rows):
                chains[stream] = _SavedChain(path, planned, stream, rows)
    return list(chains.values()), list(dict.fromkeys(notes))


def _check_same_weight(first: _SavedChain, path: Path, point: Request) -> None:
    """In the phase-quenched ensemble, all subsets sample the same."""
    weights = {
        (physics(each.model), each.options.sampled.distribution(each.model.subset))
        for each in (first.point, point)
    }
    if len(weights) > 1:
        ours, theirs = (
            as_typed(each.model.parameters()) | {"ensemble": each.options.ensemble}
            for each in (first.point, point)
        )
        differences = ", ".join(name for name in ours if ours[name] != theirs[name])
        raise InputError(f"{first.path} and {path} differ in {differences}: measure each by itself")


def _analyse(record: PointRecord, names: Sequence[str]) -> tuple[Estimates, list[str]]:
    signs = by_chain(record, "sign")
    series = {"sign": Fluctuations.of_ratio(signs)}
    for name in names:
        mean = Fluctuations.of_ratio(by_chain(record, name), signs)
        terms = Fluctuations.of_ratio(by_chain(record, f"size of {name}"), signs)
        series[name] = replace(mean, rounding=terms.rounding)
    estimates = estimates_of(record, series)
    notes = statistical_warnings(record, series, estimates, slowest_tau(record, estimates))
    own = [estimates[name] for name in names]
    return correlated(own, [series[name] for name in names]), list(map(str, notes))


def _measure_chain(
    chain: _SavedChain, function: _Function, count: Callable[[int], object]
) -> ChainRecord:
    """The history that the chain would have, had it measured `function` at these steps."""
    model, rows = chain.point.model, chain.rows
    is_new, terms = _is_new(rows), []
    names = ["sign", *function.names, *(f"size of {name}" for name in function.names)]
    for row in rows[is_new]:
        sums, size = np.zeros(len(names)), 0.0
        for fields, weights in _scaled(member_batches(model, row["links"], _subset_of(model, row))):
            found, sizes = function(fields), np.abs(weights)
            sums += np.hstack([weights.sum(), weights @ found, sizes @ np.abs(found)]).real
            size += sizes.sum()
            count(len(weights))
        terms.append(sums / chain.point.options.sampled.weight(sums[0], size))
    history = dict(zip(names, np.array(terms)[np.cumsum(is_new) - 1].T, strict=True))
    history |= {"step": rows["step"], "accepted": is_new}
    return ChainRecord(chain.stream, model.subset, history)


def _is_new(rows: Table) -> Table:
    """False where a rejection has repeated the subset before."""
    state = rows[[name for name in ("links", "draw") if name in (rows.dtype.names or ())]]
    return np.append(True, state[1:] != state[:-1])


def _subset_of(model: Model, row: Table) -> Subset:
    return model.subset.stored(row["draw"] if "draw" in (row.dtype.names or ()) else None)


def _check_size(model: Model, count: int, limit: int) -> None:
    if cause := shortage(bytes_needed(model), "the Dirac matrix and its factors"):
        raise InputError(f"listing members on {model.lattice} {cause}")
    if count > limit:
        raise InputError(
            f"the subset {model.subset} on {model.lattice} has about 1e{round(math.log10(count))} "
            f"members, and at most {limit:.0e} can be listed: take a smaller one, such as drawn:1e4"
        )


def _scaled(batches: Iterable[tuple[Links, Complexes]]) -> Iterator[tuple[Links, Complexes]]:
    """The weights from their logarithms. The first batch that is not all zero sets the scale."""
    log_scale = None
    for fields, logs in batches:
        largest = logs.real.max()
        if log_scale is None and largest > -math.inf:
            log_scale = largest if abs(largest) > _LARGEST_LOG else 0.0
        if largest - (log_scale or 0.0) > 2 * _LARGEST_LOG:
            raise InputError(
                "the members' weights differ by more than double precision holds: "
                "take a smaller beta or fewer flavours"
            )
        yield fields, np.exp(logs - (log_scale or 0.0))


def _gauge_warning(function: _Function, links: Links) -> Sequence[str]:
    """Compares the function on a field and on a gauge transform. A random field gives the scale."""
    lattice = su3.lattice_of(links)
    random = su3.hot_links(lattice, np.random.default_rng(0))
    frames = random[..., :1, :, :]
    ahead = frames.reshape(-1, 3, 3)[lattice.forward].reshape(links.shape)
    before, after, other = function(np.stack([links, frames @ links @ su3.dagger(ahead), random]))
    function(np.stack([links, random]))  # with another number of fields, no wrong shape fits again
    sizes = np.abs([before, after, other]).max(axis=0)
    # A component that vanishes by a symmetry is rounding, beside the others.
    changed = np.abs(after - before) > 1e-5 * sizes + 1e-12 * sizes.max()
    return [
        f"{function.names[k]} is not gauge invariant, so its mean is meaningless: a gauge "
        f"transformation changed it from {before[k]:.6g} to {after[k]:.6g}"
        for k in np.flatnonzero(changed)[:1]
    ]
