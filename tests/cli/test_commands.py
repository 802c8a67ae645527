import re

import numpy as np
import pandas as pd
import pytest

from cellgmm_jax.cli import commands
from cellgmm_jax.cli.main import main


def run(*arguments):
    return main(list(map(str, arguments)))


def read(path):
    return pd.read_csv(path, dtype=str, keep_default_na=False)


@pytest.fixture(scope="module")
def fitted(sample, tmp_path_factory):
    folder, names = tmp_path_factory.mktemp("fit"), [f"car {i}" for i in range(256)]
    table = pd.DataFrame(sample.x, columns=list("abcde")).assign(e=lambda t: np.exp(t.e), cluster="NA", zip="00123")
    table.insert(0, "name", ["=1+<script>alert(1)</script>", *names[1:]])
    table.loc[0, "a"], table.loc[1, "b"] = 1e4, np.nan
    table.to_csv(folder / "cars.csv", index=False, float_format="%.7e")
    assert run("fit", folder / "cars.csv", "--log", "e", "-o", folder / "out") == 0
    return folder


def test_cleaned_changes_only_flagged_and_empty_cells(fitted, sample):
    given, cleaned, flagged = (read(fitted / name) for name in ("cars.csv", "out/cleaned.csv", "out/flagged.csv"))
    assert list(cleaned) == [*given, "cluster_2", "probability"] and cleaned.cluster_2.nunique() == 2
    assert (cleaned[given.columns] != given).sum().sum() == len(flagged) + 2  # the empty cell, and the formula
    assert list(flagged) == ["row", "column", "value", "expected", "residual", "line"]
    assert flagged.residual.astype(float).abs().is_monotonic_decreasing
    assert np.median(np.abs(np.log(cleaned.e.astype(float)) - sample.clean[:, 4])[sample.outlying[:, 4]]) < 0.6


def test_users_text_stays_text(fitted):
    assert (
        read(fitted / "out/cleaned.csv").name[0]
        == read(fitted / "out/flagged.csv").row[0]
        == "'=1+<script>alert(1)</script>"
    )
    page = (fitted / "out/report.html").read_text()
    assert "<script>alert" not in page and "&lt;script&gt;" in page
    assert not re.findall(r'(?:src|href)="', page)


def test_apply_matches_columns_by_name(fitted, tmp_path, capsys):
    given, model = read(fitted / "cars.csv"), fitted / "out/model.npz"
    given[given.columns[::-1]].to_csv(tmp_path / "new.csv", index=False)
    assert run("apply", model, tmp_path / "new.csv", "-o", tmp_path) == 0
    before, after = (pd.read_csv(path / "cleaned.csv")[[*"abcde", "cluster_2"]] for path in (fitted / "out", tmp_path))
    assert np.isclose(before, after).mean() > 0.99
    given.drop(columns="c").to_csv(tmp_path / "new.csv", index=False)
    assert run("apply", model, tmp_path / "new.csv", "-o", tmp_path) == 1
    assert "needs column 'c'" in capsys.readouterr().err


@pytest.mark.parametrize("method", ["penalized", "unpenalized", "cellmcd", "robgmm"])
@pytest.mark.slow
def test_every_method_finds_the_worst_cell(fitted, tmp_path, method):
    assert run("fit", fitted / "cars.csv", "--log", "e", "--method", method, "-o", tmp_path) == 0
    assert read(tmp_path / "flagged.csv").value[0] == "1.0000000e+04"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["absent.csv"], "No such file"),
        (["out/cleaned.csv"], "overwrite the input"),
        (["cars.csv", "--columns", "a", "name"], "'name' holds text"),
        (["cars.csv", "--log", "nope"], "'nope'"),
        (["cars.csv", "-k", "200"], "n_components"),
    ],
)
def test_errors_are_one_line_and_leave_earlier_output(fitted, capsys, monkeypatch, arguments, words):
    monkeypatch.chdir(fitted)
    before = {path: path.read_bytes() for path in (fitted / "out").iterdir()}
    assert run("fit", *arguments, "-o", "out") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line and before == {path: path.read_bytes() for path in (fitted / "out").iterdir()}


def test_a_failure_while_writing_leaves_earlier_output(fitted, monkeypatch):
    def full_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(commands, "write_report", full_disk)
    before = {path: path.read_bytes() for path in (fitted / "out").iterdir()}
    assert run("fit", fitted / "cars.csv", "-k", "2", "-o", fitted / "out") == 1
    assert before == {path: path.read_bytes() for path in (fitted / "out").iterdir()}
