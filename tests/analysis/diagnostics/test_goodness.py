import numpy as np
import pytest

import torchhawkes as th
from benchmarks import drifts, seeds


def fit_and_test(events):
    return th.goodness_of_fit(th.fit(th.Hawkes(1), events).model, events)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["short", "an absent edge"])
def test_the_size_holds_after_fitting(name):
    pvalues = np.array([th.goodness_of_fit(*seeds.simulated(name, n)).pvalue for n in range(200)])
    assert 0.015 <= np.mean(pvalues < 0.05) <= 0.09
    assert 0.35 < np.mean(pvalues < 0.5) < 0.6


def test_a_power_law_is_told_from_an_exponential():
    truth = seeds.TRUTHS["power law"].model()
    assert sum(fit_and_test(truth.simulate(5000, n)).pvalue < 0.05 for n in range(20)) >= 18


def test_a_trend_is_seen_beside_excitation():
    tests = fit_and_test(drifts.simulate("ramp", 0, 0.5)).tests
    assert max(tests["trend"], tests["dispersion"]) < 1e-3


def test_wrong_values_are_rejected_unless_they_are_said_to_be_fitted():
    events, shrunk = th.Hawkes(1, None, 0.5, 0.5).simulate(5000), th.Hawkes(1, None, 0.6, 0.4)
    assert th.goodness_of_fit(shrunk, events).pvalue < 0.01
    assert th.goodness_of_fit(shrunk, events, fitted=True).pvalue > 0.01


def test_no_field_is_lost():
    events = th.Hawkes(1, baseline=1.0).simulate(200)
    judged = th.verdict(th.fit(th.Hawkes(1), events).model, events)
    test = judged.test
    assert test._replace(pvalue=0).tests == test._asdict()["tests"] == test.tests
    assert "'dispersion'" in repr(test)
    assert judged._replace(grade="").rivals == judged._asdict()["rivals"] == judged.rivals != []
