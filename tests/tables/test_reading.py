import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellgmm_jax.tables.columns import Kind
from cellgmm_jax.tables.dataset import Reading, load_dataset
from cellgmm_jax.tables.meanings import why_not_clustered
from cellgmm_jax.tables.numbers import read_number

TABLE = pd.DataFrame(
    {"price": 1234.5 + 1000 * np.arange(8), "size": [0.25, -1.5, np.nan, 3.75, 2.5, 8.25, 7.5, 6.75]},
    pd.Index([f"Citroën {i}" for i in range(8)], name="car"),
)
CLEAN = TABLE.to_csv(lineterminator="\n")


@pytest.fixture
def read(tmp_path):
    def read(content, **flags):
        (path := tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_dataset(path, Reading(**flags))

    return read


def numbers(data):
    columns = {each.column.name: each.column.values for each in data.columns if each.column.kind == Kind.NUMBERS}
    return pd.DataFrame(columns, data.row_names)


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    "full-width digits": CLEAN.replace("3.75", "３．７５"),
    "tabs": TABLE.to_csv(sep="\t"),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": TABLE.to_csv(sep=";", decimal=","),
    "thousands": TABLE.to_csv(float_format="{:,.2f}".format),
    "continental thousands": TABLE.to_csv(sep=";", float_format="{:,.2f}".format).translate(str.maketrans(",.", ".,")),
    "a title": "Cars, as tested\nExported 2020\n\n" + CLEAN,
    "a padded title": "Cars,,\n,,\n" + CLEAN + ",,\n",
    "a declared delimiter": "sep=|\n" + TABLE.to_csv(sep="|"),
    "blank lines": CLEAN.replace("\n", "\n\n"),
    "padded fields": CLEAN.replace(",", " ,  "),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    **{f"missing as {word}": TABLE.to_csv(na_rep=word) for word in ("NA", "n/a", "#N/A", "-", "?")},
    "parquet": TABLE.to_parquet(),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_people_save_it_reads_like_the_clean_one(read, way):
    pd.testing.assert_frame_equal(numbers(read(SAVED[way])), TABLE, check_names=False)


def test_workbook_with_a_title(read, tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        TABLE.to_excel(book, startrow=2, startcol=1)
        book.sheets["Sheet1"]["A1"] = "Cars"
    pd.testing.assert_frame_equal(numbers(read((tmp_path / "book.xlsx").read_bytes())), TABLE, check_names=False)


def test_an_ambiguous_number_names_the_flag_that_settles_it(read):
    text = "name;count\n" + "".join(f"n{i};{i},234\n" for i in range(1, 9))
    with pytest.raises(ValueError, match="'1,234' in column 'count', row 2, is ambiguous.*--decimal"):
        read(text)
    assert [numbers(read(text, decimal=mark)).iloc[0, 0] for mark in ".,"] == [1234, 1.234]


def test_a_stray_word_is_reported_and_keeps_its_column(read):
    data = read(CLEAN.replace("3.75", "broken"))
    data.note_strays(["size"])
    assert np.isnan(numbers(data).loc["Citroën 3", "size"])
    assert "size: 'broken' in Citroën 3 (row 5)" in " ".join(data.notes)


def test_unfit_columns_are_left_out_with_the_reason(read):
    wider = TABLE.assign(number=range(8), user_id=np.arange(8) ** 3, one=1, doors=[3, 5] * 4, blank=np.nan).to_csv()
    reasons = [why_not_clustered(each.column) for each in read(wider).columns]
    assert reasons == ["text", None, None, "identifier", "identifier", "constant", "few-valued: 2 values", "empty"]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        (CLEAN + "x,1,2,3\n", "Line 10 has 4 fields"),
        (CLEAN.replace("Citroën 2", '"Citroën 2'), "Line 4 opens a quote"),
        (CLEAN.replace("price,size", "2019,2020"), "--header 1"),
        (b"PK\x03\x04junk", "damaged"),
        (b"PAR1junk", "damaged"),
        (bytes(range(256)), "--encoding"),
    ],
)
def test_a_bad_file_gets_a_clear_error(read, content, words):
    with pytest.raises(ValueError, match=words):
        read(content)


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(["{!r}", "{:,.3f}", "{:+.6e}"]))
def test_either_convention_gives_the_same_number(value, form):
    text = form.format(value)
    expected = float(text.replace(",", ""))
    assert (
        float(read_number(text, ".")) == float(read_number(text.translate(str.maketrans(",.", ".,")), ",")) == expected
    )


def test_a_stray_byte_in_utf8_is_named_and_garbles_nothing(read):
    with pytest.raises(ValueError, match="Line 4 is not UTF-8"):
        read(CLEAN.encode().replace("ën 2".encode(), b"\xebn 2"))


def test_a_telephone_number_is_no_measurement(read):
    phones = TABLE.assign(contact=[f"+4917012{i**5:05d}" for i in range(8)])
    assert read(phones.to_csv()).named("contact").column.kind == Kind.IDENTIFIER


def test_single_precision_from_parquet_keeps_its_short_digits(read):
    data = read(pd.DataFrame({"a": np.float32([1.12, 2.5]), "b": [1, 2]}).to_parquet())
    assert data.typed("a", np.arange(2)) == ["1.12", "2.5"] and data.named("a").column.values[0] == 1.12


def test_a_very_long_field_is_read_whole(read):
    assert read(CLEAN.replace("Citroën 2", '"' + "x" * 200_000 + '"')).row_names[2] == "x" * 200_000


def test_day_numbers_are_taken_for_dates(read):
    column = read(TABLE.assign(**{"sale date": 45000 + np.arange(8) ** 2}).to_csv()).named("sale date").column
    assert why_not_clustered(column) == "dates, as day numbers"


def test_mixed_units_are_named_and_not_compared(read):
    data = read(TABLE.assign(depth=[f"{i}.5 {unit}" for i, unit in enumerate(["mm", "mm", "cm", "mm"] * 2)]).to_csv())
    assert data.named("depth").column.kind == Kind.OTHER and "mixed units: mm, cm" in data.notes[-1]


@pytest.mark.parametrize("oddity", ["", "1,2.5,NA\n", "\n", '3,"4\n",5\n', "3,oops,5\n"])
def test_a_long_file_reads_alike_by_arrow_and_line_by_line(read, monkeypatch, oddity):
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 3)).round(2)).to_csv(index=False, header=False)
    slow = read(text := f"a,b,c\n{rows}{oddity}{rows}")
    monkeypatch.setattr("cellgmm_jax.tables.delimited._HEAD", 5000)
    fast = read(text)
    pd.testing.assert_frame_equal(numbers(fast), numbers(slow))
    np.testing.assert_array_equal(fast.lines, slow.lines)


@pytest.mark.parametrize(
    "limit", ["files.MOST_BYTES", "workbooks.reading.MOST_UNPACKED_BYTES", "workbooks.reading.MOST_CELLS"]
)
def test_a_file_past_a_limit_is_refused(read, monkeypatch, tmp_path, limit):
    TABLE.to_excel(tmp_path / "book.xlsx")
    monkeypatch.setattr(f"cellgmm_jax.tables.{limit}", 10)
    with pytest.raises(ValueError, match="limit"):
        read((tmp_path / "book.xlsx").read_bytes())


def test_a_row_with_one_unit_and_a_closing_rule_are_no_records(read):
    data = read("name,a,b,c\n,mm,,\n" + "".join(f"r{i},{i}.5,2.{i},3.{i}\n" for i in range(8)) + "=====\n")
    assert data.lines.tolist() == list(range(3, 11))
