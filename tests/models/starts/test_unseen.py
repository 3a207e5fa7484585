import numpy as np
import pytest
import torch

import torchhawkes as th
from torchhawkes import adjacency

TRUTH = th.Hawkes(2, th.kernels.Exponential(2.0), 0.5, [[0.3, 0.4], [0.0, 0.3]])
BOTH = TRUTH.simulate(2000)
ONE = BOTH.keep(BOTH.types == 0)


@pytest.mark.parametrize(
    "weights",
    [
        adjacency.Dense,
        adjacency.Subcritical,
        lambda: adjacency.Sparse([[0, 0], [0, 1], [1, 1]]),
        lambda: adjacency.LowRank(1),
    ],
)
def test_a_type_with_no_events_triggers_nothing(weights):
    found = th.fit(th.Hawkes(2, adjacency=weights()), ONE).model.branching_matrix()
    assert found[:, 1].max() < 0.02  # Subcritical's weights are tied by their radius
    assert found[0, 0] > 0.2


def test_nor_does_it_among_counts():
    counts = th.Counts.censor(ONE, np.arange(0, 2001, 0.5))
    model = th.fit(th.Hawkes(2, counting=th.counting.Poisson()), counts).model
    assert model.branching_matrix()[:, 1].max() < 1e-5


def test_its_weights_are_not_determined():
    model = th.fit(th.Hawkes(2), ONE).model
    with pytest.warns(UserWarning, match="not determined"):
        causes = th.standard_errors(model, ONE).causes["adjacency.values"]
    assert causes[..., 0].tolist() == [["", "not determined"], ["at a limit", "not determined"]]


def test_given_weights_stay_and_history_counts_as_seen():
    model = th.fit(th.Hawkes(2, adjacency=0.25), ONE).model
    assert model.branching_matrix()[0, 1].item() == pytest.approx(0.25)
    late = BOTH.keep((BOTH.types == 0) | (BOTH.times < 1000)).window(1000, 2000)
    assert th.Hawkes(2).initialize(late).branching_matrix()[0, 1] > 0.01


@pytest.mark.parametrize("trainer", [th.trainers.Newton, th.trainers.LBFGS, th.trainers.MM])
def test_a_later_fit_learns_the_type(trainer):
    model = th.fit(th.Hawkes(2), ONE, trainer()).model
    again, fresh = (th.fit(own, BOTH, trainer()).model for own in (model, th.Hawkes(2)))
    torch.testing.assert_close(
        again.branching_matrix(), fresh.branching_matrix(), atol=1e-3, rtol=0
    )
