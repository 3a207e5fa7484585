import itertools

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.integrate import quad
from scipy.linalg import expm
from torch.testing import assert_close

import torchhawkes as th
from tests import intensities
from torchhawkes import baselines
from torchhawkes.models.baselines.hidden import prediction

WEIGHTS, RATES, DECAY = np.array([[0.2, 0.1], [0.3, 0.0]]), np.array([0.8, 1.5]), 2.0
TIMES = [0.1, 0.35, 0.9, 1.2, 1.2, 1.6, 2.05, 2.4, 2.45, 2.9]
EVENTS = th.Events(TIMES, [0, 1, 1, 0, 1, 0, 1, 1, 0, 1], end=3.0)


def hawkes(baseline, **parts):
    return th.Hawkes(2, th.kernels.Exponential(DECAY), baseline, WEIGHTS, **parts)


def response(events, time, i, s=0):
    return intensities.triggered(events, WEIGHTS, intensities.exponential(DECAY), time, i, s)


def triggered_total(events):
    return intensities.expected_counts(events, lambda *at: response(events, *at)).sum()


def in_step(events, step, factor, types, shape=lambda time: 1.0):
    """The likelihood of these types in [step, step + 1) / 2, without the triggered integral."""
    low, high = step / 2, min(step / 2 + 0.5, events.end)
    own = [
        (t, i)
        for t, i in zip(events.times.tolist(), events.types.tolist(), strict=True)
        if low <= t < high and i in types
    ]
    exposure = RATES[types].sum() * intensities.integral(shape, low, high, np.arange(0, 3, 0.35))
    return np.prod(
        [factor * RATES[i] * shape(t) + response(events, t, i) for t, i in own]
    ) * np.exp(-factor * exposure)


def over_all_paths(events, types, **shape):
    """For regimes whose levels differ by a factor of e, and that last 2 and 1."""
    shares, moves = np.array([2, 1]) / 3, expm(np.array([[-0.5, 0.5], [1, -1]]) / 2)
    factors = np.exp([0, 1]) / (shares @ np.exp([0, 1]))
    table = [[in_step(events, step, f, types, **shape) for f in factors] for step in range(6)]
    return np.log(
        sum(
            shares[path[0]]
            * moves[path[:-1], path[1:]].prod()
            * np.choose(path, np.transpose(table)).prod()
            for path in itertools.product((0, 1), repeat=6)
        )
    )


def regimes(shared, rate=RATES):
    return baselines.Latent(2, shared, 1.0, [2.0, 1.0], rate, step=0.5)


@pytest.mark.parametrize(("shared", "chains"), [(True, [[0, 1]]), (False, [[0], [1]])])
def test_regimes_agree_with_a_sum_over_all_paths(shared, chains):
    expected = sum(over_all_paths(EVENTS, own) for own in chains) - triggered_total(EVENTS)
    model = hawkes(regimes(shared))
    assert model(EVENTS).item() == pytest.approx(expected, abs=1e-9)
    assert model(EVENTS, reduction="none").item() == pytest.approx(expected, abs=1e-9)


def test_regimes_multiply_a_cycle():
    cycle = baselines.Periodic(0.7, 2, rate=np.outer([0.5, 1.5], RATES))
    found = over_all_paths(EVENTS, [0, 1], shape=lambda time: 0.5 + (time % 0.7 >= 0.35 - 1e-12))
    model = hawkes(cycle * regimes(True, None))
    assert model(EVENTS).item() == pytest.approx(found - triggered_total(EVENTS), abs=1e-9)


def test_a_smooth_level_nears_an_ornstein_uhlenbeck_process():
    """The oracle has that process's own Gaussian moves, on a fine grid."""
    scores, kept = np.linspace(-6, 6, 241), np.exp(-0.5 / 2)
    belief, factors = stats.norm.pdf(scores) * 0.05, np.exp(0.6 * scores - 0.18)
    moves = stats.norm.pdf(scores, kept * scores[:, None], (1 - kept**2) ** 0.5) * 0.05
    for step in range(6):
        belief = belief * [in_step(EVENTS, step, f, [0, 1]) for f in factors] @ moves
    model = hawkes(baselines.Latent(None, True, 0.6, 2.0, RATES, step=0.5))
    assert model(EVENTS).item() == pytest.approx(
        np.log(belief.sum()) - triggered_total(EVENTS), abs=0.01
    )


@pytest.mark.parametrize("shared", [True, False])
def test_history_tells_of_the_level(shared):
    model, events = hawkes(regimes(shared)), EVENTS.window(0.1, 3.0)
    expected = model(events) - model(events.window(0.1, 1.3))
    assert_close(model(events.window(1.3, 3.0)), expected)
    assert_close(model(events.window(1.3, 3.0), reduction="none")[0], expected)


@pytest.mark.parametrize("shared", [True, False])
def test_the_intensity_integrates_to_the_compensator(shared):
    model = hawkes(regimes(shared))
    found = intensities.expected_counts(
        EVENTS,
        lambda time, i, s: model.intensity(EVENTS, [time])[0, i].item(),
        np.arange(0, 3, 0.5),
    )
    assert_close(model.expected_counts(EVENTS), torch.from_numpy(found))


@pytest.mark.parametrize(("end", "spread"), [(0.3, 0.5), (10.0, 1.5), (600.0, 0.8)])
def test_a_factor_by_sequence_agrees_with_quadrature(end, spread):
    def given(score, s):
        own, factor = (
            events.sequence_ids == s,
            np.exp(spread * score - spread**2 / 2 + 0.3 * ages[s]),
        )
        return (
            np.log(factor * RATES[events.types[own]] + sums[own.numpy()]).sum()
            - factor * RATES.sum() * end
        )

    def marginal(s):
        mode = max(np.linspace(-6, 6, 601), key=lambda score: given(score, s))
        peak = given(mode, s)
        density = lambda z: stats.norm.pdf(z) * np.exp(given(z, s) - peak)  # noqa: E731
        return peak + np.log(
            quad(density, -9, 9, points=[mode - 0.1, mode, mode + 0.1], epsabs=0, limit=200)[0]
        )

    ages = [0.0, -1.0, 2.0]
    model = hawkes(baselines.BySequence(["age"], spread=spread, rate=RATES, coefficients=0.3))
    blank = th.Events([], end=0.0, num_types=2, num_sequences=3, covariates={"age": ages})
    events = model.simulate(end, history=blank)
    columns = zip(
        events.times.tolist(), events.types.tolist(), events.sequence_ids.tolist(), strict=True
    )
    sums = np.array([response(events, *event) for event in columns])
    children = WEIGHTS.sum(0)[events.types.numpy()] @ -np.expm1(
        DECAY * (events.times.numpy() - end)
    )
    assert model(events).item() == pytest.approx(sum(map(marginal, range(3))) - children, abs=1e-5)


def test_the_filter_in_pairs_agrees_with_the_loop():
    generator = torch.Generator().manual_seed(0)
    sizes = ((37, 3), (4, 3), (2, 3, 3))
    given = [torch.rand(size, generator=generator).double().requires_grad_() for size in sizes]
    laws = [given[0], *(own / own.sum(-1, keepdim=True) for own in given[1:])]
    found = []
    for way in (prediction.predicted, prediction.in_pairs):
        beliefs = way(*laws, torch.tensor([0, 1, 20, 22, 37]))
        found.append(
            (
                beliefs,
                *torch.autograd.grad((beliefs * given[0]).log().sum(), given, retain_graph=True),
            )
        )
    assert_close(*found)


@pytest.mark.parametrize(
    "hidden",
    [
        baselines.Latent(2, spread=2.0, timescale=1e3, rate=1.0, step=1.0),
        baselines.BySequence(spread=1.0, rate=1.0),
    ],
)
@pytest.mark.parametrize("rate", [0.25, 1.8])
def test_a_forecast_continues_the_level(hidden, rate):
    model, past = (
        th.Hawkes(1, baseline=hidden, adjacency=0.0),
        th.Events(np.arange(0, 60, 1 / rate), end=60),
    )
    counts = th.forecast(model, past, 2.0, 4000).counts.double()
    expected = model.intensity(past, [60.0]).item() * 2
    assert expected == pytest.approx(2 * rate, rel=0.15)
    assert counts.mean().item() == pytest.approx(expected, abs=4 * counts.std().item() / 63)


def test_a_forecast_keeps_the_uncertainty_of_a_new_sequence():
    model = th.Hawkes(1, baseline=baselines.BySequence(spread=0.5, rate=1.0), adjacency=0.0)
    counts = th.forecast(model, th.Events([], end=0.0), 50.0, 4000).counts.double()
    assert counts.var().item() == pytest.approx(50 + 2500 * np.expm1(0.25), rel=0.15)


def test_covariates_come_from_marks_too_and_follow_their_sequences():
    model = th.Hawkes(1, baseline=baselines.BySequence("age", True, 0.5, 1.0, 0.4), adjacency=0.0)
    given = {"times": [1.0, 2.0, 1.5], "sequences": [0, 0, 1], "end": 3}
    marked, own = (
        th.Events(**given, marks={"age": [3, 3, 1]}),
        th.Events(**given, covariates={"age": [3, 1]}),
    )
    assert_close(model(marked, reduction="none"), model(own, reduction="none"))
    swapped = th.Events.concat([own.select([1]), own.select([0])])
    assert_close(model(swapped, reduction="none"), model(own, reduction="none").flip(0))
    for events, words in (
        (th.Events(**given), "needs the sequences' covariate 'age'"),
        (th.Events(**given, marks={"age": [3, 2, 1]}), "not one number within each sequence"),
        (marked.window(0, 1.2), "Sequence 1 has no event"),
    ):
        with pytest.raises(ValueError, match=words):
            model(events)


def weekly(baseline):
    kernel = th.kernels.SerialInterval([1.0], step=0.5)
    return th.Hawkes(2, kernel, baseline, WEIGHTS, counting=th.counting.Poisson())


@pytest.mark.parametrize(("shared", "chains"), [(True, [[0, 1]]), (False, [[0], [1]])])
def test_counts_agree_with_a_sum_over_all_paths(shared, chains):
    table = np.array([[1, 2], [0, 3], [4, 1], [2, 0], [1, 5]])
    triggered = np.vstack([[0, 0], table[:-1]]) @ WEIGHTS.T
    shares, moves = np.array([2, 1]) / 3, expm(np.array([[-0.5, 0.5], [1, -1]]) / 2)
    factors, totals = np.exp([0, 1]) / (shares @ np.exp([0, 1])), np.zeros(len(chains))
    for path in map(list, itertools.product((0, 1), repeat=5)):
        each = stats.poisson.pmf(table, factors[path, None] * RATES / 2 + triggered)
        totals += [
            shares[path[0]] * moves[path[:-1], path[1:]].prod() * each[:, x].prod() for x in chains
        ]
    counts = th.Counts(np.arange(6) / 2, table)
    assert weekly(regimes(shared))(counts).item() == pytest.approx(np.log(totals).sum())


@pytest.mark.parametrize(
    "build",
    [lambda **x: baselines.Latent(**x, timescale=10.0 if x else None), baselines.BySequence],
)
def test_counts_are_fitted_and_forecast_with_their_level(build):
    counts = weekly(build(spread=0.6, rate=40.0)).simulate_counts(15, width=0.5, sequences=40)
    model = th.fit(weekly(build()), counts).model
    assert model.baseline.spread.mean().item() == pytest.approx(0.6, abs=0.15)
    assert_close(model.branching_matrix(), torch.tensor(WEIGHTS), rtol=0, atol=0.06)
    assert th.verdict(model, counts).test.pvalue > 0.001
    one = model.observed(counts).select([3])
    drawn = th.forecast(model, one.until(14.5), 0.5, 4000).counts.double()
    assert_close(drawn.mean(0), model.bin_means(one)[0, -1], rtol=0.02, atol=0)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: th.fit(hawkes(baselines.BySequence()), EVENTS), "needs 3 sequences"),
        (lambda: th.fit(hawkes(baselines.Latent()), EVENTS), "needs 20 events"),
        (lambda: hawkes(regimes(True), link="relu"), "no link='relu'"),
        (lambda: th.losses.LSE()(hawkes(regimes(True)), EVENTS), "Use the NLL"),
        (lambda: hawkes(regimes(True))(th.Store.of(EVENTS)), "events in memory"),
        (lambda: hawkes(baselines.Latent(3, spread=[1.0])), r"spread has shape \[1\]"),
    ],
)
def test_what_cannot_serve_says_why(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.slow
def test_a_posterior_does_not_depend_on_the_unit():
    events, found = (
        th.Hawkes(1, None, baselines.Latent(2, True, 1.5, 40.0, 1.0), 0.0).simulate(400),
        [],
    )
    for unit in (1, 3600):
        own = events.replace(times=events.times * unit, ends=events.ends * unit)
        model = th.Hawkes(1, None, baselines.Latent(2), th.adjacency.Dense(mask=False))
        draws = th.posterior(th.fit(model, own).model, own, 200, approximate=True)
        found.append(draws.samples["baseline.timescale"].median() / unit)
    assert_close(*found, rtol=0.05, atol=0)
