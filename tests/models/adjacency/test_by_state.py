import numpy as np
import pytest
import torch

import torchhawkes as th
from torchhawkes.models.adjacency import ByState

WEIGHTS = np.array([[[0.1, 0.6], [0.3, 0.0]], [[0.2, 0.3], [0.05, 0.7]]])  # target, source, state
MOVES = np.array([[[0.8, 0.2], [0.5, 0.5]], [[0.4, 0.6], [0.7, 0.3]]])
RATES = np.array([0.4, 0.6])


def truth(kernel=None, weights=WEIGHTS, **parts):
    kernel = kernel or th.kernels.Exponential(2.0)
    return th.Hawkes(2, kernel, RATES, ByState("spread", [1, 2], weights, MOVES), **parts)


def dense(events, decay):
    """The log-likelihood by a double loop, and that of the transitions."""
    total = moved = 0.0
    for own in (events.select([s]) for s in range(events.num_sequences)):
        times, types = own.times.numpy(), own.types.numpy()
        states = (own.marks["spread"].numpy() >= 2).astype(int)
        total -= RATES.sum() * (own.end - own.start)
        for n, (t, i) in enumerate(zip(times, types, strict=True)):
            rates = decay[:, i]
            left = np.exp(-rates * max(own.start - t, 0)) - np.exp(-rates * (own.end - t))
            total -= WEIGHTS[:, i, states[n]] @ left
            if t >= own.start:
                seen = times < t
                rates = decay[i, types[seen]]
                terms = WEIGHTS[i, types[seen], states[seen]] * rates
                total += np.log(RATES[i] + terms @ np.exp(-rates * (t - times[seen])))
                moved += np.log(MOVES[i, states[n - 1], states[n]]) if n else 0
    return total, moved


@pytest.mark.parametrize("decay", [2.0, [[1.0, 3.0], [0.5, 2.0]]])
def test_the_likelihood_matches_a_dense_sum(decay, device):
    rng = np.random.default_rng(0)
    marks = {"spread": rng.integers(0, 5, 80)}
    times, types, ids = rng.integers(0, 120, 80) / 4, *rng.integers(0, 2, (2, 80))
    events = th.Events(times, types, 3.0, 31.0, marks=marks, sequences=ids)
    model = truth(th.kernels.Exponential(decay)).to(device)
    wanted, moved = dense(events, np.broadcast_to(decay, (2, 2)))
    assert model(events.to(device)).item() == pytest.approx(wanted, rel=1e-10)
    assert model.adjacency.transition_log_likelihood(events).item() == pytest.approx(moved)


@pytest.mark.parametrize(
    "kernel",
    [
        th.kernels.Gaussian(1.0, 0.4),
        th.kernels.PowerLaw(0.5, 2.0, cutoff=4.0),
        th.kernels.Exponential(3.0) + th.kernels.Gamma(2.0, 2.0),
        th.kernels.Gamma([[2.0, 1.5], [3.0, 2.0]], 2.0),
    ],
    ids=lambda kernel: kernel.family,
)
def test_the_same_weights_in_every_state_are_the_plain_model(kernel):
    model = truth(kernel, WEIGHTS[..., :1].repeat(2, 2))
    plain, events = th.Hawkes(2, kernel, RATES, WEIGHTS[..., 0]), model.simulate(60, sequences=2)
    for name in ("log_likelihood", "compensator", "expected_counts"):
        torch.testing.assert_close(getattr(model, name)(events), getattr(plain, name)(events))
    torch.testing.assert_close(*(x.intensity(events, [5, 30], 0) for x in (model, plain)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:These lie on their boundary")
def test_a_truth_is_recovered_within_its_errors():
    events, weights = truth().simulate(30_000, seed=1), ByState("spread")
    result = th.fit(model := th.Hawkes(2, adjacency=weights), events)
    assert result.converged
    assert result.passes < 30
    errors = th.standard_errors(model, events)
    misses = (weights.weights[..., 0] - torch.tensor(WEIGHTS)) / errors["adjacency.weights"][..., 0]
    assert misses.nan_to_num().abs().max() < 3.5
    assert errors["adjacency.weights"].nan_to_num().max() < 0.015
    assert abs(model.kernel.decay - 2) < 3.5 * errors["kernel.decay"]
    assert (
        (weights.transitions - torch.tensor(MOVES)) / weights.transition_errors()
    ).abs().max() < 3.5
    assert th.verdict(model, events).grade == "fits"
    assert (
        th.information_criteria(model, events).bic
        < th.information_criteria(th.fit(th.Hawkes(2), events).model, events).bic - 1000
    )


def test_a_simulation_passes_the_residual_test_with_marks_and_shapes_per_pair():
    kernel = th.kernels.Gaussian([[0.5, 2.0], [1.0, 0.3]], 0.2)
    model = truth(kernel, WEIGHTS / 2, impact=th.marks.Exponential("size", 0.0, 0.8))
    events, parents = model.simulate(2000, sequences=3, return_parents=True)
    assert th.goodness_of_fit(model, events).pvalue > 0.01
    has_one = parents >= 0
    assert (events.times[parents[has_one]] < events.times[has_one]).all()
    is_silent = (events.types == 1) & (events.marks["spread"] == 2)  # for the first type
    assert not (is_silent[parents[has_one]] & (events.types[has_one] == 0)).any()


def test_a_forecast_starts_from_the_last_state():
    stuck = np.stack([np.eye(2)] * 2)
    model = th.Hawkes(2, None, RATES, ByState("spread", [1, 2], WEIGHTS, stuck))
    for spread in (1, 7):
        ahead = th.forecast(
            model, th.Events([1.0], [0], num_types=2, marks={"spread": [spread]}), 5
        )
        assert ahead.paths.marks["spread"].unique().tolist() == [min(spread, 2)]


def test_a_fit_is_stored_whole(tmp_path):
    events = truth().simulate(300)
    model = th.fit(th.Hawkes(2, adjacency=ByState("spread")), events).model
    model.save(tmp_path / "model")
    again = th.Hawkes(2, adjacency=ByState("spread"))
    again.load_state_dict(model.state_dict())
    for other in (th.load(tmp_path / "model"), again):
        torch.testing.assert_close(other(events), model(events))
        torch.testing.assert_close(other.branching_matrix(), model.branching_matrix())
        torch.testing.assert_close(
            other.adjacency.transition_errors(), model.adjacency.transition_errors()
        )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: truth()(th.Events([1.0], num_types=2)), "needs the mark 'spread'"),
        (lambda: ByState("x", [0, 1], transitions=[[[1, 1], [0, 1]]]), "add up to 1"),
        (lambda: th.Hawkes(3, adjacency=ByState("x", [0, 1], WEIGHTS)), "weights has shape"),
        (
            lambda: th.fit(
                th.Hawkes(1, adjacency=ByState()), th.Events(range(50), marks={"state": range(50)})
            ),
            "states begin",
        ),
        (lambda: truth(weights=5 * WEIGHTS).simulate(1e4, max_events=5000), "max_events"),
        (lambda: th.edge_tests(truth(), truth().simulate(5)), "dense or a sparse"),
    ],
)
def test_mistakes(build, message):
    with pytest.raises(ValueError, match=message):
        build()
