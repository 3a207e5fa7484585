import numpy as np
import pytest
from scipy import stats

import torchhawkes as th
from tests import intensities
from torchhawkes import kernels

WEIGHTS = [[0.3, 0.2], [0.4, 0.1]]


def test_the_likelihood_agrees_with_quadrature():
    def intensity(time, i, s):
        earlier = zip(time - events.times.numpy(), events.types.tolist(), strict=True)
        return 0.8 + sum(
            WEIGHTS[i][j] * laws[i][j].pdf(lag) for lag, j in earlier if lag > 0 and laws[i][j]
        )

    quick, late = stats.expon(scale=0.5), stats.norm(1.0, 0.1)
    laws, own = [[quick, None], [late, quick]], kernels.Exponential(2.0)
    model = th.Hawkes(
        2, kernels.ByPair([[own, None], [kernels.Gaussian(1.0, 0.1), own]]), 0.8, WEIGHTS
    )
    events = model.simulate(3)
    assert model(events).item() == pytest.approx(intensities.log_likelihood(events, intensity))


@pytest.mark.parametrize("loss", [th.losses.NLL, th.losses.LSE])
def test_each_pair_starts_from_its_own_lags(loss):
    def model(there=None, back=None, **values):
        table = [
            [None, kernels.Gaussian(back, back and 0.2)],
            [kernels.Gaussian(there, there and 0.2), None],
        ]
        return th.Hawkes(2, kernels.ByPair(table), **values)

    events = model(1.0, 3.0, baseline=[0.1, 0.4], adjacency=0.5).simulate(2000)
    fitted = th.fit(model(), events, th.trainers.Newton(loss())).model
    assert [own.mean.item() for own in fitted.kernel] == pytest.approx([3.0, 1.0], abs=0.05)
    assert np.diag(fitted.branching_matrix().detach()).tolist() == [0, 0]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: kernels.ByPair([kernels.Exponential()]), "D rows of D kernels"),
        (lambda: th.Hawkes(2, kernels.ByPair([[kernels.Exponential()]])), "table has 1 rows"),
        (
            lambda: th.Hawkes(
                1, kernels.ByPair([[kernels.Gamma()]]), None, th.adjacency.LowRank(1)
            ),
            "Use a dense one",
        ),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
