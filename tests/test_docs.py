import inspect
import re

import nbformat
import pytest
from matplotlib import pyplot

import cellgmm_jax as cg
from tests.support import ROOT


def run(blocks):
    names = {}
    for block in blocks:
        exec(block, names)
    pyplot.close("all")
    return names


@pytest.mark.slow
def test_gradient_examples():
    names = run(re.findall(r"```python\n(.*?)```", (ROOT / "docs/gradients.md").read_text(), re.DOTALL))
    assert abs(names["power"]) < 0.1


def run_notebook(name):
    return run(cell.source for cell in nbformat.read(ROOT / "docs" / name, 4).cells if cell.cell_type == "code")


@pytest.mark.slow
def test_monte_carlo_notebook():
    means = run_notebook("monte_carlo.ipynb")["results"].mean()
    assert (
        means.converged.min() == 1
        and means.false_positives[0, "default"] < 0.1 < means.false_positives[0, "alpha 0.01"]
    )


@pytest.mark.slow
def test_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_notebook("tutorial.ipynb")
    assert {"wine 5", "wine 80", "wine 150"} <= set(names["worst"].row)
    assert names["cleaned"].proline.iloc[0] < 2000 and names["cleaned"].proline.iloc[1] == 1050


def test_reference_has_every_public_name():
    methods = [
        name for name, found in inspect.getmembers(cg.CellGMM, inspect.isfunction) if "cellgmm" in found.__module__
    ]
    names = [*cg.__all__, *cg.plots.__all__, *cg.simulate.__all__, *(name for name in methods if name[0] != "_")]
    reference = (ROOT / "docs/reference.md").read_text()
    assert not [name for name in names if not re.search(rf"`{name}\b", reference)]
