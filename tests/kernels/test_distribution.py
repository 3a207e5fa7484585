"""Kernels that give their density alone."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions

import torchhawkes as th
from tests import own_parts as own
from tests.examples import awkward_events
from torchhawkes import kernels
from torchhawkes.kernels import Distribution, Parameter

LOSSES = (th.losses.NLL, th.losses.LSE)
TRUTHS = {
    "sharp weibull": ("Weibull", lambda unit: {"scale": 0.5 * unit, "concentration": 0.7}),
    "late weibull": ("Weibull", lambda unit: {"scale": 6 * unit, "concentration": 8.0}),
    "log-normal": ("LogNormal", lambda unit: {"loc": math.log(0.4 * unit), "scale": 0.6}),
    "narrow log-normal": ("LogNormal", lambda unit: {"loc": math.log(5 * unit), "scale": 0.1}),
}


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-5, 1.0, 86400.0])
@pytest.mark.parametrize("name", TRUTHS)
def test_it_is_recovered_from_default_starts_at_any_scale(name, unit):
    law, values = TRUTHS[name]
    truth = th.Hawkes(1, Distribution(law, **values(unit)), 0.3 / unit, 0.6)
    events, model = truth.simulate(3000 * unit, seed=1), th.Hawkes(1, Distribution(law))
    assert th.fit(model, events).converged
    assert 0 <= model(events) - truth(events) < stats.chi2(4).isf(1e-4) / 2
    errors = th.standard_errors(model, events)
    for key, value in values(unit).items():
        assert abs(getattr(model.kernel, key) - value) < 4 * errors[f"kernel.{key}"]


@pytest.mark.parametrize(
    ("build", "same"),
    [
        (lambda: own.Erlang([2.0, 0.7]), lambda: kernels.Gamma(2.0, [2.0, 0.7])),
        (lambda: own.Late(3.0, 0.37), lambda: kernels.DelayedExponential(3.0, 0.37)),
        (lambda: own.Stretched(20.0), lambda: kernels.Exponential(2.0)),
        (lambda: Distribution("Gamma", concentration=0.8, rate=2), lambda: kernels.Gamma(0.8, 2)),
        (lambda: Distribution("HalfNormal", scale=0.7), lambda: kernels.Gaussian(0.0, 0.7)),
    ],
)
def test_it_scores_like_the_closed_form(build, same, device):
    events = awkward_events(2, size=12).to(device)
    ours, theirs = (th.Hawkes(2, kernel(), 0.5, 0.3).to(device) for kernel in (build, same))
    for loss in LOSSES[
        : 1 if th.ops.backend_name(device) == "triton" else 2
    ]:  # the interpreter is slow
        assert loss()(ours, events).item() == pytest.approx(loss()(theirs, events).item(), abs=1e-7)


def test_an_override_reaches_every_way_of_summing_and_simulating():
    network = {"adjacency": th.adjacency.Sparse([(0, 0), (1, 0)], 0.4)}
    ours = th.Hawkes(2, own.Stretched(20.0), 0.5, **network)
    theirs = th.Hawkes(2, kernels.Exponential(2.0), 0.5, th.adjacency.Sparse([(0, 0), (1, 0)], 0.4))
    events, parents = ours.simulate(3000, return_parents=True)
    assert ours(events).item() == pytest.approx(theirs(events).item(), abs=1e-6)
    lags = (events.times - events.times[parents])[parents >= 0]
    assert stats.kstest(lags, stats.expon(scale=0.5).cdf).pvalue > 1e-3
    found, expected = (th.fit(own, events, th.trainers.MM()).model for own in (ours, theirs))
    assert found(events).item() == pytest.approx(expected(events).item(), abs=1e-3)


@pytest.mark.parametrize(
    ("law", "times"),
    [("Weibull", [1, 0]), ("LogNormal", [0, 0]), ("InverseGamma", [0, 1]), ("Gamma", [0, -1])],
)
def test_it_finds_the_unit_of_each_parameter(law, times):
    assert [part.time for part in th.Hawkes(1, Distribution(law)).kernel.parts()] == times


def test_a_tail_that_never_ends_keeps_its_mass():
    kernel = Distribution(distributions.Pareto, scale=0.5, alpha=0.15, learn=["alpha"])
    lags = np.array([0.4, 0.6, 1e3, 1e20])
    np.testing.assert_allclose(
        kernel.cdf(lags).detach()[:, 0], stats.pareto(0.15, scale=0.5).cdf(lags), atol=1e-9
    )


@pytest.mark.slow
def test_a_jump_is_searched_for():
    truth = th.Hawkes(1, own.Late(3.0, 0.8), 0.3, 0.6)
    model = th.fit(th.Hawkes(1, own.Late()), truth.simulate(1000)).model
    assert model.kernel.delay.item() == pytest.approx(0.8, abs=0.01)


class Heavy(own.Erlang):
    def pdf(self, t, rate):
        return 2 * super().pdf(t, rate)


class Negative(own.Erlang):
    def pdf(self, t, rate):
        return super().pdf(t, rate) * (3 - rate * t)


class Short(own.Erlang):
    def window(self):
        return torch.tensor(1.0)


class OnlyCdf(kernels.Exponential):
    def cdf(self, lags):
        return 0.5 * super().cdf(lags)


class Undeclared(own.Late):
    delay = Parameter()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (Heavy, "has the mass 2"),
        (Short, "within its window"),
        (Negative, "cannot be negative"),
        (OnlyCdf, "cdf differs from its density"),
        (Undeclared, "kind=Onset"),
        (kernels.Kernel, "Define pdf or density"),
        (lambda: Distribution(distributions.Normal), "no density on t > 0"),
        (lambda: Distribution(distributions.Poisson), "no density on t > 0"),
        (lambda: Distribution(distributions.Uniform), "no fixed range"),
        (lambda: Distribution(distributions.Weibull(1.0, 1.0)), "not an instance"),
        (lambda: Distribution("os.system"), "is not known"),
        (lambda: Distribution("Weibull", shape=2), r"has no shape.*concentration"),
        (lambda: Distribution("Weibull", scale=-1), "scale has the value -1"),
    ],
)
def test_what_is_no_kernel_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        th.Hawkes(1, build())


def test_an_infinite_least_squares_error_is_refused():
    model = th.Hawkes(1, Distribution("Weibull", scale=1.0, concentration=0.45))
    with pytest.raises(ValueError, match=r"infinite\. Use the NLL"):
        th.losses.LSE()(model, th.Events([1.0, 2.0]))


def test_tables_follow_parameters_that_change_behind_autograds_back():
    model, events = th.Hawkes(1, own.Erlang(50.0), 0.5, 0.5), th.Events([0.0, 3.0, 4.0], end=9)
    model(events)
    model.kernel.parts()[0].raw.data -= math.log(100)
    assert torch.isclose(model(events), th.Hawkes(1, kernels.Gamma(2.0, 0.5), 0.5, 0.5)(events))
