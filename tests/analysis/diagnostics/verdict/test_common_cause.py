import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import torchhawkes as th
from torchhawkes.analysis.diagnostics.verdict import common_cause


def test_the_likelihood_agrees_with_the_chains_own_matrices():
    noise, children, cluster, lag = np.array([0.3, 0.2]), np.array([0.4, 0.6]), 1.5, 0.4
    events, pending = th.Events([0.2, 0.3, 0.35, 2.0, 2.1], [0, 1, 1, 0, 1], end=3), np.arange(40)
    births = (
        children.sum()
        / cluster
        * (stats.poisson.pmf(pending - pending[:, None], cluster) - np.eye(40))
    )
    arrivals = np.diag(pending[1:] / lag, -1)
    unseen = births - np.diag(pending / lag)
    belief, last = expm(200 * (unseen + arrivals))[0], 0.0
    for time, kind in zip(events.times.tolist(), events.types.tolist(), strict=True):
        seen = noise[kind] * np.eye(40) + children[kind] / children.sum() * arrivals
        belief, last = belief @ expm((time - last) * unseen) @ seen, time
    expected = np.log((belief @ expm((3 - last) * unseen)).sum()) - 3 * noise.sum()
    assert common_cause.log_likelihood(events, noise, children, cluster, lag) == pytest.approx(
        expected
    )
