import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.utils import get_tags

import cellgmm_jax as cg

NAMES = {
    "integers": [10, 20, 30, 40, 50],
    "dates": pd.date_range("2020", periods=5),
    "levels": pd.MultiIndex.from_product([["a"], range(5)]),
}


@pytest.mark.parametrize("kind", NAMES)
def test_reordered_columns_are_noticed_whatever_their_names(sample, kind, tmp_path):
    table = pd.DataFrame(sample.x, columns=NAMES[kind])
    cg.CellGMM(2).fit(table).save(tmp_path / "model.npz")
    for model in (cg.CellGMM(2).fit(table), cg.load(tmp_path / "model.npz")):
        assert np.mean(model.flag(table) == model.flagged_) > 0.99
        with pytest.raises(ValueError, match="column 0 is"):
            model.flag(table.iloc[:, ::-1])


@pytest.mark.parametrize("estimator", [cg.CellGMM(), cg.CellCleaner()], ids=type)
@pytest.mark.parametrize(("names", "words"), [(["a", "b", "c", "d", 5], "mix text"), (list("abcda"), "named 'a'")])
def test_mixed_or_repeated_names_are_refused_before_any_work(sample, estimator, names, words, monkeypatch):
    monkeypatch.delattr("cellgmm_jax.estimators.inputs.computing")
    with pytest.raises(ValueError, match=words):
        estimator.fit(pd.DataFrame(sample.x, columns=names))


@pytest.mark.parametrize(
    "cell", [pd.Timestamp("2020"), pd.Timestamp("2020", tz="UTC"), pd.Period("2020-01"), pd.Timedelta(1)]
)
def test_a_date_among_objects_names_its_column(sample, cell):
    x = sample.x.astype(object)
    x[4, 2] = cell
    with pytest.raises(ValueError, match="Dates and times are not supported, in column 2"):
        cg.CellGMM(2).fit(x)


def test_na_among_objects_is_missing_and_arrow_tables_are_taken(sample, model):
    x = sample.x.astype(object)
    x[4, 2] = pd.NA
    assert np.isnan(cg.CellGMM(2).fit(x).residuals_[4, 2])
    np.testing.assert_array_equal(
        model.flag(pa.table(list(sample.x.T), list("abcde"))), model.flag(pd.DataFrame(sample.x, columns=list("abcde")))
    )


def test_every_estimator_has_a_type():
    types = [get_tags(each()).estimator_type for each in (cg.CellGMM, cg.RobGMM, cg.CellMCD, cg.CellCleaner)]
    assert types == ["density_estimator"] * 3 + ["transformer"]


KINDS = {
    "pandas": lambda table: table.astype({"kind": "category", "price": "float32"}),
    "nullable": lambda table: table.convert_dtypes(),
    "arrow in pandas": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "polars": lambda table: pl.from_pandas(table).cast({"kind": pl.Categorical}),
    "arrow": lambda table: pa.Table.from_pandas(table, preserve_index=False),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_cleaner_returns_the_same_kind_of_frame(parts, kind):
    given = KINDS[kind](parts.assign(kind=parts.kind.mask(parts.index == "part 2")))
    cleaned = cg.CellCleaner().fit_transform(given)
    assert type(cleaned) is type(given)
    if isinstance(given, pd.DataFrame):
        assert cleaned.dtypes.equals(given.dtypes) and cleaned.index.equals(given.index)
    else:
        assert cleaned.schema == given.schema
        given, cleaned = given.to_pandas(), cleaned.to_pandas()
    assert list(given.compare(cleaned).index) == list(given.index[[2, 7]])
    assert cleaned.kind.iloc[2] == parts.kind.iloc[2] and cleaned.mass.iloc[7] == parts.mass.iloc[7] / 10
