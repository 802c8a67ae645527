import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_rgb

import cellgmm_jax as cg
from cellgmm_jax import plots
from cellgmm_jax.plots import style
from tests.support import as_frame, machine_parts


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.gcf().canvas.draw()
    pyplot.close("all")


@pytest.fixture(scope="module")
def spoiled(sample):
    table = as_frame(sample.clean.copy()).rename(index={"item 0": "$worst^$"})
    table.iloc[0, :3], table.iloc[1, 4] = [90, -80, np.nan], np.inf
    return cg.CellGMM().fit(table)


def test_cell_map_tells_high_low_and_missing(spoiled, ax):
    assert plots.cell_map(spoiled, rows=["$worst^$"], ax=ax) is ax
    expected = [to_rgb(colour) for colour in (style.HIGH, style.LOW, style.MISSING, style.KEPT, style.KEPT)]
    np.testing.assert_allclose(ax.images[0].get_array()[0], expected)


def test_cell_map_of_a_long_table_names_only_the_worst_rows(spoiled, ax):
    names = [label.get_text() for label in plots.cell_map(spoiled, ax=ax).get_yticklabels()]
    assert len(names) == 40 and "item 1" in names
    assert plots.cell_map(spoiled, max_rows=None).images[0].get_array().shape[0] == 256


@pytest.mark.parametrize(
    ("plot", "arguments"),
    [
        *((plots.residual_plot, ("a", against)) for against in ("index", "value", "prediction")),
        (plots.prediction_plot, ("a",)),
        (plots.bivariate_plot, ("a", "e")),
    ],
)
def test_scatter_plots_name_the_worst_row(spoiled, ax, plot, arguments):
    assert plot(spoiled, *arguments, ax=ax) is ax
    assert ax.texts[0].get_text() == r"\$worst^\$"
    with pytest.raises(ValueError, match="no column 'z'"):
        plot(spoiled, "z", *arguments[1:])


def test_pairs_history_and_selection(spoiled, model, ax):
    assert plots.pairs_plot(spoiled, ["a", "e"])[1, 0].get_ylabel() == "e"
    np.testing.assert_array_equal(plots.history_plot(spoiled, ax=ax).lines[0].get_ydata(), spoiled.history_)
    np.testing.assert_array_equal(plots.selection_plot(spoiled).lines[0].get_ydata(), spoiled.selection_["bic"])
    with pytest.raises(ValueError, match="auto"):
        plots.selection_plot(model)


def test_a_cleaner_is_plotted_and_namesakes_are_told_apart(parts, ax):
    cleaner = cg.CellCleaner().fit(parts.set_index(parts.kind))
    name = f"{parts.kind.iloc[7]} (row 8)"
    assert plots.cell_map(cleaner, max_rows=3).get_yticklabels()[0].get_text() == name
    assert plots.bivariate_plot(cleaner, "length", "mass", ax=ax).texts[0].get_text() == name
    for plot in (plots.residual_plot, plots.prediction_plot):
        assert plot(cleaner, "mass").texts[0].get_text() == name
    assert plots.pairs_plot(cleaner, ["length", "mass"]).shape == (2, 2)


def test_a_cleaners_map_shows_a_doubtful_cell_after_a_repaired_label():
    table = machine_parts(0)
    table.iloc[[3, 5], 1] = "blot", {"pin": "rod"}.get(table.kind.iloc[5], "pin")
    ax = plots.cell_map(cg.CellCleaner().fit(table), max_rows=2)
    repaired, doubtful, right = ax.images[0].get_array()[[0, 1, 1], [0, 0, 1]].tolist()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["part 5", "part 3"]
    assert np.isfinite(repaired).all() and len({tuple(each) for each in (repaired, doubtful, right)}) == 3
