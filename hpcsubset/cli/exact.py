"""Exact results for one flavour at beta = 0, from the monomer-dimer-baryon sum.

A list or a range of mu, such as 0:0.6:0.05, costs no more than one value.
"""

from dataclasses import asdict, replace

from hpcsubset.exact.solver import QUICK_COST, SOLVED, ExactResult, objection, solve
from hpcsubset.inputs.model_input import model_of
from hpcsubset.inputs.options import Given
from hpcsubset.physics.model import Model
from hpcsubset.progress import note
from hpcsubset.text import print_json, table


def execute(given: Given) -> int:
    mu, canonical = given.get("mu", 0.0), given.get("canonical", False)
    is_scan = isinstance(mu, tuple)
    models = [model_of(given | {"mu": each}) for each in (mu if is_scan else [mu])]
    model = replace(models[0], mu=0.0)
    if objection(model, QUICK_COST) and not objection(model):
        note(f"solving {model.lattice}, which can take a few minutes")
    solution = solve(model)
    results = {each: solution.at(each.mu) for each in models}
    if given.get("json"):
        entries = [_entry(each, result, canonical) for each, result in results.items()]
        print_json(entries if is_scan else entries[0])
    else:
        _print_tables(results, canonical)
    return 0


def _entry(model: Model, result: ExactResult, canonical: bool) -> dict[str, object]:
    parameters = model.parameters()
    del parameters["subset"]
    terms = {"canonical": {b: asdict(term) for b, term in result.canonical.items()}}
    numbers = {name: getattr(result, name) for name in ("log_z", "sign", *SOLVED)}
    return {"parameters": parameters, **numbers, **(terms if canonical else {})}


def _print_tables(results: dict[Model, ExactResult], canonical: bool) -> None:
    model, first = next(iter(results.items()))
    print(f"lattice {model.lattice}, mass {model.mass:g}, {model.boundary} time")
    is_imaginary = any(each.mu.imag for each in results)
    names = [name for name in SOLVED if is_imaginary or name != "imaginary_density"]
    rows = [["mu", "ln|Z|", "sign", *names]]
    for each, result in results.items():
        numbers = [f"{getattr(result, name):.10g}" for name in names]
        mu = f"{each.mu.imag:g}j" if each.mu.imag else f"{each.mu:g}"
        rows.append([mu, f"{result.log_z:.12g}", f"{result.sign:+d}", *numbers])
    print(table(rows))
    if canonical:
        terms = [
            (str(b), *(("-", "-") if z.sign is None else (f"{z.log_z:.12g}", f"{z.sign:+d}")))
            for b, z in first.canonical.items()
        ]
        print(f"\n{table([('baryons', 'ln|Z_b|', 'sign'), *terms])}")
