import warnings

import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th
from benchmarks import sampling
from tests import own_parts
from tests.examples import EVERY_KERNEL, awkward_events, network, random_model
from tests.losses.test_stratified import drawn, worst_error
from torchhawkes.kernels import Exponential, Gaussian, PowerLaw
from torchhawkes.losses import NLL, StratifiedNLL
from torchhawkes.losses.stratified import singles


@pytest.fixture
def _few_slices(monkeypatch):
    """So that on small data the compensator is sampled too."""
    monkeypatch.setattr(singles, "PER_DISTANCE", 4)
    monkeypatch.setattr(singles, "BY_MARK", 1)


class Saturating(th.marks.Impact):
    def __init__(self):
        super().__init__("size", 1.5)
        self.height = torch.nn.Parameter(torch.tensor(1.3, dtype=torch.float64))

    def forward(self, marks):
        return self.height * marks.tanh()


MODELS = {
    "pairs": lambda: random_model("exponential-pairs", 2, 1),
    "marks": lambda: random_model("gaussian", 2, impact="exponential"),
    "a heavy tail": lambda: random_model("power", 2, 1, impact="power", baseline="periodic"),
    "covariates": lambda: random_model("exponential+gaussian", 2, 1, baseline="covariates"),
    "modules": lambda: th.Hawkes(2, th.kernels.Custom(network(), 2.7), impact=Saturating()),
    "a kernel of one's own": lambda: th.Hawkes(2, own_parts.Erlang(2.0)),
    "low rank": lambda: th.Hawkes(2, adjacency=th.adjacency.LowRank(1)),
    "many types": lambda: random_model("exponential", 9, 1),
}


@pytest.mark.slow
@pytest.mark.usefixtures("_few_slices")
@pytest.mark.parametrize("parts", MODELS)
def test_value_and_gradient_are_unbiased(parts):
    """Each estimate has a seed of its own, so they are independent. There are ties and history."""
    model = MODELS[parts]()
    events, seeds = awkward_events(model.num_types, 150), iter(range(300))

    def loss(*given):
        return StratifiedNLL(next(seeds), samples=40, tail=4)(*given)

    assert worst_error(loss, model, events, 300, NLL()) < 4.2  # at most 92 means: 0.3% by chance


@pytest.mark.usefixtures("_few_slices")
def test_the_test_would_notice_a_wrong_weight(monkeypatch):
    def unweighted(events, samples, right=singles.by_type):
        slices = right(events, samples)
        return slices._replace(sizes=slices.sizes.mean().expand_as(slices.sizes))

    model = th.Hawkes(2, baseline=[1.0, 0.1], adjacency=[[0.4, 0.1], [0.0, 0.2]])
    monkeypatch.setattr(singles, "by_type", unweighted)
    assert worst_error(StratifiedNLL(samples=40), model, model.simulate(300), 50, NLL()) > 20


@pytest.mark.parametrize("kernel", EVERY_KERNEL)
def test_over_a_whole_turn_of_the_slices_it_is_exact(kernel, monkeypatch):
    """With two events in each slice, two opposite draws take every event once."""
    model = random_model(kernel, 1, 1, impact="exponential")
    events = awkward_events(1, 31)
    events = events.keep(torch.arange(len(events)) != 0) if events.num_scored % 2 else events
    noises = iter([0.25, 0.75])
    monkeypatch.setattr(
        th.ops, "uniform", lambda _, n, *r: events.times.new_full((n,), next(noises))
    )
    monkeypatch.setattr(singles, "EVEN_SHARE", 0)
    found = drawn(StratifiedNLL(samples=events.num_scored // 2), model, events, 2)
    assert not torch.allclose(*found)
    assert_close(found.mean(0), drawn(NLL(), model, events, 1)[0], rtol=1e-7, atol=1e-9)


@pytest.mark.slow
def test_successive_calls_cancel_their_errors_sooner_than_independent_ones():
    model = th.Hawkes(1, Gaussian(1.0, 0.3), 1.0, 0.5)
    events, exact = (own := model.simulate(2000)), NLL()(model, own).item()
    runs = torch.stack([drawn(StratifiedNLL(s, 200), model, events, 100)[:, 0] for s in range(8)])
    assert (runs.mean(1) - exact).square().mean() < runs.var() / 100 / 3


def test_a_rare_type_is_heard_in_every_call():
    model = th.Hawkes(2, baseline=[1.0, 2e-4], adjacency=[[0.5, 0], [0, 0]])
    events = model.simulate(50_000)
    assert 3 < events.counts[1] < 25
    found, exact = (drawn(own, model, events, 3) for own in (StratifiedNLL(samples=256), NLL()))
    assert_close(found[:, 3], exact[:, 3])  # the gradient in its rate, since all its events are in


def test_small_data_is_taken_whole():
    model, events = random_model("gaussian"), awkward_events()
    assert_close(drawn(StratifiedNLL(), model, events, 2), drawn(NLL(), model, events, 2))


def test_a_long_memory_is_said_once_and_takes_the_cheaper_way():
    events = th.Hawkes(1, baseline=1.0, adjacency=0.0).simulate(9000)
    model, loss = th.Hawkes(1, PowerLaw(1.0, 1.5)), StratifiedNLL()
    with pytest.warns(UserWarning, match=r"over 4,\d+ events.*exact pass.*cutoff") as caught:
        found = drawn(loss, model, events, 2)
    assert len(caught) == 1
    assert_close(found, drawn(NLL(), model, events, 2))
    with pytest.warns(UserWarning, match="Each step is slow"):
        StratifiedNLL(samples=8)(th.Hawkes(1, Gaussian(2000.0, 300.0)), events)
    with warnings.catch_warnings(action="error"):
        StratifiedNLL()(th.Hawkes(1, PowerLaw(1.0, 1.5, cutoff=100)), events)


def test_lightning_notices_a_memory_that_has_grown():
    from torchhawkes.trainers.lightning.data import HawkesDataModule

    model = th.Hawkes(1, Exponential(1.0), 1.0, 0.0)
    batches = HawkesDataModule(model.simulate(9000), steps_per_epoch=1).batches(
        StratifiedNLL(0, 64)
    )
    next(iter(batches)).total(model)
    model.kernel = Exponential(1e-3)
    with pytest.warns(UserWarning, match="reaches back"):
        next(iter(batches)).total(model)


class Tempered(th.Hawkes):
    def log_likelihood(self, events):
        return super().log_likelihood(events) / 2


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (th.Hawkes(1, link="relu"), "a link"),
        (Tempered(1), "its own log_likelihood"),
    ],
)
def test_what_it_does_not_serve_is_named(model, words):
    with pytest.raises(ValueError, match=f"with {words}. Use the exact"):
        StratifiedNLL().check(model)


def test_other_trainers_refuse_it_and_standard_errors_take_it_for_the_likelihood():
    for trainer in (th.trainers.LBFGS, th.trainers.Newton):
        with pytest.raises(ValueError, match="Use Lightning"):
            trainer(StratifiedNLL())
    model = th.fit(th.Hawkes(1), events := th.Hawkes(1).simulate(500)).model
    found, expected = (th.standard_errors(model, events, own) for own in (StratifiedNLL(), NLL()))
    assert_close(dict(found), dict(expected))


@pytest.mark.slow
def test_lightning_ends_within_a_standard_error_of_the_maximum():
    distances, result = sampling.from_the_maximum("Gauss1D", seed=7)
    assert result.converged
    assert max(distances.values()) < 1
