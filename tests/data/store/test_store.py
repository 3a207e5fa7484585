import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchhawkes as th
from torchhawkes import kernels
from torchhawkes.data.store import converting, sorting
from torchhawkes.losses import LSE, NLL

STORED = Path(__file__).parents[2] / "stored" / "store-v1"


def assert_same(found, wanted):
    for name in ("times", "types", "offsets", "starts", "ends", "counts", "marks"):
        assert_close(getattr(found, name), getattr(wanted, name), rtol=0, atol=0)
    for name in ("type_names", "unit", "origin"):
        assert getattr(found, name) == getattr(wanted, name)


@st.composite
def awkward(draw):
    """With ties, history, empty sequences, and events on the edges."""
    lists = draw(st.lists(st.lists(st.integers(0, 12), max_size=25), min_size=1, max_size=4))
    starts = [draw(st.integers(0, 6)) for _ in lists]
    pairs = zip(lists, starts, strict=True)
    return th.Events.concat(
        th.Events(times, [n % 2 for n in range(len(times))], 0, 12, num_types=2).window(start, 12)
        for times, start in pairs
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The first event comes")
@given(awkward(), st.integers(1, 9), st.integers(1, 7))
def test_pieces_and_shards_add_up_to_the_whole(events, size, workers):
    store = th.Store.of(events, size)
    shards = [store.shard(rank, workers) for rank in range(workers)]
    assert_close(sum(shard.counts for shard in shards), events.counts)
    assert sum(shard.duration for shard in shards) == events.duration
    for kernel in (kernels.Exponential(9.0), kernels.Triangular(0.5, 1.0, 1.5)):
        model = th.Hawkes(2, kernel, [0.4, 0.7], [[0.1, 0.5], [0.3, 0.2]])
        wanted = model.log_likelihood(events)
        assert_close(sum(map(model.log_likelihood, shards)), wanted)
        assert_close(sum(model.log_likelihood(shard.load()) for shard in shards), wanted)
        for loss in (NLL(), LSE()):
            found, whole = (loss(model, data) for data in (store, events))
            slopes = [torch.autograd.grad(x, list(model.parameters())) for x in (found, whole)]
            assert_close((found, slopes[0]), (whole, slopes[1]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*biases a fit")
@pytest.mark.parametrize("order", ["sorted", "shuffled"])
@pytest.mark.parametrize("suffix", ["csv", "parquet", "ndjson"])
@pytest.mark.parametrize("dated", [False, True])
def test_convert_gives_what_read_events_gives(tmp_path, monkeypatch, order, suffix, dated):
    monkeypatch.setattr(converting, "PIECE_BYTES", 5000)
    monkeypatch.setattr(sorting, "BLOCK", 200)
    rng, path = np.random.default_rng(0), tmp_path / f"events.{suffix}"
    times = pl.Series(rng.permutation(3000) * 1_000_003)
    frame = pl.DataFrame(
        {
            "time": (times + 17 * 10**14).cast(pl.Datetime("us")) if dated else times / 7,
            "kind": rng.choice(["b", "a", "é"], 3000),
            "user": rng.integers(0, 120, 3000),
            "size": rng.normal(size=3000),
        }
    )
    frame = frame.sort("user", "time") if order == "sorted" else frame
    frame[-1, "kind"] = "0 late"
    getattr(frame, f"write_{suffix}")(path)
    for options in ({"sequence": "user"}, {"start": 0.01, "end": 1e9, "where": "size > -1"}):
        options |= {"type": "kind", "marks": ["size"]}
        store = th.convert(path, tmp_path / "store", overwrite=True, **options)
        wanted = th.read_events(path, **options)
        assert_same(store.load(), wanted)
        assert_close(store.counts, wanted.counts)
        assert (store.duration, store.span) == pytest.approx((wanted.duration, wanted.span))
    assert {own.name for own in tmp_path.iterdir()} == {path.name, "store"}


def test_a_failed_conversion_leaves_what_was_there(tmp_path):
    path, out = tmp_path / "events.csv", tmp_path / "store"
    path.write_text("time\n1\n2\n")
    th.convert(path, out)
    with pytest.raises(ValueError, match="exists already"):
        th.convert(path, out)
    with pytest.raises(ValueError, match="exists already"):
        th.convert(path, tmp_path, overwrite=True)  # which is no store
    with pytest.raises(ValueError, match=r"after end.*cut=True"):
        th.convert(path, out, end=1.5, overwrite=True)
    path.write_text("time\n1\nsoon\n")
    with pytest.raises(ValueError, match="line 3"):
        th.convert(path, out, overwrite=True)
    assert th.Store(out).load().times.tolist() == [1, 2]
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("version", [1, 2])
def test_each_format_version_opens_whole(version):
    events = th.Store(STORED.with_name(f"store-v{version}")).load()
    assert events.times.tolist() == [0, 1.5, 0.25]
    assert (events.offsets.tolist(), events.ends.tolist()) == ([0, 2, 3], [2, 2])
    assert [events.type_names[n] for n in events.types] == ["buy", "sell", "sell"]
    assert events.marks["size"].tolist() == [3, 1, 2]
    assert (events.unit, events.origin.isoformat()) == ("day", "2024-03-01T00:00:00+00:00")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("types.npy", np.array([0, 9, 1], np.uint8), "unknown types"),
        ("times.npy", np.array([1.5, 0, 0.25]), "out of order"),
        ("times.npy", np.zeros(2), "damaged"),
        ("offsets.npy", np.array([0, 7, 3]), "damaged"),
        ("starts.npy", np.array([print, print]), "damaged"),
        ("store.json", {"version": 3}, "Upgrade"),
        ("store.json", {"version": 1}, "damaged"),
    ],
)
def test_damage_is_named(tmp_path, name, content, message):
    folder = shutil.copytree(STORED, tmp_path / "store")
    if isinstance(content, dict):
        (folder / name).write_text(json.dumps(content))
    else:
        np.save(folder / name, content)
    with pytest.raises(ValueError, match=message):
        th.Store(folder).load()


def test_a_long_memory_and_what_needs_all_events_are_refused(tmp_path):
    th.Store.write(th.Hawkes(1).simulate(500), tmp_path / "store")
    store = th.Store(tmp_path / "store", piece_size=100, max_history=200)
    for trainer in (th.trainers.LBFGS(), th.trainers.MM()):
        with pytest.raises(ValueError, match="cutoff"):
            th.fit(th.Hawkes(1, kernels.PowerLaw(1.0, 1.5, learn=False)), store, trainer)
    with pytest.raises(ValueError, match=r"store\.load"):
        th.goodness_of_fit(th.Hawkes(1), store)
    with pytest.raises(ValueError, match="in pieces"):
        th.fit(th.Hawkes(1), store, th.trainers.QP())
