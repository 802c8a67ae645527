import shutil

import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver.common.keys import Keys

from tests.cli.test_commands import run
from tests.support import machine_parts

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
    for argument in ("--headless", "--no-sandbox", "--disable-dev-shm-usage", "--disable-background-networking"):
        options.add_argument(argument)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


def test_a_person_can_sort_filter_move_the_threshold_and_see_a_row(browser, report):
    def find(selector):
        return browser.find_element("css selector", selector)

    def count():
        return int(find("#count").text.split()[0])

    browser.get(report[0])
    assert count() == report[1] > 9900
    find("#cells th:nth-child(4) button").click()
    assert find("#cells tbody td:nth-child(4)").text.startswith("-")
    find("#threshold").send_keys(Keys.HOME)
    assert count() > report[1]
    find("#threshold").send_keys(Keys.END)
    assert count() == 0
    find("#threshold").send_keys(Keys.PAGE_DOWN * 4, Keys.LEFT * 10)
    find("#column").send_keys("price")
    assert 950 < count() < 1050
    find("#find").send_keys("part 9500<")
    find("#cells tbody tr").click()
    assert count() == 1 and "wrong sign" in find("#cells tbody tr").text
    assert find(".detail .wrong dt").text == "price" and COLUMN in find(".detail").text
    assert browser.title == "new.csv" and not browser.find_elements("css selector", "img, b")
    assert not browser.execute_script("return performance.getEntriesByType('resource')")


def test_it_can_be_read_without_scripts(browser, report):
    browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": True})
    browser.get(report[0])
    assert not browser.find_element("id", "controls").is_displayed()
    assert "expected about" in browser.find_element("css selector", "#cells tbody tr:nth-child(9000)").text
