"""The compiled simulation of shared exponentials."""

from unittest import mock

import numpy as np
import pytest
import torch
from scipy import stats

import torchhawkes as th
from torchhawkes.kernels import Exponential
from torchhawkes.models.simulation import generations, queue
from torchhawkes.models.simulation.queue_loop import fill

DECAYS = np.array([0.5, 6.0])


def model(count):
    weights = np.random.default_rng(0).uniform(size=(count, count, 2))
    return th.Hawkes(
        count, Exponential(DECAYS), 1 / count, 0.7 * weights / weights.sum((0, 2))[:, None]
    )


def drawn(truth, seed=0, with_parents=True):
    nothing = th.Events([], end=0, num_types=truth.num_types)
    end, rng = queue.LEAST_BACKGROUND / 1.9, np.random.default_rng(seed)
    return queue.simulate(truth, nothing, end, rng, 2, 10**7, with_parents)


def test_the_random_numbers_are_numpys():
    generators = [np.random.SFC64(seed) for seed in range(8)]
    states = np.stack([own.state["state"]["state"] for own in generators], 1)
    fill(states, found := np.empty(8 * 50))
    expected = [np.random.Generator(own).random(50) for own in generators]
    np.testing.assert_array_equal(found.reshape(50, 8).T, expected)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 3])
def test_the_rescaled_gaps_are_exponential_at_the_tests_own_rate(count):
    truth = model(count)
    tests = [th.goodness_of_fit(truth, drawn(truth, seed, False)[0]) for seed in range(12)]
    assert stats.kstest([own.pvalue for own in tests], "uniform").pvalue > 0.001


@pytest.mark.parametrize("count", [1, 3])
def test_asking_for_parents_does_not_change_the_events(count):
    events, alone = (drawn(model(count), with_parents=wanted)[0] for wanted in (True, False))
    assert torch.equal(events.times, alone.times)
    assert torch.equal(events.types, alone.types)


def test_long_runs_of_exponentials_have_the_right_gaps_parents_and_lags():
    weights = np.random.default_rng(0).uniform(0, 0.15, (3, 3, 2)) * [[[1], [0], [1]]]
    weights[1, 0, 1], weights[0, 2] = 4.0, 0  # large litters, a barren type, and a missing edge
    model = th.Hawkes(3, Exponential([0.5, 7.0]), [1.0, 0.0, 0.3], weights)
    with mock.patch.object(generations._Simulation, "generations", side_effect=AssertionError):
        events, parents = model.simulate(50_000, sequences=2, return_parents=True)
        with pytest.raises(ValueError, match="max_events=200000"):
            model.simulate(100_000, max_events=200_000)
    for gaps in th.residuals(model, events):
        assert stats.kstest(gaps, "expon").pvalue > 0.001
    child, parent = (parents >= 0).nonzero()[:, 0], parents[parents >= 0]
    assert torch.equal(events.sequence_ids[child], events.sequence_ids[parent])
    cells = (events.types[child].numpy(), events.types[parent].numpy())
    children, expected = np.zeros((3, 3)), weights.sum(-1) * events.counts.numpy()
    np.add.at(children, cells, 1)
    assert (np.abs(children - expected) <= 4 * np.sqrt(expected)).all()
    lags, own = (events.times[child] - events.times[parent]).numpy(), weights[cells]
    shares = 1 - (own * np.exp(-lags[:, None] * [0.5, 7.0])).sum(1) / own.sum(1)
    assert stats.kstest(shares, "uniform").pvalue > 0.001
