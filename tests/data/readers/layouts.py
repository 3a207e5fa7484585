"""Random events, written in random layouts. ``python -m tests.data.readers.layouts N`` tries N."""

import random
import re
import sys
import tempfile
import warnings
from collections import Counter
from datetime import UTC, datetime, timedelta
from pathlib import Path

import torchhawkes as th

# The formats of the columns, their names, and whether the reader must be told the format.
SPELLINGS = [
    (["%Y-%m-%dT%H:%M:%S.%fZ"], ["time"], False),
    (["%Y-%m-%d %H:%M:%S"], ["time"], False),
    (["%Y-%m-%d %H:%M:%S,%f"], ["time"], False),
    (["%Y/%m/%d", "%H:%M:%S.%f"], ["date", "time"], False),
    (["%d.%m.%Y %H:%M"], ["when"], False),
    (["%m/%d/%Y", "%I:%M:%S %p"], ["date", "time"], False),
    (["%d/%m/%y %H:%M"], ["time"], False),
    (["%y/%m/%d %H:%M"], ["time"], False),
    (["%d %b %Y %H:%M:%S"], ["time"], False),
    (["%B %d, %Y"], ["date"], False),
    (["%Y%m%d", "%H%M%S"], ["day", "clock"], False),
    (["%Y%m%d%H%M%S"], ["time"], True),
    (["%Y", "%m", "%d", "%H", "%M", "%S.%f"], ["yr", "mo", "dy", "hr", "mn", "sec"], False),
    (["%d", "%b", "%Y"], ["a", "b", "c"], True),
    (["%Y", "%j", "%H%M"], ["year", "doy", "hhmm"], True),
    ([], ["time"], False),
]
TITLES = [
    "Events of the year",
    "# made by a script, v2.1",
    "% time of each event",
    "<HTML><PRE>",
    "",
]
FOOTERS = ["# Number of events: 3", "</PRE>", "(12 rows)", "END", "-----", "Total: 12", ""]
LABELS = ["a", "buy", "café", "New York", "7", "x,y"]
ORIGIN = datetime(1970, 1, 1, tzinfo=UTC)


def written(rng):
    """The file, the options that describe it, and its rows: seconds, type and mark."""
    formats, names, is_told = rng.choice(SPELLINGS)
    mark = rng.choice([",", ";", "\t", "|", " ", "aligned"])
    has_commas = mark == ";" and rng.random() < 0.5
    first, span = rng.uniform(1e9, 1.7e9), 10 ** rng.uniform(2, 8)
    moments = [first + span * rng.random() for _ in range(rng.choice([2, 3, 8, 40, 300]))]
    moments = moments if rng.random() < 0.2 else sorted(moments, reverse=rng.random() < 0.2)
    labels, table, rows = rng.sample(LABELS, 2), [], []
    for moment in moments:
        stamp = [(ORIGIN + timedelta(seconds=moment)).strftime(own) for own in formats]
        if formats:
            parsed = datetime.strptime(" ".join(stamp), " ".join(formats)).replace(tzinfo=UTC)
            moment = (parsed - ORIGIN).total_seconds()
        rows.append((moment, rng.choice(labels), round(rng.uniform(-9, 9), 2)))
        numbers = [repr(x).replace(".", "," if has_commas else ".") for x in rows[-1][::2]]
        depth = "" if mark != " " and rng.random() < 0.1 else str(rng.randrange(120))
        table.append([stamp or numbers[:1], [rows[-1][1]], [depth], numbers[1:]])
    order, has_header = rng.sample(range(4), 4), rng.random() < 0.7
    header, *table = (
        [cell for n in order for cell in row[n]]
        for row in [[names, ["kind"], ["depth"], ["mag"]], *table]
    )
    key = (lambda name: name) if has_header and rng.random() < 0.7 else header.index
    options = {
        "time": list(map(key, names)),
        "type": key("kind"),
        "marks": [key("mag")],
        "unit": "s",
    }
    if formats and (is_told or rng.random() < 0.2):
        options["format"] = " ".join(formats)
    lines = _lines([header] * has_header + table, mark, rng)
    lines = [
        *rng.sample(TITLES, rng.choice([0, 0, 1, 3])),
        *lines,
        *rng.sample(FOOTERS, rng.randrange(3)),
    ]
    text = rng.choice(["\n", "\r\n"]).join(lines) + rng.choice(["", "\n"])
    return text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])), options, rows


def _lines(table, mark, rng):
    if mark != "aligned":
        return [mark.join(f'"{x}"' if mark in x else x for x in row) for row in table]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    sides = [rng.choice("<>") for _ in widths]
    return ["  ".join(map("{:{}{}}".format, row, sides, widths)) for row in table]


def outcome(seed, path):
    """ "read", or the refusal's message. A misread fails."""
    data, options, rows = written(random.Random(seed))
    path.write_bytes(data)
    try:
        with warnings.catch_warnings(action="ignore"):
            warnings.filterwarnings("error", ".*yearfirst")
            events = th.read_events(path, **options)
    except (ValueError, UserWarning) as error:
        return str(error)
    times = events.times + (
        0 if events.origin is None else (events.origin - ORIGIN).total_seconds()
    )
    kinds, (marks,) = [events.type_names[n] for n in events.types], events.marks.values()
    found = sorted(zip(kinds, marks.tolist(), times.tolist(), strict=True))
    wanted = sorted((kind, mark, time) for time, kind, mark in rows)
    assert [row[:2] for row in found] == [row[:2] for row in wanted], seed
    assert max(abs(a[2] - b[2]) for a, b in zip(found, wanted, strict=True)) < 2e-6, seed
    return "read"


def damaged(seed, path):
    """Read a file with random damage. Anything but events or a ValueError fails."""
    rng = random.Random(seed)
    data, options, _ = written(rng)
    data = bytearray(data[:3000] if rng.random() < 0.8 else rng.choice(DOCUMENTS))
    for _ in range(rng.choice([1, 2, 5, 30])):
        place, size = rng.randrange(len(data) + 1), rng.choice([0, 1, 1, 5, 200])
        data[place : place + size] = rng.choice(
            [*PIECES, rng.randbytes(1), data[:size]]
        ) * rng.choice([1, 1, 1, 40])
    path.write_bytes(data)
    options = rng.choice([options, options, {}, {"time": 0}, {"time": rng.randrange(3), "type": 1}])
    try:
        with warnings.catch_warnings(action="ignore"):
            events = th.read_events(path, **options | rng.choice(OPTIONS))
    except ValueError:
        return "refused"
    assert events.times.isfinite().all(), seed
    return "read"


PIECES = [
    own.encode()
    for own in ["", *'\n\r\t ,;|"#<[]{}:-/.%é٣', "9" * 9, "1e999", "null", "time", "nan"]
]
DOCUMENTS = [
    b'[[0.5, "a"], [1, "b"], [2.5, "a"]]',
    b'[{"time": 1, "x": {"kind": "a"}}, {"time": "2", "y": [1, 2]}]',
    b'{"time": [1, 2, 3], "kind": ["a", "b", "a"], "end": 5}',
    b'{"columns": ["time", "kind"], "data": [[1, "a"], [2, "b"]]}',
    b'{"time": 1, "kind": "a"}\n{"time": 2, "kind": "b"}\n',
    b"0.1 0.5 0.9 1.4\n0.3 2\n",
]
OPTIONS = [
    *[{}] * 12,
    *({"header": True}, {"header": False}, {"skip": 2}, {"footer": 1}, {"widths": [4, 3, 9]}),
    *({"rows": "types"}, {"rows": "columns"}, {"epoch": "excel"}, {"format": "%b %d"}, {"year": 1}),
    *({"where": "mag > depth"}, {"end": "mag", "cut": True}, {"timezone": "Asia/Tokyo"}),
]

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for trial in (outcome, damaged):
            found = (trial(seed, Path(folder, "f")) for seed in range(int(sys.argv[1])))
            print(Counter(re.sub(r".*(?:\. |: )(.+\. .+)", r"\1", own) for own in found))
