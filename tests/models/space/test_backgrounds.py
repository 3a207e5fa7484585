import numpy as np
import pytest
import torch
from scipy import stats

import torchhawkes as th
from tests.examples import estimates, etas

X, Y = np.meshgrid(*[np.arange(1.0, 100, 2)] * 2, indexing="ij")
UNEVEN = (
    0.05
    + np.exp(-((X - 30) ** 2 + (Y - 30) ** 2) / 200)
    + 0.6 * np.exp(-((X + Y - 130) ** 2) / 150)
)
BELLS = np.array([[10, 20, 8, 1.0], [95, 50, 10, 0.5], [110, 90, 15, 2.0]])


def test_the_density_and_its_draws_are_the_bells_within_the_region():
    space = etas(background=th.space.Smoothed(bells=BELLS)).space
    laws = [stats.norm(BELLS[:, n], BELLS[:, 2]) for n in (0, 1)]
    places = np.random.default_rng(0).random((200, 2)) * 100
    along = [law.cdf(100) - law.cdf(0) for law in laws]
    masses = 0.9999 * BELLS[:, 3] / (along[0] * along[1] @ BELLS[:, 3])
    expected = (laws[0].pdf(places[:, :1]) * laws[1].pdf(places[:, 1:])) @ masses + 1e-8
    np.testing.assert_allclose(space.background_at(torch.from_numpy(places)), expected, 1e-7, 1e-11)

    def cdf(x):
        return (laws[0].cdf(x[:, None]) - laws[0].cdf(0)) * along[1] @ masses + x * 1e-6

    drawn = space.draw_background(np.random.default_rng(0), 20_000)
    assert stats.kstest(drawn[:, 0], cdf).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize(("least", "bias", "gap"), [({"least": None}, 0.08, 0.2), ({}, 0.03, 0.06)])
def test_an_uneven_background_is_recovered_and_declustered(least, bias, gap):
    """Without cross-validation, a cluster's own bells pass some of it off as background."""
    truth, found, chances, is_root = etas(background=UNEVEN), [], [], []
    cells = torch.from_numpy(np.stack([X.ravel(), Y.ravel()], 1))
    for seed in range(10, 14):
        events, parents = truth.simulate(800, seed, return_parents=True)
        model = etas(False, background=th.space.Smoothed(**least))
        assert th.fit(model, events).converged
        assert np.corrcoef(model.space.background_at(cells), UNEVEN.ravel())[0, 1] > 0.7
        found.append(estimates(model))
        chances.append(th.background_probabilities(model, events).numpy())
        is_root.append(parents.numpy() < 0)
        assert np.abs(model.space.background.bells[:, 3].numpy() - chances[-1]).max() < 1e-3
    ratios = torch.stack(found).mean(0) / estimates(truth)
    assert ratios[1:].tolist() == pytest.approx([1] * 7, abs=0.15)
    assert ratios[0] == pytest.approx(1, abs=0.35)  # the offset, which is the least determined
    chances, is_root = np.concatenate(chances), np.concatenate(is_root)
    assert chances.sum() == pytest.approx(is_root.sum(), rel=bias)
    bins = np.digitize(chances, [0.1, 0.5, 0.9])
    assert np.abs(np.bincount(bins, chances - is_root) / np.bincount(bins)).max() < gap


@pytest.mark.slow
def test_it_is_saved_resumed_and_held(tmp_path):
    def build(**options):
        return etas(False, background=th.space.Smoothed(**options))

    events = etas(background=UNEVEN).simulate(150)
    model = th.fit(build(), events).model
    model.save(tmp_path / "model")
    fresh = build()
    fresh.load_state_dict(model.state_dict())
    with pytest.warns(th.trainers.ConvergenceWarning):
        th.fit(
            build(), events, th.trainers.Newton(max_iterations=12), checkpoint=tmp_path / "state"
        )
    resumed = th.fit(build(), events, th.trainers.Newton(), checkpoint=tmp_path / "state").model
    for other in (th.load(tmp_path / "model"), fresh):
        assert other(events).item() == pytest.approx(model(events).item(), abs=1e-9)
        assert torch.allclose(other.simulate(20).marks["x"], model.simulate(20).marks["x"])
    for other in (resumed, th.fit(build(), events, th.trainers.LBFGS()).model):
        assert other(events).item() == pytest.approx(model(events).item(), abs=0.05)
    assert (th.fit(build(learn=False), events).model.space.background.bells[:, 3] == 1).all()
    with pytest.raises(ValueError, match=r"cannot learn a Smoothed background.*Newton"):
        th.fit(build(), events, th.trainers.Lightning())
    with pytest.raises(ValueError, match="set by a fit"):
        build().simulate(10)
    model.space.background = None
    assert model.space.background_at(torch.ones(1, 2).double()).item() == 1e-4
