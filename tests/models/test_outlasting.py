import math
import warnings

import numpy as np
import pytest

import torchhawkes as th
from torchhawkes.models.outlasting import far_smaller_radius
from torchhawkes.trainers import ExplosionWarning


def test_the_radius_within_a_span():
    slow = th.Hawkes(1, th.kernels.Exponential(1e-3), 1.0, 5.0)
    assert far_smaller_radius(slow, 60) == pytest.approx(-5 * math.expm1(-0.06))
    assert far_smaller_radius(slow, 2000) is None


def noise(seed, is_binned):
    rng = np.random.default_rng(seed)
    if is_binned:
        model = th.Hawkes(1, counting=th.counting.Poisson())
        return model, th.Counts(np.arange(61), rng.poisson(10, 60))
    return th.Hawkes(1), th.Events(np.sort(rng.uniform(0, 60, 600)), end=60)


@pytest.mark.slow
@pytest.mark.parametrize("is_binned", [False, True])
def test_noise_is_never_said_to_explode(is_binned, tmp_path):
    large = []
    for seed in range(12):
        model, data = noise(seed, is_binned)
        with warnings.catch_warnings(record=True, action="always") as caught:
            th.fit(model, data)
        for warning in caught:
            if warning.category is ExplosionWarning:
                assert "the data do not determine it" in str(warning.message)
                large.append((model, data))
    model, data = large[0]
    judged = th.report(model, data, path := tmp_path / "report.html")
    assert judged.branching["within the window"] < 1 < judged.branching["fitted"]
    assert "outlasts the window" in judged.summary
    assert "acts within the window" in path.read_text()
