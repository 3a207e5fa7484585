import gzip
import lzma
import zipfile
from datetime import UTC, date, datetime

import openpyxl
import pandas
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchhawkes as th

CLEAN = "time,side,size\n10.5,sell,1\n10,buy,2\n12,café,3\n"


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
        CLEAN.encode("utf-16-le"),
        CLEAN.replace("é", "e\u0301"),
        CLEAN.replace(",", " "),
        " " + CLEAN.replace(",", "   ").replace("\n", " \n  "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("10.5", '"10,5"'),
        CLEAN.replace("\n", ",\n").replace("size,", "size"),
        "Trades of the day\n\n" + CLEAN,
        "Trades,,\nExported,today,\n,,\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";"),
        "# made by a script\n# " + CLEAN,
        gzip.compress(CLEAN.encode(), mtime=0),
        lzma.compress(CLEAN.encode("utf-16")),
        pl.read_csv(CLEAN.encode()).write_ndjson(),
        pl.read_csv(CLEAN.encode()).write_json(),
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


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_a_large_file_whose_oddities_come_late(write, ending):
    head = ("Title\ntime,x\n" + "1.5,a\n" * 60_000).replace("\n", ending).encode()
    for last in ("2.5,é".encode(), "\n 2.5 , é\n\n".encode(), '"2.5",é'.encode("cp1252")):
        events = th.read_events(write(head + last), type="x")
        assert (events.type_names, events.counts.tolist(), events.end) == (
            ["a", "é"],
            [60_000, 1],
            2.5,
        )
    for last in (b"soon,a", b",a", b"2,a,b", b"2,"):
        with pytest.raises(ValueError, match="line 60003"):
            th.read_events(write(head + last), type="x")


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_short_files_whose_names_look_like_another_encoding(write, encoding):
    for name in ("€", "Å", "é", "Ñuble"):
        path = write(f"time,x\n10.9,{name}\n64.95,{name}\n".encode(encoding))
        assert th.read_events(path, type="x").type_names == [name]


def test_code_pages(write):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert_is_clean(th.read_events(write(CLEAN.encode("cp1252")), type="side", marks=["size"]))
    path = write("time,x\n1,щит\n".encode("cp1251"))
    assert th.read_events(path, type="x", encoding="cp1251").type_names == ["щит"]


def test_frames():
    frame = pl.read_csv(CLEAN.encode())
    other = pandas.DataFrame(frame.to_dict(as_series=False))
    for own in (frame, frame.lazy(), other, other.astype({"side": "category"}).set_index("time")):
        assert_is_clean(th.read_events(own, type="side", marks=["size"]))
    other["time"] = pandas.date_range("2024-03-30", periods=3, tz="Europe/Paris")
    assert th.read_events(other, unit="hour").times.tolist() == [0, 24, 47]
    other.loc[1, "side"] = None
    with pytest.raises(ValueError, match="row 1: column 'side' is empty"):
        th.read_events(other, type="side")


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Trades"], [], *(line.split(",") for line in CLEAN.splitlines())]:
        book.active.append([float(cell) if cell[0].isdigit() else cell for cell in row])
    book.create_sheet("notes", 0).append(["Exported today"])
    book.save(path := tmp_path / "book.xlsx")
    assert_is_clean(th.read_events(path, type="side", marks=["size"]))
    more = book.create_sheet("more")
    for cell in ("time", date(2024, 3, 1), datetime(2024, 3, 2, 6), "soon"):
        more.append([cell])
    book.save(path)
    with pytest.raises(ValueError, match="Name one with sheet="):
        th.read_events(path)
    with pytest.raises(ValueError, match=r"line 4.*soon"):
        th.read_events(path, sheet="more")
    assert th.read_events(path, sheet="more", where="time != soon").times.tolist() == [0, 1.25]


@pytest.mark.slow
def test_what_unpacks_too_far_is_refused(write, tmp_path):
    content = b"time\n" + b"1\n" * 2**26
    with zipfile.ZipFile(tmp_path / "events.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("events.csv", content)
    for path in (tmp_path / "events.zip", write(gzip.compress(content))):
        with pytest.raises(ValueError, match="the limit"):
            th.read_events(path)


@pytest.mark.parametrize(
    ("spelling", "options"),
    [
        ("2024/03/01 14:05", {}),
        ("01/03/2024 14:05", {"dayfirst": True}),
        ("3/1/24 2:05 PM", {"dayfirst": False}),
        ("01.03.2024 14:05:00,0", {}),
        ("1 Mar 2024 14:05", {}),
        ("01-MAR-24 14:05", {}),
        ("March 1st, 2024 at 2:05 p.m.", {}),
        ("Fri, 01 Mar 2024 09:05:00 -0500", {}),
        ("Fri Mar  1 14:05:00 UTC 2024", {}),
        ("20240301T140500Z", {}),
        ("2024-03-01 15:05:00", {"timezone": "Europe/Paris"}),
        ("2024-03-01 14:05:00Z", {"timezone": "Europe/Paris"}),
        ("202403011405", {"format": "%Y%m%d%H%M"}),
        ("1709301900000", {"epoch": "millisecond"}),
    ],
)
@pytest.mark.parametrize("header", ["time\n", ""])
def test_spellings_of_one_moment(write, spelling, options, header):
    events = th.read_events(write(f"{header}{spelling}\n"), **options)
    assert events.origin == datetime(2024, 3, 1, 14, 5, tzinfo=UTC)


def test_one_row_settles_the_order_and_spellings_mix(write):
    assert th.read_events(write("01/03/2024\n13/03/2024\n2024-03-02\n")).times.tolist() == [
        0,
        1,
        12,
    ]
    for text, time in (
        ("d,t\n2024-03-01,06:00\n2024-03-02,18:00\n", ["d", "t"]),
        ("2024-03-01 06:00 a\n2024-03-02 18:00 b\n", 0),
    ):
        assert th.read_events(write(text), time).times.tolist() == [0, 1.5]


@pytest.mark.parametrize("spelling", ["170000000000000000{}", "1700000000.00000000{}"])
def test_unix_times_to_the_nanosecond(write, spelling):
    rows = [spelling.format(n) + f",{n}" for n in (4, 1, 2)]
    events = th.read_events(write("\n".join(rows)), 0, 1)
    assert (events.times / events.times[1]).tolist() == pytest.approx([0, 1, 3])
    assert (events.types.tolist(), events.origin.year) == ([0, 1, 2], 2023)


def test_gaps_that_no_float_can_hold_are_not_lost_in_silence(write):
    path = write(
        "time,x\n2000-01-01,a\n2024-01-01 00:00:00.000000002,c\n2024-01-01 00:00:00.000000001,b\n"
    )
    with pytest.warns(UserWarning, match="count as ties"):
        assert th.read_events(path, type="x").types.tolist() == [0, 1, 2]


def test_filters(write):
    path = write("time,m,k\n2024-01-01,2,a\n2024-01-02,3,a and b\n2024-01-04,,a\n2024-01-08,10,a\n")
    for where, times in (
        ("m != '' and m >= 3", [0, 6]),
        (["k == a", "time > 2024-01-01"], [0, 4]),
        ("k = 'a and b'", [0]),
    ):
        assert th.read_events(path, where=where).times.tolist() == times


def test_labels_are_not_retyped(write):
    path = write("time,x\n1,007\n2,7\n3,NA\n4,1.0\n")
    assert th.read_events(path, type="x").type_names == ["007", "1.0", "7", "NA"]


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
        ("1,soon\n2,5\n", {"time": 1}, "header=True or header=False"),
        ("about 4\n5\n", {}, "header=True or header=False"),
        ("time,x\n1,a\n,b\n", {}, "line 3: column 'time' is empty"),
        ("time,x\n1,a\n2,\n", {"type": "x"}, "line 3: column 'x' is empty"),
        ("time,x\n1,a\n2,b,c\n", {}, "line 3.*header ends"),
        ("time,x\n1,a\n2,b,c\n3,a\n4,a\n5,a\n", {}, "line 3: 3 fields"),
        ('time,x\n"1,500",a\n', {}, "line 2.*two ways.*decimal="),
        ("time;x\n1.500;2,5\n", {}, "line 2.*two ways"),
        ("time\n13/02/2024\n02/13/2024\n", {}, "line 3"),
        ("time\n2024-10-27 02:30\n", {"timezone": "Europe/Paris"}, "line 2.*clocks changed"),
        ("time\n2024-03-01 12:00 EST\n", {}, "line 2"),
        ("time,x\n1,éé\n".encode() + b"2,\x81\n", {}, "needs its encoding"),
        ("1,a\ntime,x\n2,b\n", {}, "line 1.*looks like an event"),
        ('{"time": 1}\n\n{"t": 2}\n', {}, "line 3: column 'time' is empty"),
        ('{"time": 1}\n{"time": \n', {}, "line 2.*no JSON"),
        ("time,m\n1,3\n2,\n", {"where": "m >= 3"}, "line 3: column 'm' is empty"),
        ("time,m\n1,3\n", {"where": "m > 3"}, "leaves no row"),
        ("time,m\n1,3\n", {"where": "exit()"}, "not understood"),
        ("time\n1\n", {"day_first": True}, "day_first is no option"),
        ("time\n2024-02-01\n2024-02-30\n", {}, "line 3.*2024-02-30"),
        ("time\n01/02/2024\n", {}, "line 2.*dayfirst=True"),
        ("time\n1\n5\n", {"end": 3}, "line 3.*after end"),
        ("time\n1\n", {"unit": "fortnight"}, "unit='fortnight'"),
        ("time\n1\n", {"start": "2024-01-01"}, "start must be"),
        ("time,x\n1,é\n".encode("cp1252"), {"encoding": "utf-8"}, "line 2.*not utf-8"),
        (gzip.compress(b"time\n1\n", mtime=0)[:-9], {}, "cut short"),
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


def test_a_stray_zero_byte_is_not_taken_for_a_wide_encoding(tmp_path):
    (path := tmp_path / "events.csv").write_bytes(b"time,side\n0.5,bu\0y\n1.5,sell\n2.5,sell\n\n")
    with pytest.raises(ValueError, match="Save it as CSV, Parquet"):
        th.read_events(path, type="side")
