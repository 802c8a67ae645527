import openpyxl
import pandas as pd
import pytest

from tests.cli.test_commands import read, run
from tests.support import ROOT, machine_parts

FILES = ROOT / "tests/data/files"


@pytest.fixture(scope="module")
def cleaned(parts, tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    parts.assign(width=parts.width.mask(parts.index == "part 3")).to_csv(folder / "parts.csv", float_format="%.2f")
    assert run("clean", folder / "parts.csv", "-o", folder / "out") == 0
    return folder


def changed_cells(given, folder):
    """As (line, column), once they are known to be just those that the output lists."""
    before, after = read(given), read(folder / "cleaned.csv")
    differ = (before != after[before.columns]).stack()
    listed = pd.concat([read(path) for path in folder.glob("f[li]*ed.csv")])
    cells = sorted((row + 2, column) for row, column in differ[differ].index)
    assert cells == sorted(zip(listed.line.astype(int), listed.column, strict=True))
    return cells


def test_only_listed_cells_change_and_keep_their_columns_style(cleaned):
    assert changed_cells(cleaned / "parts.csv", cleaned / "out") == [(5, "width"), (9, "mass")]
    assert read(cleaned / "out/cleaned.csv").width.str.fullmatch(r"\d+\.\d\d").all()
    assert list(read(cleaned / "out/flagged.csv"))[:7] == [
        "row",
        "column",
        "value",
        "expected",
        "low",
        "high",
        "probability",
    ]


def test_apply_and_check(cleaned, tmp_path):
    model, new = cleaned / "out/model.npz", machine_parts(5, 20).drop(columns=["note", "plant"]).iloc[:, ::-1]
    new.to_csv(tmp_path / "new.csv")
    assert run("apply", model, tmp_path / "new.csv", "--check", "-o", tmp_path / "sound") == 0
    new.assign(price=new.price.mask(new.index == "part 2", 900)).to_csv(tmp_path / "new.csv")
    assert run("apply", model, tmp_path / "new.csv", "--check", "-o", tmp_path / "check") == 3
    assert run("clean", cleaned / "parts.csv", "--check", "-o", tmp_path / "check") == 3
    assert sorted(path.name for path in (tmp_path / "check").iterdir()) == ["flagged.csv", "report.html"]
    assert run("apply", model, tmp_path / "new.csv", "-o", tmp_path / "out") == 0
    assert changed_cells(tmp_path / "new.csv", tmp_path / "out") == [(4, "price")]


def test_a_workbook_comes_back_with_its_changes_marked_and_no_new_formula(parts, tmp_path):
    table = parts.assign(kind=parts.kind.map({"pin": "=pin()", "bolt": "=bolt()", "rod": "=rod()"}))
    with pd.ExcelWriter(tmp_path / "parts.xlsx") as book:
        table.assign(kind=table.kind.mask(table.index == "part 3")).to_excel(book, sheet_name="parts", startrow=1)
        for cell in book.sheets["parts"]["C"]:
            cell.data_type = "s"
        book.book.create_sheet("other")["A1"] = "=1+1"
    assert run("clean", tmp_path / "parts.xlsx", "-o", tmp_path) == 0
    before, after = (openpyxl.load_workbook(tmp_path / name) for name in ("parts.xlsx", "cleaned.xlsx"))
    marked = [
        cell
        for row in after["parts"].rows
        for cell in row
        if (cell.value or "") != (before["parts"][cell.coordinate].value or "")
    ]
    assert [(cell.coordinate, cell.data_type, cell.fill.fill_type) for cell in marked] == [
        ("C6", "s", "solid"),
        ("F10", "n", "solid"),
    ]
    assert marked[0].value == table.kind["part 3"] and after["other"]["A1"].value == "=1+1"
    assert marked[1].comment.text.startswith(f"Was {parts.mass['part 7']}. mass")


@pytest.mark.parametrize("command", [["clean"], ["fit", "--method", "cellmcd", "--columns", "length", "mass"]], ids=str)
@pytest.mark.parametrize("name", sorted(path.name for path in FILES.glob("*.csv")))
def test_no_cell_of_an_awkward_file_changes_unless_it_is_listed(name, command, tmp_path):
    assert run(command[0], FILES / name, *command[1:], "-o", tmp_path) == 0
    cells, table = changed_cells(FILES / name, tmp_path), read(tmp_path / "cleaned.csv")
    assert len(cells) <= 2 and all(table.iloc[line - 2, 0] not in ("", "Total") for line, _ in cells)
    assert name != "repeated_names.csv" or cells[0][0] == 15


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["formula_without_value.xlsx"], "holds a formula with no stored value"),
        (["damaged.xlsx"], "damaged"),
        (["chart_sheet.xlsx", "--sheet", "Chart"], "only a chart"),
    ],
)
def test_a_workbook_that_cannot_be_read_gets_one_line(arguments, words, tmp_path, capsys):
    assert run("clean", FILES / arguments[0], *arguments[1:], "-o", tmp_path) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


def test_fit_points_to_clean_for_a_skewed_table(sample, tmp_path, capsys):
    pd.DataFrame(10**sample.clean, columns=list("abcde")).to_csv(tmp_path / "skewed.csv", index=False)
    assert run("fit", tmp_path / "skewed.csv", "-k", "2", "-o", tmp_path) == 0
    assert "use cellgmm clean" in capsys.readouterr().out
