import numpy as np
import pandas as pd
import pytest

import cellgmm_jax as cg
from tests.support import machine_parts


def test_wrong_labels_are_found_and_their_rows_numbers_kept():
    true, rows = machine_parts(3), [4, 50, 120, 121, 200]
    table = true.copy()
    table.iloc[rows, 1] = true.kind.iloc[rows].map({"pin": "bolt", "bolt": "rod", "rod": "pin"})
    model = cg.CellCleaner().fit(table)
    pd.testing.assert_frame_equal(model.transform(table), true)
    assert model.flagged_cells().reason.str.match(r"kind \w+; expected \w+, given \w+").all()


def test_a_label_informs_the_numbers_beside_it(cleaner):
    true = machine_parts(4, 50)
    filled = cleaner.transform(true.assign(**dict.fromkeys(["length", "width", "mass", "price"], np.nan)))
    assert np.abs(np.log(filled.length / true.length)).max() < 0.45


def test_a_rare_or_new_level_is_not_wrong_and_a_near_duplicate_is_reported(cleaner):
    table = machine_parts(0)
    table.iloc[:3, 1] = "spring", "Bolt ", "screw"
    model = cg.CellCleaner().fit(table)
    assert not model.flagged_.any() and "'Bolt ' in 1 cell(s) differs from 'bolt'" in model.summary()
    pd.testing.assert_frame_equal(cleaner.transform(table), table)


def test_a_table_of_categories_alone():
    country = np.random.default_rng(0).integers(3, size=300)
    true = pd.DataFrame(
        {
            "country": np.array(["fr", "jp", "us"])[country],
            "money": np.array(["eur", "jpy", "usd"])[country],
            "metric": country < 2,
            "code": pd.Categorical(country * 11),
        }
    )
    table = true.copy()
    table.loc[[5, 6], "money"] = "eur" if country[5] else "usd", None
    pd.testing.assert_frame_equal(cg.CellCleaner().fit_transform(table), true)


@pytest.mark.parametrize(("categorical", "taken"), [("auto", "kind, holes"), (["shelf"], "shelf")])
def test_few_valued_numbers_are_categories_unless_the_user_chooses(parts, categorical, taken):
    table = parts.assign(holes=np.arange(300) % 3, shelf=np.arange(300) % 7)
    assert f"Taken as categories: {taken}." in cg.CellCleaner(categorical=categorical).fit(table).summary()
