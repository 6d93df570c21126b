"""Sum the subset of one link field.

The field comes from a .npy array, a run file, or a NERSC, ILDG, SciDAC, MILC or openQCD file.
A run file also gives the defaults of the physics flags.
"""

import math
from fractions import Fraction

from hpcsubset.api.weight import CanonicalWeight, Weight, weigh
from hpcsubset.errors import InputError
from hpcsubset.inputs.model_input import model_of
from hpcsubset.inputs.options import Given
from hpcsubset.parallel.world import world
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import lattice_of
from hpcsubset.progress import note, progress_meter
from hpcsubset.storage.gauge.link_files import LinkFile, read_links
from hpcsubset.text import print_json, span, table

_DERIVATIVES = ("dsigma_dmu", "dsigma_dm", "dlog_sigma_dmu", "dlog_sigma_dm")
_CANONICAL = {
    "canonical": "value",
    "canonical_log_abs": "log_abs",
    "canonical_phase": "phase",
    "canonical_log_bound": "log_bound",
}


def execute(given: Given) -> int:
    model, file = world().on_root(lambda: _read(given))
    derivatives = "derivatives" in given
    with progress_meter("member") as show:
        result = weigh(world(), model, file.links, given | {"draw": file.draw}, show)
    for text in file.notes:  # not earlier, so that a refusal stays one line
        note(text)
    if result.relative_error >= 1:
        note("sigma is no larger than its rounding error, so it may be zero")
    if given.get("json"):
        print_json(_as_json(model, result, derivatives))
    else:
        print(_as_text(model, result, derivatives))
    return 0


def _read(given: Given) -> tuple[Model, LinkFile]:
    place = {name: given[name] for name in ("point", "chain", "step") if name in given}
    file = read_links(given["links"], given.get("lattice"), **place)
    stored = file.model.parameters() if file.model else {}
    model = model_of(stored | given | {"lattice": lattice_of(file.links)})
    drawn = file.model.subset if file.model and file.draw is not None else model.subset
    if model.subset.has_draw and type(model.subset) is not type(drawn):
        raise InputError(
            f"the stored draw is one of {drawn}, not of {model.subset}: "
            "leave out --subset, or name a fixed subset"
        )
    return model, file


def _as_json(model: Model, result: Weight, derivatives: bool) -> dict[str, object]:
    absent = ("canonical", *(() if derivatives else _DERIVATIVES))
    data = {key: value for key, value in vars(result).items() if key not in absent}
    if result.canonical is not None:
        for key, field in _CANONICAL.items():
            data[key] = {b: getattr(each, field) for b, each in result.canonical.items()}
    return data | {"parameters": model.parameters()}


def _as_text(model: Model, result: Weight, derivatives: bool) -> str:
    rows = [
        ("sigma", _polar(result.log_abs_sigma, result.phase)),
        ("ln |sigma|", f"{result.log_abs_sigma:.12g}"),
        ("phase", f"{result.phase:.10g}"),
        ("relative error", f"{result.relative_error:.1e}"),
    ]
    if result.log_abs_mean is not None:
        ratio = math.cos(result.phase) * math.exp(result.log_abs_sigma - result.log_abs_mean)
        rows += [
            ("abs_mean", _power(result.log_abs_mean)),
            ("Re sigma / abs_mean", f"{ratio:.10g}"),
        ]
    if derivatives:
        rows += [
            ("d ln sigma / d mu", _complex(result.dlog_sigma_dmu)),
            ("d ln sigma / d m", _complex(result.dlog_sigma_dm)),
        ]
    if result.plaquette is not None:
        rows.append(("plaquette", f"{result.plaquette:.10f}"))
    power = "" if model.subset.has_draw else f"3^{len(model.subset.groups)} = "
    rows += [
        ("members", f"{power}{result.members}"),
        ("engine", f"{result.engine} ({result.isa})"),
        ("ranks", str(result.ranks)),
        ("time", span(result.seconds)),
    ]
    blocks = [", ".join(f"{name} {value}" for name, value in vars(model).items()), table(rows)]
    if result.canonical is not None:
        blocks.append(_canonical_table(result.canonical))
    return "\n\n".join(blocks)


def _canonical_table(weights: dict[Fraction | int, CanonicalWeight]) -> str:
    rows = [("baryons", "canonical weight", "rounding bound")]
    for baryons, each in weights.items():
        known = "below the bound" if each.log_abs is None else _polar(each.log_abs, each.phase or 0)
        rows.append((str(baryons), known, _power(each.log_bound, digits=1)))
    return table(rows)


def _complex(value: complex | None) -> str:
    return "undefined" if value is None else f"{value.real:.10g} {value.imag:+.10g}i"


def _decades(log_abs: float, digits: int) -> tuple[float, str]:
    """The mantissa of exp(log_abs) and its exponent as text, even past the range of a double."""
    if log_abs == -math.inf:
        return 0.0, "e+00"
    exponent = math.floor(log_abs / math.log(10))
    exponent += round(math.exp(log_abs - exponent * math.log(10)), digits) >= 10
    return math.exp(log_abs - exponent * math.log(10)), f"e{exponent:+03d}"


def _power(log_abs: float, digits: int = 9) -> str:
    mantissa, exponent = _decades(log_abs, digits)
    return f"{mantissa:.{digits}f}{exponent}"


def _polar(log_abs: float, phase: float, digits: int = 9) -> str:
    mantissa, exponent = _decades(log_abs, digits)
    real, imaginary = mantissa * math.cos(phase), mantissa * math.sin(phase)
    return f"({real:z.{digits}f} {imaginary:+z.{digits}f}i){exponent}"
