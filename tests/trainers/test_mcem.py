import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

import torchhawkes as th
from torchhawkes import kernels
from torchhawkes.data.counts import _singly
from torchhawkes.models.imputation.sampler import METHODS, Imputer
from torchhawkes.studies import censoring, scenarios
from torchhawkes.trainers import MCEM

WEIGHTS = np.array([[0.5, 0.1], [1.5, 0.3]])
SHAPES = {
    "exponential": (kernels.Exponential(2.0), stats.expon(scale=0.5)),
    "gamma": (kernels.Gamma(3.0, 3.0), stats.gamma(3, scale=1 / 3)),
}


@pytest.mark.slow
@pytest.mark.parametrize("radius", [10, 0.6, 1e-3], ids=["summed", "mixed", "named"])
@pytest.mark.parametrize("shape", SHAPES)
def test_gibbs_matches_the_integrated_posterior(shape, radius):
    """History, an exact event, marks, a change of baseline and the window's end all matter."""
    kernel, law = SHAPES[shape]
    types, marks = [0, 0, 1, 0, 1], np.array([0, 0.5, 0, -0.5, 0.2])
    lows, highs = np.array([-0.3, 0, 0, 1.4, 1]), np.array([-0.3, 1, 1, 1.4, 2.5])
    grid = (np.arange(60) + 0.5) / 60
    a, b, c = np.meshgrid(grid, grid + 1e-9, 1 + 1.5 * grid, indexing="ij")
    times, log = [-0.3, a, b, 1.4, c], 0
    for n, (time, kind) in enumerate(zip(times, types, strict=True)):
        log -= np.exp(marks[n]) * WEIGHTS[:, kind].sum() * law.cdf(2.5 - time)
        pulls = (
            np.exp(marks[m]) * WEIGHTS[kind, types[m]] * law.pdf(time - times[m])
            for m in range(5)
            if m != n
        )
        log += np.log(np.where(time < 0.4, 0.9, 0.3) + sum(pulls)) if n else 0
    density = np.exp(log) / np.exp(log).sum()

    copies = 20_000
    frame = th.Events(
        np.tile(lows, copies),
        None,
        0,
        2.5,
        2,
        {"m": np.tile(marks, copies)},
        sequences=np.arange(5 * copies) // 5,
    )
    frame = frame.replace(marks={"m": torch.tensor(marks).repeat(copies)})
    columns = (np.tile(own, copies) for own in (lows, highs, types))
    counts = th.Counts.of_rows(frame, _singly(*columns, frame.sequence_ids.numpy()))
    baseline = th.baselines.Piecewise([0.4], rate=[0.9, 0.3])
    model = th.Hawkes(2, kernel, baseline, WEIGHTS, th.marks.Exponential("m", 0, 1.0))
    drawn = Imputer(counts, radius=radius).draw(model, 150)
    kinds, values = drawn.types.numpy(), drawn.marks["m"].numpy()
    found = [drawn.times.numpy()[(kinds == types[n]) & (values == marks[n])] for n in (1, 2, 4)]
    for measure in (
        lambda x, y, z: x,
        lambda x, y, z: y,
        lambda x, y, z: z,
        lambda x, y, z: (y - x) ** 2,
        lambda x, y, z: x * z,
    ):
        sample = measure(*found)
        error = sample.mean() - (density * measure(a, b, c)).sum()
        assert abs(error) < 4 * sample.std() / copies**0.5 + 1e-3
    assert abs(found[0].mean() - 0.5) > 0.03  # so uniform times would fail


@pytest.mark.slow
def test_intsim_draws_from_the_intensity_that_the_past_gives():
    exact = th.Events.concat([th.Events([-0.2], end=2, num_types=2)] * 5000)
    counts = th.Counts([0, 2], np.tile([0, 1], (5000, 1, 1)), exact)
    model = th.Hawkes(
        2, kernels.Exponential(2.0), th.baselines.Piecewise([1], rate=[0.1, 0.4]), WEIGHTS
    )
    drawn = th.impute(model, counts, "intsim")

    def mass(t):
        return 0.1 * t + 0.3 * np.maximum(t - 1, 0) + 1.5 * np.exp(-0.4) * (1 - np.exp(-2 * t))

    assert stats.kstest(drawn.times[drawn.types == 1], lambda t: mass(t) / mass(2)).pvalue > 0.01


@pytest.mark.parametrize("method", METHODS)
@given(st.integers(0, 10**6), st.sampled_from([0, 1.7e9]), st.sampled_from([1, 3, 200]))
def test_every_imputation_keeps_the_counts(method, seed, origin, rate):
    rng = np.random.default_rng(seed)
    edges, table = origin + np.cumsum(rng.uniform(0.01, 3, 6)), rng.poisson(rate / 2, (3, 5, 2))
    model = th.Hawkes(2, kernels.Exponential([50.0, 0.5]), 0.01, 0.4)
    drawn = th.impute(model, th.Counts(edges, table), method, seed, sweeps=3)
    columns = np.stack([drawn.sequence_ids, drawn.times, drawn.types], 1)
    found = np.histogramdd(columns, [np.arange(4), edges, np.arange(3)])[0]
    np.testing.assert_array_equal(found, table)
    assert (drawn.times.diff() >= 0)[drawn.sequence_ids.diff() == 0].all()


def test_threads_change_nothing():
    model = th.Hawkes(2, None, 0.5, 0.3)
    counts = censoring.censor(model.simulate(50, sequences=20), 5)
    first = th.impute(model, counts).times
    torch.set_num_threads(2)
    assert torch.equal(th.impute(model, counts).times, first)
    assert not torch.equal(th.impute(model, counts, seed=1).times, first)


@pytest.mark.slow
def test_gibbs_beats_the_simpler_rules_on_wide_bins():
    truth = scenarios.random_network(4)
    events = truth.simulate(100, sequences=60)
    build = lambda: th.Hawkes(4, kernels.Exponential(1.0, False))  # noqa: E731
    fits = censoring.fits(events, build, MCEM(max_iterations=60), [(5, 1)])
    errors = {case["method"]: censoring.errors(model, truth)["frobenius"] for case, model in fits}
    assert errors.pop("exact") < (gibbs := errors.pop("gibbs")) < 0.7 * min(errors.values())
    assert gibbs < 0.3


@pytest.mark.parametrize(
    ("true", "blank", "rate", "background"),
    [
        (kernels.Exponential(1.0), kernels.Exponential(), 0.3, 3000),
        (kernels.Gaussian(2.0, 0.7), kernels.Gaussian(), 0.3, 12000),  # a width under the bins'
        (kernels.Exponential(0.5), kernels.Exponential(0.5, False), 5.0, 3000),  # far parents
    ],
)
@pytest.mark.slow
def test_it_recovers_a_truth_and_returns_times(true, blank, rate, background):
    truth = th.Hawkes(1, true, rate, 0.6)
    counts = censoring.censor(truth.simulate(background / rate), 1.5)
    result = th.fit(th.Hawkes(1, blank), counts, MCEM(keep=2))
    assert result.converged
    assert result.model.branching_matrix().item() == pytest.approx(0.6, abs=0.03 + 0.015 * rate)
    assert_close(result.model.kernel.shape, true.shape, rtol=0.15, atol=0)
    assert [len(own) for own in result.imputed] == [len(counts)] * 2
    assert th.goodness_of_fit(result.model, result.imputed[1]).pvalue > 0.01


def test_exact_times_give_the_maximum_likelihood():
    events = th.Hawkes(2, None, 0.5, 0.3).simulate(300)
    first, second = (th.fit(th.Hawkes(2), events, own).model for own in (MCEM(), None))
    assert_close(first.adjacency.values, second.adjacency.values, rtol=0, atol=1e-4)


def test_masks_units_and_the_limit():
    table, found = np.random.default_rng(0).poisson(2, (40, 3)) * [1, 1, 0], []
    for unit in (1, 86400):
        model = th.Hawkes(
            3,
            kernels.Exponential(1 / unit, False),
            adjacency=th.adjacency.Dense(mask=1 - np.eye(3)),
        )
        with pytest.warns(th.trainers.ConvergenceWarning, match="max_iterations=3"):
            th.fit(model, th.Counts(unit * np.arange(41), table), MCEM(max_iterations=3))
        found.append(model.branching_matrix())
    assert not found[0].diagonal().any()
    assert_close(*found, rtol=0, atol=1e-3)
