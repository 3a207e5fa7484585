"""Steps by the near pairs end at the exact maximum, in a few passes."""

import numpy as np
import pytest
from torch.testing import assert_close

import torchhawkes as th
from torchhawkes import kernels
from torchhawkes.losses import NLL
from torchhawkes.losses.penalties import Penalty
from torchhawkes.trainers import LBFGS, Newton
from torchhawkes.trainers.newton import active_sets, sampled
from torchhawkes.trainers.objective import Objective

TYPES = 30
MASK = np.random.default_rng(1).random((TYPES, TYPES)) < 0.5


def truth(count=TYPES):
    """Each type has two parents. Some types are rare, and the last has no events."""
    rng, weights = np.random.default_rng(0), np.zeros((count, count))
    for row in weights[:-1]:
        row[rng.choice(count, 2, replace=False)] = 0.2 * rng.random()
    rates = np.append(0.2 / np.arange(1, count) ** 1.5, 0)
    return th.Hawkes(count, kernels.Exponential(2.0), rates, weights)


@pytest.fixture
def few_are_many(monkeypatch):
    monkeypatch.setattr(active_sets, "FEWEST_TYPES", 1)
    monkeypatch.setattr(active_sets, "PAIRS_PER_ENTRY", 1000)
    monkeypatch.setattr(sampled, "MAX_ENTRIES", 0)


CASES = {
    "exponential": (lambda: th.Hawkes(TYPES), None),
    "fixed": (lambda: th.Hawkes(TYPES, kernels.Exponential([0.5, 4.0], learn=False)), None),
    "gamma": (lambda: th.Hawkes(TYPES, kernels.Gamma()), None),
    "histogram": (lambda: th.Hawkes(TYPES, kernels.Histogram([0, 0.3, 1, 2])), None),
    "mask": (lambda: th.Hawkes(TYPES, adjacency=th.adjacency.Dense(mask=MASK)), None),
    "penalty": (lambda: th.Hawkes(TYPES), Penalty(l1=1e-3, l2=1e-2)),
}


@pytest.mark.parametrize("name", CASES)
def test_it_ends_as_high_as_lbfgs_in_far_fewer_passes(name, few_are_many):
    build, penalty = CASES[name]
    whole = truth().simulate(5000, seed=0, sequences=3)
    events = whole.replace(times=whole.times.round(decimals=2).clamp(max=5000)).window(100, 5000)
    ours, theirs = (th.fit(build(), events, kind(), penalty) for kind in (Newton, LBFGS))
    assert ours.converged
    assert (ours.history[-1] - theirs.history[-1]) * events.num_scored < 1e-3
    assert ours.passes < min(25, theirs.passes / 2)


def test_the_shrunk_weights_are_those_of_lbfgs(monkeypatch):
    weights = 0.002 + 0.3 * np.roll(np.eye(60), 1, 0)
    events = th.Hawkes(60, kernels.Exponential(2.0), 0.01, weights).simulate(10_000, seed=0)
    after = th.fit(th.Hawkes(60), events)
    monkeypatch.setattr(active_sets, "FEWEST_TYPES", 100)
    before = th.fit(th.Hawkes(60), events)
    assert after.excitation.pooled.any()
    assert after.excitation.pooled.equal(before.excitation.pooled)
    assert after.passes < before.passes
    assert (after.model(events) - before.model(events)).abs() < 1
    assert_close(
        after.model.branching_matrix(), before.model.branching_matrix(), atol=0.02, rtol=0.1
    )


def test_it_leaves_a_long_memory_to_lbfgs():
    events = th.Hawkes(200, baseline=0.01, adjacency=0.0).simulate(2000)

    def pairs(decay):
        model = th.Hawkes(200, kernels.Exponential(decay)).initialize(events)
        objective = Objective(model, events, NLL(), Penalty())
        return active_sets.NearPairs.of(objective, objective.read())

    assert pairs(10.0) is not None
    assert pairs(0.01) is None


def test_many_rare_types_take_a_few_passes():
    result = th.fit(th.Hawkes(60), truth(60).simulate(20_000, seed=0), Newton())
    assert result.converged
    assert result.passes < 15
