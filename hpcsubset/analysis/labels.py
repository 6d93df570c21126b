"""Names for parameter points: in files, and over figures."""

from hpcsubset.storage.runs.run_file import PointRecord

_SUBSETS = {"none": "no", "tslice": "T-slice"}


def label(point: PointRecord, *, with_mu: bool = True) -> str:
    """Such as 4x4_mu0.3_m0.1_tslice. Defaults are left out, and different points never collide."""
    model = point.model
    numbers = {"mu": model.mu.real if with_mu else None, "m": model.mass, "beta": model.beta}
    parts = [
        f"{name}{number!r}".removesuffix(".0")
        for name, number in numbers.items()
        if number or (name == "mu" and with_mu)
    ]
    if model.flavours > 1:
        parts.append(f"nf{model.flavours}")
    if model.periodic:
        parts.append("periodic")
    if model.subset.name != "full":
        parts.append(model.subset.name.replace(":", "").replace(",", "-"))
    if point.ensemble != "subset":
        parts.append(point.ensemble)
    return "_".join([str(model.lattice), *parts])


def title(point: PointRecord, *, with_mu: bool = True) -> str:
    """The same in mathtext."""
    model = point.model
    symbols = {r"\mu": model.mu.real if with_mu else None, "m": model.mass, r"\beta": model.beta}
    parts = ["$" + str(model.lattice).replace("x", r"\times") + "$"]
    parts += [f"${symbol}={number:g}$" for symbol, number in symbols.items() if number is not None]
    if model.lattice.dimensions == 1:
        parts[0] = f"$N_t={model.lattice.nt}$"
    if model.flavours > 1:
        parts.append(f"$N_f={model.flavours}$")
    if model.periodic:
        parts.append("periodic")
    parts.append(f"{_SUBSETS.get(model.subset.name, model.subset)} subsets")
    if point.ensemble != "subset":
        parts.append(point.ensemble)
    return ", ".join(parts)
