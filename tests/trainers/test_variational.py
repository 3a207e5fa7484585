import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.testing import assert_close

import torchhawkes as th
from tests.examples import awkward_events
from torchhawkes.models.adjacency import Community
from torchhawkes.studies import scenarios
from torchhawkes.trainers import Variational
from torchhawkes.trainers.variational import _Evidence

pytestmark = pytest.mark.filterwarnings("ignore::torchhawkes.trainers.ExplosionWarning")
AWKWARD = th.Events.concat(
    [awkward_events(3), th.Events([], end=1, num_types=4, marks={"size": []})]
)


def test_a_whole_plain_step_never_lowers_the_bound():
    """With no safeguard, on ties, history, an empty type and an event at zero."""
    evidence = _Evidence(th.Hawkes(4, adjacency=Community(2)).initialize(AWKWARD), AWKWARD)
    points = [evidence(evidence.read())]
    for _ in range(40):
        points.append(evidence(evidence.step(points[-1])))
    assert np.diff([point.loss for point in points]).max() < 1e-13
    assert points[-1].loss < points[0].loss - 0.01

    direction = (
        points[2].values * np.random.default_rng(0).normal(size=len(points[2].values)) * 1e-6
    )
    change = (
        evidence(points[2].values + direction).loss - evidence(points[2].values - direction).loss
    )
    assert change == pytest.approx(2 * direction @ (points[2].costs - points[2].gains), rel=1e-5)


def test_the_bound_is_the_thesiss_and_lies_below_the_evidence():
    times, types, end = np.array([0, 0.3, 0.3, 1, 1.2, 3, 3.1]), np.array([0, 1, 2, 0, 1, 2, 2]), 4
    events = th.Events(times, types, end=end)
    result = th.fit(th.Hawkes(3, adjacency=Community(2, prior_shape=2.0, prior_rate=3.0)), events)
    model, own = result.model, result.model.adjacency
    rates, decay, means, shapes, celebrity, diagonal = (
        x.detach().numpy()
        for x in (
            model.baseline.rate,
            model.kernel.decay,
            own.memberships,
            own.concentrations,
            own.celebrity,
            own.diagonal,
        )
    )
    lags = times[:, None] - times
    densities = np.where(lags > 0, decay * np.exp(-decay * lags.clip(min=0)), 0)

    def weights(z):
        return np.where(np.eye(3) == 1, diagonal, z @ z.swapaxes(-1, -2) * celebrity)

    def logs(z):
        return np.log(
            rates[types] + (weights(z)[..., types[:, None], types] * densities).sum(-1)
        ).sum(-1)

    def integral(z):
        return rates.sum() * end + weights(z).sum(-2)[..., types] @ (
            1 - np.exp(-decay * (end - times))
        )

    mean_logs = special.digamma(shapes) - np.log(shapes / means)
    prior = 2 * np.log(3) + mean_logs - 3 * means
    entropy = stats.gamma(shapes, scale=means / shapes).entropy()
    bound = logs(np.exp(mean_logs)) - integral(means) + (prior + entropy).sum()
    assert Variational.bound(model, events) == pytest.approx(bound, abs=1e-10)
    assert result.history[-1] == pytest.approx(-bound / 7)
    draws = np.random.default_rng(0).gamma(2, 1 / 3, (200_000, 3, 2))
    assert (
        bound - 0.02
        < special.logsumexp(logs(draws) - integral(draws)) - np.log(200_000)
        < bound + 3
    )
    assert_close(own.spread, torch.tensor(stats.gamma(shapes, scale=means / shapes).std()))


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [scenarios.cross_group, scenarios.core_group])
def test_it_finds_planted_groups_and_beats_the_dense_fit(scenario):
    truth = scenario(100, 4)
    events, fresh = truth.simulate(5e4), truth.simulate(5e4, seed=1)
    result = th.fit(th.Hawkes(100, adjacency=Community(4)), events)
    dense = th.fit(th.Hawkes(100), events).model
    assert result.converged
    assert np.diff(result.history).max() <= 0
    assert th.metrics.nmi(result.model.adjacency.labels, truth.adjacency.labels) >= 0.9
    assert result.model(fresh) > dense(fresh)
    assert th.metrics.relative_error(result.model, truth) < th.metrics.relative_error(dense, truth)


@pytest.mark.slow
def test_bic_chooses_the_number_of_groups():
    models = [th.Hawkes(30, adjacency=Community(groups)) for groups in (2, 3, 4)]
    events = scenarios.cross_group(30, 3).simulate(4e4)
    assert (
        th.select(
            models, events, criterion="bic", trainer=Variational(starts=1)
        ).model.adjacency.groups
        == 3
    )


@pytest.mark.slow
def test_seeds_units_saving_and_going_on(tmp_path):
    events = scenarios.cross_group(12, 2).simulate(3000)
    seconds = events.replace(times=events.times * 3600, ends=events.ends * 3600)
    state = torch.get_rng_state()
    first, again, scaled = (
        th.fit(th.Hawkes(12, adjacency=Community(2)), own, Variational(seed=3, starts=1))
        for own in (events, events, seconds)
    )
    assert torch.equal(state, torch.get_rng_state())
    assert first.history == again.history
    assert_close(scaled.model.branching_matrix(), first.model.branching_matrix(), rtol=0, atol=1e-3)
    first.model.save(tmp_path / "model")
    loaded = th.load(tmp_path / "model")
    assert_close(loaded.adjacency.spread, first.model.adjacency.spread)
    assert th.fit(loaded, events).history[0] == pytest.approx(first.history[-1], abs=1e-9)
    th.fit(loaded, events, th.trainers.MM())
    with pytest.raises(ValueError, match="no posterior"):
        _ = loaded.adjacency.spread
