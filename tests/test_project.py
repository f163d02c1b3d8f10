"""The documents' snippets run, and the package keeps to its layers."""

import ast
import doctest
import re
import subprocess
import sys
from pathlib import Path

import pytest

import skcovcon

ROOT = Path(__file__).parent.parent
SNIPPET = re.compile(r"^```pycon\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("docs/models/*.md")),
]
PACKAGE = ROOT / "skcovcon"
SOURCES = sorted(PACKAGE.rglob("*.py"))
# A module imports from its own folder, and from earlier layers.
LAYERS = [
    {"_core"},
    {"_input"},
    {"_stored"},
    {"constraints"},
    {"_inference", "datasets"},
    {"_base"},
    {"_covariance", "_compare"},
    {"_regression", "_hierarchy"},
    {"plot"},
    {"__init__"},
]


@pytest.mark.parametrize(
    "page", [each for each in PAGES if ">>>" in each.read_text("utf-8")], ids=lambda page: page.name
)
def test_snippets(page):
    source = "\n".join(SNIPPET.findall(page.read_text("utf-8")))
    examples = doctest.DocTestParser().get_doctest(source, {}, page.name, None, 0)
    outcome = doctest.DocTestRunner(
        optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    ).run(examples)
    assert outcome.attempted
    assert not outcome.failed


def imports_of(file):
    """Yield the full dotted name of everything that a file of the package imports."""
    package = file.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            module = [*base, *filter(None, [node.module])]
            yield from (".".join([*module, alias.name]) for alias in node.names)


def layer_of(name):
    return next(index for index, layer in enumerate(LAYERS) if name.split(".")[1] in layer)


@pytest.mark.parametrize("file", SOURCES, ids=lambda file: str(file.relative_to(PACKAGE)))
def test_imports_point_toward_the_core(file):
    own = ".".join(file.relative_to(ROOT).with_suffix("").parts)
    for name in imports_of(file):
        assert not re.match(r"sklearn.*\._", name)
        assert not (own.startswith("skcovcon._core") and name.startswith(("pandas", "sklearn")))
        if name.startswith("skcovcon.") and name.split(".")[1] != own.split(".")[1]:
            assert layer_of(name) < layer_of(own), name


def test_importing_loads_no_optional_dependency():
    code = "import sys, skcovcon; print(sorted({'matplotlib', 'dask'} & set(sys.modules)))"
    assert (
        subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).strip() == "[]"
    )


def test_every_public_name_has_an_example_and_a_place_in_the_manual():
    reference = (ROOT / "docs" / "api.rst").read_text("utf-8").split()
    for module in (skcovcon, skcovcon.constraints, skcovcon.datasets, skcovcon.plot):
        for name in set(module.__all__) - {"constraints", "datasets", "plot"}:
            assert ">>>" in getattr(module, name).__doc__, name
            assert name in {each.split(".")[-1] for each in reference}


def test_examples_of_public_methods():
    """A public class goes by its public path, so pytest does not find its methods."""
    finder, runner = doctest.DocTestFinder(), doctest.DocTestRunner()
    classes = [each for each in vars(skcovcon).values() if isinstance(each, type)]
    for method in (each for kind in classes for each in vars(kind).values() if callable(each)):
        for examples in finder.find(method, module=False, globs={}):
            runner.run(examples)
    assert not runner.failures


def test_only_an_object_reads_its_private_members():
    allowed = {"_replace", "_asdict", "_fields"}
    for file in SOURCES:
        if file.relative_to(PACKAGE).parts[0] in ("_core", "constraints"):
            continue
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                own = ast.unparse(node.value) in ("self", "cls", "super()")
                friend = (file.name, ast.unparse(node)) == ("_base.py", "estimator._fit")
                assert own or friend or node.attr in allowed, f"{file}: {ast.unparse(node)}"
