"""The command line's subject, order, fills, doubtful cells and shifts."""

import numpy as np
import pytest

import cellgmm_jax as cg
from tests.cleaner.tables import related, visits
from tests.cli.test_commands import read, run


def test_it_finds_the_subject_and_order_says_so_and_can_do_without(tmp_path, capsys):
    true = visits(1)
    true.assign(height=true.height + 20 * (true.index == 8)).to_csv(tmp_path / "visits.csv", index=False)
    assert run("clean", tmp_path / "visits.csv", "-o", tmp_path) == 0
    assert "The subject is patient, and the order is visit." in capsys.readouterr().out
    assert read(tmp_path / "cleaned.csv").height.astype(float).equals(true.height)

    later = true[true.visit == 6].assign(visit=7, height=true.height + 20 * (true.index == 5))
    later.to_csv(tmp_path / "later.csv", index=False)
    assert run("apply", tmp_path / "model.npz", tmp_path / "later.csv", "--check", "-o", tmp_path / "later") == 3
    assert read(tmp_path / "later/flagged.csv")[["row", "column"]].values.tolist() == [["P000", "height"]]
    later.drop(columns="patient").to_csv(tmp_path / "later.csv", index=False)
    assert run("apply", tmp_path / "model.npz", tmp_path / "later.csv", "--check", "-o", tmp_path / "later") == 0
    assert "has no column patient, so each row was judged alone" in capsys.readouterr().out

    assert run("clean", tmp_path / "visits.csv", "--groups", "none", "--order", "none", "-o", tmp_path) == 0
    assert cg.load(tmp_path / "model.npz").groups_ is None and read(tmp_path / "flagged.csv").empty
    assert run("clean", tmp_path / "visits.csv", "--order", "when", "-o", tmp_path) == 1
    assert "--order names column 'when'" in capsys.readouterr().err


@pytest.mark.parametrize(("flags", "blanks"), [([], 200), (["--fill", "all"], 0), (["--fill", "none"], 201)])
def test_blanks_that_do_not_apply_stay_and_doubtful_cells_are_listed(flags, blanks, tmp_path, capsys):
    table = related(2).assign(smoker=["yex", *np.resize(["never", "yes"], 399)])
    table.assign(d=table.d.mask((table.smoker == "never") | (table.index == 2))).to_csv(tmp_path / "t.csv", index=False)
    assert run("clean", tmp_path / "t.csv", *flags, "-o", tmp_path) == 0
    cleaned, doubtful = read(tmp_path / "cleaned.csv"), read(tmp_path / "doubtful.csv")
    assert (cleaned.d == "").sum() == blanks and f"{blanks} cells left blank" in capsys.readouterr().out
    assert (
        doubtful[["value", "suggestion", "line"]].values.tolist() == [["yex", "yes", "2"]]
        and cleaned.smoker[0] == "yex"
    )
    assert "A rare spelling" in (tmp_path / "report.html").read_text()


def test_a_check_fails_for_a_column_that_has_shifted_and_apply_leaves_it(tmp_path, capsys):
    related(3).to_csv(tmp_path / "old.csv", index=False)
    related(4).assign(a=lambda table: (1.2 * table.a).round(1)).to_csv(tmp_path / "new.csv", index=False)
    assert run("clean", tmp_path / "old.csv", "-o", tmp_path) == 0
    assert run("apply", tmp_path / "model.npz", tmp_path / "new.csv", "--check", "-o", tmp_path / "new") == 3
    assert "Warning: a has shifted since the fit: its values are typically 20% above" in capsys.readouterr().out
    assert run("apply", tmp_path / "model.npz", tmp_path / "new.csv", "-o", tmp_path / "new") == 0
    assert read(tmp_path / "new/cleaned.csv").equals(read(tmp_path / "new.csv"))


def test_percentages_among_fractions_are_read_as_fractions_and_named(tmp_path, capsys):
    table = related(5)
    table.assign(a=[f"{table.a[0]}%", "", *(table.a[2:] / 100).round(3)]).to_csv(tmp_path / "t.csv", index=False)
    assert run("clean", tmp_path / "t.csv", "-o", tmp_path) == 0
    first, filled = read(tmp_path / "cleaned.csv").a[:2]
    assert first == f"{table.a[0]}%" and float(filled) == pytest.approx(table.a[1] / 100, rel=0.1)
    assert "a: 1 cell(s) end in %" in capsys.readouterr().out
