import datetime

import numpy as np
import pandas as pd
import pytest

from cellgmm_jax import CellCleaner
from tests.tables.test_frames import KINDS

repair = CellCleaner().repair


def listed(*changes, **more):
    return pd.DataFrame(changes, columns=["row", "column", "value", "expected"], dtype=object).assign(**more)


@pytest.mark.parametrize("kind", KINDS)
def test_all_flagged_cells_give_what_transform_gives_and_a_second_time_are_stale(cleaner, parts, kind):
    table = KINDS[kind](parts.assign(price=parts.price.mask(parts.index == "part 3", 123.4)))
    cells, before = cleaner.flagged_cells(table), repr(table)
    repaired = cleaner.repair(table, cells)
    assert len(cells) == 2 and repaired.equals(cleaner.transform(table)) and repr(table) == before
    with pytest.raises(ValueError, match=r"nothing was changed.*column 'mass' in row .*7.* holds"):
        cleaner.repair(repaired, cells)
    assert cleaner.repair(table, cells[:0]).equals(table)


@pytest.mark.parametrize("kind", KINDS)
def test_a_type_gives_way_to_an_edited_value(parts, kind):
    table = parts[:3].reset_index(drop=True)
    cells = listed(
        (0, "mass", table.mass[0], "12.5"), (1, "mass", table.mass[1], None), (2, "kind", table.kind[2], "nut")
    )
    repaired = repair(KINDS[kind](table), cells)
    repaired = repaired if isinstance(repaired, pd.DataFrame) else repaired.to_pandas()
    np.testing.assert_array_equal(repaired.mass.astype(float), [12.5, np.nan, table.mass[2]])
    assert repaired.kind.tolist() == [*table.kind[:2], "nut"]


def test_arrays():
    x = np.array([[1, 2], [3, 4]])
    assert repair(x, listed((1, 0, 3, 30))).tolist() == [[1, 2], [30, 4]] and x[1, 0] == 3
    assert repair(x, listed((1, 0, 3, 0.5))).tolist() == [[1, 2], [0.5, 4]]
    assert repair(x.astype(str), listed((1, 0, "3", "30.25")))[1, 0] == "30.25"


def test_text_dates_truths_percentages_and_long_integers():
    table = pd.DataFrame({"size": ["5.0 mm", "60.0 mm"], "day": [datetime.date(2020, 1, 1)] * 2, "ok": [True, False]})
    table = table.assign(share=[0.25, 4.1], big=[2**60 + 1, 2**60 + 3])
    changes = [("size", "60.0 mm", "6.0"), ("day", "2020-01-01", "2021-02-03"), ("ok", "FALSE", "TRUE")]
    changes += [("share", "410%", "41"), ("big", str(2**60 + 3), str(2**60 + 5))]
    repaired = repair(table, listed(*((3, *each) for each in changes), line=3))
    assert repaired.loc[1].tolist() == ["6.0 mm", datetime.date(2021, 2, 3), True, 0.41, 2**60 + 5]
    assert repaired.dtypes.equals(table.dtypes) and repaired[:1].equals(table[:1])
    with pytest.raises(ValueError, match="holds"):
        repair(table, listed((1, "big", 2**60 + 1, 0)))


def test_a_repeated_row_name_is_settled_by_the_old_value_or_refused():
    table = pd.DataFrame({"a": [1.0, 2.0, 2.0]}, ["x"] * 3)
    assert repair(table, listed(("x", "a", 1.0, 5.0))).a.tolist() == [5, 2, 2]
    with pytest.raises(ValueError, match="2 rows are named 'x'"):
        repair(table, listed(("x", "a", 2.0, 5.0)))


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (listed((9, "a", 1, 2)), "row 9, which the table lacks"),
        (listed((0, "a", 1, "one")), "'one' of column 'a' in row 0 is not a number"),
        ([(0, "a", 1, 2)], "must be a data frame"),
    ],
)
def test_a_bad_list_is_explained(cells, words):
    with pytest.raises(ValueError, match=words):
        repair(pd.DataFrame({"a": [1.0]}), cells)


@pytest.mark.parametrize("text", ["80,551", "80.551"])
def test_a_mark_that_could_set_off_thousands_is_read_to_suit_the_column(text):
    repaired = repair(
        pd.DataFrame({"a": [None, 75.5], "b": [None, 75500]}), listed(*((0, j, None, text) for j in "ab"))
    )
    assert repaired.loc[0].tolist() == [80.551, 80551]
