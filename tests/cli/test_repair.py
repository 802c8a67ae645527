import codecs
import csv
import io
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellgmm_jax import CellCleaner
from cellgmm_jax.tables.files import read_sheet
from cellgmm_jax.tables.splicing import spliced
from tests.cleaner.tables import related
from tests.cli.test_commands import read, run

TABLE = 'Shops\n\nname,size,"note"\n' + "".join(f'"shop {i}","{i},250.50",=A{i}\n' for i in range(1, 7)) + "shop 7\n"


@pytest.fixture
def repair(tmp_path):
    def repair(*changes, table=TABLE, encoding="utf-8", header="row,column,value,expected,line"):
        (tmp_path / "shops.csv").write_bytes(table.encode(encoding))
        (tmp_path / "cells.csv").write_text("\n".join([header, *changes]), encoding="utf-8")
        if run("repair", tmp_path / "shops.csv", tmp_path / "cells.csv", "-o", tmp_path / "out") == 0:
            return (tmp_path / "out/cleaned.csv").read_bytes().decode(encoding)
        assert not (tmp_path / "out").exists()

    return repair


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_only_the_listed_fields_differ(repair, encoding):
    table, changes = TABLE.replace("Shops", "Cafés"), ["shop 2,size,2250.5,12345.6,5", "shop 3,note,'=A3,'=é,6"]
    wanted = table.replace("2,250.50", "12,345.6").replace("=A3", "'=é").replace('"4,250.50"', '""')
    found = repair(*changes, ',size,"4,250.50",,7', "shop 7,note,,new,10", table=table, encoding=encoding)
    assert found == wanted.replace("shop 7\n", "shop 7,,new\n") and repair(table=table, encoding=encoding) == table


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("shop 2,size,2250.4,1,5", "size in shop 2 (row 5) holds '2,250.50', not '2250.4'"),
        ("shop 2,size,,1,5", "holds '2,250.50', not nothing"),
        ("shop 1,size,,1,10", "size in row 10 is listed as that of shop 1"),
        ("shop 2,size,2250.5,12..5,5", "'12..5' of size in shop 2 (row 5) is not a number"),
        ("shop 2,size,2250.5,5 kg,5", "not in its column's unit"),
        ("shop 1,size,1250.5,8,4", "two different new values"),
        ("shop 2,area,1,1,5", "column 'area', which the table lacks"),
        ("shop 2,size,1,1,50", "row 50, where the table has no record"),
        ("shop 2,size,2250.5,1,five", "'five' as a line"),
        ("shop 2,size,2250.5,1,5,5", "Row 3 of"),
    ],
)
def test_one_bad_entry_stops_all_and_is_named(repair, capsys, change, words):
    assert repair("shop 1,size,1250.5,7,4", change) is None
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


def test_an_ambiguous_number_and_a_list_without_its_columns_are_refused(repair, capsys):
    assert repair('shop 2,size,2250.5,"1,234",5', table=TABLE.replace(",250", "250")) is None
    assert repair("size,5", header="column,line") is None
    said = capsys.readouterr().err
    assert "Write 1234 or 1.234" in said and "no column named value or expected" in said


def test_it_loads_no_jax_and_spares_its_inputs(repair, tmp_path, capsys):
    repair()
    script = "import sys; from cellgmm_jax.cli.main import main; sys.exit(main() or 'jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", script, "repair", "shops.csv", "cells.csv"], cwd=tmp_path, check=True)
    assert (tmp_path / "shops_repaired/cleaned.csv").read_text() == TABLE
    assert run("repair", tmp_path / "out/cleaned.csv", tmp_path / "cells.csv", "-o", tmp_path / "out") == 1
    assert "overwrite the input" in capsys.readouterr().err


fields = st.text(' a1,"\r\n;é', max_size=4)


@settings(max_examples=100)
@given(st.lists(st.tuples(fields, fields), min_size=1, max_size=5), st.integers(0, 4), st.integers(1, 2), fields)
def test_a_spliced_file_differs_in_one_field(tmp_path_factory, pairs, row, place, new):
    rows, row = [["name", "a", "b"], *([f"r{i}", *pair] for i, pair in enumerate(pairs))], row % len(pairs) + 1
    csv.writer(text := io.StringIO(newline="")).writerows(rows)
    (path := tmp_path_factory.getbasetemp() / "spliced").write_bytes(text.getvalue().encode())
    rows[row][place] = new
    result = spliced(read_sheet(path, delimiter=",", header=1), {row + 1: {place: new}}).decode()
    assert list(csv.reader(io.StringIO(result, newline=""))) == rows


def spoilt():
    table = related(7).assign(town=np.resize(["Köln", "Bonn"], 400))
    table.loc[5, "a"], table.loc[9, "b"], table.loc[12, "c"] = round(table.a[5] * 10), -table.b[9], np.nan
    return table


def test_a_continental_file_keeps_its_mark_and_commas_and_its_lists_repair_it(tmp_path):
    text = "Messwerte\n\n" + spoilt().to_csv(sep=";", decimal=",", index=False).replace("\n", "\n\n", 3)
    (path := tmp_path / "t.csv").write_bytes(text.encode("utf-8-sig"))
    assert run("clean", path, "-o", tmp_path) == 0
    lists = [tmp_path / name for name in ("flagged.csv", "filled.csv")]
    assert all(each.read_bytes().startswith(codecs.BOM_UTF8) for each in (*lists, tmp_path / "cleaned.csv"))
    flagged, true = pd.read_csv(lists[0], sep=";", decimal=",").sort_values("line"), related(7)
    assert flagged.expected.tolist() == [true.a[5], true.b[9]] and flagged.row.tolist() == flagged.line.tolist() == [
        12,
        16,
    ]
    assert (flagged[["value", "low", "high", "probability", "residual", "suggestion"]].dtypes == "float64").all()

    assert run("repair", path, *lists, "-o", tmp_path / "out") == 0
    cleaned = pd.read_csv(tmp_path / "cleaned.csv", sep=";", decimal=",")
    assert pd.read_csv(tmp_path / "out/cleaned.csv", sep=";", decimal=",", header=1).equals(cleaned)
    frame = pd.read_csv(path, sep=";", decimal=",", header=1)
    assert CellCleaner().repair(CellCleaner().repair(frame, lists[0]), lists[1]).equals(cleaned)


def test_parquet_comes_back_with_its_types(tmp_path):
    table = spoilt().assign(month=pd.period_range("1990", periods=400, freq="M"), n=pd.array(range(400), "Int64"))
    table = table.astype({"town": "category"}).assign(month=table.month.mask(table.index == 3))
    table.to_parquet(path := tmp_path / "t.parquet")
    assert run("clean", path, "-o", tmp_path) == 0
    cleaned = pd.read_parquet(tmp_path / "cleaned.parquet")
    assert cleaned.dtypes.equals(table.dtypes) and table.compare(cleaned).index.tolist() == [5, 9, 12]
    assert read(tmp_path / "cleaned.csv").month[2:4].tolist() == ["1990-03", ""]
    (tmp_path / "cells.csv").write_text("line,column,value,expected\n2,n,1,1.5")
    assert run("repair", path, tmp_path / "cells.csv", "-o", tmp_path) == 0
    assert pd.read_parquet(tmp_path / "cleaned.parquet").n[:3].tolist() == [0, 1.5, 2]


@pytest.mark.parametrize("locked", ["cleaned.csv", "report.html"])
def test_a_locked_file_stops_every_replacement(tmp_path, monkeypatch, capsys, locked):
    spoilt().to_csv(tmp_path / "t.csv", index=False)
    for name in ("cleaned.csv", "cleaned.xlsx", "flagged.csv", "report.html"):
        (tmp_path / name).write_text("earlier")
    before, replace = {path: path.read_bytes() for path in tmp_path.iterdir()}, os.replace

    def as_on_windows(source, target):
        assert source.parent == target.parent  # a file from a temporary folder would keep its private rights
        if locked in (source.name, target.name):
            raise PermissionError(13, "in use")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    assert run("clean", tmp_path / "t.csv", "-o", tmp_path) == 1 and f"{locked} is locked" in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_a_doubtful_spelling_in_a_column_that_is_not_modelled_can_be_accepted(tmp_path):
    makers = np.repeat([f"{a}{a} {b}{b}{b} works" for a in "abcdef" for b in "ghijkl"][:35], 12)[:400].tolist()
    table = related(7).assign(maker=["AA ggg works", *makers[1:]])
    table.to_csv(tmp_path / "t.csv", index=False)
    assert run("clean", tmp_path / "t.csv", "--columns", *"abcd", "--groups", "maker", "-o", tmp_path) == 0
    assert run("repair", tmp_path / "t.csv", tmp_path / "doubtful.csv", "-o", tmp_path) == 0
    assert read(tmp_path / "cleaned.csv").maker.tolist() == makers


def test_a_row_may_go_by_its_name_alone_and_a_label_is_no_gap(repair, capsys):
    assert repair("shop 2,note,,x", table=TABLE.replace("=A2", "none"), header="row,column,value,expected") is None
    assert repair("shop 2,note,=A2,x", header="row,column,value,expected") == TABLE.replace("=A2", "x")
