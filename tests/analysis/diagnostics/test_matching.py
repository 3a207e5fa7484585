"""The oracles try every matching, and for T-mAP every threshold."""

import itertools

import numpy as np
import pytest

import torchhawkes as th


def matchings(count, others):
    for chosen in itertools.product([None, *range(others)], repeat=count):
        pairs = [(n, m) for n, m in enumerate(chosen) if m is not None]
        if len({m for _, m in pairs}) == len(pairs):
            yield pairs


def case(seed):
    rng = np.random.default_rng(seed)
    scores = rng.integers(4, size=(3, 4, 3)) / 4  # with ties
    return rng.random((3, 4)) * 3, scores, rng.random((3, 3)) * 3, rng.integers(3, size=(3, 3))


@pytest.mark.parametrize("seed", range(8))
def test_the_distance_is_that_of_the_cheapest_matching(seed):
    times, scores, true_times, true_types = case(seed)
    types = scores.argmax(2)
    expected = [
        min(
            sum(abs(times[s, n] - true_times[s, m]) for n, m in pairs) + 0.4 * (7 - 2 * len(pairs))
            for pairs in matchings(4, 3)
            if all(types[s, n] == true_types[s, m] for n, m in pairs)
        )
        for s in range(3)
    ]
    found = th.metrics.optimal_transport_distance(times, types, true_times, true_types, 0.4)
    assert found.tolist() == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(8))
def test_t_map_is_the_area_under_each_types_curve(seed):
    lags, scores, true_lags, true_types = case(seed)
    area = 0.0
    for kind in range(3):
        wanted, before = (true_types == kind) & (true_lags < 2.5), 0
        for threshold in (0.75, 0.5, 0.25, 0):
            made = (scores[..., kind] >= threshold) & (lags < 2.5)
            near = (abs(lags[..., None] - true_lags[:, None]) <= 0.7) & made[..., None]
            hits = sum(
                max(len(pairs) for pairs in matchings(4, 3) if all(own[x] for x in pairs))
                for own in near & wanted[:, None]
            )
            area += (hits - before) / max(1, wanted.sum()) * hits / max(1, made.sum())
            before = hits
    assert th.metrics.temporal_map(*case(seed), 0.7, 2.5) == pytest.approx(area / 3)


def test_a_pattern_that_repeats_is_predicted_by_repetition():
    times = np.cumsum([1.0, 3.0] * 6)
    events = th.Events.concat([th.Events(times[:n], np.arange(n) % 2) for n in (12, 9, 3)])
    model = th.nn.SequenceModel(th.nn.GRU(2, 8), th.nn.HawkesHead(8, 2))
    scores = th.horizon_scores(model, events, next_events=4)
    assert scores.row(2) == ("repetition", 0, 1)
    assert scores["otd"][:2].min() > 1
    with pytest.raises(ValueError, match="Lower next_events"):
        th.horizon_scores(model, events, next_events=11)
    with pytest.raises(ValueError, match="a row for each history"):
        th.metrics.optimal_transport_distance([1.0], [0], [[1.0]], [[0]], 1)
