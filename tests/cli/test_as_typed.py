"""What is no measurement comes back as typed."""

import numpy as np
import pandas as pd
import pytest

import cellgmm_jax as cg
from tests.cleaner.tables import related
from tests.cli.test_commands import read, run

TABLE = related(8).assign(size=lambda table: np.where(table.a > 30, "large", "small"))


@pytest.mark.parametrize("command", [["clean", "--fill", "all"], ["fit", "--method", "cellmcd"]], ids=str)
def test_notes_headings_and_rows_with_no_value_are_not_made_records(command, tmp_path):
    header, *lines = TABLE.assign(name=[f"r{i}" for i in range(400)]).to_csv(index=False).splitlines()
    others = [
        "-,-,-,-,,",
        "Second site,,,,,",
        ",,,,large,",
        header,
        ",,,,North,site",
        "9000,1,2,3,Subtotal,",
        ",,,,,Source: us",
    ]
    places = [0, 50, 100, 150, 200, 250, 406]
    for place, other in zip(places, others, strict=True):
        lines.insert(place, other)
    (tmp_path / "t.csv").write_text("\n".join([header, *lines]))
    assert run(command[0], tmp_path / "t.csv", *command[1:], "-o", tmp_path) == 0
    assert [",".join(row) for row in read(tmp_path / "cleaned.csv").values[places, :6]] == others
    assert not (tmp_path / "filled.csv").exists()


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_na_is_kept_as_a_label_unless_it_is_said_to_be_missing(suffix, tmp_path):
    table = TABLE.assign(size=np.where(TABLE.a > 30, "EU", "AS"), d=TABLE.d.mask(TABLE.index == 4, -99))
    table.loc[:2, "size"] = "NA"
    getattr(table, f"to_{suffix}")(path := tmp_path / f"t.{suffix}", index=False)
    for flags, is_kept in (([], True), (["--missing", "NA", "-99"], False)):
        assert run("clean", path, *flags, "-o", tmp_path) == 0
        assert run("apply", tmp_path / "model.npz", path, "-o", tmp_path / "again") == 0
        for folder in (tmp_path, tmp_path / "again"):
            assert (read(folder / "cleaned.csv")["size"][:3] == "NA").tolist() == [is_kept] * 3
    assert read(tmp_path / "filled.csv").value.tolist() == ["NA"] * 3 + ["-99.0" if suffix == "csv" else "-99"]


def test_spaces_after_commas_stay_and_a_date_among_them_is_not_filled(tmp_path):
    table = TABLE.assign(
        day=[None, *np.resize(["28 Sep 1994", "3 Oct 1994"], 399)], b=TABLE.b.mask(TABLE.index == 1, -40)
    )
    (tmp_path / "t.csv").write_text(table.to_csv(index=False).replace(",", ", "))
    assert run("clean", tmp_path / "t.csv", "--fill", "all", "-o", tmp_path) == 0
    cleaned = read(tmp_path / "cleaned.csv")
    assert cleaned.day[0] == " " and cleaned.b[1] == f" {float(cleaned.b[1])}" and float(cleaned.b[1]) > 30


def test_apply_takes_a_model_whose_columns_were_a_frames_own(tmp_path):
    cg.CellCleaner(columns=TABLE.columns, categorical={"size"}).fit(TABLE).save(tmp_path / "m.npz")
    pd.concat([TABLE[:3], TABLE[3:4].assign(a=3000)]).to_csv(tmp_path / "t.csv", index=False)
    assert run("apply", tmp_path / "m.npz", tmp_path / "t.csv", "-o", tmp_path) == 0
    assert read(tmp_path / "flagged.csv")[["row", "column"]].values.tolist() == [["5", "a"]]


def test_a_bound_is_neither_filled_nor_counted_as_filled(tmp_path, capsys):
    TABLE.assign(a=["<0.5", *TABLE.a[1:]]).to_csv(tmp_path / "t.csv", index=False)
    assert run("clean", tmp_path / "t.csv", "-o", tmp_path) == 0 and read(tmp_path / "cleaned.csv").a[0] == "<0.5"
    said = capsys.readouterr().out
    assert "0 cells filled" in said and "'<0.5' in row 2 is not a number; left as it is." in said


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_row_of_totals_is_neither_judged_nor_filled(suffix, tmp_path):
    table = TABLE.copy()
    table.loc[400] = [TABLE.a.sum(), np.nan, TABLE.c.sum(), TABLE.d.sum(), "Total"]
    getattr(table, f"to_{suffix}")(path := tmp_path / f"t.{suffix}", index=False)
    assert run("clean", path, "--fill", "all", "-o", tmp_path) == 0
    given, cleaned = (getattr(pd, f"read_{suffix}")(each) for each in (path, tmp_path / f"cleaned.{suffix}"))
    pd.testing.assert_frame_equal(cleaned[400:], given[400:])
