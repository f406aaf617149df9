"""Exports of many cells: what is a cell, what is a time, and what is neither."""

import datetime as dt
import logging
import warnings

import numpy as np
import pytest

from spectrum_envs import SpectrumError
from spectrum_envs.daily_pricing.market import DailyPricing
from spectrum_envs.sheets.files import FleetLoads

pytestmark = pytest.mark.filterwarnings("error")

START = dt.datetime(2024, 10, 25)
HOURS = np.arange(72)
TIMES = [START + dt.timedelta(hours=int(hour)) for hour in HOURS]
# Four cells that peak at different hours, with mean loads of 100, 200, 300 and 400.
CELLS = {name: 100 * (i + 1) * (1 + 0.6 * np.sin(2 * np.pi * (HOURS - 3 * i) / 24)) for i, name in enumerate("ABCD")}
RATES = dict(zip("ABCD", [3.2, 6.4, 9.6, 12.8], strict=True))
TOWNS = dict(zip(["Harbour", "Mill", "Old Town", "Zoo"], CELLS.values(), strict=True))
NOISE = np.random.default_rng(0).uniform(size=72)


def text(header, rows):
    return "\n".join(",".join(map(str, row)) for row in [header, *rows]) + "\n"


def wide(columns, rows=72):
    return text(columns, list(zip(*columns.values(), strict=True))[:rows])


def long(header, row, cells=CELLS, times=TIMES):
    """`row` is a format with the cell's `name` and number `i`, the time `t` and the `load`."""
    named = list(enumerate(cells.items()))
    lines = [row.format(name=name, i=i, t=t, load=loads[n]) for n, t in enumerate(times) for i, (name, loads) in named]
    return "\n".join([header, *lines]) + "\n"


@pytest.fixture
def save(tmp_path):
    def write(content, **options):
        (tmp_path / "export.csv").write_text(content, "utf-8")
        return {"csv": str(tmp_path / "export.csv"), **options}

    return write


@pytest.fixture
def rates(save):
    def read(content, **options):
        fleet = DailyPricing.parse({"fleet": {"loads": save(content, **options)}})
        return {name: cell.primary_rate for name, cell in zip(fleet.names, fleet.cells, strict=True)}

    return read


@pytest.fixture
def profile(save):
    def read(content, **options):
        return np.array(DailyPricing.parse({"primary_profile": save(content, **options)}).primary_profile.points)

    return read


@pytest.fixture
def samples(save):
    """Each series as hours since `START`, and loads."""

    def read(content, **options):
        start = START.replace(tzinfo=dt.UTC).timestamp()
        found = FleetLoads.parse(save(content, **options)).read().series
        return {name: (((times - start) / 3600).tolist(), loads.tolist()) for name, (times, loads) in found.items()}

    return read


def day_of(loads):
    return pytest.approx(np.transpose([HOURS[:24], loads[:24] / loads.max()]))


def in_proportion(cells):
    unit = np.mean([np.mean(loads) for loads in cells.values()])
    return pytest.approx({name: 8 * np.mean(loads) / unit for name, loads in cells.items()})


NO_LOADS = {
    "seconds of a period": [3600] * 72,
    "minutes of a period": [60] * 72,
    "a period cut short once": [3600] * 71 + [1250],
    "an index": HOURS,
    "an index with gaps": HOURS + HOURS // 3 + 500,
    "a shuffled index": np.argsort(NOISE),
    "the hour": HOURS % 24,
    "the hour in another zone": (HOURS + 22) % 24 + 1,
    "the day of the week": HOURS // 24 + 4,
    "the year": [2024] * 72,
    "the end as Unix time": [int(t.replace(tzinfo=dt.UTC).timestamp()) + 3600 for t in TIMES],
    "a running sum": np.cumsum(100 * NOISE),
    "a signal level": -90 - 20 * NOISE,
    "the sum of the cells": sum(CELLS.values()).round(2),
}


@pytest.mark.parametrize("cells", [CELLS, TOWNS], ids=["letters", "towns"])
@pytest.mark.parametrize("kind", NO_LOADS)
def test_what_cannot_be_a_load_is_left_out_whatever_its_heading(rates, kind, cells):
    for columns in ({"Start Time": TIMES, "Extra": NO_LOADS[kind]}, {"Extra": NO_LOADS[kind], "Start Time": TIMES}):
        with pytest.warns(UserWarning, match="'Extra' .* left out"):
            assert rates(wide(columns | cells)) == in_proportion(cells)
    assert rates(wide(columns | cells), series=list(cells)) == in_proportion(cells)


@pytest.mark.parametrize("rows", [3, 24])
def test_a_short_file_loses_its_index_and_its_granularity(profile, rows):
    columns = {"Unnamed: 0": HOURS, "Time": TIMES, "Granularity": [3600] * 72, "Volume": CELLS["A"]}
    with pytest.warns(UserWarning, match="left out|a line bridges") as caught:
        points = profile(wide(columns, rows))
    assert points[:, 1] == pytest.approx(CELLS["A"][:rows] / CELLS["A"][:rows].max())
    assert sum("left out" in str(warning.message) for warning in caught) == 2


def test_a_long_file_loses_them_too(rates):
    header, *rows = long("Cell,Time,Granularity,Volume", "{name},{t},3600,{load}").splitlines()
    with pytest.warns(UserWarning, match="left out"):
        found = rates("\n".join([f"Unnamed: 0,{header}", *(f"{i},{row}" for i, row in enumerate(rows))]))
    assert found == pytest.approx(RATES)


@pytest.mark.parametrize(
    "columns",
    [
        {"Time": TIMES, **TOWNS, "Extra": [40123] * 72},
        {"Extra": [7] * 72, "Time": TIMES, **TOWNS},
        {"Time": TIMES, "Extra": [20] * 72, **CELLS},
        {"Time": TIMES, **{name: loads / 10 for name, loads in CELLS.items()}, "Extra": 100 - NOISE},
    ],
)
def test_a_column_in_doubt_is_refused_and_the_remedy_works(rates, columns):
    with pytest.raises(SpectrumError, match=r"'Extra' .* list the cells in 'series'"):
        rates(wide(columns))
    cells = {name: loads for name, loads in columns.items() if name not in ("Time", "Extra")}
    assert rates(wide(columns), series=list(cells)) == in_proportion(cells)


TRUE_CELLS = {
    "one is flat": CELLS | {"E": np.full(72, 5000)},
    "all are flat": {"North": np.full(72, 3), "South": np.full(72, 6)},
    "tiny": {name: loads * 1e-9 for name, loads in TOWNS.items()},
    "small counts": {name: (loads // 100).astype(int) for name, loads in TOWNS.items()},
    "counts that go round": {"North": HOURS % 3 + 1, "South": HOURS % 4 + 2},
    "100-fold": TOWNS | {"Stadium": 100 * CELLS["A"] + NOISE},
    "numbered": {str(i): CELLS["A"] * i for i in range(1, 25)},
    "1, 2 and 3 times one curve": {name: CELLS["A"] * i for i, name in enumerate(["North", "South", "West"], 1)},
    "named with colons": dict(zip(["310:260:1", "310:260:2", "98:99", "99:99"], CELLS.values(), strict=True)),
    "named like hours": dict(zip(["H1", "H2", "H3", "H4"], CELLS.values(), strict=True)),
    "headed like keys": dict(zip(["No", "Period", "Station", "#A1"], CELLS.values(), strict=True)),
    "counts headed like names": {"Station": HOURS % 24 // 6 + 1, "Mill": HOURS % 6 + 4, "Zoo": 30 - HOURS % 24},
}


@pytest.mark.parametrize("kind", TRUE_CELLS)
def test_true_cells_are_kept(rates, kind):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*'Station' .* is read as a cell")
        assert rates(wide({"Time": TIMES} | TRUE_CELLS[kind])) == in_proportion(TRUE_CELLS[kind])


def test_a_flat_cell_among_others_is_kept_with_a_warning(rates):
    cells = TOWNS | {"Depot": np.full(72, 50)}
    with pytest.warns(UserWarning, match="'Depot' stays at about 50, and is read as a cell"):
        assert rates(wide({"Time": TIMES} | cells)) == in_proportion(cells)


def test_a_very_short_file_keeps_cells_that_look_like_an_index_or_a_setting(rates):
    found = rates("Hour,North,South,West\n0,1,9,2\n6,2,9,1\n12,3,9,2\n18,4,9,1\n")
    assert found == in_proportion({"North": 2.5, "South": 9, "West": 1.5})


COUNTERS = {
    "with units": {"DL (MB)": CELLS["A"], "PRB (%)": CELLS["B"] / 4, "Users": CELLS["C"]},
    "counts and shares": {"Attempts": (90 * CELLS["A"]).astype(int), "Users": CELLS["B"], "Drops": NOISE + 0.1},
    "far apart": {"Bytes": 1e6 * CELLS["A"], "Users": CELLS["B"], "Erlangs": CELLS["C"]},
    "alike but for their names": dict(zip(["pmRrcAtt", "DL.Vol", "Users", "PRB_used"], CELLS.values(), strict=True)),
}


@pytest.mark.parametrize("kind", COUNTERS)
def test_one_cells_counters_are_no_cells(rates, profile, kind):
    users = day_of(COUNTERS[kind]["Users"])
    by_row = long("Time,Counter,Value", "{t},{name},{load}", COUNTERS[kind])
    for content, key in ((wide({"Time": TIMES} | COUNTERS[kind]), "column"), (by_row, "series")):
        for read in (rates, lambda content: profile(content, pool=True)):
            with pytest.raises(SpectrumError, match=f"different counters.*'{key}'"):
                read(content)
        assert profile(content, **{key: "Users"}) == users


def test_one_sign_of_counters_gives_a_warning_and_a_name_throughout_settles_it(rates):
    cells = TOWNS | {"Mill": TOWNS["Mill"].astype(int)}
    with pytest.warns(UserWarning, match="may be different counters"):
        assert rates(wide({"Time": TIMES} | cells)) == in_proportion(cells)
    with pytest.warns(UserWarning, match="skipped"), pytest.raises(SpectrumError, match="'Antenna' names one thing"):
        rates(wide({"Time": TIMES, "Antenna": ["L17A"] * 72} | cells))


@pytest.mark.parametrize("apart", [0, 3, 900])
@pytest.mark.parametrize("header", ["ECI,Datetime,Volume", "Datetime,Volume,ECI", "Mast,Datetime,Part,Volume"])
def test_numbered_cells_that_are_polled_in_turn_are_told_apart(samples, header, apart):
    if apart == 900 and not header.startswith("ECI"):
        apart = 60  # Evenly spread, and after the time, they could as well be a load that goes round.
    rows, expected = [], {}
    for i, loads in enumerate(CELLS.values()):
        kept = HOURS[np.roll(NOISE, i) > 0.1]
        entries = {"ECI": 2560001 + i, "Mast": 17 + i // 2, "Part": i % 2 + 1}
        for hour in kept:
            entries |= {"Datetime": TIMES[hour] + dt.timedelta(seconds=apart * i), "Volume": loads[hour]}
            rows.append([entries[name] for name in header.split(",")])
        name = " ".join(str(entries[name]) for name in header.split(",") if name in ("ECI", "Mast", "Part"))
        expected[name] = (pytest.approx(kept + apart * i / 3600), loads[kept].tolist())
    assert samples(text(header.split(","), rows)) == expected


QUARTERS = [START + dt.timedelta(minutes=15 * i) for i in range(72)]


@pytest.mark.parametrize(
    ("header", "row", "times"),
    [
        ("Date,Hour,Minute", "{t:%Y-%m-%d},{t.hour},{t.minute}", QUARTERS),
        ("Date,Hour,Min", "{t:%Y-%m-%d},{t.hour},{t.minute}", QUARTERS),
        ("Year,Month,Day,Hour,Minute", "{t.year},{t.month},{t.day},{t.hour},{t.minute}", QUARTERS),
        ("Year,Month,Day,Hour", "{t.year},{t:%b},{t.day},{t.hour}", TIMES),
        ("Date,Time", "{t:%Y%m%d},{t:%H%M}", TIMES),
        ("Date,Hour", "{t:%Y%m%d},{t:%H%M}", TIMES),
        ("Date,Period", "{t:%d.%m.%Y},{t.hour}", TIMES),
        ("Report day,Hour", "{t:%d.%m.%Y},{t.hour}", TIMES),
        ("Date,Weekday,Hour", "{t:%Y-%m-%d},{t:%a},{t.hour}", TIMES),
    ],
)
def test_a_time_in_several_columns_is_joined(samples, header, row, times):
    hours = [(t - START).total_seconds() / 3600 for t in times]
    found = samples(long(f"Cell,{header},Volume", f"{{name}},{row},{{load}}", times=times))
    assert found == {name: (hours, loads.tolist()) for name, loads in CELLS.items()}


def test_quarters_are_a_time_and_sectors_are_cells(samples):
    rows = [["A", f"{t:%Y-%m-%d}", t.hour, t.minute // 15 + 1, 5 + i] for i, t in enumerate(QUARTERS)]
    assert samples(text(["Site", "Date", "Hour", "Quarter", "Volume"], rows))["A"][0] == (HOURS / 4).tolist()
    assert list(samples(text(["Site", "Date", "Hour", "Sector", "Volume"], rows))) == ["1", "2", "3", "4"]


def test_days_of_the_week_make_no_cells(rates):
    assert rates(long("Cell,When,Hour,Volume", "{name},{t:%A},{t.hour},{load}")) == pytest.approx(RATES)


@pytest.mark.parametrize("date", [lambda day: f"2024-10-{day}", lambda day: 45565 + day])
def test_days_are_kept_by_their_dates_with_hours_24_and_25(samples, date):
    rows = [["A", date(day), hour, day] for day in (26, 27, 28) for hour in range(1, 25 + (day == 27))]
    content = text(["Cell", "Date", "Hour", "Volume"], rows)
    assert samples(content, last_day="2024-10-26") == {"A": (list(range(25, 49)), [26] * 24)}
    assert samples(content, first_day="2024-10-27", last_day="2024-10-27")["A"][1] == [27] * 25
    assert samples(content, first_day="2024-10-28")["A"][1] == [28] * 24
    with pytest.raises(SpectrumError, match="line 50: '99' in column 'Hour' is past the end"):
        samples(content.replace(",25,27", ",99,27"))


@pytest.mark.parametrize("key", ["first_day", "last_day"])
def test_days_cannot_be_chosen_where_there_are_no_dates(rates, key):
    with pytest.raises(SpectrumError, match="has no dates"):
        rates(long("Cell,Hour,Volume", "{name},{t.hour},{load}"), **{key: "2024-10-26"})


def test_a_name_may_start_with_a_hash_and_a_row_may_be_commented_out(rates):
    content = long("Cell,Time,Volume", "{name},{t},{load}")
    hashed = long("Cell,Time,Volume", "#{name}1,{t},{load}")
    assert rates(hashed) == pytest.approx({f"#{name}1": rate for name, rate in RATES.items()})
    with pytest.warns(UserWarning, match="'#A' are read as data"):
        assert rates(content.replace("\nA,", "\n#A,"))["#A"] == pytest.approx(3.2)
    with pytest.warns(UserWarning, match="'# A' are skipped"):
        assert list(rates(content.replace("\nA,", "\n# A,"))) == ["B", "C", "D"]
    assert rates(f"{content}#A,{START},99999\n#checked, twice\n") == pytest.approx(RATES)


HEADINGS = ["{}", "{:02}:00", "H{:02}", "{}h", "Hour {}", "{0:02}:00-{1:02}:00", "{0}-{1}"]


@pytest.mark.parametrize("heading", HEADINGS)
def test_a_row_a_date_with_a_column_an_hour(samples, profile, heading):
    hours = [heading.format(hour, hour + 1) for hour in range(24)]
    days = {name: list(zip(TIMES[::24], loads.reshape(3, 24), strict=True)) for name, loads in CELLS.items()}
    one = [[f"{t:%d.%m.%Y}", f"{t:%a}", *loads, loads.sum()] for t, loads in days["A"]]
    assert profile(text(["Date", "Weekday", *hours, "Total"], one) + "Total,," + "9," * 24) == day_of(CELLS["A"])
    many = [[name, t.date(), *loads] for name in CELLS for t, loads in days[name]]
    for header in (["Cell", "Date"], ["Antenna", ""]):
        found = samples(text([*header, *hours], many), last_day="2024-10-26")
        assert found == {name: (list(range(48)), loads[:48].tolist()) for name, loads in CELLS.items()}
    for label in ("Cell", "Antenna"):
        undated = text([label, *hours], [[name, *loads[:24]] for name, loads in CELLS.items()])
        assert profile(undated, series="B") == day_of(CELLS["B"])


def test_headings_may_count_from_1_or_by_half_hours_or_be_whole_times(samples):
    loads = list(range(5, 53))
    assert samples(text(["Date", *range(1, 25)], [[START.date(), *loads[:24]]]))[""] == (list(range(1, 25)), loads[:24])
    assert samples(text(["Date", *range(1, 49)], [[START.date(), *loads]]))[""] == ([i / 2 for i in range(48)], loads)
    assert samples(text(["Cell", *TIMES[:48]], [["A", *loads]])) == {"A": (list(range(48)), loads)}


def test_rows_may_be_days_of_the_week_and_a_few_bare_numbers_are_no_hours(profile):
    assert profile("Day,12 AM,12 PM\nMon,1,2\nTue,1,6\n").tolist() == [[0, 0.25], [12, 1]]
    with pytest.raises(SpectrumError, match="head a column for each like 08:00"):
        profile("Date,8,20\n2024-03-25,1,2\n")
    assert profile("Date,08:00,20:00\n2024-03-25,1,2\n").tolist() == [[8, 0.5], [20, 1]]


def test_a_heading_among_hours_that_is_no_time_gives_a_warning(samples):
    with pytest.warns(UserWarning, match="under 'noon' have no time"):
        assert samples(f"Date,06:00,noon,18:00\n{START.date()},1,2,3\n") == {"": ([6, 18], [1, 3])}


def test_a_name_in_another_case_is_the_same_cell_unless_both_have_the_same_times(rates):
    content = long("Cell,Time,Volume", "{name},{t},{load}")
    with pytest.warns(UserWarning, match="'a' is read as 'A'"):
        assert rates(content.replace("\nA,", "\na,", 30)) == pytest.approx(RATES)
    assert rates(content.replace("\nB,", "\na,"))["a"] == pytest.approx(RATES["B"])


def test_series_may_be_a_list(rates, profile):
    for content in (wide({"Time": TIMES, "Site": ["Hill"] * 72} | CELLS), long("Cell,Time,Load", "{name},{t},{load}")):
        assert rates(content, series=["d", "A", "A"]) == pytest.approx({"A": 3.2, "D": 12.8})
        assert profile(content, series=["A", "C"]) == day_of(CELLS["A"] + CELLS["C"])
        assert profile(content, series=["C"], pool=True) == day_of(CELLS["C"])
        with pytest.raises(SpectrumError, match=r"no series 'E': set 'series' to one of .*'A', 'B'"):
            rates(content, series=["A", "E"])
        with pytest.raises(SpectrumError, match="empty list"):
            rates(content, series=[])


def test_what_was_read_is_logged(rates, caplog):
    with caplog.at_level(logging.INFO, "spectrum_envs.sheets"):
        rates(long("Cell,Date,Hour,Volume", "{name},{t:%Y-%m-%d},{t.hour},{load}"), last_day="2024-10-26")
    (line,) = caplog.messages
    for fact in ("export.csv", "'A', 'B', 'C', 'D'", "'Date' + 'Hour'", "2024-10-25 00:00", "2024-10-26 23:00"):
        assert fact in line
