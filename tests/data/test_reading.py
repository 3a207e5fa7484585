import gzip
from datetime import UTC, date, datetime

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchhawkes as th

CLEAN = "time,side,size\n10.5,sell,1\n10,buy,2\n12,café,3\n"


@pytest.fixture
def write(tmp_path):
    def write(content, name="events.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def assert_is_clean(events):
    assert events.times.tolist() == [10, 10.5, 12]
    assert [events.type_names[i] for i in events.types] == ["buy", "sell", "café"]
    assert (events.start, events.end, events.unit) == (10, 12, None)
    assert [values.tolist() for values in events.marks.values()] == [[2, 1, 3]]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        "\n" + CLEAN.replace("\n", "\n\n") + ",,\n",
        CLEAN.replace("time,side", '"Time"," SIDE "'),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
    ],
)
@pytest.mark.parametrize("columns", [("time", "side", "size"), (0, 1, 2)])
def test_text_files_as_they_are_saved(write, content, columns):
    assert_is_clean(th.read_events(write(content), columns[0], columns[1], marks=[columns[2]]))


def test_without_a_header_no_row_is_lost(write):
    assert_is_clean(th.read_events(write(CLEAN.split("\n", 1)[1]), 0, 1, marks=[2]))
    assert len(th.read_events(write("1\n2\n3\n"))) == 3
    assert len(th.read_events(write("0\n2\n3\n"), time=0, header=True)) == 2


def test_parquet(write, tmp_path):
    path = tmp_path / "events [1].parquet"
    pl.read_csv(CLEAN.encode()).cast({"side": pl.Categorical}).write_parquet(path)
    assert_is_clean(th.read_events(path, type="side", marks=["size"]))
    for stamps in ([date(2024, 1, 1), date(2024, 1, 3)], [datetime(2024, 1, d) for d in (1, 3)]):
        pl.DataFrame({"time": stamps}).write_parquet(path)
        assert th.read_events(path, unit="hour").times.tolist() == [0, 48]


def test_iso_times_in_several_spellings_and_zones(write):
    rows = [
        "2024-03-01",
        "2024-03-01T00:01",
        "2024-03-01 00:02:00.5",
        "2024-03-01T00:03:00.000Z",
        "2024-03-01T01:04:00+01:00",
        "2024-02-29T18:35:00-0530",
    ]
    events = th.read_events(write("\n".join(["time", *rows])), unit="seconds")
    assert events.times.tolist() == [0, 60, 120.5, 180, 240, 300]
    assert (events.unit, events.origin) == ("second", datetime(2024, 3, 1, tzinfo=UTC))


def test_nanosecond_gaps_and_old_dates_survive(write):
    path = write("time\n2024-03-01T00:00:00.000000001\n2024-03-01T00:00:00.000000004\n")
    assert th.read_events(path, unit="nanosecond").times.tolist() == [0, 3]
    assert th.read_events(write("time\n0684-11-29\n0684-12-01\n")).times.tolist() == [0, 2]


def test_a_window_in_dates_makes_earlier_rows_history(write):
    path = write("time\n2024-03-01\n2024-03-05\n")
    events = th.read_events(path, start="2024-03-03", end=date(2024, 3, 10))
    assert (events.times.tolist(), events.num_scored, events.duration) == ([-2, 2], 1, 7)


def test_each_sequence_has_its_own_window_and_number_labels_sort_as_numbers(write):
    path = write("time,user,kind\n5,b,10\n1,a,9\n7,b,9\n2,a,10\n")
    events = th.read_events(path, type="kind", sequence="user")
    assert (events.starts.tolist(), events.ends.tolist()) == ([1, 5], [2, 7])
    assert (events.type_names, events.types.tolist()) == (["9", "10"], [0, 1, 1, 0])
    assert th.read_events(path, type="kind", type_names=["8", "9", "10"]).counts.tolist() == [
        0,
        2,
        2,
    ]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("time\n", {}, "no rows"),
        ("t\tx\n1\t2\n", {}, r"time='time' is not among.*\['t', 'x'\]"),
        ("1,2\n3,4\n", {}, "no header"),
        ("1,2\n3,4\n", {"time": 2}, "columns of .* are 0..1"),
        ("time,time\n1,2\n", {}, r"names columns \[0, 1\]"),
        ("time\n1\n\nsoon\n", {}, "line 4: column 'time' holds 'soon'"),
        ("time\n1\nnan\n", {}, "line 3: column 'time' holds 'nan'"),
        ("nan\n1\n", {"time": 0}, "line 1: column '0' holds 'nan'"),
        ('time,x\n1,"a\nb"\nsoon,c\n', {}, "line 4: column 'time'"),
        ('time,x\n1,a\n2,"b\n3,c\n', {}, "line 3: a quote is never closed"),
        ("1,#DIV/0!\n2,5\n", {"time": 1}, "header=True or header=False"),
        ("about 4\n5\n", {}, "header=True or header=False"),
        ("time,x\n1,a\n,b\n", {}, "line 3: column 'time' is empty"),
        ("time,x\n1,a\n2,\n", {"type": "x"}, "line 3: column 'x' is empty"),
        ("time,x\n1,a\n2,b,c\n", {}, "line 3: 3 fields"),
        ("time;x\n1,5;a\n", {}, "line 2: column 'time' holds '1,5'"),
        ("time\n2024-02-01\n2024-02-30\n", {}, "line 3.*2024-02-30"),
        ("time\n01/02/2024\n", {}, "line 2.*ISO dates"),
        ("time\n1\n5\n", {"end": 3}, "line 3.*after end"),
        ("time\n1\n", {"unit": "fortnight"}, "unit='fortnight'"),
        ("time\n1\n", {"start": "2024-01-01"}, "start must be"),
        ("time,x\n1,é\n".encode("cp1252"), {}, "line 2.*UTF-8"),
        (gzip.compress(b"time\n1\n", mtime=0), {}, "gzip"),
        (b"PAR1 cut short", {}, "Cannot read"),
    ],
)
def test_a_bad_file_names_its_fault(write, content, options, message):
    with pytest.raises(ValueError, match=message):
        th.read_events(write(content), **options)


def test_a_missing_file(tmp_path):
    with pytest.raises(ValueError, match="Check the path"):
        th.read_events(tmp_path / "absent.csv")


@given(st.lists(st.floats(-1e12, 1e12), min_size=1), st.booleans())
def test_every_number_reads_back_exactly(tmp_path_factory, times, header):
    path = tmp_path_factory.mktemp("read") / "events.tsv"
    path.write_text("t\tx\n" * header + "".join(f"{time!r}\ta\n" for time in times))
    assert th.read_events(path, time=0).times.tolist() == sorted(times)
