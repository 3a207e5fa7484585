"""Windows, the rows beyond them, running totals, and the processes that read."""

import numpy as np
import polars as pl
import pytest
import torch

import torchhawkes as th


@pytest.fixture(params=["read_events", "convert"])
def read(request, tmp_path):
    def converted(path, **options):
        return th.convert(path, tmp_path / "store", overwrite=True, **options).load()

    return th.read_events if request.param == "read_events" else converted


def outline(events):
    return [own.tolist() for own in (events.offsets.diff(), events.starts, events.ends)]


def test_short_sequences_are_refused_and_the_advice_mends_the_fit(read):
    truth = th.Hawkes(1, th.kernels.Exponential(1.0), 0.2, 0.5).simulate(10, sequences=2000)
    rows = pl.DataFrame({"id": truth.sequence_ids.numpy(), "time": truth.times.numpy()})
    with pytest.raises(ValueError, match=r"bias the fit.*start and end.*num_sequences"):
        th.fit(th.Hawkes(1), read(rows, sequence="id"))
    with pytest.raises(ValueError, match="window ends at its last event"):
        th.fit(th.Hawkes(1), th.Events(rows["time"], sequences=rows["id"]))
    model = th.fit(
        th.Hawkes(1), read(rows, sequence="id", start=0, end=10, num_sequences=2000)
    ).model
    assert model.baseline.rate.item() == pytest.approx(0.2, abs=0.015)
    assert model.spectral_radius() == pytest.approx(0.5, abs=0.04)


def test_windows_from_columns_or_a_second_table(read, write):
    wanted = [[2, 0, 1], [0, 1, 2], [5, 3, 9]]
    path = write("id,time,from,to\n10,4,2,9\n1,1,0,5\n2,,1,3\n1,2,0,5\n")
    assert outline(read(path, sequence="id", start="from", end="to")) == wanted
    rows = write("id,time\n10,4\n1,1\n1,2\n")
    for table, keys in (
        ("id,start,end\n2,1,3\n1,0,5\n10,2,9\n", {}),
        ("to;id;from\n3;2;1\n5;1;0\n9;10;2\n", {"start": "from", "end": "to"}),
    ):
        assert outline(read(rows, sequence="id", windows=write(table, "w"), **keys)) == wanted
    found = read(rows, sequence=0, time=1, windows=write("2,1,3\n1,0,5\n10,2,9\n", "w"))
    assert outline(found) == wanted
    found = read(rows, sequence="id", windows={"id": [1, 2, 10]}, start=0, end=6)
    assert outline(found) == [wanted[0], [0] * 3, [6] * 3]


def test_windows_of_dates_count_from_the_earliest_start(read, write):
    path = write("id,time,a,b\nx,2024-01-03,2024-01-02,2024-01-05\ny,,2024-01-01,2024-01-09\n")
    events = read(path, sequence="id", start="a", end="b")
    assert (events.times.tolist(), outline(events)) == ([2], [[1, 0], [1, 0], [4, 8]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"end": "b"}, "line 3.*another end"),
        ({"start": "b", "end": "time"}, "line 2.*before the start"),
        ({"windows": {"id": ["x"], "end": [9]}}, "'y' has no window"),
        ({"windows": {"id": ["x", "y"], "stop": [9, 9]}}, "no column named start or end"),
        ({"num_sequences": 1}, "there are 2 sequences"),
        ({"num_sequences": 3, "end": 9}, "both start and end"),
    ],
)
def test_bad_windows(read, write, options, message):
    with pytest.raises(ValueError, match=message):
        read(write("id,time,b\nx,1,5\nx,2,6\ny,3,7\n"), sequence="id", **options)


def test_rows_after_end_are_cut_on_request(read, write):
    path = write("id,time,m,b\nx,1,1,2\nx,5,9,2\ny,7,9,3\nx,2,2,2\n")
    for end, wanted in ((3, [[2, 0], [1, 3], [3, 3]]), ("b", [[2, 0], [1, 3], [2, 3]])):
        with pytest.raises(ValueError, match=r"after end.*cut=True"):
            read(path, sequence="id", end=end)
        events = read(path, sequence="id", marks=["m"], end=end, cut=True)
        assert (outline(events), events.marks["m"].tolist()) == (wanted, [1, 2])


def test_clicks_after_end_are_cut_on_request(write):
    path = write("click,sale\n1,2\n2,9\n8,\n")
    with pytest.raises(ValueError, match="cut=True"):
        th.read_clicks(path, end=5)
    clicks = th.read_clicks(path, end=5, cut=True)
    assert (len(clicks), clicks.num_conversions, clicks.end) == (2, 1, 5)


def test_where_compares_two_columns(write):
    path = write("time,a,b,c,d\n1,9,10,x,x\n2,10,9,x,y\n3,7,7.0,d,z\n")
    for where, times in {"a < b": [1], "a == b": [3], "d != c": [2, 3], "c == d": [3]}.items():
        assert th.read_events(path, where=where).times.tolist() == times
    path = write("time,due\n2024-01-02,1 Jan 2024\n2024-01-03,1 Feb 2024\n")
    assert th.read_events(path, where="time > due").origin.day == 2


@pytest.mark.parametrize(
    ("table", "options"),
    [
        ({"time": range(5), "count": [1, 3, 3, 7, 9]}, {}),
        (
            {"time": [2, 2, 0, 0, 1, 1], "count": [6, 3, 1, 1, 4, 2], "k": list("ababab")},
            {"type": "k"},
        ),
    ],
)
def test_running_totals(table, options):
    with pytest.raises(ValueError, match=r"never falls.*cumulative=True"):
        th.read_counts(table, **options)
    assert len(th.read_counts(table, cumulative=False, **options)) == sum(table["count"])
    assert len(th.read_counts(table, cumulative=True, **options)) == 9
    with pytest.raises(ValueError, match="total falls"):
        th.read_counts(table | {"count": table["count"][::-1]}, cumulative=True, **options)


def test_covariates_and_counts_take_the_same_spellings(write):
    path = write(
        "# made today\nyear month day count\n2024 1 1 5\n2024 1 2 3\n2024 1 3 4\n(3 rows)\n"
    )
    time = ["year", "month", "day"]
    assert len(th.read_counts(path, time)) == 12
    events = th.read_events({"time": ["2024-01-02", "2024-01-03"]})
    baseline = th.baselines.Covariates.read(path, ["count"], events, time, where="count != 3")
    assert baseline.times.tolist() == [-1, 1]


class Files(torch.utils.data.Dataset):
    def __init__(self, *paths):
        self.paths = paths

    def __len__(self):
        return len(self.paths)

    def __getitem__(self, number):
        try:
            return len(th.read_events(self.paths[number], type="kind"))
        except ValueError as error:
            return str(error)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_reads(write):
    path = write("time,kind\n" + "".join(f"{time},a\n" for time in np.arange(50_000)))
    files = Files(path, write("time\n1\n", "other"))
    options = {"num_workers": 1, "multiprocessing_context": "fork", "timeout": 120}
    assert files[0] == 50_000
    assert list(torch.utils.data.DataLoader(files, None, **options)) == [50_000, files[1]]
