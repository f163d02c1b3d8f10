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
LAYERS = ["_core", "_input", "constraints", "_inference", "datasets"]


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


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_toward_the_core(layer):
    for file in (ROOT / "skcovcon" / layer).glob("*.py"):
        imports = [
            node
            for node in ast.walk(ast.parse(file.read_text("utf-8")))
            if isinstance(node, ast.ImportFrom)
        ]
        upward = {node.module.split(".")[0] for node in imports if node.level == 2}
        assert upward <= set(LAYERS[: LAYERS.index(layer)]), file
        assert not [node for node in imports if re.match(r"sklearn.*\._", node.module or "")], file
        assert layer != "_core" or not re.search(
            r"(import|from) (pandas|sklearn)", file.read_text("utf-8")
        )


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
