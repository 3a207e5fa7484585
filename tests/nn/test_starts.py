import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchhawkes as th
from benchmarks.gap_laws import LAWS, simulate
from torchhawkes.nn.head import binning


def started(events):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        parts = th.nn.GRU(events.num_types, 8), th.nn.HawkesHead(8, events.num_types, bins=64)
    return th.nn.SequenceModel(*parts, skip_first=True).initialize(events)


@pytest.mark.parametrize("name", LAWS)
def test_the_start_knows_no_unit_of_time(name):
    events = simulate(name, sequences=40)[0]
    seconds = events.replace(
        **{n: 86_400 * getattr(events, n) for n in ("times", "starts", "ends")}
    )
    scores = [started(own).log_likelihood(own).item() / 2000 for own in (events, seconds)]
    assert scores[0] - scores[1] == pytest.approx(np.log(86_400), abs=5e-3)


def test_an_edge_lies_at_each_end_of_each_narrow_range():
    rng, lows = np.random.default_rng(0), np.array([0.01, 0.7, 300.0])
    gaps = np.sort((lows * (1 + 0.02 * rng.random((3000, 3)))).ravel())
    ends = np.concatenate([lows, 1.02 * lows])
    assert np.abs(binning.edges(gaps, 64, 0.0) / ends[:, None] - 1).min(1).max() < 1e-4


@pytest.mark.parametrize("tick", [1.0, 1e-4])
def test_on_a_grid_no_bin_is_narrower_than_a_tick(tick):
    times = 1.5e5 + tick * np.random.default_rng(0).geometric(0.2, 5000).cumsum()
    edges = started(th.Events(times, start=None)).head.histograms.edges.numpy()
    assert np.diff(edges[1:][edges[1:] < 15 * tick]).min() > 0.99 * tick


@given(
    st.lists(st.sampled_from([0.0, 1.0, 2.0]) | st.floats(1e-9, 1e9), max_size=40),
    st.floats(1e-9, 1e9),
    st.integers(8, 70),
)
def test_any_gaps_give_rising_edges_and_finite_heights(gaps, positive, bins):
    gaps = np.sort([*gaps, positive])
    edges = binning.edges(gaps, bins, 0.0)
    assert (len(edges), edges[0]) == (bins, 0)
    assert (np.diff(edges) > 0).all()
    assert np.isfinite(np.log(binning.heights(gaps, edges))).all()


def test_the_heights_of_a_pareto_tail_are_its_exponent():
    gaps = np.sort(1 + np.random.default_rng(0).pareto(0.7, 20_000))
    assert binning.heights(gaps, np.array([0, 0.5, 1, 100, 1000.0]))[3:] == pytest.approx(
        0.7, rel=0.2
    )


def test_what_cannot_be_started_from():
    head = th.nn.HawkesHead(4, 2, marks=1)
    for events, message in [
        (th.Events([1.0, 1.0], [0, 1]), "no gap to start from"),
        (th.Events([1.0, 2.0]), "num_types=1, but the head has 2"),
        (th.Events([1.0, 2.0], [0, 1]), "marks=1, but only"),
        ([1.0, 2.0], "Wrap it in th.Events"),
    ]:
        with pytest.raises(ValueError, match=message):
            head.initialize(events)
