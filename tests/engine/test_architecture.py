"""What docs/architecture.md says."""

import ast
import graphlib
import re
import typing

import numpy as np
import pytest

import cellgmm_jax as cg
from tests.support import KEY, ROOT

LAYERS = [
    "backend",
    "core",
    "starts",
    "engine",
    "methods",
    "steps",
    "simulate",
    "tables",
    "estimators",
    "cleaner",
    "plots",
    "cli",
]
PACKAGE = ROOT / "cellgmm_jax"
MODULES = {".".join(path.relative_to(PACKAGE).with_suffix("").parts): path for path in PACKAGE.glob("*/**/*.py")}


def imported_by(module):
    names = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.ImportFrom):
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
    return {name.removeprefix("cellgmm_jax.") for name in names if name.startswith("cellgmm_jax.")} & set(MODULES)


def test_imports_point_up_the_layers_and_form_no_circle():
    graph = {module: imported_by(module) for module in MODULES}
    layer = {module: LAYERS.index(module.partition(".")[0]) for module in MODULES}
    assert not [(module, other) for module in graph for other in graph[module] if layer[other] > layer[module]]
    assert "core.kernel" in graph["core.tiles"] and "core.errors" in graph["cleaner.learning"]  # both forms of import
    graphlib.TopologicalSorter(graph).prepare()  # raises on a circle


def test_no_file_passes_300_lines():
    paths = [path for folder in (PACKAGE, ROOT / "experiments", ROOT / "tests") for path in folder.rglob("*.py")]
    assert max((len(path.read_text().splitlines()), path.name) for path in paths)[0] <= 300


@pytest.mark.parametrize("module", [name for name in MODULES if name.startswith(("cli", "plots", "simulate", "steps"))])
def test_the_outer_layers_read_no_private_attribute(module):
    read = {
        ast.unparse(node)
        for node in ast.walk(ast.parse(MODULES[module].read_text()))
        if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)
    }
    allowed = r"self\._\w+|.*\._(replace|asdict|make|fields)|os\._exit"
    assert not [name for name in read if not re.fullmatch(allowed, name, re.DOTALL)]


def test_editors_see_that_a_fit_function_returns_a_fit():
    fits = cg.fit_cellgmm, cg.fit_cellmcd, cg.fit_robgmm, cg.fit_tclust, cg.fit_gradient
    assert {typing.get_type_hints(fit)["return"] for fit in fits} == {cg.Fit}


def test_the_pages_own_method_is_short_and_works_alone_and_in_a_batch(sample):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.DOTALL)
    exec(code, names := {"__name__": __name__})
    x = np.where(sample.outlying, 60, sample.clean)[sample.labels == 1]
    fit = names["fit_clipped"](KEY, x)
    assert len(code.splitlines()) < 40 and fit.converged and not fit.reliable[x == 60].any()
    np.testing.assert_allclose(fit.params.means[0], sample.params.means[1], atol=0.2)
    sweep = cg.fit_batch(names["fit_clipped"], KEY, np.stack([x, x + 1]))
    np.testing.assert_allclose(sweep.params.means[1], fit.params.means + 1)
