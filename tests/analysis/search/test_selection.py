import math

import numpy as np
import pytest
import torch

import torchhawkes as th
from benchmarks import seeds, trust
from torchhawkes.kernels import DelayedExponential, Exponential, Gaussian

TWO = th.Hawkes(1, Exponential([0.5, 20.0]), 1.0, 0.6)


@pytest.mark.parametrize("criterion", ["held_out", "aic", "bic"])
def test_the_number_of_components(criterion):
    events, models = TWO.simulate(3000), [th.Hawkes(1, Exponential(components=k)) for k in (1, 2)]
    selection = th.select(models, events, criterion=criterion)
    assert selection.best.model == 1
    assert selection.model(events).item() == pytest.approx(
        th.fit(models[1], events).model(events).item()
    )
    assert not models[0].adjacency.quantity.is_set
    price = {"aic": 2, "bic": math.log(len(events))}.get(criterion)
    if price:
        assert selection.best.score == pytest.approx(5 * price - 2 * selection.model(events).item())
    assert str(selection).splitlines()[2].startswith("*  2 exponential")


@pytest.mark.parametrize("criterion", ["held_out", "bic"])
def test_a_sparse_truth_wants_some_penalty_but_not_too_much(criterion):
    events = th.Hawkes(12, Exponential(2.0), 0.1, 0.5 * np.eye(12)).simulate(600)
    penalties = [None, th.penalties.L1(0.01), th.penalties.L1(10)]
    assert th.select(th.Hawkes(12), events, penalties, criterion).best.penalty is penalties[1]


@pytest.mark.parametrize("sequences", [1, 3, 10])
def test_each_event_is_scored_on_one_side(sequences):
    events = TWO.simulate(100, sequences=sequences)
    events = events.replace(times=events.times.floor())
    train, test = th.Events.split(events)
    assert train.num_scored + test.num_scored == len(events)
    assert train.duration + test.duration == pytest.approx(events.duration)
    assert test.num_scored == pytest.approx(0.2 * len(events), rel=0.4)


def test_degrees_of_freedom():
    ones = torch.ones(4, 4)
    assert (
        th.Hawkes.degrees_of_freedom(th.Hawkes(4, adjacency=0.1 * ones + torch.eye(4)))
        == 4 + 16 + 1
    )
    assert (
        th.Hawkes.degrees_of_freedom(th.Hawkes(4, Exponential(learn=False), adjacency=ones))
        == 4 + 7
    )
    assert (
        th.Hawkes.degrees_of_freedom(
            th.Hawkes(4, DelayedExponential(per_pair=True), adjacency=torch.eye(4))
        )
        == 4 + 4 + 8
    )
    model = th.Hawkes(
        1,
        Exponential() + Gaussian(),
        th.baselines.Periodic(1, 3),
        [[[0.5, 0]]],
        th.marks.Power("v"),
    )
    assert model.degrees_of_freedom() == 3 + 1 + 1 + 1


def test_mistakes_are_named():
    for arguments, message in [
        ({"criterion": "cv"}, "criterion='cv'"),
        ({"held_out": 1}, "held_out=1"),
        ({"criterion": "held_out"}, "too small"),
    ]:
        with pytest.raises(ValueError, match=message):
            th.select(th.Hawkes(1), th.Events([1.0], end=2), **arguments)


@pytest.mark.parametrize("criterion", [None, "aic", "held_out"])
def test_a_spare_component_does_not_win(criterion):
    truth, models = (
        th.Hawkes(1, None, 0.5, 0.5),
        [th.Hawkes(1, Exponential(components=k)) for k in (2, 1)],
    )
    chosen = [
        th.select(models, truth.simulate(3000, n), criterion=criterion).best.model
        for n in range(12)
    ]
    assert sum(chosen) >= 11


@pytest.mark.parametrize("name", trust.FAMILIES)
def test_the_true_family_is_chosen_among_five(name):
    models = [seeds.TRUTHS[own].fresh() for own in trust.FAMILIES]
    selection = th.select(models, seeds.TRUTHS[name].model().simulate(5000))
    assert (trust.FAMILIES[selection.best.model], selection.criterion) == (name, "bic")


def test_penalties_and_shares_are_judged_on_held_out_events():
    events = TWO.simulate(200)
    for options in ({"penalties": [None, th.penalties.L1(0.1)]}, {"held_out": 0.3}):
        assert th.select(th.Hawkes(1), events, **options).criterion == "held_out"
