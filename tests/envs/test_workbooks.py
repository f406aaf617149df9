"""Loads, demand tables and sheets of cells in .xlsx files."""

import datetime as dt
import subprocess
import sys
import zipfile

import gymnasium as gym
import openpyxl
import pytest

from spectrum_envs import SpectrumError
from spectrum_envs.daily_pricing.market import DailyPricing
from spectrum_envs.sheets import workbook
from spectrum_envs.spot_pricing.market import SpotPricing
from spectrum_experiments.tasks.scenario import resolve

pytestmark = pytest.mark.filterwarnings("error")

DATE = dt.date(2024, 2, 1)
LOADS = {6: 1.125, 12: 4.5, 18: 2.25, 24: 0.5625}
DAY = ((0, 0.125), (6, 0.25), (12, 1), (18, 0.5))
MIDNIGHT = dt.datetime.combine(DATE, dt.time())
TRACE = [["Time", "Users"], *([MIDNIGHT + dt.timedelta(hours=hour), load] for hour, load in LOADS.items())]
SHEET = "xl/worksheets/sheet1.xml"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "book.xlsx"


def save(path, hidden=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def edit(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert old in parts[SHEET]
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, data in parts.items():
            archive.writestr(name, data.replace(old, new) if name == SHEET else data)


def day(path, **options):
    return DailyPricing.parse({"primary_profile": {"csv": path, **options}}).primary_profile.points


FORMS = {
    "times with dates": TRACE,
    "under a title, to the right": [["Report,\nFebruary"], [], *([None, *row] for row in TRACE), [None, "Total", 9]],
    "dates and clocks": [["Date", "Time", "Users"], *([DATE, dt.time(h % 24), load] for h, load in LOADS.items())],
    "durations": [["Time", "Users"], *([dt.timedelta(hours=hour), load] for hour, load in LOADS.items())],
    "clocks as headings": [["Date", *(dt.time(hour % 24) for hour in LOADS)], [DATE, *LOADS.values()]],
    "hours as headings": [["Date", *range(0, 24, 6)], [DATE, 0.5625, 1.125, 4.5, 2.25]],
    "all as text": [[str(entry) for entry in row] for row in TRACE],
}


@pytest.mark.parametrize("form", FORMS)
def test_typed_dates_times_and_numbers_give_the_day(path, form):
    assert day(save(path, Data=FORMS[form])) == DAY


def test_the_decimal_mark_is_only_that_of_text(path):
    assert day(save(path, Data=[*TRACE[:-1], [TRACE[-1][0], "0,5625"]]), decimal=",") == DAY


def test_a_clock_may_show_24(path):
    save(path, Data=[["Time", "Users"], *([dt.time(hour % 24), load] for hour, load in LOADS.items())])
    edit(path, b"<v>0</v>", b"<v>1</v>")
    assert day(path) == DAY


def test_a_formula_gives_its_stored_result_and_is_refused_without_one(path):
    rows = [*TRACE[:2], [TRACE[2][0], "=B2*4"], *TRACE[3:]]
    with pytest.raises(SpectrumError, match="formula in B3 has no stored result"):
        day(save(path, Data=rows))
    edit(path, b"</f><v />", b"</f><v>0</v>")
    with pytest.raises(SpectrumError, match="formula in B3 has no stored result"):
        day(path)
    edit(path, b"</f><v>0</v>", b"</f><v>4.5</v>")
    assert day(path) == DAY


def test_a_fault_is_named_with_its_row(path):
    with pytest.raises(SpectrumError, match="line 8: '#DIV/0!' in column 'Users'"):
        day(save(path, Data=[["Two\nlines"], [], *TRACE, [MIDNIGHT, "#DIV/0!"]]))


def test_the_worksheet_is_the_only_one_that_fits_or_the_one_named(path):
    flat = [["Hour", "Users"], [0, 1], [12, 1]]
    assert day(save(path, hidden=["Old"], About=[["Made by", "planning"]], Old=flat, Empty=[], Data=TRACE)) == DAY
    assert day(path, worksheet="Old") == ((0, 1), (12, 1))
    with pytest.raises(SpectrumError, match="set 'worksheet' to one of 'Old', 'Data'"):
        day(save(path, Old=flat, Data=TRACE))
    assert day(path, worksheet="Data") == DAY
    with pytest.raises(SpectrumError, match="did you mean 'Data'"):
        day(path, worksheet="Date")


def test_demand_tables_and_cells_are_read_from_a_workbook_too(path):
    cells = [["Cell", "penalty", "channels"], [17, 1.125, None], ["Mill", 50, 12.0]]
    save(path, Demand=[["Price", "Rate"], [0, 8.125], [10, 0]], Cells=cells, More=cells[:2])
    assert SpotPricing.parse({"demand": {"csv": path}}).demand.points == ((0, 8.125), (10, 0))
    fleet = SpotPricing.parse({"channels": 5, "fleet": {"csv": path, "worksheet": "Cells"}})
    assert fleet.names == ["17", "Mill"]
    assert [(cell.penalty, cell.channels) for cell in fleet.cells] == [(1.125, 5), (50, 12)]


def test_a_workbook_that_unpacks_to_too_much_is_refused_unread(path, monkeypatch):
    edit(save(path, Data=TRACE), b"<sheetData>", b"<sheetData>" + b" " * workbook.MAX_UNPACKED_BYTES)
    monkeypatch.delattr(zipfile.ZipFile, "open")
    with pytest.raises(SpectrumError, match="larger than the limit for a workbook"):
        day(path)


def test_a_stray_entry_in_the_far_corner_is_passed_over(path):
    book = openpyxl.load_workbook(save(path, Data=TRACE))
    book.active["XFD100000"] = "x"
    book.save(path)
    assert day(path) == DAY


def test_a_wrong_size_in_the_file_loses_no_rows(path):
    edit(save(path, Data=TRACE), b'ref="A1:B5"', b'ref="A1:A2"')
    assert day(path) == DAY


def test_other_and_damaged_workbooks_are_refused(path):
    path.write_bytes(save(path, Data=TRACE).read_bytes()[:-100])
    with pytest.raises(SpectrumError, match="nor a workbook that can be opened"):
        day(path)
    path.write_bytes(bytes.fromhex("d0cf11e0a1b11ae1") + bytes(600))
    with pytest.raises(SpectrumError, match=r"\.xls workbook.*save it as \.xlsx or CSV"):
        day(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
    with pytest.raises(SpectrumError, match=r"\.ods.*save it as \.xlsx or CSV"):
        day(path)


@pytest.mark.slow
def test_the_library_is_imported_only_for_a_workbook():
    code = "import sys, spectrum_envs.sheets.files; print('openpyxl' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


@pytest.mark.filterwarnings("ignore:.*a line bridges them")
def test_a_bare_path_is_read_beside_its_scenario_file_and_leaves_the_spec(path, monkeypatch):
    export = [["Time", "A", "B"], *([time, load, 3 * load] for time, load in TRACE[1:])]
    save(path, loads=TRACE), save(path.with_name("cells.xlsx"), loads=export)
    expected = DailyPricing.parse({"primary_profile": {"csv": str(path)}})
    env = gym.make("Spectrum/DailyPricing-v0", primary_profile=path, fleet={"loads": str(path.with_name("cells.xlsx"))})
    assert "xlsx" not in env.spec.to_json()

    scenario = path.with_name("day.toml")
    scenario.write_text('env = "daily-together"\n[arguments]\nprimary_profile = "book.xlsx"\n')
    assert resolve(scenario).market == expected
    scenario.write_text(scenario.read_text() + 'fleet = { loads = "cells.xlsx" }\n')
    assert resolve(scenario).market == env.unwrapped.market

    (elsewhere := path.with_name("elsewhere")).mkdir()
    (elsewhere / "day.toml").write_text('env = "daily-together"\n[arguments]\nprimary_profile = "book.xlsx"\n')
    monkeypatch.chdir(path.parent)
    assert resolve(elsewhere / "day.toml").market == expected
