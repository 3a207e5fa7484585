import copy
import itertools
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import optimize, special
from torch.testing import assert_close

import torchhawkes as th
from torchhawkes import kernels
from torchhawkes.optim import reproducing
from torchhawkes.studies import scenarios
from torchhawkes.trainers import DMD, OGD, RKHS
from torchhawkes.trainers.online.compiled import project

BELL = th.Hawkes(2, kernels.Gaussian(1.5, 0.4), [0.5, 0.2], [[0.3, 0], [0.6, 0]])
REGION = (0, 10, 0, 8)
RICH = th.Hawkes(
    2, None, 0.5, 0.2, th.marks.Exponential("mag", 3.0, 0.5), space=th.space.Gaussian(region=REGION)
)
PARTS = {
    "plain": dict,
    "signed": lambda: {"link": "relu"},
    "marks": lambda: {"impact": th.marks.RKHS("mag", 3, 5, points=4)},
    "separable": lambda: {"impact": th.marks.RKHS("mag", 3, 5, points=4, separable=True)},
    "space": lambda: {"space": th.space.RKHS(reach=3, points=4, region=REGION)},
}


def blank(parts="plain"):
    return th.Hawkes(2, kernels.RKHS(3.0, points=13), **PARTS[parts]())


def test_plain_steps_are_the_papers_algorithm():
    """With kernel sections kept one by one, and an update after each event."""
    times, types = np.array([0.3, 0.55, 0.9, 0.9, 1.37, 4.1, 4.33]), np.array([0, 1, 0, 1, 1, 0, 1])
    kernel = kernels.RKHS(1.0, points=401, bandwidth=0.3)
    model = th.Hawkes(2, kernel, 0.5, 0.4 * kernel.masses().expand(2, 2, -1))
    trainer = RKHS(0.25, batch=1, schedule=(0, 50), midpoint=False, regularization=0)
    learner, events = trainer.learner(model, events := th.Events(times, types)), events
    learner.open(events)
    learner.feed(events, 0, 7)

    rates, sections, clock = np.full(2, 0.5), [], 0.0

    def function(i, j, lags):
        own = (
            size * np.exp(-((lags - at) ** 2) / 0.18)
            for a, b, at, size in sections
            if (a, b) == (i, j)
        )
        return 0.4 + sum(own)

    for now, own in zip(times, types, strict=True):
        points = [t for t in np.arange(0, 5, 0.25) if clock < t < now] + [now]
        seen = [
            [(j, t - s) for s, j in zip(times, types, strict=True) if 0 < t - s <= 1]
            for t in points
        ]
        slopes = np.repeat(np.diff([clock, *points])[:, None], 2, 1)
        slopes[-1, own] -= 1 / (rates[own] + sum(function(own, j, lag) for j, lag in seen[-1]))
        for slope, pairs in zip(slopes, seen, strict=True):
            sections += [(i, j, lag, -slope[i] / 50) for i in range(2) for j, lag in pairs]
        rates, clock = rates - slopes.sum(0) / 50, now
    expected = [[function(i, j, kernel.edges.numpy()) for j in range(2)] for i in range(2)]
    np.testing.assert_allclose(learner.state["baseline"], rates, rtol=1e-6)
    np.testing.assert_allclose(learner.state["shapes"][..., 0], expected, atol=1e-6)
    assert np.ptp(expected) > 0.02


@pytest.mark.parametrize("parts", ["plain", "marks", "space"])
def test_the_gathered_gradient_is_the_likelihoods(parts):
    events = RICH.simulate(40).window(10, 40)
    model = RKHS().run(blank(parts), events).model
    learner = RKHS(batch=10**6).learner(model, events)
    learner.open(events)
    learner.feed(events, int(events.first_scored), len(events))
    learner.close(events.end)
    state, own = learner.state, model.adjacency.quantity
    slopes = (state["for_table"] - state["exposures"] * learner.areas) / learner.masses
    slopes = slopes * (1 if model.surface is None else model.surface.table.numpy())
    expected = torch.autograd.grad(model(events), own.raw)[0] / own.scale
    np.testing.assert_allclose(slopes.sum(-1), expected, atol=1e-9)


def test_the_projection_solves_its_quadratic_program():
    grams = [reproducing.gram("laplacian", size, 0.3) for size in (9, 3)]
    values, full = np.random.default_rng(0).normal(size=(1, 9, 3)), np.kron(*grams)
    root = np.linalg.cholesky(np.linalg.inv(full)).T
    expected = optimize.nnls(root, root @ values.ravel())[0]
    project(values, *grams, 1e-10)
    np.testing.assert_allclose(values.ravel(), expected, atol=1e-8)


def test_the_semidefinite_program_against_many_linear_constraints():
    given, places = np.array([0.1, -1, -2, 0.5, 1.5]), np.linspace(-1, 1, 21)
    scales = special.binom(4, range(5)) ** 0.5
    dense = np.vander(np.linspace(-1, 1, 4001), 5, True) * scales
    lifts = optimize.nnls(dense.T, -given / scales)[0]  # the dual
    expected = np.vander(places, 5, True) @ (given + scales * (dense.T @ lifts))
    found = reproducing.nearest_positive_polynomial(np.vander(places, 5, True) @ given, 4)
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("kernel", "trainer"),
    [
        ({}, {}),
        ({"reproducing": "laplacian"}, {"step": 0.05}),
        ({"offset": 1.0}, {"positivity": "square"}),
        ({}, {"positivity": "exp"}),
    ],
)
def test_it_learns_a_bell(kernel, trainer):
    result = th.fit(th.Hawkes(2, kernels.RKHS(3.0, **kernel)), BELL.simulate(2e4), RKHS(**trainer))
    assert result.history[-1] < result.history[0]
    assert th.metrics.l1_error(result.model, BELL, 3) < 0.25  # nothing learned would give 0.9


def test_polynomials_stay_positive_polynomials():
    truth = th.Hawkes(1, kernels.Gaussian(0, 1), 0.5, 0.6)
    kernel = kernels.RKHS(3, reproducing="polynomial", degree=4)
    model = th.fit(th.Hawkes(1, kernel), truth.simulate(1e4), RKHS(positivity="sdp")).model
    values = (model.adjacency.values[0, 0] / kernel.masses()).detach().numpy()
    assert np.abs(np.diff(values[::6], 5)).max() < 1e-5
    assert th.metrics.l1_error(model, truth, 3) < 0.15


@pytest.mark.slow
def test_the_five_types():
    truth = scenarios.five_types()
    events, errors = truth.simulate(1e4), []
    for trainer in (RKHS(0.05), RKHS(0.05, 20), OGD(0.05), DMD(0.05)):
        kernel = kernels.RKHS(3.0) if isinstance(trainer, RKHS) else kernels.Exponential(2.0, False)
        errors.append(
            th.metrics.l1_error(trainer.run(th.Hawkes(5, kernel), events).model, truth, 3)
        )
    assert errors[1] < min(0.8, errors[0])
    assert errors[0] < min(1.8, *errors[2:])


@pytest.mark.parametrize("step", [None, 0.1])
def test_the_unit_and_the_origin_do_not_matter(step):
    events = BELL.simulate(500)
    seconds = th.Events(events.times * 86400 + 1.7e9, events.types, 1.7e9, 500 * 86400 + 1.7e9)
    first, second = (
        th.fit(th.Hawkes(2, kernels.RKHS(3 * unit)), own, RKHS(step and step * unit)).model
        for own, unit in ((events, 1), (seconds, 86400))
    )
    assert_close(second.adjacency.values, first.adjacency.values, rtol=0, atol=1e-4)
    assert_close(second.baseline.rate * 86400, first.baseline.rate, rtol=1e-3, atol=0)


@pytest.mark.slow
def test_masks_empty_types_many_sequences_and_a_window_from_the_data():
    events = th.Events.concat([BELL.simulate(20, sequences=300), th.Events([], end=5, num_types=3)])
    model = th.Hawkes(3, kernels.RKHS(), adjacency=th.adjacency.Dense(mask=1 - np.eye(3)))
    matrix = th.fit(model, events).model.branching_matrix()
    assert not matrix.diagonal().any()
    assert matrix[1, 0].item() == pytest.approx(0.6, abs=0.08)
    assert model.baseline.rate[2] < 1e-3


def test_inhibition():
    truth = th.Hawkes(2, kernels.Gaussian(0.5, 0.3), 1.0, [[-0.9, 0.4], [0, -0.3]], link="relu")
    model = th.fit(
        th.Hawkes(2, kernels.RKHS(2.0), link="relu"), truth.simulate(2e4), RKHS(epochs=3)
    ).model
    assert_close(model.branching_matrix(), truth.branching_matrix(), rtol=0, atol=0.12)


def test_forgetting_follows_a_change():
    before = th.Hawkes(1, None, 0.5, 0.7).simulate(1e4)
    after = (
        th.Hawkes(1, None, 2.0, 0.1).simulate(1.5e4, history=before).replace(starts=before.starts)
    )
    kept, forgot = (
        th.fit(
            th.Hawkes(1, kernels.RKHS(4.0)), after, RKHS(half_life=life)
        ).model.baseline.rate.item()
        for life in (None, 500)
    )
    assert abs(forgot - 2) < 0.4 < abs(kept - 2)


@pytest.mark.slow
def test_joint_marks_are_recovered_where_separable_ones_cannot_be():
    kernel, lags = kernels.RKHS(3.0, points=31), np.linspace(0.05, 2.95, 30)
    bells = np.exp(-((kernel.edges.numpy()[:, None] - [0.6, 1.2, 2.2]) ** 2) / 0.3) * [
        0.3,
        0.5,
        0.9,
    ]
    weights = (bells.mean(1) * kernel.masses().numpy())[None, None]
    impact = th.marks.RKHS(
        "size", 0, 2, 3, table=(bells / bells.mean(1, keepdims=True))[None, None]
    )
    truth, errors = th.Hawkes(1, kernel, 0.5, weights, impact), []
    events = truth.simulate(3e4)
    assert th.goodness_of_fit(truth, events).pvalue > 0.001
    for separable in (False, True):
        model = th.fit(
            th.Hawkes(
                1, kernels.RKHS(3.0), impact=th.marks.RKHS("size", points=3, separable=separable)
            ),
            events,
        ).model
        errors.append(
            max(
                0.1 * (model.triggering(lags, v) - truth.triggering(lags, v)).abs().sum()
                for v in range(3)
            )
        )
        assert separable or abs(model.spectral_radius() - truth.spectral_radius()) < 0.03
    assert errors[0] < 0.12 < 0.25 < errors[1]


@pytest.mark.slow
@pytest.mark.parametrize("separable", [False, True])
def test_an_exponential_effect_of_marks_is_recovered(separable):
    truth = th.Hawkes(1, kernels.Exponential(2.0), 0.5, 0.3, th.marks.Exponential("mag", 3.0, 1.0))
    impact = th.marks.RKHS("mag", 3, 6, separable=separable)
    model = th.fit(th.Hawkes(1, kernels.RKHS(3.0), impact=impact), truth.simulate(4e4)).model
    lags = np.linspace(0.025, 2.975, 60)
    for mark in (3.3, 4.0, 4.6):
        found, true = (each.triggering(lags, mark) for each in (model, truth))
        assert (found - true).abs().sum() < 0.25 * true.sum()


@pytest.mark.slow
@pytest.mark.parametrize("separable", [False, True])
def test_space_is_recovered(separable):
    truth = th.Hawkes(
        1, kernels.Gaussian(1, 0.4), 1.0, 0.6, space=th.space.Gaussian(scale=0.6, region=REGION)
    )
    space = th.space.RKHS(reach=2.5, region=REGION, separable=separable)
    model = th.fit(th.Hawkes(1, kernels.RKHS(3.0), space=space), truth.simulate(1e4)).model
    fresh = truth.simulate(2000, seed=1)
    assert model.spectral_radius() == pytest.approx(0.6, abs=0.05)
    assert (truth(fresh) - model(fresh)) / len(fresh) < 0.02
    own = model.simulate(3000)  # and it simulates what it scores
    assert th.goodness_of_fit(model, own).pvalue > 0.001
    assert 0 < (model(own) - truth(own)) / len(own) + 0.003 < 0.03
    assert th.parents(model, own, of=range(50)).probabilities.max() <= 1


@pytest.mark.parametrize(
    ("parts", "options"),
    [*((name, {}) for name in PARTS), ("plain", {"step": 0.07, "half_life": 50})],
)
def test_chunks_and_a_resume_give_the_model_of_one_call(parts, options, tmp_path):
    events = RICH.simulate(300)
    events = events.replace(times=(events.times * 4).floor() / 4)  # cuts fall inside ties
    whole = RKHS(**options).run(blank(parts), events).model
    cuts = [0, 1, 1, 2, 40, *range(200, 206), len(events)]
    by_index = [
        th.Events(
            events.times[a:b],
            events.types[a:b],
            events.times[a] if a else 0,
            300 if b == len(events) else events.times[max(a, b - 1)],
            2,
            {n: v[a:b] for n, v in events.marks.items()},
        )
        for a, b in itertools.pairwise(cuts)
    ]
    by_window = [
        events.window(*edges) for edges in itertools.pairwise([0, 10, 10.25, 77.1, 150, 300])
    ]
    for chunks in (by_index, by_window):
        stream = th.Stream(blank(parts), RKHS(**options))
        for number, chunk in enumerate(chunks):
            stream.partial_fit(chunk)
            if number == 3:
                stream.save(tmp_path / "stream")
                assert_close(th.load(tmp_path / "stream")(events), stream.model(events))
                stream = th.Stream.load(tmp_path / "stream")
        assert_close(stream.model.state_dict(), whole.state_dict(), rtol=1e-9, atol=1e-12)


def test_a_chunk_is_scored_before_it_is_learned():
    events, stream = BELL.simulate(300), th.Stream(blank())
    edge = events.times[200].item()
    assert stream.partial_fit(events.window(0, edge)) is None
    before = copy.deepcopy(stream.model)
    expected = before(events.window(np.nextafter(edge, np.inf), 300)).item()
    assert stream.partial_fit(events.window(edge, 300)) == pytest.approx(expected)
    assert stream.model.simulate(310, history=stream.recent).start == 300


def test_a_late_event_changes_nothing_and_a_silence_costs_nothing(tmp_path):
    stream = th.Stream(blank(), RKHS(step=0.01))
    stream.partial_fit(BELL.simulate(100))
    stream.save(tmp_path / "before")
    with pytest.raises(ValueError, match=r"99.5.*already at 100"):
        stream.partial_fit(th.Events([99.5, 101], [0, 1], start=None))
    stream.save(tmp_path / "after")
    assert (tmp_path / "before").read_bytes() == (tmp_path / "after").read_bytes()
    assert stream.partial_fit(th.Events([1e13], [1], start=None)) < -1e12  # 1e15 steps later
    assert len(stream.recent) == 1
    assert 0 < stream.model.baseline.rate.sum() < 1


def test_format_version_1_goes_on():
    stream = th.Stream.load(Path(__file__).parents[1] / "stored/stream-v1.safetensors")
    chunk = th.Events([51.0, 51.5], [0, 1], start=None, marks={"mag": [3.2, 4.0]})
    assert stream.partial_fit(chunk) == pytest.approx(-3.09445198)


@pytest.mark.parametrize("trainer", [OGD(), DMD()], ids=["ogd", "dmd"])
def test_the_parametric_comparisons_find_known_exponentials(trainer):
    truth = th.Hawkes(2, kernels.Exponential(2.0), [1.0, 0.3], [[0.3, 0], [0.6, 0]])
    model = th.fit(
        th.Hawkes(2, kernels.Exponential(2.0, False)), truth.simulate(2e4), trainer
    ).model
    assert_close(model.branching_matrix(), truth.branching_matrix(), rtol=0, atol=0.07)
    assert_close(model.baseline.rate, truth.baseline.rate, rtol=0, atol=0.12)


@pytest.mark.parametrize("separable", [False, True])
@pytest.mark.slow
def test_marks_help_on_ridgecrest(real_data, separable):
    """The first events have only the smallest marks, whose factor soon falls to zero."""
    events, scores = th.read_events(real_data / "ridgecrest.csv", marks=["mag"]), []
    for impact in (None, th.marks.RKHS("mag", separable=separable)):
        model = th.Hawkes(1, kernels.RKHS(2.0, offset=1e-3), impact=impact)
        scores.append(
            th.metrics.predictive_likelihood(RKHS(epochs=4).run(model, events).model, events)
        )
    assert scores[1] > scores[0]


@pytest.mark.parametrize("trainer", [th.trainers.OGD, th.trainers.DMD])
@pytest.mark.parametrize(("decay", "weight"), [(1.0, 0.5), (4.0, 0.3)])
def test_the_default_step_leaves_no_bias_to_see(trainer, decay, weight):
    events = th.Hawkes(1, th.kernels.Exponential(decay), 1.0, weight).simulate(50_000)
    model = th.fit(
        th.Hawkes(1, th.kernels.Exponential(decay, learn=False)), events, trainer()
    ).model
    assert model.spectral_radius() == pytest.approx(weight, abs=0.025)
