import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th
from torchhawkes.kernels import Exponential, Gaussian
from torchhawkes.trainers import LBFGS, ConvergenceWarning


def estimates(model):
    return torch.cat([model.baseline.rate, model.adjacency.values.flatten(), *model.kernel.shape])


@pytest.mark.filterwarnings("ignore::torchhawkes.trainers.ExplosionWarning")
def test_slow_kernels_beat_the_truth_for_every_seed():
    truth = th.Hawkes(1, Exponential(0.025), 0.01, 0.8)
    for seed in range(30):
        events = truth.simulate(3000, seed)
        model = th.fit(th.Hawkes(1), events).model
        assert estimates(model).isfinite().all()
        assert model(events) >= truth(events)


@pytest.mark.parametrize("loss", [th.losses.NLL(), th.losses.LSE()])
def test_distant_starts_reach_the_same_optimum(loss):
    events = th.Hawkes(1, Exponential(3.0), 1, 0.5).simulate(3000)
    starts = [
        th.Hawkes(1, Exponential(0.1)),
        th.Hawkes(1, Exponential(100)),
        th.Hawkes(1, None, 0, 0),
    ]
    best = estimates(th.fit(th.Hawkes(1), events, LBFGS(loss)).model)
    for model in starts:
        assert_close(estimates(th.fit(model, events, LBFGS(loss)).model), best, rtol=1e-4, atol=0)


def test_a_fit_starts_from_the_values_given():
    model, events = th.Hawkes(1, Exponential(0.7), 2.0, 0.1), th.Hawkes(1).simulate(300)
    start = th.losses.NLL()(model, events).item()
    first, second = (th.fit(model, events).history for _ in range(2))
    assert first[0] == pytest.approx(start, abs=1e-12)
    assert second[0] == pytest.approx(first[-1], abs=1e-12)
    assert (np.diff(first) <= 0).all()


def test_absent_edges_can_be_exactly_zero():
    truth = th.Hawkes(4, Exponential(2.0), 0.5, 0.5 * np.eye(4))
    assert (th.fit(th.Hawkes(4), truth.simulate(2000)).model.branching_matrix() == 0).sum() >= 3


@pytest.mark.parametrize(
    ("truth", "kernel"),
    [
        (th.Hawkes(1, Exponential([0.2, 10]), 1, [[[0.3, 0.3]]]), Exponential(components=2)),
        (th.Hawkes(1, Gaussian([1, 4], [0.2, 0.5]), 0.3, [[[0.3, 0.4]]]), Gaussian(components=2)),
        (th.Hawkes(2, Gaussian([[1, 2], [1.5, 1]], 0.4), 0.3, 0.3), Gaussian(per_pair=True)),
    ],
)
def test_mixtures_and_pairs_from_default_starts(truth, kernel):
    events = truth.simulate(6000)
    model = th.fit(th.Hawkes(truth.num_types, kernel), events).model
    # Twice this gain is chi-squared with at most 14 degrees of freedom.
    assert 0 < 2 * (model(events) - truth(events)) < 40


def test_a_width_that_collapses_onto_a_grid_is_reported():
    with pytest.warns(ConvergenceWarning, match="kernel.std ran off"):
        assert not th.fit(
            th.Hawkes(1, Gaussian()), th.Events([0, 1], end=3), th.trainers.LBFGS()
        ).converged


def test_a_search_that_is_stuck_on_a_slope_does_not_claim_convergence():
    class Misleading(th.losses.NLL):
        def total(self, model, events):
            value = super().total(model, events)
            return 2 * value.detach() - value  # the same value, with its gradient reversed

    with pytest.warns(ConvergenceWarning, match="No step lowers"):
        th.fit(th.Hawkes(1, baseline=5), th.Hawkes(1).simulate(100), LBFGS(Misleading()))


def test_float32_converges_to_the_same_fit():
    events = th.Hawkes(2).simulate(2000)
    exact, coarse = (th.fit(model, events) for model in (th.Hawkes(2), th.Hawkes(2).float()))
    assert coarse.converged
    assert exact.model(events) - coarse.model.double()(events) < 0.05


@pytest.mark.slow
def test_a_whole_fit_on_the_triton_path(use_backend):
    events = th.Hawkes(1, Exponential(2.0), 1, 0.5).simulate(30)
    expected = th.fit(th.Hawkes(1, Exponential(2.0)), events).model
    device = use_backend("triton")
    model = th.fit(th.Hawkes(1, Exponential(2.0)).to(device), events.to(device)).model
    assert_close(estimates(model).cpu(), estimates(expected), rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LBFGS(th.losses.StratifiedLSE()), "Use Lightning"),
        (lambda: LBFGS("nll"), "no loss"),
        (lambda: LBFGS(tolerance=0), "tolerance=0"),
        (lambda: th.fit(th.Hawkes(1), th.Events([1]), "lbfgs"), "no trainer"),
        (lambda: th.fit(th.Events([1]), th.Hawkes(1)), "model is a Events"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_a_minimum_on_a_kink_counts_as_converged():
    events = th.Hawkes(1, th.kernels.Gamma(2, 2), 0.5, 0.5).simulate(6, sequences=100)
    assert th.fit(th.Hawkes(1, th.kernels.Triangular()), events, LBFGS(th.losses.LSE())).converged


def test_a_shape_at_the_end_of_its_range_is_named():
    events = th.Hawkes(1, th.kernels.Gamma(3, 3), 0.5, 0.5).simulate(500)
    result = th.fit(th.Hawkes(1, th.kernels.PowerLaw()), events)
    assert "kernel.exponent is at the end of its range" in result.message
    assert result.model.kernel.exponent.item() == pytest.approx(50)
