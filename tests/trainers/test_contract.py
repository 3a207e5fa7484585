"""What every trainer must satisfy."""

import functools
import random
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th
from torchhawkes import kernels, trainers
from torchhawkes.losses import NLL
from torchhawkes.studies.censoring import censor

# Type 2 never occurs. Powers of two change the unit of time with no rounding.
TRUTH = th.Hawkes(2, kernels.Exponential(2.0), [1.0, 0.3], [[0, 0], [0.7, 0]])
END, TICKS = 1000, 1024.0
pytestmark = pytest.mark.filterwarnings("ignore::torchhawkes.trainers.ConvergenceWarning")


def events(unit):
    seen = TRUTH.simulate(END)
    return th.Events(seen.times * unit, seen.types, end=END * unit, num_types=3)


def counts(unit):
    return censor(events(unit), 0.25 * unit)


def clicks(unit):
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, END, 3000))
    later = np.where(rng.random(3000) < 0.3, times + rng.exponential(2, 3000), np.inf)
    ads = {"ad": rng.choice(["a", "b"], 3000)}
    seen = np.where(later < END, later * unit, np.nan)
    return th.Clicks(times * unit, seen, ads, start=0, end=END * unit, bits=8)


def free(unit):
    return th.Hawkes(3)


def fixed(unit):
    return th.Hawkes(3, kernels.Exponential(2 / unit, learn=False))


def conversions(unit):
    return th.Conversions(th.Hawkes(1), bits=8)


class Case(NamedTuple):
    """``error`` bounds that of a weight, whose standard error is about sqrt(0.7 / END) = 0.026."""

    model: Callable
    data: Callable = events
    settings: dict | None = None
    error: float = 0.12


QUICK = {"loss": NLL(), "halvings": 2, "steps_per_epoch": 25, "enable_progress_bar": False}
CASES = {
    "Auto": Case(free),
    "Newton": Case(free),
    "LBFGS": Case(free),
    "MaximumLikelihood": Case(free),
    "Proximal": Case(free),
    "QP": Case(fixed),
    "WienerHopf": Case(lambda unit: th.Hawkes(3, kernels.Histogram(window=2 * unit, bins=8))),
    "Cumulants": Case(free, error=0.25),  # moments need more events than the likelihood
    "Lightning": Case(free, settings=QUICK),
    "MM": Case(free),
    "Variational": Case(lambda unit: th.Hawkes(3, adjacency=th.adjacency.Community(2)), error=0.25),
    "ADMM": Case(fixed, settings={"workers": 2}),
    "RKHS": Case(lambda unit: th.Hawkes(3, kernels.RKHS(2 * unit)), error=0.25),
    "OGD": Case(fixed, error=0.25),
    "DMD": Case(fixed, error=0.25),
    "MCEM": Case(fixed, counts, {"max_iterations": 10}),
    "ConversionMM": Case(conversions, clicks),
    "DelayedFeedback": Case(conversions, clicks),
    "Logistic": Case(conversions, clicks),
}


def fit(name, unit=1.0):
    model, data, settings, _ = CASES[name]
    return th.fit(model(unit), data(unit), getattr(trainers, name)(**settings or {}))


fitted = functools.cache(fit)


def unitless(model, unit=1.0):
    """What the model says, in terms that do not depend on the unit of time."""
    if isinstance(model, th.Conversions):
        log = clicks(unit)
        return model.probability(log), unitless(model.clicks, unit)
    lags = np.array([0.3, 1.1]) * unit
    return model.branching_matrix(), model.baseline.rate * unit, model.triggering(lags) * unit


def global_state():
    numpy_state = np.random.get_state()[1].tolist()  # noqa: NPY002 - the state that must not move
    return torch.get_rng_state().tolist(), numpy_state, random.getstate(), torch.get_num_threads()


def test_every_trainer_has_a_case():
    exported = {name: getattr(trainers, name) for name in trainers.__all__}
    classes = {name: own for name, own in exported.items() if isinstance(own, type)}
    every = {name for name, own in classes.items() if issubclass(own, trainers.Trainer)}
    assert every == {"Trainer", *CASES}


@pytest.mark.parametrize("name", CASES)
class TestEveryTrainer:
    def test_the_result_and_an_empty_type(self, name):
        result = fitted(name)
        assert isinstance(result, th.FitResult)
        assert result.converged is (result.status is trainers.Status.CONVERGED)
        assert 0 < result.passes < np.inf
        assert result.message.endswith(".")
        assert np.isfinite(result.history).all()
        model = result.model
        if isinstance(model, th.Conversions):  # the share's standard error is 0.008
            assert model.probability(clicks(1.0)).mean().item() == pytest.approx(0.3, abs=0.03)
            return
        weights = model.branching_matrix()
        assert_close(weights[:2, :2], TRUTH.branching_matrix(), atol=CASES[name].error, rtol=0)
        assert weights.isfinite().all()
        if name != "Variational":  # whose groups lend the empty type their weights
            assert weights[:, 2].abs().max() < 0.01
        assert model.expected_counts(events(1.0))[0, 2] < 0.01 * END

    def test_the_same_seed_gives_the_same_and_nothing_else_moves(self, name, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)
        first, before = fitted(name), global_state()
        second = fit(name)
        assert global_state() == before
        assert not list(tmp_path.iterdir())
        assert second.history == first.history
        assert_close(unitless(second.model), unitless(first.model), atol=0, rtol=0)

    def test_the_model_is_saved_whole(self, name, tmp_path):
        model = fitted(name).model
        model.save(tmp_path / "model")
        assert_close(unitless(th.load(tmp_path / "model")), unitless(model), atol=1e-12, rtol=0)

    def test_the_unit_of_time_does_not_matter(self, name):
        found = unitless(fit(name, TICKS).model, TICKS)
        assert_close(found, unitless(fitted(name).model), atol=1e-4, rtol=1e-4)
