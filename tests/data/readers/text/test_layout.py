"""What stands around a table, and tables that only spaces part."""

import pytest

import torchhawkes as th
from torchhawkes.data.store import converting

SPACED = "date time mag depth\n2020-01-01 00:00:00 5.5 10\n2020-01-02 12:00:00 3.1 12\n"
CATALOGUE = """<HTML><HEAD><TITLE>Search results</TITLE></HEAD>
<BODY>
<p>Your time range: 2020 to 2021</p>
<PRE>
Date       Time             Lat       Lon  Depth   Mag Magt  Nst Place
------------------------------------------------------------------------
2020/01/01 00:00:00.00  36.0000 -117.5000   2.50  5.50   ML   12 Searles Valley
2020/01/02 12:00:00.00  35.7000 -117.6000         3.10   Md      Trona
</PRE></BODY></HTML>
"""


@pytest.mark.parametrize("time", ["time", "date", ["date", "time"], [0, 1], 0, 1])
@pytest.mark.parametrize("content", [SPACED, SPACED.replace(" ", "   "), CATALOGUE])
def test_a_date_and_its_time_between_spaces(write, content, time):
    events = th.read_events(write(content), time, marks=["mag"])
    assert (events.times.tolist(), events.marks["mag"].tolist()) == ([0, 1.5], [5.5, 3.1])


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (SPACED.replace("date time", "time"), {"marks": ["mag"]}),
        (
            SPACED.replace("date time mag ", "origin time  mag  "),
            {"time": "origin time", "marks": [1]},
        ),
        (SPACED.split("\n", 1)[1], {"time": 0, "marks": [1]}),
        (SPACED.split("\n", 1)[1], {"time": [0, 1], "marks": [2]}),
        (f"# the time of each event, with its size\n# {SPACED}", {"marks": ["mag"]}),
        (SPACED.replace(" ", ","), {"marks": ["mag"]}),
        ('"time" "mag"\n"1" 0 5.5\n"2" 1.5 3.1\n', {"marks": ["mag"]}),
        (
            "                 time  mag\n0 2020-01-01 00:00:00  5.5\n1 2020-01-02 12:00:00  3.1\n",
            {"marks": ["mag"]},
        ),
        ("time  place      mag\n 0.0  San Diego  5.5\n 1.5             3.1\n", {"marks": ["mag"]}),
        (" 0.0  10  5.5\n 1.5      3.1\n", {"time": 0, "marks": [2]}),
        (
            "2020 1 1 05.5\n2020 1 2123.1\n",
            {"widths": [4, 2, 2, 2, 3], "time": [0, 1, 2, 3], "marks": [4]},
        ),
        (
            "Apr  1 00:00:00 5.5 started\nApr  2 12:00:00 3.1 went on for 3 more\n",
            {"time": [0, 1, 2], "format": "%b %d %H:%M:%S", "marks": [3]},
        ),
        (
            "2020-01-01 00:00:00,000 5.5 a\n2020-01-02 12:00:00,000 3.1 b\n",
            {"time": [0, 1], "format": "%Y-%m-%d %H:%M:%S,%f", "marks": [2]},
        ),
        (
            "01/13/2020 12:00:00 AM 5.5\n01/14/2020 12:00:00 PM 3.1\n",
            {"time": [0, 1], "marks": [3]},
        ),
        (
            "01/13/2020  12:00:00 AM  5.5\n01/14/2020  12:00:00 PM  3.1\n",
            {"time": [0, 1], "marks": [2]},
        ),
        (",0,1\n0,0.0,5.5\n1,1.5,3.1\n", {"time": 1, "marks": [2]}),
        ("2\n0 5.5\n1.5 3.1\n", {"time": 0, "marks": [1], "skip": 1}),
        ("2\n0,5.5\n1.5,3.1\n", {"time": 0, "marks": [1], "header": True}),
        ("time,mag\nTotal,8.6\n0,5.5\n1.5,3.1\n", {"marks": [1]}),
        ("| time | mag |\n|------|-----|\n| 0 | 5.5 |\n| 1.5 | 3.1 |\n", {"marks": ["mag"]}),
        ("time,mag\n0,5.5\n# a gap, of 2 days\n1.5,3.1\n", {"marks": [1]}),
        ("time,mag\n0,5.5\n1.5,3.1\n,8.6\n", {"marks": [1], "footer": 1}),
    ],
)
def test_other_layouts_of_the_same_two_events(write, content, options):
    events = th.read_events(write(content), **options)
    assert events.times.tolist() == [0, 1.5]
    assert next(iter(events.marks.values())).tolist() == [5.5, 3.1]


def test_the_header_that_pandas_numbers_is_no_event(write):
    assert th.read_events(write(",0\n0,5.5\n1,6.25\n"), 1).times.tolist() == [5.5, 6.25]


@pytest.mark.parametrize("separator", [",", " ", "\t"])
@pytest.mark.parametrize("rows", [3, 40_000])
@pytest.mark.parametrize(
    "footer",
    ["# Number of events: 3", "</PRE>", "Number of events: 3\n\n", "(3 rows)", "```", "Total{}7"],
)
def test_a_footer_is_no_row(write, separator, rows, footer):
    body = f"2020-01-01{separator}5\n" * rows
    path = write(f"time{separator}size\n{body}{footer.format(separator)}")
    assert len(th.read_events(path, marks=["size"])) == rows


def test_a_footer_in_a_file_that_comes_in_pieces(write, tmp_path, monkeypatch):
    monkeypatch.setattr(converting, "PIECE_BYTES", 64)
    rows = "".join(f"{n},a\n" + "# one more\n" * (n == 50) for n in range(99))
    path = write(f"time,kind\n{rows}Number of events: 99\n</PRE>\n")
    assert th.convert(path, tmp_path / "store").load().times.tolist() == list(range(99))


def test_what_might_have_been_a_row_is_not_left_out_in_silence(write):
    with pytest.warns(UserWarning, match=r"line 4.*left out"):
        assert len(th.read_events(write("time\n1\n2\nThanks for your visit\n"))) == 2
    with pytest.warns(UserWarning, match=r"line 4.*left out"):
        assert len(th.read_events(write("kind,time\na,1\nb,2\nTotal,3\n"))) == 2


@pytest.mark.parametrize("label", ["#tag", "end", "<b>", "count", "% up"])
@pytest.mark.parametrize(
    "rows", ["{0},1\nb,2\n{0},3\n", "{0},1\n{0},2\n{0},3\n", "a,1\n{0},2\nb,3\n"]
)
@pytest.mark.parametrize("header", ["kind,time\n", ""])
def test_a_label_that_looks_like_a_note_is_a_row(write, label, rows, header):
    assert th.read_events(write(header + rows.format(label)), 1, 0).times.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("content", "options", "message", "fix"),
    [
        ("3\n0.5 1\n1.5 2\n2.5 1\n", {"time": 0}, "line 1.*has 1 fields.*skip=1", {"skip": 1}),
        ("3,2\n0.5,1\n1.5,2\n2.5,1\n", {"time": 0}, "may be a count.*skip=1", {"skip": 1}),
        ("3,events\n0.5,1\n1.5,2\n2.5,1\n", {"time": 0}, "another kind.*skip=1", {"skip": 1}),
        ("0,1\n0.5,1.5\n1.5,2.5\n2.5,1.5\n", {"time": 0}, "columns' numbers", {"skip": 1}),
        ("time,x\n0.5,1\n1.5,2\n2.5,1\n,4\n", {}, "line 5.*footer=1", {"footer": 1}),
        ("time,x\n0.5,1\n1.5,2\n2.5,1\n#N/A,4\n", {}, "line 5.*#N/A", {"footer": 1}),
        (
            "date,time,mag\n2020-01-01 00:00,5\n2020-01-02 00:00,3\n2020-01-03 00:00,4\n",
            {},
            "3 names, but its rows have 2 fields.*position",
            {"time": 0},
        ),
        (
            "5  New York  1\n4  New York  2\n3  San Jose  3\n",
            {"time": 2},
            r"widths=\[1, 10, 3\]",
            {"widths": [1, 10, 3]},
        ),
        ("event id time mag\n1 0.5 3\n2 1.5 4\n3 2.5 5\n", {}, "4 names", {"time": 1}),
        (
            "2020-01-01 00:00:00 5\n2020-01-02 00:00:00 3\n2020-01-03 00:00:00 4\n",
            {"time": 1},
            r"time=\[0, 1\]",
            {"time": [0, 1]},
        ),
        (
            "2020-01-01 00:00:00,5\n2020-01-02 00:00:00,3\n2020-01-03 00:00:00,4\n",
            {"time": 0},
            "two ways.*separator=','",
            {"separator": ","},
        ),
    ],
)
def test_a_doubtful_file_is_refused_with_an_option_that_works(
    write, content, options, message, fix
):
    with pytest.raises(ValueError, match=message):
        th.read_events(write(content), **options)
    assert th.read_events(write(content), **options | fix).times.diff().tolist() == [1, 1]


def test_a_blank_that_may_shift_the_cells_is_refused(write):
    with pytest.raises(ValueError, match=r"line 3.*unclear which column"):
        th.read_events(write("time depth mag\n0.5 10 5.5\n11.25  3.1\n100 2 4\n"), marks=["depth"])
