import numpy as np
import pytest
import torch
from scipy.interpolate import BSpline

import torchhawkes as th
from benchmarks import drifts
from torchhawkes.models.baselines import Smooth


def test_the_curve_is_a_cubic_b_spline():
    rates = np.random.default_rng(0).random(8)
    middles = (np.arange(128) + 0.5) / 16
    mirrored = np.concatenate([rates[1::-1], rates, rates[:-3:-1]])
    expected = BSpline(np.arange(16) - 3.5, mirrored, 3)(middles)
    found = Smooth(span=(0, 8), rate=rates[:, None]).at(middles)[:, 0].detach()
    np.testing.assert_allclose(found, expected)


def test_the_smoothness_follows_the_data():
    def knots(events):
        return th.fit(th.Hawkes(1, baseline=Smooth()), events).model.baseline.knots

    steady = [knots(th.Hawkes(1, None, 0.5, 0.5).simulate(3000, seed)) for seed in range(7)]
    assert np.median(steady) == 1
    assert 7 <= knots(drifts.simulate("sine", 0, 0.5)) <= 26


def test_a_fit_finds_the_curve_and_is_stored_whole(tmp_path):
    events = drifts.simulate("sine", 1, 0.5)
    model, times = th.fit(th.Hawkes(1, baseline=Smooth()), events).model, np.linspace(0, 5000, 99)
    curve = model.baseline.at(times).detach()
    assert np.std(curve[:, 0].numpy() - 0.25 * np.sin(6 * np.pi * times / 5000)) < 0.08
    model.save(tmp_path / "model")
    fresh = th.Hawkes(1, baseline=Smooth())
    fresh.load_state_dict(model.state_dict())
    for other in (th.load(tmp_path / "model"), fresh):
        assert torch.equal(other.baseline.at(times), curve)
    assert torch.equal(model.baseline.at([1e6]), model.baseline.at([5000]))


def test_it_keeps_the_contract_of_a_part():
    th.testing.check_part(lambda: Smooth(3, (0, 40), rate=[0.3, 0.8, 0.5]))


@pytest.mark.parametrize(
    ("arguments", "message"), [({"knots": 0}, "knots"), ({"span": (2, 1)}, "start < end")]
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Smooth(**arguments)
