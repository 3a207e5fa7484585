"""With no trainer named, a fit reports only the excitation that the events show."""

import numpy as np
import pytest
import torch

import torchhawkes as th
from benchmarks import defaults
from torchhawkes.trainers.auto.evidence import Evidence
from torchhawkes.trainers.auto.nesting import nested

K, rng = th.kernels, np.random.default_rng


def poisson(seed, size=1000, types=1):
    own = rng(seed)
    return th.Events(own.uniform(0, size, size), own.integers(types, size=size), end=size)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (lambda: th.Hawkes(1), poisson(28)),
        (lambda: th.Hawkes(6, K.Exponential(per_pair=True)), poisson(3, 3000, 6)),
        (lambda: th.Hawkes(3, K.PowerLaw()), poisson(1, 600, 3)),
        (lambda: th.Hawkes(1, baseline=th.baselines.Periodic(7, 3)), poisson(28)),
        (lambda: th.Hawkes(1), th.Counts(np.arange(61), rng(17).poisson(5, 60))),
        (
            lambda: th.Hawkes(1, counting=th.counting.Poisson()),
            th.Counts(np.arange(61), rng(17).poisson(5, 60)),
        ),
    ],
)
def test_noise_shows_no_excitation(model, data):
    result = th.fit(model(), data)
    assert result.converged
    assert result.model.spectral_radius() == 0
    assert not result.excitation.kept.any()
    assert ((result.excitation.upper_limits > 0) & (result.excitation.upper_limits < 0.6)).all()
    assert "no excitation" in result.message
    if isinstance(data, th.Events):  # the rates are those of a model with none
        assert result.model.expected_counts(data)[0].tolist() == pytest.approx(
            data.counts.tolist(), rel=1e-4
        )


def test_nor_does_it_in_a_sparse_network():
    model = th.Hawkes(3, adjacency=th.adjacency.Sparse([(0, 0), (1, 0), (2, 2)]))
    assert th.fit(model, poisson(2, 900, 3)).model.spectral_radius() == 0


def test_a_named_trainer_gives_its_plain_estimate():
    result = th.fit(th.Hawkes(1), poisson(28), th.trainers.Newton())
    assert result.model.spectral_radius() > 0.2
    assert result.excitation is None


def test_the_rates_on_noise_and_on_a_weak_response():
    """Of 60 seeds, a gate at 2% passes under six, and a power of 95% keeps over 50."""
    radii = [th.fit(th.Hawkes(1), poisson(seed, 300)).model.spectral_radius() for seed in range(60)]
    assert np.count_nonzero(radii) < 6
    assert max(radii) < 1
    truth = th.Hawkes(1, K.Exponential(1.5), 0.8, 0.2)
    results = [th.fit(th.Hawkes(1), truth.simulate(1000, seed)) for seed in range(60)]
    assert sum(own.excitation.kept.item() for own in results) > 50


def test_the_upper_limit_holds_a_weight_that_was_missed():
    truth = th.Hawkes(1, K.Exponential(1.5), 0.9, 0.08)
    found = [th.fit(th.Hawkes(1), truth.simulate(1000, seed)).excitation for seed in range(60)]
    limits = [own.upper_limits.item() for own in found if not own.kept.item()]
    assert len(limits) > 20
    assert np.mean(np.array(limits) > 0.08) > 0.9


@pytest.mark.parametrize("count", [1, 3, 8])
def test_weights_that_the_events_determine_do_not_move(count):
    weights = rng(0).uniform(0.3, 0.7, (count, count)) / count
    events = th.Hawkes(count, K.Exponential(2.0), 0.2 / count, weights).simulate(1e5)
    default, plain = (th.fit(th.Hawkes(count), events, x) for x in (None, th.trainers.Newton()))
    assert default.model.adjacency.values.equal(plain.model.adjacency.values)
    assert default.passes == plain.passes


def test_evidence_is_near_the_gain_in_the_likelihood():
    truth = th.Hawkes(2, K.Gamma(2.0, 3.0), 0.3, [[0, 0], [0.15, 0]])
    events = truth.simulate(2e5)
    rates = events.counts / events.duration
    gain = truth(events) - th.Hawkes(2, baseline=rates, adjacency=0.0)(events)
    found = Evidence(truth, events)
    assert found.against(found.weights).sum() == pytest.approx(gain.item(), rel=0.2)


@pytest.mark.parametrize("name", defaults.NETWORKS)
@pytest.mark.parametrize("count", [30, pytest.param(100, marks=pytest.mark.slow)])
def test_many_types(name, count):
    truth = defaults.network(name, 0, count)
    result = th.fit(th.Hawkes(count), truth.simulate(20_000))
    assert result.converged
    assert result.model.spectral_radius() == pytest.approx(truth.spectral_radius(), abs=0.05)
    assert result.model.adjacency.mask is None
    if name == "a sparse network":
        is_edge = truth.branching_matrix() > 0
        assert (result.excitation.kept & ~result.excitation.pooled)[is_edge].double().mean() > 0.9


def test_shrinking_keeps_differences_and_a_mask_and_predicts_better():
    mask = rng(1).random((25, 25)) < 0.9
    weights = rng(0).gamma(1.0, 0.022, (25, 25)) * mask
    truth = th.Hawkes(25, K.Exponential(1.0), 0.03, weights)
    events, later = truth.simulate(4000), truth.simulate(40_000, seed=1)
    default, plain = (
        th.fit(th.Hawkes(25, adjacency=th.adjacency.Dense(mask=mask)), events, own).model
        for own in (None, th.trainers.Newton())
    )
    found = default.branching_matrix().detach().numpy()
    assert not found[~mask].any()
    assert np.corrcoef(found[mask], weights[mask])[0, 1] > 0.4
    assert default(later) > plain(later) + 100


@pytest.mark.parametrize(
    ("count", "end"), [(3, 2e4), pytest.param(10, 1.1e5, marks=pytest.mark.slow)]
)
def test_absent_edges_with_a_decay_each_are_zero(count, end):
    is_edge = rng(1).permutation(count**2).reshape(count, count) % 2 == 0
    weights = rng(0).uniform(0.5, 1.3, (count, count)) / count * is_edge
    truth = th.Hawkes(count, K.Exponential(rng(2).uniform(0.5, 5, (count, count))), 0.1, weights)
    result = th.fit(th.Hawkes(count, K.Exponential(per_pair=True)), truth.simulate(end))
    assert result.converged
    assert result.excitation.kept.tolist() == is_edge.tolist()
    assert result.model.branching_matrix().detach().numpy() == pytest.approx(weights, abs=0.05)


def test_a_spare_component_does_not_follow_a_chance_trend():
    truth = th.Hawkes(1, K.Exponential(5.0), 0.7, 0.3)
    radii = np.array(
        [
            [
                th.fit(
                    th.Hawkes(1, K.Exponential(components=2)), events, own
                ).model.spectral_radius()
                for own in (None, th.trainers.Newton())
            ]
            for events in (truth.simulate(1000, seed) for seed in range(25))
        ]
    )
    assert (radii[:, 0] > 0.42).sum() <= 1 < (radii[:, 1] > 0.42).sum()


@pytest.mark.parametrize(
    "build",
    [
        lambda: th.Hawkes(2, link="relu"),
        lambda: th.Hawkes(2, baseline=th.baselines.Periodic(5, 3)),
        lambda: th.Hawkes(2, baseline=th.baselines.Smooth(4)),
        lambda: th.Hawkes(2, K.Gamma()),
        lambda: th.Hawkes(2, K.PowerLaw(cutoff="span", components=2)),
        lambda: th.Hawkes(2, K.Gaussian(per_pair=True)),
        lambda: th.Hawkes(2, K.Exponential() + K.Rayleigh()),
    ],
)
def test_a_model_can_take_on_each_smaller_ones_fit(build):
    events, model = th.Hawkes(2, baseline=0.5, adjacency=0.25).simulate(200), build()
    smaller = list(nested(model))
    assert smaller
    model.initialize(events)
    for own, lift in smaller:
        th.fit(own, events, th.trainers.Newton())
        lift()
        assert model(events).item() == pytest.approx(own(events).item(), abs=1e-6)


def test_a_fit_that_ends_below_a_smaller_model_goes_on_from_it(monkeypatch):
    events = th.Hawkes(1, K.Exponential(2.0), 0.5, 0.5).simulate(500)
    monkeypatch.setattr(K.Gamma, "candidates", lambda *given: [(900.0, 3.0)])
    exponential = th.fit(th.Hawkes(1), events).model(events)
    assert (
        th.fit(th.Hawkes(1, K.Gamma()), events, th.trainers.Newton()).model(events)
        < exponential - 10
    )
    assert th.fit(th.Hawkes(1, K.Gamma()), events).model(events) >= exponential


def test_spikes(real_data):
    events = th.read_events(real_data / "spikes.csv", type="neuron")
    linear = th.fit(th.Hawkes(4), events).model(events).item()
    assert linear == pytest.approx(9213, abs=1)
    for model in (th.Hawkes(4, link="relu"), th.Hawkes(4, K.Gamma(per_pair=True))):
        assert linear <= th.fit(model, events).model(events).item() < linear + len(events) / 2
        assert model.spectral_radius() < 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", [5, 6])
def test_two_power_laws_reach_the_optimum(seed):
    truth = th.Hawkes(1, K.PowerLaw([0.02, 2.0], [1.6, 2.5]), 0.4, 0.6)
    events = truth.simulate(3000, seed=seed)
    best = th.fit(truth, events, th.trainers.LBFGS()).model(events)
    assert th.fit(th.Hawkes(1, K.PowerLaw(components=2)), events).model(events) > best - 0.01


def test_float32():
    events = defaults.network("own edges", 0, 12).simulate(10_000)
    model = th.fit(th.Hawkes(12).float(), events).model
    assert model.dtype is torch.float32
    assert model.spectral_radius() == pytest.approx(0.3, abs=0.06)
