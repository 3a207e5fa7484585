"""What the trainers that minimise a loss over any kernel must satisfy besides the contract."""

import random

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th
from torchhawkes.kernels import Exponential, Gaussian
from torchhawkes.losses import LSE, NLL, StratifiedLSE
from torchhawkes.trainers import LBFGS, MM, ConvergenceWarning, Lightning, Proximal

ONE_WAY = th.Hawkes(2, Exponential(2.0), [1.0, 0.3], [[0, 0], [0.7, 0]])


def lightning(loss, **options):
    return Lightning(
        loss, 0.05, halvings=2, steps_per_epoch=25, enable_progress_bar=False, **options
    )


TRAINERS = {
    "lbfgs-nll": lambda **limit: LBFGS(NLL(), **limit),
    "lbfgs-lse": lambda **limit: LBFGS(LSE(), **limit),
    "proximal-nll": lambda **limit: Proximal(NLL(), **limit),
    "mm": lambda **limit: MM(**limit),
    "lightning-nll": lambda **limit: lightning(NLL(), **limit),
    "lightning-stratified": lambda **limit: lightning(StratifiedLSE(samples=4096), **limit),
}


@pytest.fixture(params=TRAINERS)
def trainer(request):
    return TRAINERS[request.param]


def test_orientation_the_result_and_no_side_effects(trainer, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model, events = th.Hawkes(2), ONE_WAY.simulate(4000)
    states = (torch.get_rng_state().tolist(), random.getstate(), torch.get_num_threads())
    result = th.fit(model, events, trainer())
    assert result.model is model
    assert result.converged
    assert result.history[-1] < result.history[0]
    # A weight's standard error is about sqrt(0.7 / 4000) = 0.013, more for the LSE.
    assert_close(model.branching_matrix(), ONE_WAY.branching_matrix(), atol=0.07, rtol=0)
    assert states == (torch.get_rng_state().tolist(), random.getstate(), torch.get_num_threads())
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_masks_fixed_shapes_empty_types_and_empty_sequences(trainer):
    mask = torch.tensor([[1, 1, 1], [0, 1, 1], [1, 1, 1]], dtype=torch.bool)  # bars the true edge
    seen = ONE_WAY.simulate(300)
    events = th.Events.concat([seen, th.Events([], end=20, num_types=3)])
    model = th.Hawkes(3, Exponential(1.5, learn=False), adjacency=th.adjacency.Dense(0.1, mask))
    assert th.fit(model, events, trainer()).converged
    assert model.branching_matrix()[1, 0] == 0
    assert model.kernel.decay == 1.5
    assert all(parameter.isfinite().all() for parameter in model.parameters())
    assert 0 < model.baseline.rate[2] < 0.5 / events.duration


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [Exponential, Gaussian])
def test_the_unit_and_the_origin_of_time_do_not_matter(trainer, kernel):
    days = th.Hawkes(1, Exponential(2.0) if kernel is Exponential else Gaussian(2, 0.5), 0.4, 0.6)
    events = days.simulate(600)
    seconds = th.Events(events.times * 86400 + 1.7e9, start=1.7e9, end=600 * 86400 + 1.7e9)
    shapes = [kernel(), kernel()]
    if kernel is Gaussian and isinstance(trainer(), MM):
        shapes = [Gaussian(2 * unit, 0.5 * unit, learn=False) for unit in (1, 86400)]
    pairs = zip(shapes, (events, seconds), strict=True)
    first, second = (th.fit(th.Hawkes(1, shape), e, trainer()).model for shape, e in pairs)
    # Rounding can send the stratified sampler to other pairs, which adds its own noise.
    close = {
        "rtol": 5e-3 if isinstance(getattr(trainer(), "loss", None), StratifiedLSE) else 1e-4,
        "atol": 0,
    }
    assert_close(second.branching_matrix(), first.branching_matrix(), **close)
    assert_close(second.baseline.rate * 86400, first.baseline.rate, **close)
    lags = np.array([0.5, 2]) if kernel is Exponential else np.array([2])
    assert_close(second.triggering(lags * 86400) * 86400, first.triggering(lags), **close)


def test_a_limit_is_reported(trainer):
    limit = "max_epochs" if isinstance(trainer(), Lightning) else "max_iterations"
    with pytest.warns(ConvergenceWarning, match=limit):
        result = th.fit(th.Hawkes(2), ONE_WAY.simulate(300), trainer(**{limit: 2}))
    assert not result.converged
    assert limit in result.message


def test_an_explosive_fit_warns(trainer):
    events = th.Hawkes(1, Exponential(1.0), 1, 1.3).simulate(18)
    with pytest.warns(th.trainers.ExplosionWarning, match="spectral radius"):
        th.fit(th.Hawkes(1, Exponential(1.0, learn=False)), events, trainer())


def test_no_events_are_refused(trainer):
    with pytest.raises(ValueError, match="at least one event"):
        th.fit(th.Hawkes(1), th.Events([], end=1), trainer())
