import os
import shutil

import numpy as np
import pandas as pd
import pytest
from selenium import webdriver
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.wait import WebDriverWait

from cellgmm_jax import CellCleaner
from tests.cleaner.tables import related, visits
from tests.cli.test_commands import read, run
from tests.support import machine_parts
from tests.tables.books import Shown, workbook

MARKUP = "<img src=x onerror=document.title='run'></script><b>"
COLUMN = f"mass{MARKUP}"


@pytest.fixture(scope="module")
def report(parts, tmp_path_factory):
    """Of 10,000 wrong cells, with markup in a column's name and in every row's."""
    folder, new = tmp_path_factory.mktemp("report"), machine_parts(1, 10_000)
    new = new.assign(
        mass=new.mass * np.where(np.arange(10_000) < 9000, 100, 1),
        price=new.price * np.where(np.arange(10_000) < 9000, 1, -1),
    )
    for name, table in (("parts", parts), ("new", new)):
        table.rename(columns={"mass": COLUMN}, index=lambda row: f"{row}{MARKUP}").to_csv(folder / f"{name}.csv")
    assert run("clean", folder / "parts.csv", "-o", folder) == 0
    assert run("apply", folder / "model.npz", folder / "new.csv", "--check", "-o", folder) == 3
    return (folder / "report.html").as_uri(), len((folder / "flagged.csv").read_text().splitlines()) - 1


@pytest.fixture(scope="module")
def browser():
    if not (driver := shutil.which("chromedriver")):
        pytest.skip("needs Chromium and its chromedriver")
    options = webdriver.ChromeOptions()
    for argument in (
        "--headless",
        "--window-size=1366,900",
        "--disable-dev-shm-usage",
        "--disable-background-networking",
    ):
        options.add_argument(argument)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


class Page:
    def __init__(self, browser, address):
        self.browser = browser
        browser.get(address)

    def __call__(self, selector):
        return self.browser.find_element("css selector", selector)

    def all(self, selector):
        return self.browser.find_elements("css selector", selector)

    def press(self, *keys):
        for key in keys:
            self.browser.switch_to.active_element.send_keys(key)

    def count(self, selector="#count", word=0):
        return int(self(selector).text.split()[word].replace(",", ""))

    def download(self, folder):
        self.browser.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(folder)})
        self.press(Keys.CONTROL + "s") if self("#find").get_property("value") else self("#download").click()
        return WebDriverWait(self.browser, 60, 0.05).until(lambda _: list(folder.glob("*_reviewed.csv")))[0]


def test_a_person_can_sort_filter_move_the_threshold_and_see_a_row(browser, report):
    page = Page(browser, report[0])
    assert page.count() == report[1] > 9900 and len(page.all("#cells tbody tr")) <= 200
    page("#cells th:nth-child(4) button").click()
    assert page("#cells tbody td:nth-child(4)").text.startswith("-")
    page("#threshold").send_keys(Keys.HOME)
    assert page.count() > report[1]
    page("#threshold").send_keys(Keys.END)
    assert page.count() == 0
    page("#threshold").send_keys(Keys.PAGE_DOWN * 4, Keys.LEFT * 10)
    page("#column").send_keys("price")
    assert 950 < page.count() < 1050
    page("#find").send_keys("part 9500<")
    assert page.count() == 1 and "wrong sign" in page("#cells tbody tr").text
    assert page("#detail .wrong dt").text == "price" and COLUMN in page("#detail").text
    assert browser.title == "new.csv" and not page.all("img, b")
    assert not browser.execute_script("return performance.getEntriesByType('resource')")


def test_a_whole_column_is_ticked_at_once_and_the_download_holds_what_is_not_on_screen(browser, report, tmp_path):
    page = Page(browser, report[0])
    (box,) = (each for each in page.all("#whole label") if each.text.startswith(COLUMN))
    box.click()
    page("#find").send_keys("part 9500<")
    cells = read(page.download(tmp_path))
    assert len(cells) == page.count("#download", 1) > 950 and COLUMN not in set(cells.column)
    page("#reset").click()
    browser.switch_to.alert.accept()
    assert page.count("#download", 1) == report[1]


def test_untick_one_edit_one_reload_download_and_repair(browser, tmp_path):
    true = related(10).set_axis([f'=CMD("{i}")' for i in range(400)]).rename(columns={"b": "@b,é"})
    table = true.copy()
    table.iloc[5, 0], table.iloc[9, 1], table.iloc[20, 2], table.iloc[30, 3] = 3000, -4000, 500, np.nan
    table.to_csv(path := tmp_path / "t.csv", index_label="name")
    assert run("clean", path, "-o", tmp_path) == 0
    page = Page(browser, (tmp_path / "report.html").as_uri())
    assert page("#counts").text.split()[:3] == ["3", "likely", "errors"] and not page("details li").is_displayed()
    page("#cells th:nth-child(2) button").click()
    page("#cells th:last-child button").send_keys(Keys.TAB)
    page.press(Keys.SPACE, Keys.DOWN, Keys.TAB, "x")
    assert "is not a number" in page("#trouble").text
    page.press(Keys.ESCAPE, Keys.CONTROL + "a", "41.25")
    browser.refresh()
    assert page.count("#download", 1) == 3 and not page("#trouble").is_displayed()

    cells = page.download(tmp_path)
    assert read(cells).row.str.startswith("'=CMD").all() and "'@b,é" in set(read(cells).column)
    assert run("repair", path, cells, "-o", tmp_path / "out") == 0
    wanted = pd.read_csv(tmp_path / "cleaned.csv", index_col=0).set_axis(true.columns, axis=1).set_axis(true.index)
    wanted.iloc[5, 0], wanted.iloc[9, 1] = 3000, 41.25
    assert (wanted != table).sum().sum() == 3
    assert pd.read_csv(tmp_path / "out/cleaned.csv", index_col=0).equals(wanted)
    assert CellCleaner().repair(table, cells).equals(wanted)
    assert CellCleaner().repair(table.reset_index(drop=True), pd.read_csv(cells)).equals(wanted.reset_index(drop=True))


def test_numbers_show_as_their_cells_and_a_plot_shows_the_best_predictor_or_the_neighbours(browser, tmp_path):
    table = visits(1).assign(bill=lambda t: (t.pressure * 20 + np.random.default_rng(0).normal(0, 9, 360)).round(1))
    table.loc[8, "height"], table.loc[20, "bill"] = table.height[8] + 20, 123456.789
    rows = [[*row[:-1], Shown(row[-1], '"$"#,##0.00')] for row in table.values.tolist()]
    (tmp_path / "t.xlsx").write_bytes(workbook([["Clinic"], list(table), *rows]))
    assert run("clean", tmp_path / "t.xlsx", "-o", tmp_path) == 0
    page = Page(browser, (tmp_path / "report.html").as_uri())
    page("#find").send_keys("height")
    assert page("#detail h2").text == "height in P001, visit 3 (row 11)" and len(page.all("svg .neighbour")) == 5
    page("#find").send_keys(Keys.CONTROL + "a")
    page("#find").send_keys("bill $123")
    assert page("#cells tbody td:nth-child(4)").text == "$123,456.79" and "Expected about $2," in page("#cells").text
    assert page("svg").get_attribute("aria-label").endswith("against pressure") and len(page.all("svg .other")) > 350
    page("#cells input[type=text]").send_keys(Keys.CONTROL + "a", Keys.NULL, "$2,500.50")
    assert run("repair", tmp_path / "t.xlsx", page.download(tmp_path), "-o", tmp_path / "out") == 0
    assert pd.read_excel(tmp_path / "out/cleaned.xlsx", header=1).bill[20] == 2500.5


def test_it_can_be_read_without_scripts(browser, report):
    browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": True})
    page = Page(browser, report[0])
    assert not page("#controls").is_displayed() and "Expected about" in page("#plain tbody tr:nth-child(9000)").text
    assert not page.all("img, b")
