import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch.testing import assert_close

import torchhawkes as th
from tests import oracles
from tests.examples import value_and_gradient
from torchhawkes.core.parameters import quantities
from torchhawkes.kernels import Exponential

REGION, GRID = (0, 4, -1, 2), [[1.0, 2.0], [3.0, 2.0]]


def build(kind, kernel=None, **options):
    extra = {"exponent": 1.8} if kind is th.space.PowerLaw else {}
    space = kind(**{"scale": 0.3, "growth": 0.4, "region": REGION, **extra, **options})
    impact = th.marks.Exponential("mag", 3.0, 0.7)
    return th.Hawkes(
        2, kernel or Exponential(2.0), [0.5, 0.2], [[0.3, 0.1], [0.2, 0.25]], impact, space=space
    )


def density(kind, square, width):
    if kind is th.space.Gaussian:
        return np.exp(-square / 2 / width**2) / (2 * np.pi * width**2)
    return 0.8 / (np.pi * width**2) * (1 + square / width**2) ** -1.8


@pytest.fixture(params=[th.space.Gaussian, th.space.PowerLaw])
def kind(request):
    return request.param


def test_against_direct_sums_and_quadrature_over_the_region(kind):
    """The places: history outside the region, a corner, an edge, very near one, and inside."""
    times, types = np.array([-0.5, 0.2, 0.7, 0.7, 1.1, 2.0]), np.array([0, 1, 0, 1, 1, 0])
    x, y = np.array([-0.3, 0, 4, 0.4, 1e-4, 2.5]), np.array([2.2, -1, 0.5, 1.7, 1.5, 0.1])
    marks = np.array([5, 3, 3.5, 4, 3.1, 3])
    model = build(kind, background=GRID)
    events = th.Events(times, types, end=3, marks={"mag": marks, "x": x, "y": y})
    widths, weights = 0.3 * np.exp(0.4 * (marks - 3)), oracles.numpy(model.adjacency.values)[..., 0]
    strengths, lags = np.exp(0.7 * (marks - 3)), times[:, None] - times
    spread = density(kind, (x[:, None] - x) ** 2 + (y[:, None] - y) ** 2, widths)
    pairs = (
        weights[types][:, types]
        * strengths
        * stats.expon.pdf(lags, scale=0.5)
        * (lags > 0)
        * spread
    )
    background = np.array([0.5, 0.2])[types] * np.array(GRID)[1 * (x >= 2), 1 * (y >= 0.5)] / 24
    inside = [
        integrate.dblquad(
            lambda v, u, n=n: density(kind, (u - x[n]) ** 2 + (v - y[n]) ** 2, widths[n]),
            *REGION,
            epsabs=1e-11,
        )[0]
        for n in range(6)
    ]
    born = np.exp(-2 * (0 - times).clip(min=0)) - np.exp(-2 * (3 - times))
    expected = (
        np.log(background + pairs.sum(1))[1:].sum()
        - 2.1
        - (weights.sum(0)[types] * strengths * inside * born).sum()
    )
    assert model(events).item() == pytest.approx(expected, abs=1e-8)
    found = model.intensity(events, times[1:], places=np.stack([x, y], 1)[1:])[range(5), types[1:]]
    np.testing.assert_allclose(found.detach(), (background + pairs.sum(1))[1:])


def test_every_backend_and_finite_differences_agree(kind, device, use_backend, monkeypatch):
    monkeypatch.setattr("torchhawkes.models.space.base.EVENTS_AT_ONCE", 10)
    model = build(kind, th.kernels.PowerLaw(0.1, 1.5) + th.kernels.Gaussian(1.0, 0.3))
    events = model.simulate(20, sequences=2)
    fused = value_and_gradient(lambda: model.to(device)(events.to(device)), model)
    use_backend("reference")
    assert_close(
        fused, value_and_gradient(lambda: model.cpu()(events), model), rtol=1e-9, atol=1e-11
    )
    raw = model.space._scale.raw
    (slope,), before = torch.autograd.grad(model(events), raw), model(events)
    raw.data += 1e-7
    assert (model(events) - before).item() == pytest.approx(1e-7 * slope.item(), rel=1e-4)


def test_a_simulation_is_recovered_though_many_children_are_lost(kind):
    truth = build(kind, background=GRID)
    events = truth.simulate(3000)
    assert th.goodness_of_fit(truth, events).pvalue > 0.001
    model = th.Hawkes(
        2, impact=th.marks.Exponential("mag", 3.0), space=kind(region=REGION, background=GRID)
    )
    assert th.fit(model, events).converged
    for name, true in quantities(truth).items():
        assert_close(quantities(model)[name](), true(), rtol=0.15, atol=0.04, msg=name)


def test_degrees_become_kilometres():
    space = th.space.Gaussian("lon", "lat", 2.0, region=(10, 12, 59, 61), geographic=True)
    events, parents = th.Hawkes(1, None, 1.0, 0.5, space=space).simulate(3000, return_parents=True)
    apart = [
        (column - column[parents])[parents >= 0].std().item() for column in events.marks.values()
    ]
    assert apart == pytest.approx([2 / 55.6, 2 / 111.2], rel=0.05)


def test_mistakes_are_named():
    def events(x):
        return th.Events([1, 2], marks={"x": x, "y": [0, 1]})

    for run, message in [
        (
            lambda: th.Hawkes(1, space=th.space.Gaussian(region=REGION))(events([1, 9])),
            "9.0 in row 1.*outside",
        ),
        (lambda: th.fit(th.Hawkes(1, space=th.space.Gaussian()), events([1, 1])), "no area"),
        (lambda: th.Hawkes(1, space=th.space.Gaussian())(events([1, 2])), "initialize"),
        (lambda: th.Hawkes(1, space=th.space.Gaussian(growth=1)), "impact"),
        (lambda: th.Hawkes(1, link="relu", space=th.space.Gaussian()), "do not combine"),
        (lambda: th.space.PowerLaw(exponent=1), "above 1"),
        (lambda: th.space.Gaussian(region=(30, 40, -120, -110), geographic=True), "latitudes"),
        (lambda: th.Hawkes(1).intensity(th.Events([1.0]), [1], places=[[0, 0]]), "space"),
    ]:
        with pytest.raises(ValueError, match=message):
            run()
