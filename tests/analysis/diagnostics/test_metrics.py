import pytest

import torchhawkes as th
from torchhawkes.kernels import Exponential, Gaussian, Histogram, PowerLaw


def test_against_closed_forms():
    truth = th.Hawkes(1, Exponential(2.0), 1.0, 0.5)
    model = th.Hawkes(1, Exponential(3.0), 1.2, 0.4)
    squares = 0.25 * 2 / 2 + 0.16 * 3 / 2 - 2 * 0.2 * 6 / 5
    assert th.metrics.relative_l2(model, truth) == pytest.approx(0.04 + squares / 0.25, abs=1e-10)
    assert th.metrics.wasserstein(model, truth) == pytest.approx(0.2 + 0.1 + 1 / 6, abs=1e-9)
    assert th.metrics.wasserstein(truth, truth) == th.metrics.relative_l2(truth, truth) == 0


def test_across_families_signs_and_absent_edges():
    bell = th.Hawkes(2, Gaussian(9.0, 0.5), 1.0, [[0.5, 0], [0, 0]])
    box = th.Hawkes(2, Histogram([1, 3]), 1.0, [[-0.5, 0.25], [0, 0]], link="relu")
    assert th.metrics.wasserstein(box, bell) == pytest.approx(7 + 0.25, abs=1e-6)
    tails = [th.Hawkes(1, PowerLaw(offset, 3.0), 1.0, 0.5) for offset in (1.0, 2.0)]
    assert th.metrics.wasserstein(*tails) == pytest.approx(
        1, abs=1e-6
    )  # their means are the offsets


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="types"):
        th.metrics.wasserstein(th.Hawkes(1), th.Hawkes(2))
    with pytest.raises(ValueError, match="no triggering"):
        th.metrics.relative_l2(th.Hawkes(1), th.Hawkes(1, adjacency=0))
    with pytest.raises(ValueError, match="constant baselines"):
        th.metrics.relative_l2(th.Hawkes(1, baseline=th.baselines.Periodic(1)), th.Hawkes(1))
