"""A baseline or an adjacency that comes from a user's module."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchhawkes as th
from tests.examples import awkward_events

TRUTH = th.Hawkes(
    4,
    th.kernels.Exponential(2.0),
    [0.2, 0.3, 0.4, 0.2],
    torch.block_diag(*[torch.full((2, 2), 0.3)] * 2) + 0.02,
)


class Embedded(nn.Module):
    """Weights from products of type embeddings, or rates from a readout of the same."""

    def __init__(self, embeddings, rates=False):
        super().__init__()
        self.embeddings, self.rates = embeddings, rates
        self.shift = nn.Parameter(torch.full((4,) if rates else (), -1.0))

    def forward(self):
        own = self.embeddings.weight
        return nn.functional.softplus((own[:, 0] if self.rates else own @ own.T) + self.shift)


def modules(seed=0):
    weight = 0.3 * torch.randn(4, 3, generator=torch.Generator().manual_seed(seed))
    embeddings = nn.Embedding.from_pretrained(weight, freeze=False)
    return [Embedded(embeddings, rates=True), Embedded(embeddings)]


@pytest.mark.parametrize("loss", [th.losses.NLL, th.losses.LSE, th.losses.StratifiedLSE])
def test_the_losses_are_those_of_the_same_values(loss):
    (rates, weights), events, mask = modules(), awkward_events(4), torch.ones(4, 4).tril()
    own = th.Hawkes(4, th.kernels.Exponential([1, 3]), rates, th.adjacency.Dense(weights, mask))
    plain = th.Hawkes(
        4, th.kernels.Exponential([1, 3]), rates().detach(), weights().detach() * mask
    )
    assert_close(loss()(own, events), loss()(plain, events))


@pytest.mark.slow
@pytest.mark.parametrize(
    "trainer",
    [
        th.trainers.Lightning(
            th.losses.StratifiedLSE(samples=8192), steps_per_epoch=40, enable_progress_bar=False
        ),
        None,
    ],
)
def test_they_train(trainer):
    result = th.fit(th.Hawkes(4, None, *modules()), TRUTH.simulate(20_000), trainer)
    assert result.converged
    assert_close(result.model.branching_matrix(), TRUTH.branching_matrix(), rtol=0, atol=0.04)
    assert_close(result.model.baseline.rate, TRUTH.baseline.rate, rtol=0, atol=0.03)


def test_a_file_holds_the_values_and_the_weights(tmp_path):
    model, events = th.Hawkes(4, None, *modules()), awkward_events(4)
    model.save(tmp_path / "model")
    plain, again = th.load(tmp_path / "model"), th.load(tmp_path / "model", modules(seed=1))
    assert_close([plain(events), again(events)], [model(events)] * 2)
    assert again.state_dict().keys() == model.state_dict().keys() != plain.state_dict().keys()


def test_a_module_can_give_the_levels_of_a_cycle():
    rates, weights = modules()
    model = th.Hawkes(4, baseline=th.baselines.Periodic(8.0, bins=4, rate=weights))
    assert_close(model.baseline.at([2.5])[0], weights()[1])
    with pytest.raises(ValueError, match=r"returns \[4\]. It must be \[4, 4\]"):
        th.Hawkes(4, baseline=th.baselines.Periodic(8.0, bins=4, rate=rates))


def test_what_cannot_work_is_refused():
    class Negative(nn.Module):
        def forward(self):
            return -torch.ones(4, 4)

    with pytest.raises(ValueError, match="needs arguments"):
        th.Hawkes(4, baseline=nn.Linear(1, 4))
    with pytest.raises(ValueError, match="not negative"):
        th.Hawkes(4, adjacency=Negative())
    assert th.Hawkes(4, adjacency=Negative(), link="relu").branching_matrix().sum() == -16
    for trainer in (th.trainers.QP(), th.trainers.WienerHopf()):
        with pytest.raises(ValueError, match=r"by a module. Use th.trainers.LBFGS"):
            th.fit(th.Hawkes(4, th.kernels.Histogram(), *modules()), TRUTH.simulate(50), trainer)


def test_a_tensor_whose_gradient_would_be_cut_is_refused():
    x = torch.tensor([0.2, 0.3], requires_grad=True)
    for build in (
        lambda: th.Hawkes(2, baseline=x * 2),
        lambda: th.Hawkes(2, baseline=[x[0], x[1]]),
        lambda: th.Hawkes(2, adjacency=torch.outer(x, x)),
        lambda: th.kernels.Exponential(torch.nn.Parameter(x)),
    ):
        with pytest.raises(ValueError, match=r"requires a gradient.*detach.*in the call"):
            build()


def test_another_models_values_are_copied():
    fitted = copy.deepcopy(th.Hawkes(2, baseline=[0.5, 2.0]))
    assert th.Hawkes(2, baseline=2 * fitted.baseline.rate).baseline.rate.tolist() == [1, 4]
