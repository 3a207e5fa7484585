import copy

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th
from tests.examples import awkward_events, random_model
from torchhawkes.kernels import Exponential, Gaussian, Histogram
from torchhawkes.models.adjacency import Community, Dense, LowRank, Sparse
from torchhawkes.trainers import LBFGS, MM, Proximal
from torchhawkes.trainers.mm.surrogate import Surrogate

pytestmark = pytest.mark.filterwarnings("ignore::torchhawkes.trainers.ExplosionWarning")
TRUTH = th.Hawkes(3, Exponential(0.8), [0.3, 0.2, 0.1], [[0.3, 0, 0.2], [0.4, 0.1, 0], [0, 0.3, 0]])
CASCADES = TRUTH.simulate(6, sequences=300)  # so short that the edge term matters
MODELS = {
    "decay": lambda d: th.Hawkes(d),
    "two decays": lambda d: th.Hawkes(d, Exponential([0.3, 4.0])),
    "decay per pair": lambda d: th.Hawkes(d, Exponential(1.0, per_pair=True)),
    "histogram": lambda d: th.Hawkes(d, Histogram([0, 0.6, 2, 4]), th.baselines.Piecewise([3.0])),
    "sum": lambda d: th.Hawkes(d, Gaussian(2, 0.5, learn=False) + Exponential()),
    "mask": lambda d: th.Hawkes(d, adjacency=Dense(mask=np.tri(d))),
    "sparse": lambda d: th.Hawkes(d, adjacency=Sparse([(0, 0), (1, 0), (0, 2), (2, 1)])),
    "low rank": lambda d: th.Hawkes(d, adjacency=LowRank(2)),
    "profiles": lambda d: th.Hawkes(d, Exponential([0.3, 4.0]), adjacency=LowRank(2)),
    "community": lambda d: th.Hawkes(d, adjacency=Community(2)),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_whole_plain_step_never_lowers_the_likelihood(name):
    """With no safeguard, on ties, history, an empty type and an event at zero."""
    events = th.Events.concat(
        [awkward_events(3), th.Events([], end=1, num_types=4, marks={"size": []})]
    )
    model = MODELS[name](4).initialize(events)
    surrogate, scores = Surrogate(model, events, th.penalties.Penalty()), []
    values = surrogate.read()
    for _ in range(30):
        values = surrogate.step(surrogate(values))
        scores.append(model(events).item())
    assert np.diff(scores).min() > -1e-11
    assert scores[-1] > scores[0] + 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_it_reaches_the_optimum_of_lbfgs(name):
    tolerance = 1e-9 if name in ("low rank", "profiles", "community") else None
    result = th.fit(MODELS[name](3), CASCADES, MM(tolerance=tolerance))
    found = th.losses.NLL()(result.model, CASCADES).item()
    assert result.converged
    assert np.diff(result.history).max() <= 0
    # The two sum the compensator in other orders, and a very slow decay has a huge weight.
    rounding = 1e-15 * result.model.adjacency.values.sum().item()
    assert result.history[-1] == pytest.approx(found, abs=1e-12 + rounding)
    has_other_optima = tolerance or name in ("decay per pair", "two decays")
    start = result.model if has_other_optima else MODELS[name](3)
    assert found == pytest.approx(LBFGS().run(start, CASCADES).history[-1], abs=1e-6)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", ["gamma", "power", "gaussian", "exponential+gaussian"])
def test_shapes_and_marks_reach_the_maximum_that_lbfgs_finds(name, seed):
    truth = random_model(name, 2, 1, impact="exponential")
    events = truth.simulate(500, seed)
    ours, theirs = (
        th.fit(copy.deepcopy(truth), events, trainer)
        for trainer in (th.trainers.MM(), th.trainers.LBFGS())
    )
    assert max(np.diff(ours.history)) <= 0
    assert ours.model(events).item() == pytest.approx(theirs.model(events).item(), abs=0.01)


def test_one_step_is_the_textbook_update():
    events, model = th.Events([0, 1, 1, 2.5], end=4), th.Hawkes(1, Exponential(2.0), 0.5, 0.5)
    MM(max_iterations=1).run(model, events)
    times = events.times.numpy()
    lags, rest = times[:, None] - times, 4 - times
    terms = np.where(lags > 0, np.exp(-2 * lags), 0)
    shares = terms / (0.5 + terms.sum(1, keepdims=True))
    expected = [
        (4 - shares.sum()) / 4,
        shares.sum() / (1 - np.exp(-2 * rest)).sum(),
        shares.sum() / ((shares * lags).sum() + 0.5 * (rest * np.exp(-2 * rest)).sum()),
    ]
    found = [x.item() for x in (model.baseline.rate, model.adjacency.values, model.kernel.decay)]
    assert found == pytest.approx(expected)


def test_acceleration_saves_most_iterations():
    fast, slow = (th.fit(th.Hawkes(3), CASCADES, MM(accelerate=a)).history for a in (True, False))
    assert fast[-1] == pytest.approx(slow[-1], abs=1e-7)
    assert 3 * len(fast) < len(slow)


@pytest.mark.parametrize(
    "start",
    [
        {"adjacency": 0.0},
        {"baseline": 0.0},
        {"kernel": Exponential(100.0)},
        {"kernel": Exponential(0.01)},
    ],
)
def test_poor_starts(start):
    found, best = (
        th.fit(th.Hawkes(3, **given), CASCADES, MM()).history[-1] for given in (start, {})
    )
    assert found == pytest.approx(best, abs=1e-7)


@pytest.mark.parametrize(
    "penalty",
    [
        th.penalties.L1(0.02),
        th.penalties.Nuclear(0.15),
        th.penalties.Penalty(0.01, 0.1, nuclear=0.02),
        th.penalties.Group(0.05, "source"),
    ],
    ids=str,
)
def test_penalties(penalty):
    ours, other = (th.fit(th.Hawkes(3), CASCADES, kind(), penalty) for kind in (MM, Proximal))
    assert np.diff(ours.history).max() <= 0
    assert ours.history[-1] == pytest.approx(other.history[-1], abs=1e-6)
    found, expected = (result.model.branching_matrix() for result in (ours, other))
    assert_close(found, expected, rtol=0, atol=2e-3)
    if not penalty.nuclear:
        assert torch.equal(found == 0, expected == 0)
    elif not penalty.l1:
        assert (
            torch.linalg.matrix_rank(found, rtol=1e-5)
            == torch.linalg.matrix_rank(expected, rtol=1e-5)
            < 3
        )


@pytest.mark.slow
def test_float32_and_the_triton_path(use_backend):
    expected = th.fit(th.Hawkes(3), CASCADES, MM()).history[-1]
    assert th.fit(th.Hawkes(3).float(), CASCADES, MM()).history[-1] == pytest.approx(
        expected, abs=1e-4
    )
    events = CASCADES.select(range(8))
    model = MODELS["community"](3).initialize(events)
    state = {name: value.clone() for name, value in model.state_dict().items()}
    expected = MM(max_iterations=2).run(model, events).history
    model.load_state_dict(state)
    device = use_backend("triton")
    assert MM(max_iterations=2).run(model.to(device), events.to(device)).history == pytest.approx(
        expected
    )


def test_a_group_that_fades_ends_at_exact_zeros():
    truth = th.Hawkes(3, None, 0.4, [[0.3, 0.1, 0], [0.3, 0.1, 0], [0, 0.2, 0]])
    result = th.fit(th.Hawkes(3), truth.simulate(800), MM(), th.penalties.Group(0.06, "source"))
    assert not result.model.branching_matrix()[:, 2].any()
