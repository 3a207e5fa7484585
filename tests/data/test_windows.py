"""A fit asks for the edges of the window where they were left out and change its answer."""

import numpy as np
import pytest

import torchhawkes as th

TRUTH = th.Hawkes(1, th.kernels.Exponential(1.0), 0.2, 0.5)


@pytest.fixture
def rows(tmp_path):
    th.write_table(th.event_table(TRUTH.simulate(10, sequences=3000)), tmp_path / "rows.csv")
    return tmp_path / "rows.csv"


def test_short_sequences(rows, tmp_path):
    for window in ({}, {"start": 0}, {"end": 10}):
        with pytest.raises(ValueError, match="start and end"):
            th.fit(th.Hawkes(1), th.read_events(rows, sequence="sequence", **window))
    store = th.convert(rows, tmp_path / "store", sequence="sequence", progress=False)
    with pytest.raises(ValueError, match="start and end"):
        th.fit(th.Hawkes(1), store)
    events = th.read_events(rows, sequence="sequence", start=0, end=10, num_sequences=3000)
    assert th.fit(th.Hawkes(1), events).model.spectral_radius() == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("trainer", [None, th.trainers.LBFGS()])
def test_cascades_need_only_their_end(trainer):
    def model(*given):
        return th.Hawkes(1, th.kernels.Exponential(1.0), th.baselines.Zero(), *given)

    drawn = model(0.7).simulate(50, sequences=2000)
    with pytest.raises(ValueError, match="ends at its last event"):
        th.fit(model(), th.Events(drawn.times, sequences=drawn.sequence_ids), trainer)
    events = th.Events(drawn.times, end=50, sequences=drawn.sequence_ids)
    assert th.fit(model(), events, trainer).model.spectral_radius() == pytest.approx(0.7, abs=0.04)


@pytest.mark.parametrize(("low", "high"), [(28_800, 79_200), (20, 1000)])
def test_a_start_that_nobody_gave(low, high):
    times = np.random.default_rng(0).uniform(low, high, 5000)
    for events in (th.Events(times), th.Events.from_lists([times], end=high)):
        with pytest.raises(ValueError, match="start was left out"):
            th.fit(th.Hawkes(1), events)
    assert th.fit(th.Hawkes(1), th.Events(times, start=None)).model.spectral_radius() == 0
    th.Events(times, start=0).require_known_windows()


def test_edges_that_change_nothing_are_not_asked_for():
    for seed in range(200):
        th.Events(TRUTH.simulate(300, seed).times).require_known_windows()
    long = TRUTH.simulate(3000, sequences=6)
    events = th.Events(long.times, start=None, sequences=long.sequence_ids)
    assert th.fit(th.Hawkes(1), events).model.spectral_radius() == pytest.approx(0.5, abs=0.05)
