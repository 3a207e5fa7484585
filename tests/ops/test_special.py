import math

import numpy as np
import pytest
from scipy.special import erfcx

from torchhawkes.ops.cpu import special


def test_exp_over_its_whole_range():
    points = np.linspace(-708, 709, 20_001)
    assert max(abs(special.exp(x) / math.exp(x) - 1) for x in points) < 5e-16
    assert special.exp(-709.0) == special.exp(-math.inf) == 0
    assert math.isnan(special.exp(math.nan))


def test_erf():
    points = [*np.linspace(-7, 7, 20_001), 1e200]
    assert max(abs(special.erf(x) - math.erf(x)) for x in points) < 1e-14


def test_log_and_erfcx():
    points = np.concatenate([np.geomspace(1e-300, 1e300, 10_001), np.linspace(0.01, 30, 10_000)])
    np.testing.assert_allclose([special.log(x) for x in points], np.log(points), rtol=7e-16)
    points = points[points < 1e150]
    np.testing.assert_allclose([special.erfcx(x) for x in points], erfcx(points), rtol=1e-14)


def test_log_sum_neither_overflows_nor_hides_bad_values():
    values = np.geomspace(1e-300, 1e290, 1000)
    assert special.log_sum(values) == pytest.approx(np.log(values).sum(), rel=1e-13)
    assert special.log_sum(np.array([1.0, 0.0])) == -math.inf
    assert math.isnan(special.log_sum(np.array([-1.0, -1.0])))
