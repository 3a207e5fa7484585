import itertools

import numpy as np
import pytest
import torch

import torchhawkes as th
from benchmarks import shapeless
from torchhawkes.trainers import ConvergenceWarning, Cumulants
from torchhawkes.trainers.cumulants.covariances import Covariances
from torchhawkes.trainers.cumulants.matching import measured, modelled

MATRIX = shapeless.MATRIX


@pytest.mark.slow
@pytest.mark.parametrize("kernel", shapeless.KERNELS)
def test_defaults_recover_an_asymmetric_matrix(kernel):
    events = shapeless.three_types(kernel, 1e6, seed=0)
    result = th.fit(th.Hawkes(3), events, Cumulants())
    assert result.converged
    np.testing.assert_allclose(result.model.branching_matrix().detach(), MATRIX, atol=0.05)
    np.testing.assert_allclose(result.model.baseline.rate.detach(), 0.5, atol=0.1)


@pytest.mark.slow
def test_the_modelled_cumulants_are_those_of_the_clusters():
    """Each is the rate of clusters, times a moment of their sizes."""
    rates = np.array([0.2, 0.5, 0.3])
    rng, born = np.random.default_rng(0), np.repeat(np.eye(3), [400_000, 1_000_000, 600_000], 0)
    sizes, alive = born.copy(), np.arange(len(born))
    while len(alive):
        sizes[alive] += (born := rng.poisson(born @ (MATRIX / 2).T))
        alive, born = alive[born.any(1)], born[born.any(1)]
    wanted = np.stack([sizes.T @ sizes, (sizes**2).T @ sizes]) / len(sizes)
    means = np.linalg.solve(np.eye(3) - MATRIX / 2, rates)
    np.testing.assert_allclose(
        modelled(torch.tensor(MATRIX / 2), torch.tensor(means)), wanted, rtol=0.03
    )


def test_the_papers_moments_alone_find_the_direction_in_sparse_events():
    truth = th.Hawkes(3, th.kernels.Histogram([0, 1]), 0.002, MATRIX)
    events = truth.simulate(2e7)
    found = measured(own := Covariances(events, 12.0))
    np.testing.assert_allclose(
        found.values, modelled(torch.tensor(MATRIX), torch.tensor(own.rates)), rtol=0.2
    )
    model = th.fit(th.Hawkes(3), events, Cumulants(ordered=False)).model
    np.testing.assert_allclose(model.branching_matrix().detach(), MATRIX, atol=0.05)


def test_the_sliding_counts_match_a_double_loop():
    rng = np.random.default_rng(0)
    times, types, ids = rng.integers(0, 400, 150) / 4, *rng.integers(0, 2, (2, 150))
    events = th.Events(times, types, 0, 100, sequences=ids)
    own = Covariances(events, 4.0)
    for i, j in itertools.product(range(2), repeat=2):
        anchors = (types == i) & (times >= 4)
        lags, is_kin = times[anchors, None] - times, (ids[anchors, None] == ids) & (types == j)
        excess = ((lags > 0) & (lags <= 4) & is_kin).sum(1).mean() - 4 * own.rates[j]
        assert own.totals[-1, i, j] == pytest.approx(own.rates[i] * excess)


def test_many_sequences_a_mask_and_another_unit():
    truth = th.Hawkes(3, th.kernels.Exponential(1e-3), 1e-4, MATRIX)
    events = truth.simulate(2e6, sequences=100).window(5e4, 2e6)
    model = th.Hawkes(
        3, th.kernels.Exponential(components=2), None, th.adjacency.Dense(mask=MATRIX > 0)
    )
    matrix = th.fit(model, events, Cumulants()).model.branching_matrix().detach().numpy()
    np.testing.assert_allclose(matrix, MATRIX, atol=0.03)
    assert not matrix[MATRIX == 0].any()


def test_a_drift_is_reported_and_ties_are_refused():
    waves = th.baselines.Piecewise([5000, 10_000, 15_000], rate=[1.0, 3.0, 0.5, 2.0])
    events = th.Hawkes(1, baseline=waves, adjacency=0.2).simulate(20_000)
    with pytest.warns(ConvergenceWarning, match="drifting"):
        th.fit(th.Hawkes(1), events, Cumulants())
    with pytest.raises(ValueError, match="tied"):
        th.fit(th.Hawkes(1), events.replace(times=events.times.floor()), Cumulants())
    only_the_first = th.Events(events.times, (events.times == events.times[0]).long(), num_types=2)
    with pytest.raises(ValueError, match="rarest types"):
        th.fit(th.Hawkes(2), only_the_first, Cumulants())
