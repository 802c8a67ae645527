"""The values of formulas after a change."""

import openpyxl
import pytest

from cellgmm_jax.tables.workbooks.reading import open_book
from cellgmm_jax.tables.workbooks.recalculation import recalculated
from tests.tables.books import Formula, in_libreoffice, workbook

# With A1:C1 = 2, 3, "pin", and then with 4 in A1.
CASES = {
    "A1+B1*2^2": (14, 16),
    "-A1^2": (4, 16),
    "2^A1^2": (16, 256),
    "(A1-B1)/4%": (-25, 25),
    "A1-B1-1": (-2, 0),
    "+$A$1+D1": (2, 4),
    'C1&" "&A1&""""': ('pin 2"', 'pin 4"'),
    'IF(A1>=B1,"big",IF(C1="PIN","small",1/0))': ("small", "big"),
    'IF(D1="",A1,0)': (2, 4),
    "IF(AND(A1<>4,NOT(OR(B1<0,FALSE))),1,2)": (1, 2),
    "IFERROR(1/(A1-4),-1)": (-0.5, -1),
    "1/(A1-4)": (-0.5, "#DIV/0!"),
    "SUM(A1:D1,1)+COUNT(A1:D1)+COUNTA(A1:D1)": (11, 13),
    "AVERAGE(A:A)*MAX(A1:B1)/MIN(A1,B1)": (3, 16 / 3),
    "MEDIAN(A1:B1)+PRODUCT(A1:B1)": (8.5, 15.5),
    "_xlfn.STDEV.S(A1,B1,B1)^2": (1 / 3, 1 / 3),
    "ROUND(A1+0.5,0)+ROUNDUP(A1/3,1)+ROUNDDOWN(-A1*7,-1)": (-6.3, -13.6),
    "INT(-A1/3)+ABS(-A1)+SQRT(A1*A1)+POWER(A1,3)": (11, 70),
    "LN(EXP(A1))+LOG(A1,2)+LOG10(100)+0*PI()": (5, 8),
    'CONCATENATE(C1,"-",A1,IF(TRUE(),"a"),IF(FALSE(),1,2))': ("pin-2a2", "pin-4a2"),
    "STDEVP(A1:B1)+VAR(A1:B1)+RANK(A1,A1:B1)+10*RANK(A1,A1:B1,1)": (13, 22),
    'SUMIF(A1:C1,">2")+10*COUNTIF(A1:D1,"<>4")+AVERAGEIF(B1:C1,"PIN",A1:B1)': (46, 40),
    "IFERROR(VLOOKUP(4,A1:C1,3,FALSE),0)": (0, "pin"),
    "rate*10": (20, 40),
}
NAMES = '<definedNames><definedName name="rate">Data!$A$1</definedName></definedNames>'


def cases_book(first, stored):
    rows = [[None] * 5 + [Formula(text, values[0] if stored else None)] for text, values in CASES.items()]
    return workbook([[first, 3, "pin"], *rows], settings=NAMES)


def test_new_values():
    values = recalculated(open_book(cases_book(2, True)), "Data", {(1, 0): 4.0})
    found = {text: values["Data", (row, 5)] for row, text in enumerate(CASES, 2)}
    assert found == pytest.approx({text: new for text, (_, new) in CASES.items()})


@pytest.mark.slow
def test_libreoffice_gives_those_values_too(tmp_path):
    (tmp_path / "cases.xlsx").write_bytes(cases_book(4, False))
    sheet = openpyxl.load_workbook(*in_libreoffice(tmp_path, "xlsx", tmp_path / "cases.xlsx"), data_only=True).active
    assert [cell.value for cell in sheet["F"][1:]] == pytest.approx([new for _, new in CASES.values()])


def test_a_change_reaches_shared_formulas_tables_and_other_sheets_and_no_others():
    table = 'displayName="Parts" ref="A1:C4"><tableColumns><tableColumn name="a"/></tableColumns>'
    rows = [["a", "twice", "plus"]] + [
        [a, Formula("A2*2" * (a == 1), 2 * a, 't="shared" si="0"'), Formula("Parts[[#This Row],[a]]+1", a + 1)]
        for a in (1, 2, 3)
    ]
    other = [[Formula("SUM(Data!B:B)", 12), Formula("A1+SUM(Parts[a])", 18), Formula("Data!A2", 1)]]
    book = open_book(workbook(rows, others={"It's": other + [[Formula("'It''s'!B1", 18)]]}, table=table))
    assert recalculated(book, "Data", {(3, 0): 20.0}) == {
        ("Data", (3, 1)): 40,
        ("Data", (3, 2)): 21,
        ("It's", (1, 0)): 48,
        ("It's", (1, 1)): 72,
        ("It's", (2, 0)): 72,
    }


@pytest.mark.parametrize(
    "formula",
    [Formula("GEOMEAN(A1,8)", 4), Formula("A1*2", 5), Formula("A1+C1", 2), Formula("A1*2", 4, 't="array" ref="B1"')],
    ids=["another function", "not its stored value", "a circle", "an array"],
)
def test_a_value_that_cannot_be_trusted_is_unknown_and_so_are_those_that_follow(formula):
    book = open_book(workbook([[2, formula, Formula("B1*0", 0)]]))
    assert recalculated(book, "Data", {(1, 0): 4.0}) == {("Data", (1, 1)): None, ("Data", (1, 2)): None}


def test_a_long_chain_that_runs_upwards():
    rows = [[Formula(f"A{i + 1}+1", 3001 - i)] for i in range(1, 3001)] + [[0]]
    assert recalculated(open_book(workbook(rows)), "Data", {(3001, 0): 5.0})["Data", (1, 0)] == 3005


def test_a_whole_column_of_standard_scores_reads_its_range_once(monkeypatch):
    monkeypatch.setattr("cellgmm_jax.tables.workbooks.recalculation._MOST_CELLS_READ", 1000)
    rows = [[a, Formula(f"A{i}-AVERAGE(A:A)", a - 99.5)] for i, a in enumerate(range(200), 1)]
    values = recalculated(open_book(workbook(rows)), "Data", {(1, 0): 200.0})
    assert [values["Data", (i, 1)] for i in range(2, 201)] == [a - 100.5 for a in range(1, 200)]
