"""Newton's method ends where LBFGS does, in far fewer passes."""

import copy

import numpy as np
import pytest
import torch

import torchhawkes as th
from tests.examples import TWO_TYPES, awkward_events, random_model
from torchhawkes import kernels
from torchhawkes.losses import LSE, NLL
from torchhawkes.losses.penalties import Penalty
from torchhawkes.ops.cpu import runtime
from torchhawkes.optim import newton
from torchhawkes.trainers import LBFGS, Newton, Status
from torchhawkes.trainers.newton import restarts, sampled
from torchhawkes.trainers.newton.compiled import CompiledObjective
from torchhawkes.trainers.objective import Objective

MODELS = {
    "exponential": {"kernel": "exponential"},
    "pairs": {"kernel": "exponential-pairs", "components": 1},
    "gaussian": {"kernel": "gaussian", "components": 1, "baseline": "periodic"},
    "gamma": {"kernel": "gamma", "components": 1, "baseline": "covariates"},
    "power": {"kernel": "power", "components": 1, "impact": "exponential"},
    "cutoff": {"kernel": "cutoff-pairs", "components": 1},
    "histogram": {"kernel": "histogram", "baseline": "piecewise", "impact": "power"},
    "weibull": {"kernel": "weibull-pairs", "components": 1},
    "sum": {"kernel": "exponential+gaussian", "components": 1},
}


def dense(curvature, blocks):
    """The blocks as one matrix, in the objective's order."""
    own, order = curvature.own, curvature.order
    matrix = np.zeros((len(order), len(order)))
    for i, block in enumerate(blocks):
        index = np.r_[order[i * own : (i + 1) * own], order[len(blocks) * own :]]
        matrix[np.ix_(index, index)] += block
    return matrix


def outer_products(objective):
    """Σ ∇log λ ∇log λᵀ over the scored events, by autograd."""
    model, events = objective.model, objective.events
    rows = []
    for s in range(events.num_sequences):
        own = events.select([s])
        logs = model.intensity(own, own.times)[range(len(own)), own.types][own.scored].log()
        rows += [objective.gradient(value, retain_graph=True) for value in logs]
    return np.transpose(rows) @ np.array(rows) / events.num_scored


@pytest.mark.parametrize("name", MODELS)
def test_the_blocks_are_the_outer_products_of_the_scores(name, monkeypatch):
    monkeypatch.setattr(sampled, "ENTRIES_AT_ONCE", 100)
    objective = Objective(
        random_model(num_types=2, **MODELS[name]), awkward_events(2, 12), NLL(), Penalty()
    )
    curvature = sampled.SampledCurvature(objective)
    found = dense(curvature, curvature.at(objective.read()))
    np.testing.assert_allclose(found, outer_products(objective), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("num_types", "components", "learn"), [(1, 1, True), (1, 2, True), (3, 2, True), (2, 1, False)]
)
@pytest.mark.parametrize("threads", [1, 5])
def test_the_compiled_pass_is_the_same_objective(
    num_types, components, learn, threads, monkeypatch
):
    monkeypatch.setattr(runtime, "GRAIN", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    model, events = (
        random_model("exponential", num_types, components),
        awkward_events(num_types, 300),
    )
    model.kernel.requires_grad_(learn)
    model.adjacency.mask = np.tri(num_types)
    compiled, plain = (
        kind(model, events, NLL(), Penalty()) for kind in (CompiledObjective, Objective)
    )
    point = plain.read() + 0.2
    for ours, expected in zip(compiled(point), plain(point), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(
        compiled.at(point), sampled.SampledCurvature(plain).at(point), rtol=1e-4, atol=1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "loss"),
    [
        *((name, NLL) for name in MODELS if name != "weibull"),
        ("exponential", LSE),
        ("gaussian", LSE),
    ],
)
def test_it_ends_as_low_as_lbfgs_in_fewer_passes(name, loss):
    single = {"components": 1} if loss is LSE else {}  # with two, its optima are many
    model = random_model(num_types=2, **MODELS[name] | single)
    events = model.simulate(390, sequences=4)
    ours, theirs = (th.fit(copy.deepcopy(model), events, kind(loss())) for kind in (Newton, LBFGS))
    assert ours.status is Status.CONVERGED
    assert np.diff(ours.history).max() < 0
    assert ours.history[-1] == pytest.approx(loss()(ours.model, events).item(), abs=1e-12)
    assert ours.history[-1] < theirs.history[-1] + 1e-7
    assert ours.passes < theirs.passes


@pytest.mark.parametrize("penalty", [None, th.penalties.L1(0.01) + th.penalties.L2(0.5)])
def test_absent_edges_and_silent_types_are_exact_zeros(penalty):
    drawn = th.Hawkes(2, kernels.Exponential(2.0), 0.5, [[0.5, 0], [0, 0.5]]).simulate(2000)
    events = th.Events(drawn.times, drawn.types, end=2000, num_types=3)
    ours, theirs = (th.fit(th.Hawkes(3), events, kind(), penalty).model for kind in (Newton, LBFGS))
    assert (ours.branching_matrix()[2, :2] == 0).all()
    assert torch.equal(ours.branching_matrix()[:, :2] == 0, theirs.branching_matrix()[:, :2] == 0)
    assert ours(events).item() == pytest.approx(theirs(events).item(), abs=1e-2)


def test_a_store_and_blocks_that_are_too_large_end_in_the_same_place(monkeypatch):
    events = TWO_TYPES.simulate(3000)
    best = th.fit(th.Hawkes(2), events, Newton())
    stored = th.fit(th.Hawkes(2), th.Store.of(events).with_pieces(1000), Newton())
    monkeypatch.setattr(sampled, "MAX_ENTRIES", 1)
    handed_over = th.fit(th.Hawkes(2), events, Newton())
    assert [stored.history[-1], handed_over.history[-1]] == pytest.approx(
        [best.history[-1]] * 2, abs=1e-9
    )
    assert max(best.passes, stored.passes) < handed_over.passes


def test_many_types_with_few_events_form_no_blocks():
    events = th.Events([1.0, 2.0], [0, 1], end=3, num_types=2000)
    assert not CompiledObjective.suits(th.Hawkes(2000).initialize(events), events, NLL(), Penalty())


@pytest.mark.slow
def test_it_takes_the_gpus_way_through_a_whole_fit(use_backend):
    events = TWO_TYPES.simulate(60)
    expected = th.fit(th.Hawkes(2), events, Newton(tolerance=1e-7)).history[-1]
    device = use_backend("triton")
    result = th.fit(th.Hawkes(2).to(device), events.to(device), Newton(tolerance=1e-7))
    assert result.history[-1] == pytest.approx(expected, abs=1e-6)


def test_the_status_says_why_it_stopped():
    result = Newton(max_iterations=1).run(th.Hawkes(2), TWO_TYPES.simulate(500))
    assert (result.status, result.converged, len(result.history)) == (Status.LIMIT, False, 2)


@pytest.mark.parametrize("seed", range(3))
def test_hops_leave_a_ripple_for_a_lower_one(seed):
    class Valley:
        """(x - y)² + x² / 10, with a minimum in each fold of |sin|. The lowest is at zero."""

        is_log, order, own = np.zeros(2, bool), np.arange(2), 2
        lower, upper = np.full(2, -np.inf), np.full(2, np.inf)

        def __call__(self, point):
            x, y = point
            ripple = 0.3 * np.sqrt(np.sin(2 * x) ** 2 + 0.01)
            slope = 2 * (x - y) + x / 5 + 0.09 * np.sin(4 * x) / ripple
            return (x - y) ** 2 + x**2 / 10 + ripple, np.array([slope, 2 * (y - x)])

        def at(self, point):
            return np.array([[[2.2, -2], [-2, 2.0]]])

        def refine(self):
            return False

    valley, point = Valley(), np.full(2, (-1) ** seed * np.pi / 2 * (1 + seed // 2))
    here = newton.Position(point, *valley(point))
    assert newton.hop(valley, valley, here, [0], 0.3).value < here.value - 0.2


@pytest.mark.slow
@pytest.mark.parametrize("seed", [59, 167, 168])
def test_two_exponentials_leave_an_optimum_where_one_has_strayed(seed):
    from benchmarks.newton import shortfall

    assert shortfall("two exponentials", seed)[0] < 0.01


@pytest.mark.filterwarnings("ignore:.*spectral radius")
@pytest.mark.parametrize("trainer", [th.trainers.Newton, th.trainers.LBFGS])
def test_a_decay_that_follows_a_trend_stops_where_the_data_can_tell_no_more(trainer):
    """The rate grows in step with the count, as if no event were ever forgotten."""
    events = th.Events(np.cumsum(400 / np.arange(20, 320)), end=1119)
    result = th.fit(th.Hawkes(1), events, trainer())
    assert result.model.kernel.decay.item() == pytest.approx(1 / 1119)
    assert result.converged
    assert "kernel.decay is at the end of its range" in result.message


@pytest.mark.filterwarnings("ignore:.*spectral radius")
@pytest.mark.parametrize("trainer", [th.trainers.Newton, th.trainers.LBFGS, th.trainers.Proximal])
def test_a_start_with_a_slower_decay_than_the_data_can_tell_is_only_improved(trainer):
    events = th.Events(np.cumsum(400 / np.arange(20, 320)), end=1119)
    model = th.Hawkes(1, kernels.Exponential(1e-10), 0.05, 2.5e7)
    before = NLL()(model, events).item()
    result = th.fit(model, events, trainer())
    assert result.converged
    assert max(result.history) <= before + 1e-6  # the weight magnifies rounding
    assert NLL()(model, events).item() <= before


@pytest.mark.slow
def test_two_gammas_leave_an_optimum_where_one_does_the_work_of_both():
    from benchmarks.newton import shortfall

    assert shortfall("two gammas", 23)[0] < 0.01


@pytest.mark.parametrize("lost", [0, 1])
def test_a_component_that_lost_its_weight_is_brought_back(lost):
    """With no weight its shape has no gradient, so only a new start can move it."""
    shape = ([0.01, 5.0], [1.3, 6.0])
    events = th.Hawkes(1, kernels.PowerLaw(*shape), 0.3, [[[0.35, 0.35]]]).simulate(3000, 0)
    best = th.fit(th.Hawkes(1, kernels.PowerLaw(*shape)), events).model(events).item()
    model = th.Hawkes(1, kernels.PowerLaw(*shape))
    model.initialize(events)
    objective = Newton().objective(model, events)
    point, parts = objective.read(), {part.name: own for part, own in objective.pieces.items()}
    point[parts["offset"]][lost], point[parts["adjacency"]][lost] = 20, 0

    first = next(restarts.other_starts(objective, point))
    assert first.point[parts["adjacency"]][lost] == 0
    assert first.gradient[parts["adjacency"]][lost] < 0

    here, slope = newton.Position(point, *objective(point)), np.inf
    while slope == np.inf:
        here, slope = Newton().descend(objective, here, 100, lambda _: None)
    objective.write(here.point)
    assert model(events).item() == pytest.approx(best, abs=0.01)
