import numpy as np
import pytest
from scipy import stats

import torchhawkes as th
from tests.examples import EVERY_KERNEL, random_model
from torchhawkes.kernels import Exponential, Gaussian


@pytest.mark.slow
@pytest.mark.parametrize("kernel", EVERY_KERNEL)
def test_simulations_fit_their_own_model_and_not_another(kernel):
    events = random_model(kernel, 2).simulate(3000)
    assert th.goodness_of_fit(random_model(kernel, 2), events).pvalue > 0.001
    assert th.goodness_of_fit(th.Hawkes(2, Exponential(30.0), 0.7, 0.3), events).pvalue < 1e-6


@pytest.mark.slow
def test_p_values_are_uniform_on_many_short_sequences():
    model = th.Hawkes(2, Exponential(2.0), 0.3, 0.25)
    pvalues = [
        th.goodness_of_fit(model, model.simulate(3, seed, sequences=100)).pvalue
        for seed in range(60)
    ]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_history_is_not_scored():
    model = th.Hawkes(2, Exponential(1.0), 1.0, [[0, 0.5], [0, 0]])
    events = th.Events([0, 2, 3], [1, 0, 0], start=1)
    first, second = th.residuals(model, events)
    assert first.tolist() == pytest.approx(1 - 0.5 * np.diff(np.exp([-1, -2, -3])))
    assert len(second) == 0


def test_the_malaria_model_has_the_right_gaps_but_misses_a_trend(real_data):
    times = th.read_events(real_data / "malaria.csv", "time_jitter").times
    events = th.Events(times[times > 0], end=1000.15146)
    model = th.Hawkes(1, Gaussian(np.linspace(0, 20, 10), 1.9, learn=False))
    tests = th.goodness_of_fit(th.fit(model, events, th.trainers.QP()).model, events).tests
    assert tests["trend"] < 0.01 < 0.05 < tests["gaps"]
    assert th.goodness_of_fit(th.Hawkes(1, None, len(events) / 1000, 0), events).pvalue < 1e-4
