import numpy as np
import pytest
import torch
from scipy import stats

import torchhawkes as th
from tests import oracles
from tests.examples import KERNELS, random_model
from torchhawkes.kernels import Exponential


@pytest.mark.parametrize("kernel", KERNELS)
def test_time_rescaled_gaps_are_exponential(kernel):
    model = random_model(kernel, 2)
    events = model.simulate(200, seed=1)
    times, types, weights = map(oracles.numpy, (events.times, events.types, model.adjacency.values))
    grown = np.outer(times, oracles.numpy(model.baseline.rate))
    cdf = oracles.distribution(model.kernel).cdf
    for time, source in zip(times, types, strict=True):
        mass = cdf(times[:, None, None, None] - time)
        grown += (weights * mass)[:, :, source].sum(-1)
    for target in range(2):
        assert stats.kstest(np.diff(grown[types == target, target]), "expon").pvalue > 0.001


def test_parents_give_the_branching_matrix_and_the_lags():
    branching, decay = np.array([[0.1, 0.0], [0.6, 0.3]]), np.array([[1, 1], [5, 0.5]])
    model = th.Hawkes(2, Exponential(decay), [1, 0.2], branching)
    events, parents = model.simulate(10_000, sequences=2, return_parents=True)
    child, parent = (parents >= 0).nonzero()[:, 0], parents[parents >= 0]
    assert torch.equal(events.sequence_ids[child], events.sequence_ids[parent])
    cells = (events.types[child].numpy(), events.types[parent].numpy())
    children, expected = np.zeros((2, 2)), branching * events.counts.numpy()
    np.add.at(children, cells, 1)
    assert (np.abs(children - expected) <= 4 * np.sqrt(expected)).all()
    lags = (events.times[child] - events.times[parent]).numpy()
    assert stats.kstest(lags * decay[cells], "expon").pvalue > 0.001


def test_a_continuation_has_the_closed_form_mean():
    rate, weight, decay, horizon, runs = 0.5, 0.6, 2.0, 1.5, 20_000
    history = th.Events([0.0, 2.6, 2.9, 3.0])
    model = th.Hawkes(1, Exponential(decay), rate, weight)
    events, parents = model.simulate(4.5, history=history, sequences=runs, return_parents=True)
    now = rate + weight * decay * np.exp(-decay * (3 - history.times.numpy())).sum()
    stationary, relaxation = rate / (1 - weight), decay * (1 - weight)
    mean = stationary * horizon + (now - stationary) * -np.expm1(-relaxation * horizon) / relaxation
    counts = (events.offsets.diff() - 4).double()
    assert abs(counts.mean() - mean) < 4 * counts.std() / runs**0.5
    assert events.num_scored == counts.sum()
    assert (~events.scored[parents[parents >= 0]]).any()  # history has children


def test_the_seed_decides_and_global_state_is_left_alone():
    model, state = random_model("gaussian"), torch.get_rng_state()
    first, again, other = (model.simulate(50, seed).times for seed in (3, 3, 4))
    assert torch.equal(first, again)
    assert first[0] != other[0]
    assert torch.equal(state, torch.get_rng_state())


def test_nothing_may_happen():
    events = th.Hawkes(2, baseline=0).simulate(10)
    assert (len(events), events.num_types, events.duration) == (0, 2, 10)


@pytest.mark.parametrize(
    ("baseline", "adjacency", "message"),
    [(1, 1.5, "explodes"), (1, 1e30, "explodes"), (1e30, 0.1, "lower end"), (15, 0, "lower end")],
)
def test_past_the_limit_a_simulation_raises(baseline, adjacency, message):
    with pytest.raises(ValueError, match=f"max_events=1000.*{message}"):
        th.Hawkes(1, baseline=baseline, adjacency=adjacency).simulate(100, max_events=1000)


def test_an_end_before_the_start_is_refused():
    with pytest.raises(ValueError, match=r"end=1\.0 is before"):
        th.Hawkes(1).simulate(1, history=th.Events([2.0]))
