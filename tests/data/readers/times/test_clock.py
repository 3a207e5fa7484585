"""Times in several columns, in a format, and with a part left unsaid."""

from datetime import UTC, datetime, timedelta, timezone

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchhawkes as th
from torchhawkes.data.store import converting

DAYS = [
    *("%Y-%m-%d", "%d.%m.%y", "%Y%m%d", "%a %d %b %Y", "%A, %B %d, %Y", "%Y/%j", "%x", "%y%m%d"),
    *("%Y %U %w", "%Y %W %a", "%Y-%W-%u", "%G-W%V-%u", "%Y (%m)", "%Y"),
]
TIMES = ["", " %H:%M", "T%H%M%S", " %I:%M:%S %p", " %H:%M:%S,%f", " %X.%f %%", " %I", " %H %Z"]


@given(
    st.datetimes(datetime(1969, 1, 8), datetime(2068, 12, 20)),
    st.tuples(st.sampled_from(DAYS), st.sampled_from(TIMES)).map("".join) | st.just("%c"),
    st.none() | st.integers(-47, 47),
)
def test_a_format_means_what_it_means_to_strptime(moment, format, zone):
    place = UTC if zone is None or "%Z" in format else timezone(timedelta(minutes=30 * zone))
    format += " %z" * (place is not UTC)
    text = moment.replace(tzinfo=place).strftime(format)
    wanted = datetime.strptime(text, format)
    found = th.read_events({"time": [text]}, format=format).origin
    assert found == wanted.replace(tzinfo=wanted.tzinfo or UTC)


@pytest.mark.parametrize(
    ("content", "options", "gap"),
    [
        ("day,clock\n20220131,235959\n20220201,000001\n", {"time": ["day", "clock"]}, 2),
        ("20220131 235959\n20220201 1\n", {"time": [0, 1], "format": "%Y%m%d %H%M%S"}, 2),
        ("time\n18:01:47,900\n18:01:48,100\n", {"format": "%H:%M:%S,%f"}, 0.2),
        ("18:01:47,900\n18:01:48,100\n", {"format": "%H:%M:%S,%f"}, 0.2),
        (
            'time,x\n"1.2.24 18:01:47,9",a\n"1.2.24 18:01:48,15",b\n',
            {"format": "%d.%m.%y %T,%f"},
            0.25,
        ),
        ("2024-01-01 00:00:00.5\n2024-01-01 00:00:01\n", {"format": "%F %T%.f"}, 0.5),
        ("2020-01-01 18:01:47,900 INFO a\n2020-01-01 18:01:48,100 WARN b c\n", {"time": 0}, 0.2),
        ("time,x\n23:59:59.5,a\n00:00:01,b\n", {}, 1.5),
        (
            "year,month,day,hour\n2021,12,31,23\n2022,1,1,1\n",
            {"time": ["year", "month", "day", "hour"]},
            7200,
        ),
        ("Day,Month,Year\n31,Dec,21\n1,Jan,22\n", {"time": [0, 1, 2]}, 86400),
        ("2021 12 31 23 59 58.5\n2022 1 1 0 0 1.25\n", {"time": range(6)}, 2.75),
        ("2021 12 31 23:59:58\n2022 1 1 00:00:01\n", {"time": range(4)}, 3),
        ("date,hour\n2021-12-31,23\n2022-01-01,0\n", {"time": ["date", "hour"]}, 3600),
        ("2021,365\n2022,2\n", {"time": [0, 1], "format": "%Y %j"}, 2 * 86400),
        ("time\nApr 1 10:00:00\nApr 1 10:00:07\n", {"format": "%b %d %H:%M:%S"}, 7),
        ("Dec 31 23:59:59\nJan  1 00:00:01\n", {"format": "%b %d %H:%M:%S"}, 2),
        ("Jan 1 00:00:01\nDec 31 23:59:59\n", {"format": "%b %d %H:%M:%S"}, 2),
        ("Feb 29\nMar 1\n", {"format": "%b %d"}, 86400),
        ("Feb 28\nMar 1\n", {"format": "%b %d", "year": 2024}, 2 * 86400),
        ("99/12/31\n00/01/01\n", {}, 86400),
        ("31/12/68\n01/01/69\n", {"year": 1960}, 86400),
        ("time\n45000.25\n45000.250011574\n", {"epoch": "excel"}, 1),
        ("0\n1500\n", {"epoch": "ms"}, 1.5),
    ],
)
def test_two_moments(write, content, options, gap):
    assert th.read_events(write(content), unit="s", **options).times.tolist() == [
        0,
        pytest.approx(gap),
    ]


def test_serial_dates_have_their_origins():
    for epoch, number in {
        "excel": 45292,
        "excel1904": 43830,
        "matlab": 739252,
        "mjd": 60310,
    }.items():
        assert th.read_events({"time": [number]}, epoch=epoch).origin == datetime(
            2024, 1, 1, tzinfo=UTC
        )


@pytest.mark.parametrize(("name", "unit"), [("Date", "day"), ("time", "hour")])
def test_serial_dates_that_were_meant_as_dates_get_a_warning(name, unit):
    with pytest.warns(UserWarning, match="epoch='excel'"):
        th.read_events({name: [45292.5, 45293.0]}, name, unit=unit)


def test_typed_columns_join():
    frame = pl.DataFrame({"d": [20220131, 20220201], "t": [235959, 1]})
    assert th.read_events(frame, ["d", "t"], unit="s", format="%Y%m%d %H%M%S").end == 2
    stamps = pl.Series([datetime(2022, 1, 31, 23), datetime(2022, 2, 1, 1)])
    assert th.read_events({"date": stamps.dt.date(), "time": stamps.dt.time()}, unit="h").end == 2


@pytest.mark.parametrize(
    ("content", "options", "message", "fix"),
    [
        ("22/03/01\n22/03/02\n22/03/04\n", {}, "two ways.*yearfirst", {"yearfirst": True}),
        (
            "day,time\n20220131,10:00:00\n20220201,10:00:00\n20220203,10:00:00\n",
            {},
            r"time=\[0, 1\]",
            {"time": [0, 1]},
        ),
        (
            "day,time\n1,10:00\n2,10:00\n4,10:00\n",
            {"format": "%H:%M"},
            "day changes",
            {"time": [0, 1], "format": "%d %H:%M"},
        ),
        ("15.01.30\n15.01.31\n15.02.02\n", {}, "two ways.*yearfirst", {"yearfirst": True}),
        ("20220131\n20220201\n20220203\n", {}, "format='%Y%m%d'", {"format": "%Y%m%d"}),
        ("20220101\n20220102\n20220104\n", {}, "format='number'", {"format": "number"}),
        (
            "202201310600\n202202010600\n202202030600\n",
            {},
            "format='%Y%m%d%H%M'",
            {"format": "%Y%m%d%H%M"},
        ),
        (
            "time\n2022-01-31 06:00\n2022-02-01 06:00\n2022-02-03 06:00\n",
            {"format": "%Y-%m-%d"},
            "line 2.*whole cell",
            {"format": "%Y-%m-%d %H:%M"},
        ),
    ],
)
def test_what_reads_two_ways_is_refused(write, content, options, message, fix):
    with pytest.raises(ValueError, match=message):
        th.read_events(write(content), **options)
    assert th.read_events(write(content), **options | fix).times.diff().tolist() == [1, 2]


def test_short_years_come_last_where_the_rows_show_it(write):
    assert th.read_events(write("13/03/24\n14/03/24\n16/03/24\n")).times.tolist() == [0, 1, 3]


def test_clock_times_as_numbers_are_not_taken_for_plain_ones():
    seconds = range(34_000, 40_000, 37)
    clock = [s // 3600 * 10**4 + s // 60 % 60 * 100 + s % 60 for s in seconds]
    with pytest.raises(ValueError, match="format='%H%M%S'"):
        th.read_events({"time": clock})
    assert set(
        th.read_events({"time": clock}, unit="s", format="%H%M%S").times.diff().tolist()
    ) == {37}
    assert th.read_events({"time": list(seconds)}).start == 34_000


def test_a_missing_part_is_asked_for(write):
    path = write("Dec 30\nJan 2\nDec 31\nJun 1\nJan 1\n")
    with pytest.raises(ValueError, match=r"new year cannot be seen.*year="):
        th.read_events(path, format="%b %d")
    assert th.read_events(path, format="%b %d", year=2023).end == 364
    with pytest.warns(UserWarning, match=r"February.*year="):
        th.read_events(write("Feb 28\nMar 1\n"), format="%b %d")
    with pytest.warns(UserWarning, match=r"read as 1970 to 2067.*year="):
        th.read_events(write("31/12/67\n01/01/70\n"))
    with pytest.warns(UserWarning, match="no date and are out of order"):
        th.read_events(write("09:30:00\n15:00:00\n09:45:00\n16:00:00\n"))
    with pytest.raises(ValueError, match="minutes are %M"):
        th.read_events(path, format="%Y-%m-%d %H:%m")


def test_new_years_are_seen_across_pieces(write, tmp_path, monkeypatch):
    monkeypatch.setattr(converting, "PIECE_BYTES", 50)
    days = range(0, 900, 9)
    path = write("".join(f"{datetime(2023, 1, 1) + timedelta(n):%b %d}\n" for n in days))
    store = th.convert(path, tmp_path / "store", format="%b %d", year=2023)
    assert store.load().times.tolist() == list(days)


@pytest.mark.parametrize(
    ("unit", "length"),
    [("ms", 864e5), ("us", 864e8), ("s", 86400), ("h", 24), ("days", 1), ("min", 1440)],
)
def test_the_usual_words_for_units(unit, length):
    assert th.read_events({"time": ["2024-01-01", "2024-01-02"]}, unit=unit).end == length
