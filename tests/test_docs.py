import inspect
import re

import nbformat
import pytest
from matplotlib import pyplot

import cellgmm_jax as cg
from tests.support import ROOT


def run(blocks, **names):
    for block in blocks:
        exec(block, names)
    pyplot.close("all")
    return names


def examples(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.slow
def test_gradient_examples():
    assert abs(run(examples("docs/gradients.md"))["power"]) < 0.1


@pytest.mark.slow
def test_readme_examples(parts):
    names = run(examples("README.md"), frame=parts)
    assert names["errors"].max() < 0.3 and names["table"].misclassified.mean() < 5 and not names["table"].failed.any()
    assert names["cleaned"].mass["part 7"] < parts.mass["part 7"] / 5
    assert names["chosen"].equals(names["cleaned"])


@pytest.mark.slow
def test_steps_and_simulation_examples():
    names = run(examples("docs/steps.md") + examples("docs/simulation.md"))
    assert 0.1 < 1 - names["fit"].reliable.mean() < 0.15 and names["errors"].max() < 0.3
    assert names["summary"].samples.tolist() == [20] * 4


def code_cells(name):
    return [cell for cell in nbformat.read(ROOT / "docs" / name, 4).cells if cell.cell_type == "code"]


def run_notebook(name):
    return run(cell.source for cell in code_cells(name))


@pytest.mark.parametrize("name", ["tutorial.ipynb", "monte_carlo.ipynb", "new_method.ipynb"])
def test_a_notebook_is_stored_with_the_outputs_of_one_clean_run(name):
    cells = code_cells(name)
    outputs = [output for cell in cells for output in cell.outputs]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output for output in outputs if output.output_type == "error" or output.get("name") == "stderr"]


@pytest.mark.slow
def test_monte_carlo_notebook():
    names = run_notebook("monte_carlo.ipynb")
    kl = names["summary"].query("share == 0.1").groupby("method").kl.max()
    assert kl["cellGMM, default"] < 0.4 and kl["GaussianMixture"] > 10 and not names["table"].failed.any()
    assert names["covered"].coverage.between(0.85, 0.98).all()


@pytest.mark.slow
def test_new_method_notebook():
    flagged = run_notebook("new_method.ipynb")["summary"].set_index(["faulty", "share", "method"]).false_positives
    two_faulty = flagged.sort_index()[2, 0.2]
    assert two_faulty["by column"] < two_faulty.drop("by column").min()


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
    names = [
        *cg.__all__,
        *cg.plots.__all__,
        *cg.simulate.__all__,
        *cg.steps.__all__,
        *(name for name in methods if name[0] != "_"),
    ]
    reference = (ROOT / "docs/reference.md").read_text()
    assert not [name for name in names if not re.search(rf"`{name}\b", reference)]
