"""Refusals and the default choice follow from what each trainer declares."""

import re

import pytest

import torchhawkes as th
from tests.examples import TWO_TYPES
from torchhawkes import kernels, trainers
from torchhawkes.trainers import Feature, Stop
from torchhawkes.trainers.base import default_trainer

EVENTS = TWO_TYPES.simulate(100)
L1, GROUP = th.penalties.L1(0.01), th.penalties.Group(0.01)


@pytest.mark.parametrize(
    ("parts", "penalty", "expected"),
    [
        ({}, None, "Newton"),
        ({}, L1, "Newton"),
        ({"link": "relu"}, None, "LBFGS"),
        ({}, GROUP, "Proximal"),
        ({"link": "relu"}, L1, "Proximal"),
        ({"kernel": kernels.RKHS(2.0)}, None, "RKHS"),
        ({"kernel": kernels.RKHS(2.0)}, L1, "Newton"),
        ({"adjacency": th.adjacency.LowRank(1)}, None, "MM"),
        ({"adjacency": th.adjacency.LowRank(1), "kernel": kernels.Gamma()}, None, "LBFGS"),
        ({"adjacency": th.adjacency.Community(2)}, None, "Variational"),
        ({"adjacency": th.adjacency.Community(2)}, L1, "MM"),
    ],
)
def test_the_default(parts, penalty, expected):
    assert type(default_trainer(th.Hawkes(2, **parts), EVENTS, penalty)).__name__ == expected


@pytest.mark.filterwarnings("ignore::torchhawkes.trainers.ConvergenceWarning")
@pytest.mark.parametrize(
    ("parts", "trainer", "penalty"),
    [
        ({"kernel": kernels.DelayedExponential()}, trainers.MM(), None),
        ({}, trainers.LBFGS(), GROUP),
        ({"link": "relu"}, trainers.LBFGS(), L1),
        ({"adjacency": th.adjacency.LowRank(1)}, trainers.Newton(), None),
        ({}, trainers.Variational(), None),
    ],
)
def test_a_refusal_names_a_trainer_that_works(parts, trainer, penalty):
    model = th.Hawkes(2, **parts)
    with pytest.raises(ValueError, match="Use th") as caught:
        th.fit(model, EVENTS, trainer, penalty)
    name = re.search(r"Use th\.trainers\.(\w+)", str(caught.value))[1]
    assert (
        len(th.fit(model, EVENTS, getattr(trainers, name)(max_iterations=3), penalty).history) > 1
    )


def test_a_loss_or_a_held_part_that_a_trainer_would_ignore_is_refused():
    trainer = trainers.MM()
    trainer.loss = th.losses.LSE()
    with pytest.raises(ValueError, match="MM does not minimise the LSE"):
        th.fit(th.Hawkes(2), EVENTS, trainer)
    model = th.Hawkes(2, kernels.Exponential(2.0, learn=False), baseline=0.4)
    model.baseline.requires_grad_(False)
    with pytest.raises(ValueError, match="rates that are held"):
        th.fit(model, EVENTS, trainers.QP())


class Halving(trainers.Trainer):
    serves = Feature.DECAY

    def __init__(self, max_iterations):
        self.max_iterations = max_iterations

    def iterate(self, model, events, run):
        model.initialize(events)
        run.resume()
        while run.left > 0:
            model.baseline.quantity.assign(model.baseline.rate / 2)
            run.record(model.baseline.rate[0].item())
            run.offer(dict)
        return Stop(True)


def test_a_trainer_of_ones_own_gets_refusals_checkpoints_and_a_result(tmp_path):
    kept = th.Checkpoint(tmp_path / "state", every=0)
    th.fit(th.Hawkes(2, baseline=64.0), EVENTS, Halving(2), checkpoint=kept)
    result = th.fit(th.Hawkes(2, baseline=1.0), EVENTS, Halving(3), checkpoint=kept)
    assert (result.history, result.message) == (
        pytest.approx([32, 16, 8]),
        "Converged in 3 iterations.",
    )
    with pytest.raises(ValueError, match="Halving cannot fit a model with a link"):
        th.fit(th.Hawkes(2, link="relu"), EVENTS, Halving(1))


def test_a_checkpoint_knows_the_settings_of_its_model(tmp_path):
    def periodic(phase):
        return th.Hawkes(2, baseline=th.baselines.Periodic(7, 2, phase))

    kept = th.Checkpoint(tmp_path / "state", every=0)
    th.fit(periodic(0), EVENTS, checkpoint=kept)
    with pytest.raises(ValueError, match=r"baseline\.phase is 0 there and 1 here"):
        th.fit(periodic(1), EVENTS, checkpoint=kept)
