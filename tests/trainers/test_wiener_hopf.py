import numpy as np
import pytest
from torch.testing import assert_close

import torchhawkes as th
from torchhawkes.kernels import Histogram
from torchhawkes.trainers import QP, WienerHopf

EDGES = [0, 0.5, 1, 1.5, 2]
WEIGHTS = [[[0.2, 0, 0.1, 0], [0, 0, 0, 0.3]], [[0.1, 0.3, 0, 0], [0, 0, 0, 0]]]
TRUTH = th.Hawkes(2, Histogram(EDGES), [0.8, 0.1], WEIGHTS)


@pytest.mark.parametrize("sequences", [1, 2000])
def test_it_recovers_an_asymmetric_truth(sequences):
    end = 100_000 / sequences
    events = TRUTH.simulate(end + 20, sequences=sequences).window(20, end + 20)
    model = th.fit(th.Hawkes(2, Histogram(EDGES), link="relu"), events, WienerHopf()).model
    np.testing.assert_allclose(model.adjacency.values.detach(), WEIGHTS, atol=0.02)
    assert (model.adjacency.values < 0).any()
    assert_close(model.baseline.rate, TRUTH.baseline.rate, atol=0.03, rtol=0)


def test_without_a_link_it_cuts_at_zero_says_so_and_keeps_a_mask():
    events, mask = TRUTH.simulate(50_000), [[1, 1], [1, 0]]
    cut, best = (
        th.fit(
            th.Hawkes(2, Histogram(EDGES), adjacency=th.adjacency.Dense(mask=mask)), events, trainer
        )
        for trainer in (WienerHopf(), QP())
    )
    assert "negative weights were set to zero" in cut.message
    assert cut.model.branching_matrix()[1, 1] == 0
    assert_close(cut.model.adjacency.values, best.model.adjacency.values, atol=0.01, rtol=0)
