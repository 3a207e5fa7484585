"""Whatever a table holds, and however it is written, each reader gives back what went in."""

import csv
import gzip
import io
import json
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchhawkes as th

pytestmark = pytest.mark.filterwarnings("ignore:The first event comes|.*biases a fit")

NAMES = st.text("abé語 ,;'\"=|", max_size=5).map(lambda middle: f"x{middle}y")
DIALECTS = st.fixed_dictionaries(
    {
        "delimiter": st.sampled_from(",;\t|"),
        "lineterminator": st.sampled_from(["\n", "\r\n"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
        "packed": st.booleans(),
    }
)
TIMES = st.floats(0, 1e6)


def written(factory, rows, encoding, packed, **dialect):
    csv.writer(text := io.StringIO(), **dialect).writerows(rows)
    path, data = factory.mktemp("table") / "table", text.getvalue().encode(encoding)
    path.write_bytes(gzip.compress(data) if packed else data)
    return path


@given(st.lists(st.tuples(TIMES, NAMES, NAMES, st.floats(-9, 9)), min_size=1), DIALECTS)
def test_events_and_stores(tmp_path_factory, rows, dialect):
    path = written(tmp_path_factory, [("time", "kind", "who", "size"), *rows], **dialect)
    columns = {"type": "kind", "sequence": "who", "marks": ["size"]}
    people = sorted({row[2] for row in rows})
    wanted = sorted((people.index(who), time, kind, size) for time, kind, who, size in rows)
    store = th.convert(path, path.with_name("store"), **columns)
    for events in (th.read_events(path, **columns), store.load()):
        kinds = [events.type_names[own] for own in events.types]
        found = (events.sequence_ids.tolist(), events.times.tolist(), kinds)
        assert sorted(zip(*found, events.marks["size"].tolist(), strict=True)) == wanted


@given(st.lists(st.tuples(st.integers(0, 10**14), st.integers(-24, 24)), min_size=1), DIALECTS)
def test_dates_in_any_zone(tmp_path_factory, moments, dialect):
    epoch = datetime(2020, 1, 1, tzinfo=UTC)
    dates = [
        (epoch + timedelta(microseconds=tick)).astimezone(timezone(timedelta(minutes=30 * zone)))
        for tick, zone in moments
    ]
    rows = [("time", "kind"), *((date.isoformat(), "a") for date in dates)]
    events = th.read_events(written(tmp_path_factory, rows, **dialect), unit="microsecond")
    ticks = np.sort([tick for tick, _ in moments])
    assert events.times.tolist() == pytest.approx(ticks - ticks[0], abs=0.1)


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(1, 9)), min_size=2), DIALECTS)
def test_counts(tmp_path_factory, table, dialect):
    rows = [("time", "a", "b"), *((2 * n, *row) for n, row in enumerate(table))]
    counts = th.read_counts(written(tmp_path_factory, rows, **dialect), "time", ["a", "b"])
    found, middles = np.zeros((len(table), 2)), counts.middles
    np.add.at(found, ((middles.times // 2).long().numpy(), middles.types.numpy()), 1)
    assert found.tolist() == [list(row) for row in table]


@given(st.lists(st.tuples(TIMES, st.none() | TIMES, NAMES), min_size=1), DIALECTS)
def test_clicks(tmp_path_factory, log, dialect):
    rows = [(time, None if delay is None else time + delay, ad) for time, delay, ad in log]
    path = written(tmp_path_factory, [("click", "sale", "ad"), *rows], **dialect)
    times, sales, ads = map(list, zip(*rows, strict=True))
    found, wanted = th.read_clicks(path), th.Clicks(times, sales, {"ad": ads})
    assert found.events.times.tolist() == sorted(times)
    np.testing.assert_array_equal(found.conversions, wanted.conversions)
    np.testing.assert_array_equal(found.slots, wanted.slots)


@given(st.lists(st.lists(st.tuples(st.integers(1, 99), st.integers(0, 2)), min_size=2), min_size=1))
def test_easytpp(tmp_path_factory, sequences):
    gaps = [[0, *(gap / 8 for gap, _ in own[1:])] for own in sequences]
    records = [
        {
            "dim_process": 3,
            "time_since_start": np.cumsum(waits).tolist(),
            "time_since_last_event": waits,
            "type_event": [kind for _, kind in own],
        }
        for own, waits in zip(sequences, gaps, strict=True)
    ]
    path = tmp_path_factory.mktemp("easytpp") / "train.json"
    path.write_text(json.dumps(records))
    events = th.read_easytpp(path)
    assert events.times.tolist() == [t for own in records for t in own["time_since_start"]]
    assert events.types.tolist() == [kind for own in records for kind in own["type_event"]]
