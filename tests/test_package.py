"""The public names, the direction of the imports, and the Python examples in the docs."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import hpcsubset

from support.launch import launch

ROOT = Path(__file__).parents[1]

# Those of the first release. Names may join them, and none may leave.
RELEASED = {"run", "analyze", "weight", "read_links", "solve_exact", "__version__", "InputError"}
RELEASED |= {"Outcome", "PointAnalysis", "Estimate", "Weight", "LinkFile", "ExactResult"}
RELEASED |= {"CanonicalTerm", "CanonicalWeight", "Neighbours"}

LAYERS = [
    *(
        "version",
        "errors",
        "text",
        "memory",
        "kernels",
        "physics",
        "exact",
        "engines",
        "sampling",
        "inputs",
        "parallel",
        "progress",
    ),
    *(
        "storage",
        "analysis",
        "display",
        "runs",
        "phase_diagram",
        "api",
        "search",
        "doctor",
        "bench",
    ),
    "reproduce",
    "cli",
]
SOLE_USERS = {"mpi4py": "parallel", "h5py": "storage", "pyerrors": "analysis"}
_LATE = r"(import_module|load_with_matplotlib)\('"


def imports():
    """Each package of hpcsubset with each module that one of its files imports."""
    for path in (ROOT / "hpcsubset").rglob("[!_]*.py"):
        package = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((package, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((package, [*node.module.split("."), x.name]) for x in node.names)
            elif isinstance(node, ast.Call) and re.match(_LATE, ast.unparse(node)):
                yield package, node.args[0].value.split(".")


def test_every_released_name_is_there():
    assert set(hpcsubset.__all__) >= RELEASED
    assert all(getattr(hpcsubset, name) for name in hpcsubset.__all__)
    with pytest.raises(AttributeError, match="wieght"):
        hpcsubset.wieght  # noqa: B018


@pytest.mark.parametrize("name", sorted(set(hpcsubset.__all__) - {"InputError", "__version__"}))
def test_help_describes_every_parameter_and_field(name):
    public = getattr(hpcsubset, name)
    text = inspect.getdoc(public)
    assert not text.startswith(f"{name}("), "a dataclass without a docstring"
    for each in inspect.signature(public).parameters:
        assert re.search(rf"^  {each}$|^    {each}: |`{each}`", text, re.M)


def test_results_print_in_short_lines_without_their_arrays(tmp_path):
    path = tmp_path / "run.h5"
    hpcsubset.run(lattice="2x2", mu=0.3, steps=20, canonical=True, output=path)
    stored, (point,) = hpcsubset.read_links(path), hpcsubset.analyze(path)
    weight = hpcsubset.weight(stored.links, canonical=True)
    exact = hpcsubset.solve_exact("2x2", mu=0.3)
    shown = {
        repr(stored): "shape (2, 2, 2, 3, 3)",
        repr(point): str(point.observables["density"]),
        repr(weight): f"{weight.abs_mean:.12g}",
        repr(exact): f"{exact.density:.12g}",
    }
    for text, content in shown.items():
        assert content in text
        assert max(len(line) for line in text.splitlines() if "warning" not in line) < 120


def test_importing_starts_no_mpi_and_changes_no_global_state():
    code = """
import os, signal, sys
def state(): return dict(os.environ), [signal.getsignal(each) for each in signal.Signals]
before = state()
from hpcsubset import *
assert state() == before
print(*{"mpi4py.MPI", "pyerrors", "matplotlib"} & sys.modules.keys())
"""
    done = launch(code=code)
    assert (done.returncode, done.stdout.strip(), done.stderr) == (0, "", "")


def test_imports_point_one_way():
    upwards = {
        (package, module[1])
        for package, module in imports()
        if module[0] == "hpcsubset" and LAYERS.index(module[1]) > LAYERS.index(package)
    }
    assert not upwards


def test_each_heavy_library_has_one_user():
    users = {(module[0], package) for package, module in imports() if module[0] in SOLE_USERS}
    assert users == SOLE_USERS.items()


def test_the_examples_of_the_python_page_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S)
    exec("".join(examples), {})
    *first, own, built_in = capsys.readouterr().out.splitlines()
    assert (len(first), own) == (4, built_in)


def test_the_manual_for_users_stays_short():
    assert sum(len(page.read_text().split()) for page in (ROOT / "docs").glob("*.md")) < 9000


def anchors(page):
    """The names by which GitHub links to the page's headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text().lower(), re.M)
    return {re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings}


def test_every_link_in_the_docs_leads_to_a_file_and_a_heading():
    pages = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
    links = [
        (page.parent / (name or page.name), anchor)
        for page in pages
        for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text())
    ]
    assert len(links) > len(pages)
    assert [target for target, _ in links if not target.exists()] == []
    assert [(target, name) for target, name in links if name and name not in anchors(target)] == []
